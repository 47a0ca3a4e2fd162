"""The messages that every actuator answers: halting it, and leasing it."""

from typing import Annotated

from .messages import Stop, Update
from .state import Field, State
from .verbs import RUNTIME


class Lease(State):
    holder: str
    priority: int = 0


class Halt(Stop, namespace=RUNTIME):
    """Puts the outputs in their safe state, and cancels any move."""


class TakeLease(Update, namespace=RUNTIME):
    """Takes or renews the sole right to command. A higher priority overrides a lower one."""

    holder: Annotated[str, Field(doc="Send this with each command, as DSSP-Lease or x:Lease")]
    priority: int = 0
    duration: Annotated[
        float, Field(unit="s", gt=0, le=3600, doc="It ends this long after its last use")
    ] = 2.0


class ReleaseLease(Update, namespace=RUNTIME):
    """Hands the actuator back."""

    holder: str
