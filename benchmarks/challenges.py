"""What a challenge costs the server, beside what it costs the Python solver."""

import json
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.tools import Row, cpu_of, daemon
from sentinel.client import solve

ROUNDS, EACH = 5, 20
TOKENS = 1_000_000
_IP = "203.0.113.7"


def measure(directory: Path) -> Iterator[Row]:
    # So many passes at once would raise the stress level.
    (directory / "sentinel.toml").write_text("stress.observe_only = true")
    with daemon(directory) as running:
        server = solver = 0.0
        for _ in range(ROUNDS):
            before = cpu_of(running.pid)
            challenges = [running.challenge(_IP, "post") for _ in range(EACH)]
            server += cpu_of(running.pid) - before
            began = time.process_time()
            solutions = [solve(challenge) for challenge in challenges if challenge]
            solver += time.process_time() - began
            before = cpu_of(running.pid)
            assert sum(running.verify(_IP, "post", solution).ok for solution in solutions) == EACH
            server += cpu_of(running.pid) - before
        each = 1000 / (ROUNDS * EACH)
        figure = f"{server * each:.2f} ms against {solver * each:.0f} ms: 1/{solver / server:.0f}"
        yield Row("issue and verify, against a level-0 solve in Python", figure, "1/50", solver / server > 50)

        def footprint() -> tuple[float, int]:
            return running.megabytes("VmRSS"), sum(file.stat().st_size for file in directory.glob("*.db*"))

        _issue(directory / "api.sock", 10_000)
        memory, disk = footprint()
        _issue(directory / "api.sock", TOKENS)
        more_memory, more_disk = (after - before for before, after in zip((memory, disk), footprint(), strict=True))
        figure = f"{more_memory:+.1f} MB of memory, {more_disk:+,} bytes of disk"
        yield Row(f"{TOKENS:,} tokens issued", figure, "under a byte each", more_memory < 1 and more_disk < TOKENS)


def _issue(path: Path, count: int) -> None:
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(path))
        for number in range(count):
            body = json.dumps({"ip": socket.inet_ntoa((0x0B00_0000 + number).to_bytes(4)), "action": "post"})
            client.send(
                f"POST /v1/challenges HTTP/1.1\r\nHost: s\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()
            )
            answer = client.recv(1 << 16)
            assert answer.startswith(b"HTTP/1.1 200")
            while not answer.endswith(b'"cause":null}'):
                answer += client.recv(1 << 16)
