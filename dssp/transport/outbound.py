"""The node's own HTTP POSTs: to partners, to subscribers and to ReplyTo addresses."""

import functools
import ssl
from collections.abc import Mapping

import aiohttp
from yarl import URL

from ..access import Access, Tls
from ..core.model.faults import InvalidValue, Unreachable
from .progress import Patience


def checked_url(url: str) -> str:
    try:
        parsed = URL(url)
    except ValueError:
        parsed = URL()
    if parsed.raw_user or parsed.raw_password:
        raise InvalidValue("a URL here cannot hold a user name or password")
    if parsed.scheme not in ("http", "https") or not parsed.raw_host:
        raise InvalidValue(f"expected an http or https URL, got {url[:200]!r}")
    return url


class Outbound:
    """A connection pool that follows no redirect, keeps no cookie and uses no proxy."""

    def __init__(self, access: Access | None = None) -> None:
        self._access = access
        self._session: aiohttp.ClientSession | None = None

    @functools.cached_property
    def _tls(self) -> ssl.SSLContext:
        return ((self._access and self._access.tls) or Tls.from_environment()).client_context()

    async def post(
        self, url: str, data: bytes, headers: dict[str, str], patience: Patience, most_bytes: int
    ) -> tuple[int, bytes, Mapping[str, str]]:
        """The status, the body, cut off once it passes `most_bytes`, and the headers."""
        self._session = self._session or aiohttp.ClientSession(
            # With a limit, stalled subscribers and long polls would hold up everything else.
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=["Accept-Encoding"],
        )
        tls = self._tls if url[:6].lower() == "https:" else True
        try:
            async with (
                patience,
                self._session.post(
                    url, data=patience.body(data), headers=headers, allow_redirects=False, ssl=tls
                ) as reply,
            ):
                return reply.status, await patience.read(reply, most_bytes), reply.headers
        except aiohttp.ClientConnectorError as error:
            raise Unreachable(f"cannot connect to {url}: {_reason(error.os_error)}") from None
        except TimeoutError:
            problem = f"{url} did not answer within {patience.seconds:g} s"
            raise Unreachable(problem, maybe_applied=True) from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            problem = f"the connection to {url} failed: {_reason(error)}"
            raise Unreachable(problem, maybe_applied=True) from None

    async def deliver(self, url: str, data: bytes, content_type: str, timeout: float) -> int:
        """Send a one-way message, which never carries this node's token, and return the status."""
        headers = {"Content-Type": content_type}
        return (await self.post(url, data, headers, Patience(timeout), 4096))[0]

    async def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            await session.close()


def _reason(error: BaseException) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "nothing is listening there"
    return "".join(c if c.isprintable() else " " for c in str(error)[:300]) or type(error).__name__
