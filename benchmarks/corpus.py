"""An sshd log of any length: a real one repeated with fresh addresses, process ids and times."""

import random
import re
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cache
from itertools import count, islice
from pathlib import Path

from benchmarks.tools import DATA

SEED = DATA / "openssh.log"
ORIGIN = "a real server's log, repeated" if SEED.exists() else "generated lines"

_LINE = re.compile(r"(.{15}) \S+ sshd\[(\d+)\]: (.*)")
_IPV4 = re.compile(r"(\d+\.\d+\.\d+)(\.\d+)")


def write_sshd_log(path: Path, lines: int) -> None:
    """The log ends now."""
    seed = _real() if SEED.exists() else _generated()
    span = seed[-1][0] + 1
    start = time.time() - span * (lines // len(seed)) - seed[lines % len(seed)][0]
    with path.open("w") as file:
        file.writelines(islice(_repeat(seed, int(start), span), lines))


def _repeat(seed: list[tuple[int, int, str]], start: int, span: int) -> Iterator[str]:
    generator = random.Random(1)

    # Addresses that shared a /24 still do.
    @cache
    def network(old: str) -> str:
        return f"{generator.randrange(11, 100)}.{generator.randrange(256)}.{generator.randrange(256)}"

    for turn in count():
        network.cache_clear()
        for offset, pid, message in seed:
            stamp = time.strftime("%b %e %H:%M:%S", time.localtime(start + turn * span + offset))
            text = _IPV4.sub(lambda address: network(address[1]) + address[2], message)
            yield f"{stamp} host sshd[{(pid + turn * 100_003) % 4_194_304}]: {text}\n"


def _real() -> list[tuple[int, int, str]]:
    """Seconds from the start, process id and message."""
    rows = [
        (int(datetime.strptime(f"2001 {stamp}", "%Y %b %d %H:%M:%S").replace(tzinfo=UTC).timestamp()), int(pid), text)
        for stamp, pid, text in _LINE.findall(SEED.read_text())
    ]
    return [(instant - rows[0][0], pid, text) for instant, pid, text in rows]


def _generated() -> list[tuple[int, int, str]]:
    generator, rows = random.Random(2), []
    for pid in range(13_000):
        attacker = pid // 30 + generator.randrange(5)
        peer = f"10.{attacker // 256}.{attacker % 256}.7 port {generator.randrange(1024, 65_536)}"
        for message in (
            f"Invalid user test from {peer}",
            f"Received disconnect from {peer}:11: Bye Bye [preauth]",
            f"Disconnected from invalid user test {peer} [preauth]",
        ):
            rows.append((pid * 25, pid, message))
    return rows
