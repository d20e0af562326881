"""The client, blocking and asynchronous. Both are thin: they differ only in how a request is sent."""

import logging
import math
import os
import time
from typing import Literal

import msgspec

from sentinel.addresses import format_address, parse_address
from sentinel.client._answers import Answer, Table, Unavailable
from sentinel.client._transport import Request, get, post, send, send_async

log = logging.getLogger("sentinel.client")

BASE_DIFFICULTY = 131_072
"""The daemon's default for level 0."""

_WARNING_INTERVAL = 60


class _Base:
    def __init__(
        self,
        path: str | os.PathLike[str] = "/run/sentinel/api.sock",
        *,
        timeout: float = 0.5,
        when_down: Literal["allow", "deny", "raise"] = "allow",
        base_difficulty: int = BASE_DIFFICULTY,
    ) -> None:
        """`when_down` is the answer when the daemon gives none within `timeout` seconds.

        "allow" is level 0 at `base_difficulty`, "deny" is the same but banned, and "raise" raises Unavailable.
        """
        if when_down not in ("allow", "deny", "raise"):
            raise ValueError(f"when_down must be 'allow', 'deny' or 'raise', not {when_down!r}")
        if not timeout > 0:
            raise ValueError(f"timeout must be above 0, not {timeout!r}")
        self._path, self._timeout = os.fspath(path), timeout
        self._when_down, self._base_difficulty = when_down, base_difficulty
        self._warned = -math.inf

    def _fallback(self, ip: str, error: Unavailable) -> Answer:
        if self._when_down == "raise":
            raise error
        if time.monotonic() - self._warned >= _WARNING_INTERVAL:
            self._warned = time.monotonic()
            log.warning("%s; answering %r for everyone", error, self._when_down)
        return Answer(ip=ip, level=0, difficulty=self._base_difficulty, banned=self._when_down == "deny", fallback=True)


class Client(_Base):
    """Asks api.sock. Safe to share between threads and across a fork."""

    def difficulty(self, ip: str) -> Answer:
        """The verdict on an address. Raises ValueError if `ip` is not one."""
        return self._ask(ip := _plain(ip), get("/v1/difficulty", ip=ip))

    def report_failure(self, ip: str) -> Answer:
        """Count a failure, and return the verdict after it. It is not sent again if the daemon is down."""
        return self._ask(ip := _plain(ip), post("/v1/failures", ip=ip))

    def table(self, known: Table | None = None, *, wait: int = 0) -> Table:
        """The whole table. Given the `known` one, waits up to `wait` seconds for a change. Has no fallback."""
        return _table(send(self._path, _table_request(known, wait), self._timeout), known)

    def _ask(self, ip: str, request: Request) -> Answer:
        try:
            return msgspec.json.decode(send(self._path, request, self._timeout), type=Answer)
        except Unavailable as error:
            return self._fallback(ip, error)


class AsyncClient(_Base):
    """Client, for asyncio. It holds no connection, so there is nothing to close."""

    async def difficulty(self, ip: str) -> Answer:
        return await self._ask(ip := _plain(ip), get("/v1/difficulty", ip=ip))

    async def report_failure(self, ip: str) -> Answer:
        return await self._ask(ip := _plain(ip), post("/v1/failures", ip=ip))

    async def table(self, known: Table | None = None, *, wait: int = 0) -> Table:
        return _table(await send_async(self._path, _table_request(known, wait), self._timeout), known)

    async def _ask(self, ip: str, request: Request) -> Answer:
        try:
            return msgspec.json.decode(await send_async(self._path, request, self._timeout), type=Answer)
        except Unavailable as error:
            return self._fallback(ip, error)


def _plain(ip: str) -> str:
    """Checked here, so that a wrong argument fails alike whether the daemon is up or down."""
    if (address := parse_address(str(ip))) is None:
        raise ValueError(f"{ip!r} is not an IP address")
    return format_address(address)


def _table_request(known: Table | None, wait: int) -> Request:
    if known is None:
        return get("/v1/table")
    return get("/v1/table", wait=wait)._replace(headers={"If-None-Match": f'"{known.version}"'}, wait=wait)


def _table(body: bytes, known: Table | None) -> Table:
    return known if known is not None and not body else msgspec.json.decode(body, type=Table)
