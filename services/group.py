"""Many services, commanded and watched as one."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import dssp
from dssp import Field

from .missed import ChangesMissed
from .reachability import poll_unreachable


class GroupState(dssp.State):
    contract: Annotated[str, Field(doc="If given, every member must have this contract")] = ""
    timeout: Annotated[
        dssp.Writable[float], Field(unit="s", gt=0, finite=True, doc="For each member's answer")
    ] = 10.0
    members: Annotated[Mapping[str, Any], Field(live=True, doc="Each member's state")] = {}
    shared_contracts: Annotated[
        tuple[str, ...], Field(live=True, doc="Those that every member had at the start")
    ] = ()
    unreachable: Annotated[
        tuple[str, ...], Field(live=True, doc="The members whose states here are stale")
    ] = ()


class MemberResult(dssp.State):
    service: str
    ok: bool
    reply: Any = None
    fault: Annotated[str | None, Field(doc="The DSSP subcode")] = None
    detail: str | None = None


class FanOutResults(dssp.State):
    results: tuple[MemberResult, ...]


class FanOut(dssp.Submit[FanOutResults]):
    """Send one request to every member at once. One member's fault does not stop the others."""

    message: Annotated[str, Field(doc="Its name, such as SetMotorPower")]
    body: Annotated[Any, Field(doc="Its fields")] = None


class MemberNotice(dssp.Notice):
    """A member has announced something that changes no state."""

    service: str
    message: str
    body: Any


class Group(dssp.Service[GroupState]):
    """Sends a request to all its members, and shows all their states and changes as its own.

    [services.pumps]
    use = "group"
    partners = { members = ["pump1", "pump2"] }
    """

    delegates = True

    members: list[dssp.Partner[Any]]

    async def on_start(self) -> None:
        names = [member.name for member in self.members]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise dssp.InvalidValue(f'"{twice}" is a member twice')
        if self._contains(self, set()):
            raise dssp.InvalidValue("a group cannot be among its own members, or theirs")
        self._compare(await asyncio.gather(*map(self._check, self.members)))
        await asyncio.gather(*map(self._admit, self.members))
        for member in self.members:
            self.spawn(self._merge(member, member.watch()))

    async def run(self) -> None:
        async for lost in poll_unreachable(self.clock, self.members):
            self.change(unreachable=lost)

    @dssp.on
    async def fan_out(self, request: FanOut) -> FanOutResults:
        results = await asyncio.gather(*(self._ask(member, request) for member in self.members))
        return FanOutResults(results=tuple(results))

    async def _ask(self, member: dssp.Partner[Any], request: FanOut) -> MemberResult:
        try:
            if member.name not in self.state.members:  # dropped, so its name may be another's now
                await self._check(member)
            reply = await member.call(request.message, request.body, timeout=self.state.timeout)
        except dssp.Fault as fault:
            detail = "".join(filter(str.isprintable, str(fault)))
            return MemberResult(service=member.name, ok=False, fault=fault.subcode, detail=detail)
        return MemberResult(service=member.name, ok=True, reply=reply)

    def _contains(self, group: "Group", seen: set[str]) -> bool:
        seen.add(self.name)
        inner = [member.local for member in self.members]
        return group in inner or any(
            isinstance(each, Group) and each.name not in seen and each._contains(group, seen)
            for each in inner
        )

    async def _check(self, member: dssp.Partner[Any]) -> Sequence[str]:
        """A member's contracts, if the group's is among them. A stand-in passes, and has none."""
        state, info = self.state, await member.lookup()
        if info.stand_in:
            return ()
        own = list(dict.fromkeys((info.contract, *info.contracts)))
        wanted = (state.contract,) if state.contract else state.shared_contracts
        if wanted and not set(wanted) & set(own):
            raise dssp.InvalidValue(f'"{member.name}" is a {info.contract}, not a {wanted[0]}')
        return own

    def _compare(self, contracts: Sequence[Sequence[str]]) -> None:
        known = [each for each in contracts if each]
        shared = [one for each in known[:1] for one in each if all(one in its for its in known)]
        self.change(shared_contracts=shared)
        if known and not shared:
            kinds = ", ".join(dict.fromkeys(each[0] for each in known))
            self.log.warning("the members of %s share no contract: %s", self.name, kinds)

    async def _admit(self, member: dssp.Partner[Any]) -> None:
        await dssp.copy_entry(self, ("members", member.name), await member.get())

    async def _merge(self, member: dssp.Partner[Any], events: dssp.Watch[Any]) -> None:
        async for event in events:
            if event.resync:
                self.announce(ChangesMissed(service=member.name))
            try:
                await self._pass_on(member.name, event)
            except dssp.InvalidValue as fault:
                self.log.warning("%s cannot show %s: %s", self.name, member.name, fault)
                self.put_entry(("members", member.name), None)
        self.remove_entry(("members", member.name))

    async def _pass_on(self, name: str, event: dssp.Event[Any]) -> None:
        if event.verb == "SUBMIT":
            body = await dssp.offload(dssp.to_json, event.body)
            self.announce(MemberNotice(service=name, message=event.message, body=body))
        else:
            is_shown = self.state.members[name] is not None
            await dssp.copy_entry(self, ("members", name), event if is_shown else event.state)
