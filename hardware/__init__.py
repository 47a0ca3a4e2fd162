"""Adapters for devices, one package each, and the simulator (`sim`).

An adapter's `__init__` holds its services, and its other files talk to the device. They share
`link` (the device's thread), `pins` (parts on bare pins) and `servobus` (serial servos).
"""
