"""Delivering a service's changes to its subscribers.

Each change is a numbered `Event`. A `Feed` holds the published state and offers every event to each
`Subscription`, which filters, merges and queues it. A subscriber that falls too far behind gets
the whole state, marked as a resync, so it never misses a change without knowing.
"""
