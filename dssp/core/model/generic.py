"""The messages that every service answers, and their replies."""

from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from .messages import Delete, Insert, Message, Query, Replace, Update, Upsert
from .state import Field, State
from .verbs import DSSP, RUNTIME

Pointer = Annotated[str, Field(doc="A JSON Pointer into the state, such as /data/speed")]
Where = Annotated[
    Mapping[str, Any],
    Field(doc='What an entry must hold: {"room": "lab", "/limits/max": {"gt": 5}}'),
]


class Named(NamedTuple):
    """A message by its operation name, with its fields as JSON."""

    name: str
    body: Any = None


Request = Message[Any] | Named


class ServiceInfo(State, namespace=DSSP):
    """What LOOKUP answers: a service's identity, contract and context."""

    service: str
    contract: str
    aliases: tuple[str, ...] = ()
    partners: Mapping[str, Any] = {}  # a URL, or a list of them
    partner_contracts: Mapping[str, str] = {}
    contracts: tuple[str, ...] = ()  # every identifier that it is found by
    stand_in: bool = False


class Lookup(Message[ServiceInfo], namespace=DSSP, element="LookupRequestType"):
    """Asks for the service's identity, contract and partners."""

    verb: ClassVar[str] = "LOOKUP"


class Get(Message[Any], namespace=DSSP, element="GetRequestType"):
    """Asks for the whole state."""

    verb: ClassVar[str] = "GET"


class Drop(Message[None], namespace=DSSP, element="DropRequestType"):
    """Ends the service."""

    verb: ClassVar[str] = "DROP"


class Created(State, namespace=DSSP, element="CreateResponse"):
    service: str


class Create(Message[Created], namespace=DSSP, element="CreateRequest"):
    """Starts a service. The partner `StateService` gives its initial state."""

    verb: ClassVar[str] = "CREATE"
    contract: str
    service: str | None = None
    partners: Mapping[str, Any] = {}  # a name or URL, or a list of them
    persist: bool = False
    labels: Mapping[str, str] = {}


Seconds = Annotated[float, Field(unit="s", ge=0, finite=True)]
OnlyUnder = Annotated[str | None, Field(doc="Only changes under this JSON Pointer")]
OnlyWhile = Annotated[str | None, Field(xml="XPath", doc="Only while this XPath matches")]
OnlyBy = Annotated[tuple[str, ...], Field(doc="Only changes made by these messages")]
Kinds = tuple[Literal["changed", "created", "deleted"], ...]
Deadband = Annotated[float, Field(ge=0, finite=True, doc="Skip smaller moves of numbers")]
Duration = Annotated[float | None, Field(unit="s", gt=0, finite=True, doc="End after this long")]
_LATEST = Field(doc="Merge the changes that wait for a slow reader")
Since = Annotated[str | None, Field(doc="Resume after the event with this id")]


class WatchOptions(State, namespace=RUNTIME):
    """Which changes a subscriber wants, and for how long."""

    path: OnlyUnder = None
    xpath: OnlyWhile = None
    messages: OnlyBy = ()
    kinds: Kinds = ()
    deadband: Deadband = 0.0
    min_interval: Seconds = 0.0
    duration: Duration = None
    count: Annotated[int | None, Field(ge=1, doc="End after this many notifications")] = None
    since: Since = None
    latest: Annotated[bool, _LATEST] = False


class Subscribed(State, namespace=DSSP, element="SubscribeResponseType"):
    subscription_manager: str
    subscriber: str = ""


class _SubscribeRequest(Message[Subscribed], namespace=DSSP):
    verb: ClassVar[str] = "SUBSCRIBE"
    subscriber: str = ""
    expiration: datetime | None = None
    notification_count: Annotated[int | None, Field(ge=0)] = None


class Subscribe(_SubscribeRequest, namespace=RUNTIME, element="SubscribeRequestType"):
    """Asks for notifications at a URL, or for a manager to collect them from."""

    path: OnlyUnder = None
    xpath: OnlyWhile = None
    content: Literal["request", "patch", "state", "mirror"] = "request"
    messages: OnlyBy = ()
    kinds: Kinds = ()
    deadband: Deadband = 0.0
    min_interval: Seconds = 0.0
    duration: Duration = None
    since: Since = None
    format: Literal["soap", "json"] = "soap"
    batch: Annotated[int, Field(ge=1, le=1000, doc="The most notifications in one POST")] = 1
    batch_wait: Annotated[Seconds, Field(doc="How long to wait for a batch to fill")] = 0.0
    verify: Annotated[bool, Field(doc="Refuse unless the subscriber answers first")] = False
    end_notice: Annotated[bool, Field(doc="Tell the subscriber when the subscription ends")] = False
    retry_for: Annotated[Seconds, Field(doc="Keep and retry each notification this long")] = 0.0
    latest: Annotated[bool | None, _LATEST] = None  # None writes no element, which older nodes need


class Select(Query[tuple[Any, ...]], namespace=RUNTIME):
    """Asks for what matches a path or an XPath. No match is an empty list."""

    path: Pointer | None = None
    xpath: Annotated[str | None, Field(xml="XPath")] = None


class Keys(State, namespace=RUNTIME):
    keys: tuple[str, ...]
    total: int


class ListKeys(Query[Keys], namespace=RUNTIME):
    """Asks for the keys of a collection without its entries."""

    path: Pointer
    where: Where = {}
    offset: Annotated[int, Field(ge=0)] = 0
    limit: Annotated[int | None, Field(ge=0)] = None


class ReplaceState(Replace, namespace=RUNTIME):
    """Replaces every writable field, and leaves the others as they are."""

    state: Any


class UpdateFields(Update, namespace=RUNTIME):
    """Changes the fields that are given."""

    fields: Any


class Patch(Update, namespace=RUNTIME):
    """Applies a JSON Patch (RFC 6902), all of it or none."""

    operations: Any


class MergePatch(Update, namespace=RUNTIME):
    """Applies a JSON Merge Patch (RFC 7386)."""

    patch: Any


class InsertEntry(Insert, namespace=RUNTIME):
    """Adds an entry that is not there yet. In a list, "-" is the end."""

    path: Pointer
    value: Any


class UpdateEntry(Update, namespace=RUNTIME):
    """Replaces an entry that is there."""

    path: Pointer
    value: Any


class UpsertEntry(Upsert, namespace=RUNTIME):
    """Replaces an entry, or adds it."""

    path: Pointer
    value: Any


class DeleteEntry(Delete, namespace=RUNTIME):
    """Removes an entry that is there."""

    path: Pointer


class Added(State, namespace=RUNTIME):
    key: str
    path: str


class AddEntry(Insert[Added], namespace=RUNTIME):
    """Adds an entry to the collection at `path`, under a key that the service chooses."""

    path: Pointer
    value: Any


class Matched(State, namespace=RUNTIME):
    keys: tuple[str, ...]


class UpdateMatching(Update[Matched], namespace=RUNTIME):
    """Merges `value` into every entry that matches. No match is a success."""

    path: Pointer
    where: Where
    value: Any


class DeleteMatching(Delete[Matched], namespace=RUNTIME):
    """Removes every entry that matches. No match is a success."""

    path: Pointer
    where: Where


# By operation name. The body of Replace and of Update is the state's own fields.
READS: dict[str, type[Message[Any]]] = {
    cls.__name__: cls for cls in (Lookup, Get, Select, ListKeys, Subscribe, Drop)
}
WRITES: dict[str, type[Message[Any]]] = {
    "Replace": ReplaceState,
    "Update": UpdateFields,
    **{
        cls.__name__: cls
        for cls in (
            Patch,
            MergePatch,
            InsertEntry,
            UpdateEntry,
            UpsertEntry,
            DeleteEntry,
            AddEntry,
            UpdateMatching,
            DeleteMatching,
        )
    },
}
