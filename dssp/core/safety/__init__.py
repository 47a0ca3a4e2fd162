"""When actuators may move, and what stops them.

Each actuator has a `Guard`, which sees every request that writes to it. The guards share the node's
`Interlock`, which says whether anything may move. `Safety` acts on all of them at once, and the
`Watchdog` calls it from a thread when the event loop cannot.
"""
