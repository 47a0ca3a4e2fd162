"""The services of one process.

Every request goes through the `Router`. A `Node` is a router that also starts and stops services,
with a `Supervisor` for each. `Instance` and `Route` are the node as a service object and a partner
see it.
"""
