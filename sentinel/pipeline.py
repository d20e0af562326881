"""From a block of lines to a batch of failures: the stage that the daemon and `replay` share before the engine."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from sentinel.addresses import Address
from sentinel.core.allow import AllowList
from sentinel.core.failures import Failures
from sentinel.matching import Filter, Matches
from sentinel.sources import Block


class Intake(Struct):
    """What became of a source's lines."""

    lines: int = 0
    failures: int = 0
    allowed: int = 0
    """Failures of allowed addresses, which are not among `failures`."""
    no_time: int = 0
    no_address: int = 0
    too_long: int = 0

    def notices(self) -> list[str]:
        found = []
        if self.lines and not (self.failures or self.allowed or self.no_time or self.no_address):
            found.append(f"none of {self.lines:,} lines is a failure; if some should be, check the filter")
        if self.no_time:
            found.append(f"{self.no_time:,} failures skipped: no readable time")
        if self.no_address:
            found.append(f"{self.no_address:,} failures skipped: a host name or other text in place of the address")
        if self.too_long:
            found.append(f"{self.too_long:,} lines skipped: too long")
        return found


class Reader:
    """Reads the blocks of one source."""

    def __init__(self, filter: Filter, allow: AllowList, intake: Intake | None = None) -> None:
        self.filter, self.allow = filter, allow
        self.intake = intake or Intake()

    def match(self, block: Block, now: int) -> Matches:
        self.filter.stamps.set_now(now)
        matches = self.filter.scan(block.data)
        self.intake.lines += block.data.count(b"\n")
        self.intake.failures += sum(matches.counts)
        self.intake.too_long += block.skipped
        self.intake.no_time += matches.no_time
        self.intake.no_address += matches.no_address
        return matches

    def admit(self, matches: Matches) -> Failures:
        """The failures that count."""
        batch = to_failures(matches.times, matches.addresses, matches.counts, self.allow)
        allowed = sum(matches.counts) - batch.total
        self.intake.failures -= allowed
        self.intake.allowed += allowed
        return batch


def to_failures(
    times: Sequence[int], addresses: Sequence[Address], counts: Sequence[int], allow: AllowList
) -> Failures:
    """A batch without the allowed addresses. The test is on the whole address, before IPv6 loses its suffix."""
    keys = np.frombuffer(b"".join(addresses), ">u8")[::2]
    return Failures.of(times, keys, counts)[~allow.mask(addresses)]
