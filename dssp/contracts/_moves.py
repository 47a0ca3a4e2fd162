"""What the bounded moves of all actuators have in common."""

from typing import Annotated, Literal

from dssp import Field

Stage = Annotated[Literal["InitialRequest", "Started", "Completed", "Canceled"], Field(live=True)]
Progress = Annotated[float, Field(ge=0, le=1, live=True, doc="How much of the last move is done")]
