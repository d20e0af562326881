"""Judgements as JSON, the same on the sockets and in `replay --json`."""

from typing import Any, TypeAlias

from sentinel.core.bans import Ban
from sentinel.core.table import Table, Verdict
from sentinel.times import rfc3339

Json: TypeAlias = dict[str, Any]


def answer(ip: str, verdict: Verdict) -> Json:
    return {
        "ip": ip,
        "level": verdict.level,
        "difficulty": verdict.difficulty,
        "banned": verdict.banned,
        "prefix": verdict.prefix and str(verdict.prefix),
        "window": verdict.window,
    }


def entries(table: Table) -> list[Json]:
    return [
        {
            "prefix": str(entry.prefix),
            "level": entry.level,
            "difficulty": entry.difficulty,
            "banned": entry.banned,
        }
        for entry in table.entries()
    ]


def ban(ban: Ban) -> Json:
    return {
        "prefix": str(ban.prefix),
        "time": rfc3339(ban.time),
        "seconds": ban.seconds,
        "until": rfc3339(ban.end),
        "tier": ban.tier,
        "window": ban.window,
        "count": ban.failures,
        "limit": ban.limit,
    }
