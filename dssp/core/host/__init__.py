"""One service's state, and how a request is applied to it.

requests.py is the place to start. It runs a handler in a `Transaction`, holding the service's
`WriteLock`, and commits the changes as the next of its `Revisions`. For a stored service, the
`CommitQueue` holds the event back until the change is on disk. A `Host` keeps these together.
"""
