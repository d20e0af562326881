"""A source joined to its filter, and the checkpoint from which both resume."""

from collections.abc import Callable, Sequence

from msgspec import Struct
from msgspec.structs import replace

from sentinel.config import SourceConfig
from sentinel.core.allow import AllowList
from sentinel.core.failures import Failures
from sentinel.pipeline import Intake, Reader
from sentinel.sources import Follower, Source
from sentinel.storage import Checkpoint


class FeedStatus(Struct):
    name: str
    filter: str
    files: list[str]
    backlog: int
    intake: Intake
    notices: list[str]


class Feed:
    def __init__(
        self,
        sources: Sequence[SourceConfig],
        saved: Sequence[Checkpoint],
        allow: AllowList,
        wake: Callable[[], None],
    ) -> None:
        """`sources` differ only in their paths."""
        patterns = sorted({source.path for source in sources})
        self.name, self.filter_name = ", ".join(patterns), sources[0].filter
        self.id = f"{self.filter_name} {self.name}"
        self.reader = Reader(sources[0].make_filter(), allow)
        # A file keeps its place when the pattern that finds it is edited. Under another filter it is read anew.
        saved = [checkpoint for checkpoint in saved if checkpoint.filter == self.filter_name]
        self.source: Source = Follower(patterns, positions=[checkpoint.position for checkpoint in saved], wake=wake)
        if own := [checkpoint for checkpoint in saved if checkpoint.source == self.id]:
            self.reader.filter.restore(own[0].state)

    def read(self, now: int) -> Failures | None:
        """The failures of the next block of lines. None when no line is waiting."""
        block = self.source.read()
        return None if block is None else self.reader.admit(self.reader.match(block, now))

    def checkpoint(self, since: int) -> Checkpoint:
        return Checkpoint(self.id, self.filter_name, self.source.position(), self.reader.filter.save(since))

    def status(self) -> FeedStatus:
        source, intake = self.source, self.reader.intake
        notices = source.notices() + intake.notices()
        return FeedStatus(self.name, self.filter_name, source.names(), source.backlog(), replace(intake), notices)


def open_feeds(
    sources: Sequence[SourceConfig], saved: Sequence[Checkpoint], allow: AllowList, wake: Callable[[], None]
) -> list[Feed]:
    """Sources with the same settings share a feed, so that a file which several of them match counts once."""
    alike: dict[SourceConfig, list[SourceConfig]] = {}
    for source in sources:
        alike.setdefault(replace(source, path=""), []).append(source)
    return [Feed(group, saved, allow, wake) for group in alike.values()]
