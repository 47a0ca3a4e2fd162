"""Plain HTTP, server-sent events and the WebSocket, on the listening socket that SOAP shares.

`server` listens and `connections` limits the clients. `routes` checks each request (`origins`,
`sessions`) and hands it, as an `exchange`, to a view: `states`, `messages`, `events`, `media`,
`websocket`, `pages` or `reports`. `client` is the other end.
"""
