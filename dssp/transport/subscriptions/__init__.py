"""SUBSCRIBE for subscribers outside the process, whichever transport the request came by.

`publisher` starts a manager (`service`, `messages`) for each subscription. The manager renders
events (`wire`) into its `outbox`, and `push` posts them unless the subscriber collects them.
"""
