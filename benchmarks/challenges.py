"""What a challenge costs the server, beside what it costs the Python solver."""

import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.tools import Row, cpu_of, daemon
from sentinel.client import solve

ROUNDS, EACH = 5, 20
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
