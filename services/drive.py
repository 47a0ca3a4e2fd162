"""A drive made of two motors and, if it has them, two encoders."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any

import dssp
from dssp.contracts import Drive, Encoder, EncoderState, Motor, MotorState, SetMotorPower

from .reachability import fail_while_unreachable

_MOTOR_TIMEOUT = 1.0


class _Output:
    """One motor's commands, sent in order. Each carries the newest power, so none is stale."""

    def __init__(self, motor: dssp.Partner[Motor], power: Callable[[], float]) -> None:
        self.motor = motor
        self._power = power
        self.running = False
        self._lock = asyncio.Lock()

    async def send(self) -> None:
        async with self._lock:
            power = self._power()
            self.running |= bool(power)
            try:
                await self.motor.send(SetMotorPower(target_power=power), timeout=_MOTOR_TIMEOUT)
            except dssp.Fault as fault:
                if not fault.detail.startswith(self.motor.name):
                    fault.detail = f"{self.motor.name}: {fault.detail}"
                raise
            self.running = bool(power)

    async def stop(self) -> None:
        if self.running:
            with contextlib.suppress(dssp.Fault):  # its command lapses by itself
                await self.send()


class DifferentialDrive(Drive):
    """Steers two motors as one robot.

        [services.drive]
        use = "drive.differential"
        partners = { left_motor = "left", right_motor = "right" }

    With a `left_encoder` and a `right_encoder`, speeds and moves are measured. Without them
    they are timed from `top_speed`, and `closed_loop` is false.
    """

    left_motor: dssp.Partner[Motor]
    right_motor: dssp.Partner[Motor]
    left_encoder: dssp.Partner[Encoder] | None
    right_encoder: dssp.Partner[Encoder] | None

    def __init__(self) -> None:
        self._powers = 0.0, 0.0
        self._outputs = (
            _Output(self.left_motor, lambda: self._powers[0]),
            _Output(self.right_motor, lambda: self._powers[1]),
        )
        self._counts = [0, 0]
        self._problems: dict[str, str] = {}
        self._driving = False

    async def on_start(self) -> None:
        if self.left_motor.name == self.right_motor.name:
            raise dssp.InvalidValue(f'left_motor and right_motor are both "{self.left_motor.name}"')
        if (self.left_encoder is None) != (self.right_encoder is None):
            raise dssp.InvalidValue("give both left_encoder and right_encoder, or neither")
        await self._compare_polarity()
        for motor in (self.left_motor, self.right_motor):
            self.spawn(self._follow_motor(motor))
        parts = self.left_motor, self.right_motor, self.left_encoder, self.right_encoder
        self.spawn(fail_while_unreachable(self, *filter(None, parts)))
        if self.left_encoder and self.right_encoder:
            await self._use_encoders(self.left_encoder, self.right_encoder)

    async def on_stop(self) -> None:
        await asyncio.gather(*(output.stop() for output in self._outputs))

    async def apply_powers(self, left: float, right: float) -> None:
        self._powers = left, right
        await asyncio.gather(*(output.send() for output in self._outputs))
        # Only now, so that news of an earlier halt is not held against this command.
        self._driving = any(self._powers)

    def make_safe(self) -> None:
        # The motors are actuators too, so the watchdog reaches them without the event loop.
        self._powers = 0.0, 0.0

    def on_halt(self) -> None:
        super().on_halt()
        self._driving = False
        if any(output.running for output in self._outputs):
            self.spawn(self.on_stop())

    async def _compare_polarity(self) -> None:
        wheels = self.state.left_wheel, self.state.right_wheel
        for wheel, motor in zip(wheels, (self.left_motor, self.right_motor), strict=True):
            if wheel.motor_state.reverse_polarity:
                state = await motor.get()
                if isinstance(state, MotorState) and not state.reverse_polarity:
                    self.log.warning(
                        "%s: reverse_polarity in a drive's state has no effect; set it on %s",
                        self.name,
                        motor.name,
                    )

    async def _use_encoders(self, *encoders: dssp.Partner[Encoder]) -> None:
        states = [await encoder.get() for encoder in encoders]
        if not all(isinstance(state, EncoderState) for state in states):
            return  # stand-ins count nothing
        for side, name in enumerate(("left_wheel", "right_wheel")):
            if ticks := states[side].ticks_per_revolution:
                self.put_entry((name, "encoder_state", "ticks_per_revolution"), ticks)
            self.spawn(self._follow_encoder(encoders[side], side))
        self.report(0, 0)

    async def _follow_motor(self, motor: dssp.Partner[Motor]) -> None:
        """Halt when a motor is halted, which the next repeat of its command would undo."""
        running = False
        async for event in self._follow(motor):
            was_running, running = running, bool(getattr(event.state, "current_power", 0))
            if was_running and not running and event.message == "Update" and self._driving:
                self.spawn(self._halt_for(motor))

    async def _halt_for(self, motor: dssp.Partner[Motor]) -> None:
        """Unless the motor's next event has said that it failed, which is nobody's stop."""
        if self._driving:
            self.halt(f"its motor {motor.name} was halted")

    async def _follow_encoder(self, encoder: dssp.Partner[Encoder], side: int) -> None:
        offset = 0
        async for event in self._follow(encoder):
            reading = event.state.current_reading
            # An encoder that has restarted counts from zero again.
            if event.verb == "REPLACE":
                offset = self._counts[side] - reading
            self._counts[side] = offset + reading
            self.report(*self._counts)

    async def _follow(self, part: dssp.Partner[Any]) -> AsyncIterator[dssp.Event[Any]]:
        """A part's events, with its health shared on the way."""
        async for event in part.watch():
            failed = getattr(event.state, "health", "ok") == "failed"
            problem = f"{part.name} has failed: {event.state.error}" if failed else None
            self._set_problem(part.name, problem)
            yield event
        self._set_problem(part.name, f"{part.name} was dropped")

    def _set_problem(self, part: str, problem: str | None) -> None:
        if problem == self._problems.get(part):
            return
        if problem is None:
            del self._problems[part]
        else:
            self._problems[part] = problem
        if self._problems:
            self.mark_failed("; ".join(self._problems.values()))
        else:
            self.mark_ok()
