"""Lines per CPU second, beside fail2ban-regex and SSHGuard's parser on the same file."""

import json
import subprocess
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks import corpus
from benchmarks.tools import SENTINEL, Row, cost, cpu_of, daemon, need

LINES = 1_000_000
ROUNDS = 5


def measure(directory: Path) -> Iterator[Row]:
    fail2ban = [need("fail2ban-regex", "fail2ban"), "--usedns=no", "--print-no-missed", "--print-no-ignored"]
    sshguard = need("sshg-parser", "sshguard")
    log, week = directory / "auth.log", directory / "week.log"
    corpus.write_sshd_log(log, LINES)
    # The daemon drops what is older than a week at little cost, so it gets the same lines squeezed into six days.
    corpus.write_sshd_log(week, LINES, seconds=6 * 86_400)

    def replay(file: Path, name: str) -> float:
        spent = cost([*SENTINEL, "--dir", directory, "replay", file, "--filter", name, "--json"])
        assert json.loads(spent.output)["lines"] == LINES
        return spent.cpu

    def catch_up(turn: int) -> float:
        with daemon(directory / str(turn), "--log", week, "--filter", "sshd") as running:
            running.read(LINES)
            return cpu_of(running.pid)

    # A shared machine's speed drifts, so all take turns. The slow peer reads a fifth of the file in each.
    peer, rounds, lines = 0.0, [], log.read_bytes().splitlines(keepends=True)
    for turn in range(ROUNDS):
        (part := directory / "part.log").write_bytes(
            b"".join(lines[turn * LINES // ROUNDS : (turn + 1) * LINES // ROUNDS])
        )
        peer += cost([*fail2ban, part, "sshd"]).cpu
        ours = replay(log, "sshd"), replay(log, "fail2ban:sshd"), replay(week, "sshd"), catch_up(turn)
        rounds.append((cost([sshguard], log, subprocess.DEVNULL).cpu, *ours))
    parser, built_in, borrowed, squeezed, live = map(median, zip(*rounds, strict=True))

    def rate(seconds: float) -> str:
        return f"{LINES / seconds:,.0f} lines/s"

    yield Row(f"`fail2ban-regex`, {LINES:,} sshd lines ({corpus.ORIGIN})", rate(peer))
    yield Row("`sshg-parser`", rate(parser))
    yield Row(
        "`replay --filter sshd`",
        f"{rate(built_in)}, {peer / built_in:.1f} times `fail2ban-regex`",
        "25 times",
        peer / built_in >= 25,
    )
    yield Row("the same, against `sshg-parser`", f"{parser / built_in:.2f} times", "above 1", parser > built_in)
    yield Row(
        "`replay --filter fail2ban:sshd`",
        f"{rate(borrowed)}, {peer / borrowed:.1f} times",
        "5 times",
        peer / borrowed >= 5,
    )
    yield Row(
        "the daemon catching up, state saved",
        f"{rate(live)}, {squeezed / live:.2f} of `replay`'s",
        "0.5",
        squeezed / live >= 0.5,
    )
