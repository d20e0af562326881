"""Bans and their escalation through the tiers."""

from typing import NamedTuple

from sentinel.addresses import Prefix


class Ban(NamedTuple):
    prefix: Prefix
    time: int
    seconds: int
    tier: int
    """From 1."""
    window: str
    failures: int
    """The count in that window which reached the limit."""
    limit: int

    @property
    def end(self) -> int:
        return self.time + self.seconds
