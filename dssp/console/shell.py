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

from msgspec.structs import asdict

from ..core.model.frozen import MAPPINGS, is_array
from ..core.model.plain import plain
from ..core.model.sizes import has_entries
from ..core.model.state import State
from .assets import ASSET_PREFIX, asset

CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)

# A larger collection, state or text is cut short on the page. The JSON link has all of it.
_MOST_ENTRIES = 500
_MOST_ROWS = 20_000
_MOST_CHARACTERS = 100_000
_CHARACTERS_PER_ROW = 100


def page(name: str | None = None, state: Any = None, *, contract: str = "") -> bytes:
    """The page of the service `name`, or the overview when `state` is the directory's.

    A `state` of None means that the caller has yet to sign in.
    """
    if state is None:
        content = "<h1>Sign in</h1><p>This node needs a token, and signing in needs JavaScript.</p>"
    elif name is None:
        content = _overview(plain(state)["services"])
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
        f'<section class="card"><header><h2>State</h2></header>{_Snapshot().html(state)}</section>'
    )


class _Snapshot:
    """A state as nested lists, for as long as there is room."""

    def __init__(self) -> None:
        self._room = _MOST_ROWS

    def html(self, value: Any) -> str:
        if isinstance(value, State):
            value = asdict(value)
        if is_array(value) and value.size > _MOST_ENTRIES:
            return f"{value.dtype}, " + " \N{MULTIPLICATION SIGN} ".join(map(str, value.shape))
        if not has_entries(value) or not len(value):
            return self._text(value)
        entries = value.items() if isinstance(value, MAPPINGS) else enumerate(value)
        shown = min(len(value), _MOST_ENTRIES) if self._room > 0 else 0
        self._room -= shown
        rows = "".join(
            f"<dt>{self._text(str(key))}</dt><dd>{self.html(entry)}</dd>"
            for key, entry in islice(entries, shown)
        )
        if len(value) > shown:
            rows += f"<dt>…</dt><dd>{len(value) - shown} more</dd>"
        return f'<dl class="snapshot">{rows}</dl>'

    def _text(self, value: Any) -> str:
        most = _MOST_CHARACTERS if self._room > 0 else _CHARACTERS_PER_ROW
        value = plain(value[:most] if isinstance(value, bytes) else value)
        text = value if isinstance(value, str) else json.dumps(value)
        self._room -= min(len(text), most) // _CHARACTERS_PER_ROW
        return escape(text[:most]) + "…" * (len(text) > most)
