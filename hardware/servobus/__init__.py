"""Serial bus servos: what Dynamixel and Feetech have in common, which is nearly everything.

A maker's adapter implements `Servo` (`channels.py`) and subclasses the parts in `services.py`.
"""
