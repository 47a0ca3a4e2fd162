"""DSSP between nodes, over Zenoh. Only `settings` and `keys` import without the `zenoh` extra.

A node is known by its name and its run: a random id that changes with each start. `transport`
ties together its sessions (`network`), its `server`, and a `peer` for each other node.
A call goes `endpoint`, `peer`, `channel`, then at the other node `server`, `dispatch`, `exchange`.
Events go from `followers`, in `batches`, to a `stream`'s `inbox`. `frames` and `keys` are the wire
format, `payloads` and `shared_memory` carry what is large, `proof` and `admission` are the access
rules, and `states` serves plain Zenoh clients.
"""
