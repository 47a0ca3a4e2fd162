"""Editing a state that is immutable.

A change is a list of operations, as in JSON Patch (edits.py), which diff.py finds. A `Draft`
(draft.py) checks each one and builds the next state, copying only the path to what changed.
writes.py turns a client's generic write into a draft, and following.py another node's patch.
"""
