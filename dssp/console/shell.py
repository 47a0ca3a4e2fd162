"""The page that a browser gets. It already shows the state; scripts then make it live."""

import json
from collections.abc import Mapping
from functools import cache
from html import escape
from importlib.resources import files
from itertools import islice
from string import Template
from typing import Any
from urllib.parse import quote

from .assets import ASSET_PREFIX, asset

CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)

# A larger collection is cut short on the page. The JSON link has all of it.
_MOST_ENTRIES = 500


def page(name: str | None = None, state: Any = None, *, contract: str = "") -> bytes:
    """The page of the service `name`, or the overview when `state` is the directory's.

    A `state` of None means that the caller has yet to sign in.
    """
    if state is None:
        content = "<h1>Sign in</h1><p>This node needs a token, and signing in needs JavaScript.</p>"
    elif name is None:
        content = _overview(state["services"])
    else:
        content = _service(name, state, contract)
    html = _template().substitute(
        assets=ASSET_PREFIX, title=escape(f"{name} · dssp" if name else "dssp"), content=content
    )
    return html.encode(errors="replace")


def preload() -> None:
    """Read the console's files now, so that no request has to wait for the disk."""
    _template()
    asset("")


@cache
def _template() -> Template:
    return Template((files(__package__) / "shell.html").read_text(encoding="utf-8"))


def _overview(services: Mapping[str, Mapping[str, Any]]) -> str:
    rows = "".join(
        f'<tr><td><a href="/{quote(name)}">{escape(name)}</a></td>'
        f"<td>{escape(entry['status'])}{' (stand-in)' if entry.get('stand_in') else ''}</td>"
        f"<td>{escape(entry['contract'])}</td></tr>"
        for name, entry in services.items()
    )
    return (
        '<h1>Overview</h1><section class="card"><table>'
        f"<tr><th>Service</th><th>Status</th><th>Contract</th></tr>{rows}</table></section>"
    )


def _service(name: str, state: Any, contract: str) -> str:
    links = "".join(
        f'<a class="button" href="/{quote(name)}?{query}">{label}</a>'
        for label, query in (("JSON", "format=json"), ("XML", "format=xml"), ("WSDL", "wsdl"))
    )
    return (
        f'<header class="title"><div><h1>{escape(name)}</h1><p class="muted">{escape(contract)}</p>'
        f'</div><nav class="row" aria-label="Other formats">{links}</nav></header>'
        f'<section class="card"><header><h2>State</h2></header>{_value(state)}</section>'
    )


def _value(value: Any) -> str:
    if not isinstance(value, dict | list | tuple) or not value:
        return escape(value if isinstance(value, str) else json.dumps(value))
    entries = value.items() if isinstance(value, dict) else enumerate(value)
    rows = "".join(
        f"<dt>{escape(str(key))}</dt><dd>{_value(entry)}</dd>"
        for key, entry in islice(entries, _MOST_ENTRIES)
    )
    if len(value) > _MOST_ENTRIES:
        rows += f"<dt>…</dt><dd>{len(value) - _MOST_ENTRIES} more</dd>"
    return f'<dl class="snapshot">{rows}</dl>'
