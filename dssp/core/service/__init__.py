"""What an author subclasses and calls: `Service`, `Device`, `Actuator`, `Partner` and `Intent`.

These classes are thin. They hand the work to the protocols in runtime.py, which the node
implements. contract.py reads a service class to find its state, messages and partners.
"""
