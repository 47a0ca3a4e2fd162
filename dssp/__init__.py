"""Compose robots and devices from services that speak DSSP/1.0.

The public API is this list, `dssp.contracts` and `dssp.testing`. Every other module may change.
"""

from .client import BlockingPartner, connect, connect_blocking
from .core.changes.edits import to_json
from .core.events.watch import Event, Watch
from .core.model.aside import offload
from .core.model.clock import Clock
from .core.model.control import Halt
from .core.model.faults import (
    ActionNotSupported,
    DuplicateEntry,
    DuplicateSubscriber,
    EmergencyStopped,
    Fault,
    Forbidden,
    InsufficientResources,
    InvalidValue,
    MessageNotSupported,
    Refused,
    ServiceFailed,
    Stale,
    Unauthorized,
    UnknownContract,
    UnknownEntry,
    UnknownService,
    Unreachable,
)
from .core.model.messages import (
    Command,
    Delete,
    Insert,
    Media,
    Move,
    Notice,
    Query,
    Replace,
    Stop,
    Submit,
    Update,
    Upsert,
)
from .core.model.state import Field, State, Writable, replace
from .core.service.copies import copy_entry
from .core.service.device import Actuator, ActuatorState, Device, DeviceState
from .core.service.intent import Intent
from .core.service.partner import Partner
from .core.service.service import Service, on

__all__ = [
    "ActionNotSupported",
    "Actuator",
    "ActuatorState",
    "BlockingPartner",
    "Clock",
    "Command",
    "Delete",
    "Device",
    "DeviceState",
    "DuplicateEntry",
    "DuplicateSubscriber",
    "EmergencyStopped",
    "Event",
    "Fault",
    "Field",
    "Forbidden",
    "Halt",
    "Insert",
    "InsufficientResources",
    "Intent",
    "InvalidValue",
    "Media",
    "MessageNotSupported",
    "Move",
    "Notice",
    "Partner",
    "Query",
    "Refused",
    "Replace",
    "Service",
    "ServiceFailed",
    "Stale",
    "State",
    "Stop",
    "Submit",
    "Unauthorized",
    "UnknownContract",
    "UnknownEntry",
    "UnknownService",
    "Unreachable",
    "Update",
    "Upsert",
    "Watch",
    "Writable",
    "connect",
    "connect_blocking",
    "copy_entry",
    "offload",
    "on",
    "replace",
    "to_json",
]
