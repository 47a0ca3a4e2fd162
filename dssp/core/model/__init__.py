"""The values that everything else passes around. Nothing here knows of a service.

A `State` (state.py) is an immutable struct, and a message (messages.py) is a State with a verb.
derive.py compiles their annotations to a `Shape` (scalars.py, shapes.py, arrays.py): a tree that
checks values, and that every codec walks. A request is a message and a `Call` (call.py), and it
ends with a reply or a `Fault` (faults.py).
"""
