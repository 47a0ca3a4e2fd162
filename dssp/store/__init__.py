"""Stored state: services come back with every acknowledged write, however the node ended.

`sqlite` is the store as the core sees it, and `database` is its file, which holds `records` of
snapshots and of a `log` of changes. When a service starts,
`loading` reads its stored state into today's class, and `precedence` weighs that against the
manifest and --set. `recipes` and `resuming` bring back services that were created at run time.
`latch` stores the emergency stop, `lock` keeps out a second node, and `backups` makes copies.
"""

from dssp.store.errors import StoreError
from dssp.store.resuming import resumed
from dssp.store.sqlite import SqliteStore

__all__ = ["SqliteStore", "StoreError", "resumed"]
