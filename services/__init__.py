"""Ready services that know no hardware, written in plain asyncio against the public API.

Each file is one service, apart from `behaviour.py` (the base of `wander` and `follow`),
`job_request.py` (for `queue`) and `reachability.py`.
"""
