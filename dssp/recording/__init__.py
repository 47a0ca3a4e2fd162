"""Recording services to an MCAP file, and serving such a file as services again.

`recorder` follows a node's services into a `writer`; `format` is the file's layout. For a replay,
`launching` starts `replay_services` in their place, and `player` feeds them from a `reader`.
"""
