"""Listening on a Unix socket."""

import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from aiohttp import web

from sentinel.errors import SentinelError

_BACKLOG = 4096


@asynccontextmanager
async def serve(app: web.Application, path: Path, mode: int) -> AsyncIterator[None]:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, handler_cancellation=True, auto_decompress=False)
    await runner.setup()
    try:
        await web.SockSite(runner, _bind(path, mode), backlog=_BACKLOG).start()
        try:
            yield
        finally:
            path.unlink(missing_ok=True)
    finally:
        await runner.cleanup()


def _bind(path: Path, mode: int) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # The daemon holds the lock on its state by now, so a socket here is left from one that was killed.
        if path.is_socket():
            path.unlink()
        # Set before binding too, so that the file is never more open than it should be.
        os.fchmod(listener.fileno(), mode)
        listener.bind(str(path))
        path.chmod(mode)
    except OSError as error:
        listener.close()
        cause = error.strerror or "a socket's path may have at most 107 bytes"
        raise SentinelError(f"cannot listen on {path}: {cause}") from None
    return listener
