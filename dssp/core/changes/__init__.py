"""Editing a state that is immutable.

A change is a list of operations, as in JSON Patch (edits.py). A `Draft` (draft.py) checks each one
and builds the next state, copying only the path to what changed. writes.py turns a client's
generic write, such as Patch or InsertEntry, into a draft.
"""
