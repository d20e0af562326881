"""Lines per CPU second, beside fail2ban-regex on the same file."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks import corpus
from benchmarks.tools import SENTINEL, Row, cost

LINES = 1_000_000


def measure(directory: Path) -> Iterator[Row]:
    if not shutil.which("fail2ban-regex"):
        raise SystemExit("fail2ban-regex is the peer here: install fail2ban")
    log = directory / "auth.log"
    corpus.write_sshd_log(log, LINES)
    peer = cost(["fail2ban-regex", "--usedns=no", "--print-no-missed", "--print-no-ignored", log, "sshd"]).cpu
    yield Row(f"`fail2ban-regex`, {LINES:,} sshd lines ({corpus.ORIGIN})", f"{LINES / peer:,.0f} lines/s")

    ours = cost([*SENTINEL, "--dir", directory, "replay", log, "--filter", "sshd", "--json"])
    assert json.loads(ours.output)["lines"] == LINES
    ratio = peer / ours.cpu
    yield Row("`replay --filter sshd`", f"{LINES / ours.cpu:,.0f} lines/s, {ratio:.1f} times", "10 times", ratio >= 10)
