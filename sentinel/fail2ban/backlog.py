"""The bans that wait for their turn in the ban log, in order of badness."""

import math
from bisect import bisect_left, insort

from sentinel.addresses import Prefix
from sentinel.core.bans import Ban


def _badness(ban: Ban) -> tuple[bool, int, float, int, Prefix]:
    """Networks first, since one line stops many hosts. Of two equals, the one that has waited longer."""
    return ban.prefix.width > 0, ban.tier, ban.failures / max(ban.limit, 1), -ban.time, ban.prefix


class Backlog:
    """At most one ban per prefix."""

    def __init__(self) -> None:
        self._bans: list[Ban] = []  # The worst is last.
        self._by_prefix: dict[Prefix, Ban] = {}
        self._first_end = math.inf  # No ban ends sooner, which spares most calls of pop_ended a scan.

    def __len__(self) -> int:
        return len(self._bans)

    def add(self, ban: Ban) -> None:
        """Of two bans of one prefix, the one that ends later stays."""
        if (other := self._by_prefix.get(ban.prefix)) and other.end > ban.end:
            return
        self.discard(ban.prefix)
        self._by_prefix[ban.prefix] = ban
        insort(self._bans, ban, key=_badness)
        self._first_end = min(self._first_end, ban.end)

    def discard(self, prefix: Prefix) -> None:
        if ban := self._by_prefix.pop(prefix, None):
            del self._bans[bisect_left(self._bans, _badness(ban), key=_badness)]

    def worst(self) -> Ban:
        return self._bans[-1]

    def pop_ended(self, now: float) -> list[Ban]:
        if now < self._first_end:
            return []
        ended = [ban for ban in self._bans if ban.end <= now]
        self._bans = [ban for ban in self._bans if ban.end > now]
        self._first_end = min((ban.end for ban in self._bans), default=math.inf)
        return self._forget(ended)

    def pop_excess(self, size: int) -> list[Ban]:
        """Takes out the least bad, until at most `size` are left."""
        excess = self._bans[: max(len(self._bans) - size, 0)]
        del self._bans[: len(excess)]
        return self._forget(excess)

    def _forget(self, bans: list[Ban]) -> list[Ban]:
        for ban in bans:
            del self._by_prefix[ban.prefix]
        return bans
