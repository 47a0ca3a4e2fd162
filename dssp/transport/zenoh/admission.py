"""What the node's access rules mean for its links."""

import logging
from typing import Any

from ...access import Access, Caller
from ...access.addresses import is_loopback
from .keys import LANES, Keys
from .settings import FleetError, Links, host_of, is_encrypted

log = logging.getLogger("dssp.fleet")

_REQUESTS = ["query", "put", "delete"]
_THE_REST = [
    *("declare_subscriber", "reply", "declare_queryable"),
    *("liveliness_token", "liveliness_query", "declare_liveliness_subscriber"),
]


def check_exposure(links: Links, access: Access) -> None:
    """Raise unless the node may have these links. Whoever we connect to can call us too."""
    tls = access.tls
    if links.multicast:  # it connects to whoever answers, wherever the node itself listens
        access.check_listen("0.0.0.0")
    for endpoint in links.listen:
        if is_encrypted(endpoint) and (tls is None or tls.cert is None):
            raise FleetError(f"listening on {endpoint} needs --tls-cert and --tls-key")
    for endpoint in (*links.listen, *links.connect):
        host = host_of(endpoint)
        if is_loopback(host):
            continue
        if endpoint not in links.listen and not (access.requires_credentials or access.insecure):
            raise FleetError(
                f"connecting to {endpoint} would let anyone there command this node. "
                "Set the same DSSP_TOKEN on every node, or add --insecure"
            )
        access.check_listen(host)
        if tls is not None and not is_encrypted(endpoint):
            log.warning("%s is not encrypted; a tls/ endpoint would be", endpoint)
        if access.allow_list and endpoint in links.listen and not _is_mutual(endpoint, access):
            raise FleetError(
                f"--allow cannot hold on {endpoint}, since Zenoh does not filter by address. "
                "Use a tls/ endpoint with --tls-ca, or a firewall instead of --allow"
            )


def _is_mutual(endpoint: str, access: Access) -> bool:
    return is_encrypted(endpoint) and access.tls is not None and access.tls.mutual


def is_open_to_all(links: Links, access: Access) -> bool:
    """Whether the node asks for nothing, or only for the certificate that every link has shown."""
    return not access.requires_credentials or (
        access.certificate_suffices
        and not links.multicast
        and all(_is_mutual(endpoint, access) for endpoint in (*links.listen, *links.connect))
    )


def identify_unsigned(links: Links, access: Access) -> Caller:
    """The caller of a query that proves nothing about its sender."""
    if access.requires_credentials and is_open_to_all(links, access):
        return access.identify(None, common_name="a certificate holder")
    return access.identify(None)


def access_control(keys: Keys, node: str, run: str, access: Access) -> dict[str, Any] | None:
    """Zenoh's rules by which only the holder of a certificate can use the keys that name it.

    A request does not say which link it came by, so its key has to. No such request is passed on to
    another node either, where it would arrive with this node's certificate.
    """
    if access.tls is None or not access.tls.mutual:
        return None
    requests = [keys.requests("*", lane, "*") for lane in LANES]
    named = [f"{key}/*" for key in requests]
    common = ["**", keys.presence("*", "*"), *requests]
    rules = [
        _rule("requests", _REQUESTS, common),
        _rule("ours", _REQUESTS, named, flows=("egress",)),
        _rule("rest", _THE_REST, [*common, *(f"{key}/**" for key in requests)]),
    ]
    subjects: list[dict[str, Any]] = [{"id": "anyone"}]
    policies = [{"rules": [rule["id"] for rule in rules], "subjects": ["anyone"]}]
    for name in access.common_names():
        label = f"certificate {name}"
        own = [keys.requests(node, lane, run, name) for lane in LANES]
        rules.append(_rule(label, _REQUESTS, own, flows=("ingress",)))
        subjects.append({"id": label, "cert_common_names": [name]})
        policies.append({"rules": [label], "subjects": [label]})
    return {
        "enabled": True,
        "default_permission": "deny",
        "rules": rules,
        "subjects": subjects,
        "policies": policies,
    }


def _rule(
    label: str, messages: list[str], keys: list[str], flows: tuple[str, ...] = ("ingress", "egress")
) -> dict[str, Any]:
    return {
        "id": label,
        "permission": "allow",
        "messages": messages,
        "flows": flows,
        "key_exprs": keys,
    }
