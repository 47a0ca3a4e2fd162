"""A flat world with robots in it, behind the same contracts as real devices.

`world.py` steps the physics (`physics.py`, `mechanics.py`) of a scene (`scene.py`). Every other
service is a member of a world (`member.py`), and most are parts of a robot (`robot.py`).
Dense lasers and cameras cast their rays with numpy (`rays.py`), at a snapshot (`outlines.py`).
"""
