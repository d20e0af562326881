"""Keeps the state file in step with the engine, and catches it up after a spell in which it could not be written."""

from collections.abc import Sequence

from sentinel.core.bans import Ban
from sentinel.core.engine import Engine
from sentinel.live.feeds import Feed
from sentinel.storage import Changes, Checkpoint, StorageError, Store

_RETRY = 5
_HOUSEKEEPING = 60


class Keeper:
    """Nothing is buffered while writing fails. The engine has it all, and the next good write is a full one."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.problem: str | None = None
        self._saved: dict[str, Checkpoint] = {}
        self._last_try = self._last_housekeeping = 0

    def save(self, changes: Changes, engine: Engine, feeds: Sequence[Feed], now: int, *, moved: bool) -> None:
        """`moved` says that a source has yielded lines since the last call."""
        if self.problem and abs(now - self._last_try) < _RETRY:
            return
        self._last_try = now
        longest = engine.rules.lengths[-1]
        housekeeping = abs(now - self._last_housekeeping) >= min(_HOUSEKEEPING, longest // 60)
        if self.problem:
            saved_bans = set(self.store.bans())
            changes = Changes(engine.ledger.rows(), [ban for ban in engine.book.remembered() if ban not in saved_bans])
        if moved or housekeeping or self.problem:
            checkpoints = (feed.checkpoint(now) for feed in feeds)
            changes.checkpoints = [point for point in checkpoints if point != self._saved.get(point.source)]
        try:
            if changes or self.problem:
                self.store.save(changes, now, replace_failures=bool(self.problem))
                self._saved |= {point.source: point for point in changes.checkpoints}
            if housekeeping:
                self.store.expire(now, [feed.id for feed in feeds])
                self._last_housekeeping = now
            self.problem = None
        except StorageError as error:
            self._fail(error)

    def settle(self, bans: Sequence[Ban]) -> None:
        if bans:
            try:
                self.store.settle(bans)
            except StorageError as error:
                self._fail(error)

    def _fail(self, error: StorageError) -> None:
        self.problem = f"{error}; judging goes on in memory, and is saved as soon as writing works again"
