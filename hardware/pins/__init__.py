"""Motors, servos and switches on bare pins, the same on an Arduino and on a Raspberry Pi.

A board's adapter implements `PinBoard` (`channels.py`) and subclasses the parts in `services.py`.
"""
