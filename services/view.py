"""A QUERY with a URL of its own (DSSP 3.4)."""

from typing import Annotated, Any

import dssp
from dssp import Field

from .reachability import fail_while_unreachable


class ViewState(dssp.DeviceState):
    path: Annotated[str | None, Field(doc="A JSON Pointer into the source's state")] = None
    xpath: Annotated[str | None, Field(xml="XPath", doc="Or an XPath over it")] = None
    matches: Annotated[tuple[Any, ...], Field(live=True)] = ()

    def __post_init__(self) -> None:
        if self.path is not None and self.xpath is not None:
            raise ValueError("give a path or an xpath, not both")


class View(dssp.Device[ViewState]):
    """Holds what one fixed QUERY of its source matches, to GET and to subscribe to.

    [services.level]
    use = "view"
    partners = { source = "tank" }
    state = { path = "/raw_measurement" }
    """

    delegates = True

    source: dssp.Partner[Any]

    async def on_start(self) -> None:
        # Subscribing here makes a path that the source cannot have fail the start.
        events = self.source.watch(path=self.state.path or "")
        await self._query()
        self.spawn(self._keep_up(events))
        self.spawn(fail_while_unreachable(self, self.source))

    async def _keep_up(self, events: dssp.Watch[Any]) -> None:
        async for _ in events:
            try:
                await self._query()
            except dssp.Fault as fault:
                self.mark_failed(f"{self.source.name} cannot be queried: {fault}")
            else:
                self.mark_ok()
        self.mark_failed(f"{self.source.name} was dropped")

    async def _query(self) -> None:
        state = self.state
        query = {"path": state.path or ""} if state.xpath is None else {"xpath": state.xpath}
        self.change(matches=tuple(await self.source.call("Select", query)))
