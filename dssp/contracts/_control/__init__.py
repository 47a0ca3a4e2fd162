"""The control loops behind the Drive and Joint contracts: `drive.py` and `joint.py`.

`wheel_laws.py` holds the arithmetic that the drive's loop runs.
"""

CONTROL_PERIOD = 0.02


def clamp(value: float, limit: float) -> float:
    return max(-limit, min(limit, value))
