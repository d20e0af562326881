"""Whether issued tokens leave anything behind in the daemon."""

import json
import socket
from collections.abc import Iterator
from pathlib import Path

from benchmarks.tools import Row, daemon

TOKENS = 1_000_000


def measure(directory: Path) -> Iterator[Row]:
    with daemon(directory) as running:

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
