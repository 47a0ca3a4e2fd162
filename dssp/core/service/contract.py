"""What the runtime derives from a service class: its contract, operations and partners."""

import collections.abc
import dataclasses
import functools
import inspect
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

from ..model import generic
from ..model.arrays import Array
from ..model.derive import record_of, shape_of
from ..model.faults import ActionNotSupported, Fault, MessageNotSupported, suggest
from ..model.generic import Request
from ..model.messages import Message
from ..model.scalars import Bytes, Shape, Text
from ..model.shapes import Collection, Fixed, Json, Record, holds, required
from ..model.state import State, hints, unaliased
from ..model.verbs import VERBS, Verb
from .device import Actuator
from .partner import Partner
from .registry import registered_name
from .service import Service


@dataclasses.dataclass(slots=True)
class Operation:
    """One message that a service answers."""

    name: str
    cls: type[Message[Any]]
    verb: Verb
    request: Record
    reply: Shape | None  # None for the verb's default response
    generic: bool  # answered by the runtime
    handler: str | None = None  # the method's name; None if generic, or only declared
    # Whether its request or its reply has a collection or text, and so may be of any size.
    is_unbounded: bool = False

    @property
    def doc(self) -> str:
        return inspect.cleandoc(self.cls.__doc__ or "")

    def parse(self, body: Any) -> Message[Any]:
        """The message for a JSON body."""
        if self.cls is generic.UpdateFields:
            return generic.UpdateFields(fields={} if body is None else body)
        if self.cls is generic.ReplaceState:
            return generic.ReplaceState(state=body)
        message: Message[Any] = self.request.load({} if body is None else body)
        return message

    def validate(self, message: Request) -> Any:
        """The request as this operation's own class, with its values checked."""
        if isinstance(message, generic.Named):
            return self.parse(message.body)
        if type(message) is not self.cls:
            return self.parse({name: getattr(message, name) for name in message.__struct_fields__})
        if self.cls is generic.UpdateFields or self.cls is generic.ReplaceState:
            return message  # checked against the state's own shape
        return self.request.load(message)

    def checked_reply(self, reply: Any) -> Any:
        if self.reply is None:
            name, verb = self.name, self.verb.name.title()
            raise TypeError(
                f"the handler returned a value, but {name} has no reply. "
                f"Declare one, as in `class {name}(dssp.{verb}[{type(reply).__name__}])`"
            )
        try:
            return self.reply.load(reply)
        except Fault as fault:
            raise TypeError(f"the reply to {self.name} is wrong: {fault}") from None

    def body(self, message: Any) -> Any:
        """The inverse of `parse`, with values still typed."""
        if self.cls is generic.UpdateFields:
            return message.fields
        return message.state if self.cls is generic.ReplaceState else message


_operations: dict[type, Operation] = {}
_types: dict[type, "ServiceType"] = {}


def operation_of(cls: type[Message[Any]]) -> Operation:
    """The operation of a message class, apart from any service."""
    return _operations.get(cls) or _operations.setdefault(cls, _derive_operation(cls))


def _derive_operation(cls: type[Message[Any]]) -> Operation:
    if not hasattr(cls, "verb"):
        raise TypeError(f"{cls.__name__} must derive from a verb, such as dssp.Update")
    builtin = {known: name for name, known in (generic.READS | generic.WRITES).items()}
    reply = type_argument(cls, Message)
    has_no_reply = reply in (None, type(None)) or isinstance(reply, TypeVar)
    request, reply = record_of(cls), None if has_no_reply else shape_of(reply)
    shapes = filter(None, (request, reply))
    return Operation(
        name=builtin.get(cls, cls.__name__),
        cls=cls,
        verb=VERBS[cls.verb],
        request=request,
        reply=reply,
        generic=cls in builtin,
        is_unbounded=any(holds(shape, Collection, Json, Array, Bytes, Text) for shape in shapes),
    )


@dataclasses.dataclass(slots=True)
class PartnerRole:
    name: str
    cls: type[Service[Any]]  # the contract asked for; Service itself for any
    optional: bool
    many: bool

    @property
    def type(self) -> "ServiceType":
        return service_type(self.cls)

    @property
    def kind(self) -> "ServiceType | None":
        """What to expect of a partner in another process. None if any service will do."""
        return None if self.cls is Service else self.type


def type_argument(cls: type, base: type) -> Any:
    """What a class gave, through all its generic ancestors, for the one parameter of `base`."""
    for parent in vars(cls).get("__orig_bases__", cls.__bases__):
        origin = get_origin(parent) or parent
        if not (isinstance(origin, type) and issubclass(origin, base)):
            continue
        found = base.__parameters__[0] if origin is base else type_argument(origin, base)  # type: ignore[attr-defined]
        if isinstance(found, TypeVar):
            given = dict(zip(getattr(origin, "__parameters__", ()), get_args(parent), strict=False))
            found = given.get(found)
        if found is not None:
            return found
    return None


def _state_class(cls: type) -> type[State]:
    declared = _annotations(cls, lambda name: name == "state").get("state")
    found = declared or type_argument(cls, Service)
    if found in (None, Any) or isinstance(found, TypeVar):
        found = getattr(cls, "_base_state", State)
    if not (isinstance(found, type) and issubclass(found, State)):
        raise TypeError(f"{cls.__name__}: its state, {found}, must derive from dssp.State")
    return found


class ServiceType:
    """All that the runtime reads from a service class. `service_type` makes one per class."""

    def __init__(self, cls: type[Service[Any]]) -> None:
        self.cls = cls
        self.name = registered_name(cls)  # as a manifest's `use` would give it
        own = f"urn:dssp:{self.name}"
        self.contract = cls.contract or own
        declared = [vars(base).get("contract") for base in cls.__mro__]
        self.contracts = tuple(dict.fromkeys([self.contract, *filter(None, declared), own]))
        self.stand_in = cls._stand_in
        self.state = record_of(_state_class(cls))
        base_state = getattr(cls, "_base_state", State)
        if not issubclass(self.state.cls, base_state):
            raise TypeError(f"{cls.__name__}: its state must derive from {base_state.__name__}")
        # The state's XML element is the contract's, whatever an implementation adds to it.
        owner = next((base for base in cls.__mro__ if vars(base).get("contract")), cls)
        self.element = record_of(_state_class(owner)).element
        self.namespace = self.state.namespace or self.contract
        self.is_actuator = issubclass(cls, Actuator)
        self.has_write_hook = cls.on_write is not Service.on_write
        self.operations = {operation.name: operation for operation in self._operations()}
        self.by_class = {operation.cls: operation for operation in self.operations.values()}
        self.verbs = {operation.verb.name for operation in self.operations.values()}

    @property
    def doc(self) -> str:
        return inspect.cleandoc(self.cls.__doc__ or "")

    def _operations(self) -> Iterator[Operation]:
        handlers: dict[type[Message[Any]], str | None] = {}
        for base in reversed(self.cls.__mro__):
            for message in vars(base).get("messages", ()):
                handlers.setdefault(message, None)
            handlers.update(_handlers(base))
        for late in [message for message in handlers if vars(message).get("_gives_way")]:
            if any(own is not late and own.__name__ == late.__name__ for own in handlers):
                del handlers[late]
        names = {**generic.READS, **generic.WRITES}
        handled: dict[str, type] = {}
        for message, handler in handlers.items():
            if handler and (other := handled.setdefault(handler, message)) is not message:
                both = f"{other.__name__} and {message.__name__}"
                raise TypeError(f"{self.cls.__name__}.{handler} handles both {both}: rename it")
            if names.setdefault(message.__name__, message) is not message:
                problem = f"the message name {message.__name__} is taken; give the class another"
                raise TypeError(f"{self.cls.__name__}: {problem}")
            yield dataclasses.replace(operation_of(message), handler=handler)
        yield from map(operation_of, generic.READS.values())
        if not self.stand_in:
            yield from map(operation_of, generic.WRITES.values())

    @functools.cached_property
    def writable(self) -> bool:
        """Whether a generic write could change anything."""
        return _has_writable(self.state, set())

    @functools.cached_property
    def partners(self) -> Mapping[str, PartnerRole]:
        """Resolved on first use, so that two classes can name each other."""
        declared = _annotations(self.cls, lambda name: name[0] != "_")
        roles = (_role(name, hint) for name, hint in declared.items())
        found = {role.name: role for role in roles if role}
        if taken := [name for name in found if hasattr(Service, name)]:
            raise TypeError(f"{self.cls.__name__}.{taken[0]}: give the partner another name")
        return found

    def provides(self, wanted: "ServiceType") -> bool:
        """Whether this service can be the partner of one that asks for `wanted`."""
        if self.stand_in or issubclass(self.cls, wanted.cls):
            return True
        return bool(vars(wanted.cls).get("contract")) and wanted.contract in self.contracts

    def operation(self, name: str, verb: str | None = None) -> Operation:
        """The operation of a name, or the fault that DSSP 4.2.1 gives for one that is missing."""
        found = self.operations.get(name)
        if found is not None and verb in (None, found.verb.name):
            return found
        if verb is None and name in generic.WRITES:
            verb = generic.WRITES[name].verb
        verb = "CREATE" if verb is None and name == "Create" else verb
        if self.stand_in:
            raise ActionNotSupported("this is a stand-in: it answers LOOKUP and serves its state")
        if verb is not None and verb not in self.verbs:
            raise ActionNotSupported(f"{self.name} does not answer {verb}")
        own = [op.name for op in self.operations.values() if not op.generic]
        hint = suggest(name, own or self.operations, "Its messages")
        raise MessageNotSupported(f'{self.name} has no message "{name[:100]}"{hint}')

    def operation_for(self, message: Request) -> Operation:
        if isinstance(message, generic.Named):
            return self.operation(message.name)
        if not isinstance(message, Message):
            raise TypeError(
                f"{message!r} is not a message: send an instance of a dssp.Update or the like"
            )
        # A class of the same name from another module is accepted, as it would be over the network.
        cls = type(message)
        return self.by_class.get(cls) or self.operation(cls.__name__, message.verb)

    def typed_body(self, message: str, body: Any) -> Any:
        """A remote event's body as the request it was, where this type knows the message."""
        operation = self.operations.get(message)
        if operation is None or message == "Update":
            return body
        try:
            return (self.state if message == "Replace" else operation.request).load(body, True)
        except Fault:
            return body


def service_type(cls: type[Service[Any]]) -> ServiceType:
    if not (isinstance(cls, type) and issubclass(cls, Service)):
        raise TypeError(f"{cls!r} must be a class that derives from dssp.Service")
    return _types.get(cls) or _types.setdefault(cls, ServiceType(cls))


def _handlers(cls: type) -> dict[type[Message[Any]], str]:
    found: dict[type[Message[Any]], str] = {}
    for name, method in vars(cls).items():
        if getattr(method, "_dssp_handler", False) is not True:
            continue
        parameters = list(inspect.signature(method).parameters)
        message = hints(method).get(parameters[1]) if len(parameters) == 2 else None
        if not (isinstance(message, type) and issubclass(message, Message)):
            raise TypeError(
                f"{method.__qualname__}: a handler takes one request, annotated with its "
                "message class, as in `request: Increment`"
            )
        if message in found:
            raise TypeError(f"{cls.__name__}: {found[message]} and {name} handle one message")
        found[message] = name
    return found


def _annotations(cls: type, chosen: Callable[[str], bool]) -> dict[str, Any]:
    """Some annotations of a service class, resolved one by one."""
    found: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        for name, hint in inspect.get_annotations(base).items():
            if not chosen(name):
                continue
            body = {"__annotations__": {name: hint}, "__module__": base.__module__}
            try:
                found.update(hints(type(base.__name__, (), body)))
            except Exception:  # another attribute's may name what only a type checker can read
                if name == "state" or "Partner" in str(hint):
                    raise
    return found


def _bare(hint: Any) -> Any:
    hint = unaliased(hint)
    return _bare(hint.__origin__) if get_origin(hint) is Annotated else hint


def _role(name: str, hint: Any) -> PartnerRole | None:
    hint = _bare(hint)
    optional = get_origin(hint) in (Union, types.UnionType)
    if optional:
        hint = _bare(next(arg for arg in get_args(hint) if arg is not type(None)))
    many = get_origin(hint) in (list, tuple, collections.abc.Sequence) and bool(get_args(hint))
    if many:
        hint = _bare(get_args(hint)[0])
    origin = get_origin(hint) or hint
    if not (isinstance(origin, type) and issubclass(origin, Partner)):
        return None
    wanted = (get_args(hint) or (Any,))[0]
    wanted = Service if wanted is Any else get_origin(wanted) or wanted
    return PartnerRole(name, wanted, optional or many, many)


def _has_writable(shape: Shape, seen: set[Shape]) -> bool:
    shape = required(shape)
    if isinstance(shape, Collection | Fixed):
        return any(_has_writable(part, seen) for part in shape.parts())
    if not isinstance(shape, Record) or shape in seen:
        return False
    seen.add(shape)
    return any(
        _has_writable(member.shape, seen)
        if member.field.writable is None
        else member.field.writable
        for member in shape.members.values()
    )
