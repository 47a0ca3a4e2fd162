from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import dssp
from dssp import Field

from ._geometry import Pose

_CONTRACT = "http://schemas.microsoft.com/2006/06/contactsensor.html"


class ContactSensorState(dssp.State, namespace=_CONTRACT):
    name: str = ""
    hardware_identifier: int = 0
    pressed: Annotated[bool, Field(live=True)] = False
    pose: Pose = Pose()


class ContactSensorArrayState(dssp.DeviceState, namespace=_CONTRACT):
    sensors: Annotated[tuple[ContactSensorState, ...], Field(item="ContactSensor")] = ()
    awaiting_report: Annotated[
        bool, Field(live=True, doc="Nothing has been read yet, so `pressed` means nothing")
    ] = False


class ContactSensor(dssp.Update):
    """Press a sensor from software, or let it go. One that is really pressed stays pressed.

    The sensor is the first with this name and identifier; either may be left out.
    """

    name: str = ""
    hardware_identifier: int | None = None
    pressed: bool = False
    pose: Pose | None = None


class ContactSensors(dssp.Device[ContactSensorArrayState]):
    """Bumpers, whiskers and limit switches.

    An implementation calls `report`. One that has a `run`, or spawns a task as it starts, counts
    as unread until it first does.
    """

    contract = _CONTRACT

    __touched: frozenset[int] = frozenset()
    __held: frozenset[int] = frozenset()

    @classmethod
    def _dssp_until_started(cls, state: Any) -> Mapping[str, Any]:
        return {"awaiting_report": True}

    def _dssp_started(self, has_tasks: bool) -> None:
        if not has_tasks:
            self.change(awaiting_report=False)
        elif self.state.awaiting_report:
            self.change = self.__change_while_unread  # type: ignore[method-assign]

    def __change_while_unread(self, /, **fields: Any) -> None:
        """Setting `sensors` directly is a report too, unless it only says which there are."""
        if "sensors" in fields and len(fields["sensors"]) == len(self.state.sensors):
            fields.setdefault("awaiting_report", False)
        dssp.Service.change(self, **fields)

    def report(self, pressed: Sequence[bool]) -> None:
        """Publish what the device reads: one value for each of `state.sensors`, in order."""
        self.__touched = frozenset(index for index, down in enumerate(pressed) if down)
        self.__publish(awaiting_report=False)

    @dssp.on
    async def contact_sensor(self, request: ContactSensor) -> None:
        index = self.__index_of(request)
        self.__held = self.__held | {index} if request.pressed else self.__held - {index}
        # A request says nothing about the real switch, so it does not end the wait for a report.
        self.__publish(awaiting_report=self.state.awaiting_report)

    def __index_of(self, request: ContactSensor) -> int:
        sensors = self.state.sensors
        for index, sensor in enumerate(sensors):
            identified = request.hardware_identifier in (None, sensor.hardware_identifier)
            if identified and request.name in ("", sensor.name):
                return index
        known = ", ".join(f'{each.hardware_identifier} "{each.name}"' for each in sensors)
        raise dssp.UnknownEntry(f"{self.name} has no such sensor. Sensors here: {known or 'none'}")

    def __publish(self, *, awaiting_report: bool) -> None:
        down = self.__touched | self.__held
        sensors = tuple(
            dssp.replace(sensor, pressed=index in down)
            for index, sensor in enumerate(self.state.sensors)
        )
        if sensors != self.state.sensors or awaiting_report != self.state.awaiting_report:
            self.change(sensors=sensors, awaiting_report=awaiting_report)
