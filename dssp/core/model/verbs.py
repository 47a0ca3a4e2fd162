"""The twelve verbs, as the property sheets of DSSP 5 give them."""

from typing import NamedTuple

DSSP = "http://schemas.microsoft.com/xw/2004/10/dssp.html"
RUNTIME = "urn:dssp:runtime"
NOTIFY = f"{DSSP}:notify"


class Verb(NamedTuple):
    name: str
    safe: bool = False
    idempotent: bool = False
    one_way: bool = False
    generates_event: bool = False
    faults: tuple[str, ...] = ()

    @property
    def request_action(self) -> str:
        return f"{DSSP}:{self.name.lower()}request"

    @property
    def response_action(self) -> str:
        return f"{DSSP}:{self.name.lower()}response"


VERBS = {
    verb.name: verb
    for verb in (
        Verb("CREATE", faults=("UnknownContract",)),
        Verb("DELETE", generates_event=True, faults=("UnknownEntry",)),
        Verb("DROP"),
        Verb("GET", safe=True, idempotent=True),
        Verb("INSERT", one_way=True, generates_event=True, faults=("DuplicateEntry",)),
        Verb("LOOKUP", safe=True, idempotent=True),
        Verb("QUERY", safe=True, idempotent=True),
        Verb("REPLACE", idempotent=True, one_way=True, generates_event=True),
        Verb("SUBSCRIBE", faults=("DuplicateSubscriber",)),
        Verb("SUBMIT"),
        Verb(
            "UPDATE", one_way=True, generates_event=True, faults=("DuplicateEntry", "UnknownEntry")
        ),
        Verb("UPSERT", one_way=True, generates_event=True, faults=("DuplicateEntry",)),
    )
}
