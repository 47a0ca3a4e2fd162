"""The bounds that keep a node serving whatever it is sent."""

from typing import Annotated

from .state import Field, State

Count = Annotated[int, Field(ge=1)]
Seconds = Annotated[float, Field(unit="s", gt=0, finite=True)]


class Limits(State):
    body_bytes: Count = 8 * 2**20
    depth: Annotated[int, Field(ge=1, le=100)] = 100
    state_bytes: Count = 64 * 2**20
    connections: Count = 1000
    idle_seconds: Seconds = 75.0
    slow_seconds: Seconds = 30.0
    request_rate: Count = 5000
    queue_length: Count = 1024
    subscriptions: Count = 10_000
    services: Count = 100_000
    stop_seconds: Seconds = 2.0
    block_seconds: Seconds = 0.5
