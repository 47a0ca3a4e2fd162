"""Carries requests and events between processes: a server and an `Endpoint` for each protocol.

`http` serves JSON, and hands SOAP requests to `soap`. `subscriptions` answers SUBSCRIBE for both.
`zenoh` links the nodes of a fleet. The modules here are what they share: the client of a URL
(`endpoint`, `outbound`), `replies`, and the age of a command (`stamps`, `remote_clock`).
"""
