"""One request over a Unix socket, blocking or not. Each has its own connection, so threads and forks are safe."""

import http.client
import socket
import time
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import urlencode

import msgspec

from sentinel.client._answers import Refused, Unavailable


class Request(NamedTuple):
    method: str
    target: str
    body: bytes | None = None
    headers: Mapping[str, str] = {}
    wait: float = 0
    """How long the daemon was asked to hold the answer back."""


class Response(NamedTuple):
    status: int
    headers: list[tuple[str, str]]
    body: bytes


def get(route: str, **query: object) -> Request:
    return Request("GET", f"{route}?{urlencode(query)}" if query else route)


def post(route: str, **fields: object) -> Request:
    return Request("POST", route, msgspec.json.encode(fields), {"Content-Type": "application/json"})


class _Error(msgspec.Struct):
    error: str
    message: str
    retry_after: int | None = None


class _Socket(socket.socket):
    """One deadline for the whole exchange, where a plain timeout would start anew with every read."""

    deadline = 0.0

    def recv_into(self, *args: Any, **kwargs: Any) -> int:
        self.settimeout(max(self.deadline - time.monotonic(), 1e-6))
        return super().recv_into(*args, **kwargs)


def send(path: str, request: Request, timeout: float) -> bytes:
    """The body of the answer; empty for a 304."""
    return _checked(path, exchange(path, request, timeout))


async def send_async(path: str, request: Request, timeout: float) -> bytes:
    return _checked(path, await exchange_async(path, request, timeout))


def exchange(path: str, request: Request, timeout: float) -> Response:
    connection = http.client.HTTPConnection("sentinel")
    try:
        connection.sock = stream = _Socket(socket.AF_UNIX)
        stream.deadline = time.monotonic() + timeout + request.wait
        stream.settimeout(timeout)
        stream.connect(path)
        connection.request(request.method, request.target, request.body, request.headers)
        with connection.getresponse() as response:
            return _answered(path, Response(response.status, response.getheaders(), response.read()))
    except (OSError, http.client.HTTPException) as error:
        raise _unavailable(path, error) from error
    finally:
        connection.close()


async def exchange_async(path: str, request: Request, timeout: float) -> Response:
    import aiohttp  # Slow to import, and most applications never need it.

    limit = aiohttp.ClientTimeout(total=timeout + request.wait)
    try:
        async with (
            aiohttp.ClientSession("http://sentinel", connector=aiohttp.UnixConnector(path), timeout=limit) as session,
            session.request(
                request.method, request.target, data=request.body, headers=request.headers, allow_redirects=False
            ) as response,
        ):
            return _answered(path, Response(response.status, list(response.headers.items()), await response.read()))
    except (OSError, aiohttp.ClientError) as error:
        raise _unavailable(path, error) from error


def _answered(path: str, response: Response) -> Response:
    if response.status >= 500:
        _checked(path, response)
    return response


def _checked(path: str, response: Response) -> bytes:
    status, _, body = response
    if status in (200, 304):
        return body
    try:
        refusal = msgspec.json.decode(body, type=_Error)
    except msgspec.DecodeError:
        raise Unavailable(f"{path} answered {status}, and not as Sentinel does") from None
    if status >= 500:
        raise Unavailable(f"{path}: {refusal.message}")
    raise Refused(status, refusal.error, refusal.message, refusal.retry_after)


def _unavailable(path: str, error: Exception) -> Unavailable:
    cause = "timed out" if isinstance(error, TimeoutError) else getattr(error, "strerror", None) or repr(error)
    return Unavailable(f"no answer from {path}: {cause}")
