"""A service whose state and messages hold arrays."""

from datetime import UTC, datetime
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

import dssp


class GridState(dssp.State):
    cells: Annotated[NDArray[np.int8], dssp.Field(writable=True)] = ((1, 2, 3), (4, 5, 6))
    origin: Annotated[tuple[float, float], dssp.Field(writable=True)] = (0.5, 1.5)
    scale: Annotated[float, dssp.Field(writable=True)] = 1.0
    stamp: bytes = b"\x00\xff"
    made: datetime = datetime(2025, 5, 1, tzinfo=UTC)
    note: Annotated[Any, dssp.Field(writable=True)] = None


class Scaled(dssp.State):
    values: NDArray[np.float32]
    stamp: bytes


class Scale(dssp.Query[Scaled]):
    values: NDArray[np.float32]
    by: tuple[float, float] = (1.0, 0.0)


class Grid(dssp.Service[GridState]):
    @dssp.on
    async def scale(self, request: Scale) -> Scaled:
        values = request.values * request.by[0] + request.by[1]
        return Scaled(values=values, stamp=self.state.stamp)
