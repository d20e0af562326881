"""`GET /v1/difficulty` beside Redis's GET, with the same clients on Unix sockets, and during a flood of lines."""

import select
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path
from statistics import median, quantiles

import redis

from benchmarks import corpus
from benchmarks.tools import Row, cpu_of, daemon, redis_server

CLIENTS = 8
ROUNDS = 7
FLOOD = 1_500_000


def measure(directory: Path) -> Iterator[Row]:
    log, now, addresses = directory / "app.log", time.time(), corpus.random_addresses(30_000)
    corpus.append_app_log(log, addresses * 3, now - 3000, now)
    # Half are raised, and half are clean.
    asked = [*addresses[:5_000], *corpus.random_addresses(5_000)]
    to_us = [f"GET /v1/difficulty?ip={ip} HTTP/1.1\r\nHost: sentinel\r\n\r\n".encode() for ip in asked]
    to_redis = [f"*2\r\n$3\r\nGET\r\n${len(ip)}\r\n{ip}\r\n".encode() for ip in asked]
    api, store = directory / "api.sock", directory / "redis.sock"

    with daemon(directory, "--log", log) as running, redis_server(store) as redis_pid:
        running.read(3 * len(addresses))
        redis.Redis(unix_socket_path=str(store)).mset(dict.fromkeys(asked, repr(running.difficulty(asked[0]))))
        rounds = [
            (*_rate(store, redis_pid, to_redis, b"$"), *_rate(api, running.pid, to_us, b"HTTP/1.1 200"))
            for _ in range(ROUNDS)
        ]
        theirs, their_cpu, ours, our_cpu = map(median, zip(*rounds, strict=True))
        yield Row(
            f"Redis GET, {CLIENTS} clients", f"{theirs:,.0f} a second, {their_cpu:.0f} µs of the server's CPU each"
        )
        figure = f"{ours:,.0f} a second, {ours / theirs:.2f} of Redis's; {our_cpu:.0f} µs"
        yield Row("`GET /v1/difficulty`, the same clients", figure, "0.25", ours / theirs >= 0.25)

        idle = _p99(api, to_us, 3)
        corpus.append_app_log(
            flood := directory / "flood", corpus.random_addresses(FLOOD), time.time() - 600, time.time()
        )
        flood.rename(log)
        busy = _p99(api, to_us, 3)
        assert running.status()["lines"] < FLOOD, "the flood ended before the measurement did"
        figure = f"{busy:.1f} ms; {idle:.2f} ms when idle"
        yield Row("its p99 during a flood of lines", figure, "3 times idle, or 10 ms", busy <= max(3 * idle, 10))


def _rate(path: Path, pid: int, requests: Sequence[bytes], expected: bytes) -> tuple[float, float]:
    """Answers a second, and the server's microseconds for each. A client asks again as soon as it has its answer."""
    with ExitStack() as stack:
        poll, clients, requested = stack.enter_context(select.epoll()), {}, cycle(requests)
        for _ in range(CLIENTS):
            client = stack.enter_context(_connect(path))
            clients[client.fileno()] = client
            poll.register(client, select.EPOLLIN)
            client.send(next(requested))
        answers, before, began = 0, cpu_of(pid), time.perf_counter()
        while (seconds := time.perf_counter() - began) < 1:
            for descriptor, _ in poll.poll():
                assert clients[descriptor].recv(4096).startswith(expected)
                clients[descriptor].send(next(requested))
                answers += 1
        return answers / seconds, 1e6 * (cpu_of(pid) - before) / answers


def _p99(path: Path, requests: Sequence[bytes], seconds: int) -> float:
    """Milliseconds. A request is due every 2 ms and is timed from then, so that a stall counts for all it delays."""
    delays, began = [], time.perf_counter()
    with _connect(path) as client:
        for number in range(500 * seconds):
            time.sleep(max((due := began + number / 500) - time.perf_counter(), 0))
            client.send(requests[number % len(requests)])
            client.recv(4096)
            delays.append(1000 * (time.perf_counter() - due))
    return quantiles(delays, n=100)[-1]


def _connect(path: Path) -> socket.socket:
    client = socket.socket(socket.AF_UNIX)
    client.connect(str(path))
    return client
