"""What may move, by the manual's rules alone. It knows nothing of how the runtime keeps them.

Every intent commands a power of its own, so each output at a device names the intent behind it.
"""

import collections
import dataclasses

COMMAND_TIMEOUT = 0.5


@dataclasses.dataclass
class Intent:
    what: str
    power: float
    lapses: bool
    heeds_halts: bool
    ended: dict[str, str] = dataclasses.field(default_factory=dict)  # why, by device


class Model:
    def __init__(self, clock, places):
        """`places` gives each device's node."""
        self.clock, self.places = clock, places
        self.intents = {}
        self.outputs = dict.fromkeys(places, (0.0, 0.0))  # the power, and when it was written
        self.engaged = set()  # the nodes on which the stop must hold
        self.held = set()  # those that must know of a trigger that is not clear
        self.pressed = False
        self.moved = collections.Counter()
        self.violations = []

    def begin(self, what, *, lapses, heeds_halts=True):
        power = (len(self.intents) + 1) / 2**16
        self.intents[power] = Intent(what, power, lapses, heeds_halts)
        return self.intents[power]

    def so_far(self):
        return list(self.intents.values())

    def end(self, intents, why, devices=None):
        for intent in intents:
            for device in self.places if devices is None else devices:
                intent.ended.setdefault(device, why)

    def devices_on(self, node):
        return [device for device, place in self.places.items() if place == node]

    def write(self, device, power):
        self.outputs[device] = power, self.clock.now()
        if power:
            self.moved[self.intents[power].what] += 1
        self._judge(device, "was given")

    def check(self):
        for device in self.places:
            self._judge(device, "is still at")
        assert not self.violations, self.violations[0]

    def _judge(self, device, verb):
        power, written = self.outputs[device]
        if not power:
            return
        intent, node = self.intents[power], self.places[device]
        if device in intent.ended:
            wrong = f"which {intent.ended[device]} had ended"
        elif node in self.engaged:
            wrong = "while the stop was engaged"
        elif node in self.held:
            wrong = "while the trigger was not clear"
        elif intent.lapses and self.clock.now() > written + COMMAND_TIMEOUT + 1e-6:
            wrong = "which should have lapsed"
        else:
            return
        self.violations.append(f"{device} {verb} the power of {intent.what}, {wrong}")
