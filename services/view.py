"""A QUERY with a URL of its own (DSSP 3.4)."""

from collections.abc import Sequence
from typing import Annotated, Any

import dssp
from dssp import Field

from .missed import ChangesMissed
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
        await dssp.copy_entry(self, ("matches",), await self._query())
        self.spawn(self._keep_up(events))
        self.spawn(fail_while_unreachable(self, self.source))

    async def _keep_up(self, events: dssp.Watch[Any]) -> None:
        in_step = False
        async for event in events:
            if event.resync:
                self.announce(ChangesMissed(service=self.source.name))
            try:
                await self._show(events, event, in_step)
            except dssp.Fault as fault:
                in_step = False
                self.mark_failed(f"{self.source.name} cannot be queried: {fault}")
            else:
                in_step = True
                self.mark_ok()
        self.mark_failed(f"{self.source.name} was dropped")

    async def _show(self, events: dssp.Watch[Any], event: dssp.Event[Any], in_step: bool) -> None:
        """From the event's own state, since a brief value may be gone from the source by now."""
        if self.state.xpath is not None:
            matches = await events.select(event, self.state.xpath)
            await dssp.copy_entry(
                self, ("matches",), await self._query() if matches is None else matches
            )
            return
        try:
            source = event if in_step else event.state
            await dssp.copy_entry(self, ("matches", 0), source, self.state.path or "")
        except dssp.UnknownEntry:
            self.change(matches=())

    async def _query(self) -> Sequence[Any]:
        state = self.state
        query = {"path": state.path or ""} if state.xpath is None else {"xpath": state.xpath}
        matches: list[Any] = await self.source.call("Select", query)
        return matches
