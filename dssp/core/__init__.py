"""The runtime, without sockets or XML. Each folder imports only those listed before it.

model    Values: states, messages, faults, and the types that they are checked against
changes  Editing an immutable state
events   Delivering changes to subscribers
service  What an author subclasses and calls
host     One service's state, and how a request is applied to it
safety   When actuators may move
node     The services of one process: routing requests, starting and stopping
"""
