"""Three daemons on one Redis: how fast a ban spreads, and what a failure costs Redis."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any

import redis

from benchmarks import corpus
from benchmarks.tools import Daemon, Row, cpu_of, daemon, redis_server, until

NODES = 3
STREAM = "sentinel:1:failures"


def measure(directory: Path) -> Iterator[Row]:
    with ExitStack() as stack:
        pid = stack.enter_context(redis_server(path := directory / "redis.sock"))
        client: Any = redis.Redis(unix_socket_path=str(path))
        nodes = []
        for number in range(NODES):
            (home := directory / str(number)).mkdir()
            (home / "sentinel.toml").write_text(
                f'fleet.url = "unix://{path}"\nlimits.a = {{requests = 9, seconds = 60}}'
            )
            nodes.append(stack.enter_context(daemon(home, "--log", home / "app.log")))
        yield _spread(nodes)

        def spent(work: Callable[[], object], units: int) -> str:
            def counters() -> list[float]:
                stats = client.info("stats")
                traffic = stats["total_net_input_bytes"] + stats["total_net_output_bytes"]
                return [stats["total_commands_processed"], traffic, client.memory_usage(STREAM, samples=0), cpu_of(pid)]

            before = counters()
            work()
            commands, traffic, stored, cpu = (
                (after - was) / units for was, after in zip(before, counters(), strict=True)
            )
            sizes = f"{traffic:,.0f} bytes of traffic, {stored:,.0f} stored"
            return f"{commands:.3g} commands, {sizes}, {1e6 * cpu:,.1f} µs of CPU"

        def fail(count: int, at_once: int, pause: float) -> None:
            expected, addresses = nodes[1].status()["received"] + count, corpus.random_addresses(count)
            for first in range(0, count, at_once):
                _write(nodes[0], addresses[first : first + at_once])
                time.sleep(pause)
            until(lambda: nodes[1].status()["received"] >= expected, 0.1)

        yield Row(f"Redis, for each second of each of {NODES} idle nodes", spent(lambda: time.sleep(20), 20 * NODES))
        yield Row("for each failure, when they come singly", spent(lambda: fail(400, 1, 0.03), 400))
        yield Row("for each failure, in a flood", spent(lambda: fail(300_000, 300_000, 0), 300_000))
        yield Row(
            "for each use of a keyed rate", spent(lambda: [nodes[0].limit("a", str(n)) for n in range(3000)], 3000)
        )
        addresses = corpus.random_addresses(1000)
        yield Row("for each signup", spent(lambda: list(map(nodes[0].signup, addresses)), len(addresses)))


def _spread(nodes: Sequence[Daemon]) -> Row:
    delays = []
    for trial in range(20):
        began, network = time.perf_counter(), f"{101 + trial}.0.0"
        for number, node in enumerate(nodes):
            _write(node, [f"{network}.{20 * number + host}" for host in range(15)])
        until(lambda: all(node.difficulty(f"{network}.200").banned for node in nodes))  # noqa: B023
        delays.append(time.perf_counter() - began)
    figure = f"median {1000 * median(delays):.0f} ms, worst {1000 * max(delays):.0f} ms of {len(delays)}"
    return Row(f"an attack too thin for one node, until all {NODES} ban it", figure, "2 s", max(delays) <= 2)


def _write(node: Daemon, addresses: Sequence[str]) -> None:
    corpus.append_app_log(node.directory / "app.log", addresses, time.time(), time.time())
