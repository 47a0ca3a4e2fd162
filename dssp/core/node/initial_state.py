"""The state that a service starts from."""

from typing import Any

from msgspec.structs import replace

from ..changes.transient import without_live
from ..host.host import Host
from ..model.generic import Get
from ..model.plain import plain
from ..service.contract import ServiceType, service_type
from ..service.spec import Spec
from .router import Router


def initial_state(spec: Spec) -> Any:
    kind = service_type(spec.cls)
    return before_start(kind, kind.state.load({} if spec.state is None else spec.state))


def before_start(kind: ServiceType, state: Any) -> Any:
    """The state with no command in force, and no reading."""
    state = without_live(kind.state, state)
    unread = kind.cls._dssp_until_started(state)
    return replace(state, **unread) if unread else state


async def load_state(router: Router, host: Host) -> None:
    """Wait for remote partners, then take the state from the state service and from the store."""
    spec, kind, revisions = host.spec, host.type, host.revisions
    remote = [target for target in spec.targets() if target not in router.hosts]
    if remote and not kind.stand_in:
        kinds = {to: r.kind for r in kind.partners.values() for to in spec.partners_in(r.name)}
        for target in remote:
            if not isinstance(partner := router.endpoint(target, kinds.get(target)), Host):
                await partner.ready(host.report)
    host.report(None)
    if spec.state_service is not None:
        given = kind.state.load(plain(await router.request(spec.state_service, Get())), True)
        revisions.start_from(kind.state, before_start(kind, given), stored=revisions.stored)
    if spec.persist and router.store is not None:
        stored = await router.store.restore(host, router)
        revisions.start_from(kind.state, before_start(kind, stored), stored=True)
    revisions.show_head()
