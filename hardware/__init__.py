"""Adapters for devices, one package each, and the simulator (`sim`).

An adapter's `__init__` holds its services, and its driver too if that is short. They share
`link` (the device's thread), `pins` (parts on bare pins) and `servobus` (serial servos).
"""
