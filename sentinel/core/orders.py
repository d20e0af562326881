"""What an admin decides by hand."""

from typing import Literal, NamedTuple

from sentinel.addresses import Prefix
from sentinel.core.bans import MANUAL, Ban
from sentinel.core.rules import Rules

FOREVER = 100 * 365 * 86_400


class Order(NamedTuple):
    time: int
    action: Literal["ban", "unban", "allow", "disallow"]
    prefix: Prefix
    seconds: int = 0
    """The length of a ban."""
    by: str = ""
    reason: str = ""

    def ban(self, rules: Rules) -> Ban:
        """Its tier is the first whose jail holds it long enough, or else the last."""
        tiers = rules.bans.tiers
        tier = next((number for number, seconds in enumerate(tiers, 1) if seconds >= self.seconds), len(tiers))
        return Ban(self.prefix, self.time, self.seconds, tier, MANUAL, 0, 0)
