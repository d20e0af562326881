"""Running and timing processes."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from sentinel.client import Client

SENTINEL = [sys.executable, "-m", "sentinel"]
DATA = Path(os.environ.get("SENTINEL_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Row(NamedTuple):
    measure: str
    figure: str
    target: str = ""
    met: bool | None = None


class Cost(NamedTuple):
    cpu: float
    """Seconds, user and system, start-up included."""
    output: bytes


def cost(command: Sequence[str | Path]) -> Cost:
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command[0]} failed")
    return Cost(usage.ru_utime + usage.ru_stime, output)


@contextmanager
def daemon(directory: Path, *arguments: str | Path) -> Iterator[Client]:
    with subprocess.Popen([*SENTINEL, "--dir", directory, "run", *arguments], stderr=subprocess.DEVNULL) as process:
        try:
            while not (directory / "api.sock").exists():
                if process.poll() is not None:
                    sys.exit("the daemon did not start")
                time.sleep(0.005)
            yield Client(directory / "api.sock", timeout=30, when_down="raise")
        finally:
            process.terminate()
