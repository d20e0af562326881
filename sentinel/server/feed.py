"""`GET /v1/table`, with its ETag and long poll."""

import asyncio
from contextlib import suppress

import msgspec
from aiohttp import web

from sentinel import wire
from sentinel.core.table import Table
from sentinel.live import Worker
from sentinel.server import http

MAX_WAIT = 300


class TableFeed:
    """Encodes each version of the table once, when it is first asked for, and off the event loop."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._changed = asyncio.Event()
        self._encoding = asyncio.Lock()
        self._version, self._body = -1, b""

    def notify(self) -> None:
        """Release the long polls."""
        self._changed.set()
        self._changed = asyncio.Event()

    async def get(self, request: web.Request) -> web.Response:
        wait = http.number(request, "wait", 0, MAX_WAIT)
        known = {tag.value for tag in request.if_none_match or ()}
        if wait and str(self._worker.table.version) in known:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), wait)
        if str(version := self._worker.table.version) in known:
            return web.Response(status=304, headers={"ETag": f'"{version}"'})
        async with self._encoding:
            if self._version < version:
                table = self._worker.table
                self._version, self._body = table.version, await asyncio.to_thread(_encode, table)
        return web.Response(body=self._body, content_type="application/json", headers={"ETag": f'"{self._version}"'})


def _encode(table: Table) -> bytes:
    return msgspec.json.encode({"version": table.version, "entries": wire.entries(table)})
