"""Running and timing processes."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from sentinel.client import Client, Unavailable
from sentinel.client._transport import get, send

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


def need(program: str, package: str) -> str:
    path = shutil.which(program, path=f"{os.environ['PATH']}:/usr/libexec/sshguard")
    return path or sys.exit(f"{program} is a peer here: install Debian's {package}")


def cost(command: Sequence[str | Path], stdin: Path = Path(os.devnull), stdout: int = subprocess.PIPE) -> Cost:
    with stdin.open("rb") as given, subprocess.Popen(command, stdin=given, stdout=stdout) as process:
        output = process.stdout.read() if process.stdout else b""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command[0]} failed")
    return Cost(usage.ru_utime + usage.ru_stime, output)


def until(condition: Callable[[], object], pause: float = 0.005) -> None:
    deadline = time.monotonic() + 600
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("gave up waiting")
        time.sleep(pause)


def cpu_of(pid: int) -> float:
    """Seconds so far, of all its threads."""
    return time.clock_gettime(~pid << 3 | 2)  # As clock_getcpuclockid makes it, which Python does not offer.


class Daemon(Client):
    def __init__(self, directory: Path, pid: int) -> None:
        super().__init__(directory / "api.sock", timeout=60, when_down="raise")
        self.directory, self.pid = directory, pid

    def answers(self) -> bool:
        try:
            return bool(self.difficulty("192.0.2.1"))
        except Unavailable:
            return False

    def status(self) -> Any:
        return json.loads(send(str(self.directory / "admin.sock"), get("/v1/status"), 60))

    def read(self, lines: int) -> None:
        """Wait until it has read and saved so many."""
        until(lambda: self.status()["lines"] >= lines, 0.1)

    def megabytes(self, field: str = "VmHWM") -> float:
        """Resident: at its peak, or now with "VmRSS"."""
        return int(re.findall(rf"{field}:\s*(\d+)", Path(f"/proc/{self.pid}/status").read_text())[0]) * 1024 / 1e6


@contextmanager
def daemon(directory: Path, *arguments: str | Path) -> Iterator[Daemon]:
    with subprocess.Popen([*SENTINEL, "--dir", directory, "run", *arguments], stderr=subprocess.DEVNULL) as process:
        try:
            running = Daemon(directory, process.pid)
            until(lambda: running.answers() or (process.poll() is not None and sys.exit("the daemon did not start")))
            yield running
        finally:
            process.terminate()


@contextmanager
def redis_server(path: Path) -> Iterator[int]:
    """On a Unix socket. Yields its process id."""
    command = [need("redis-server", "redis-server"), "--port", "0", "--save", "", "--unixsocket", str(path)]
    with subprocess.Popen(command, cwd=path.parent, stdout=subprocess.DEVNULL) as process:
        try:
            until(path.exists)
            yield process.pid
        finally:
            process.terminate()
