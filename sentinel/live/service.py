"""One turn of the live pipeline: read, judge, save, publish, write bans. All of it runs in the worker's thread."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sentinel.addresses import Address
from sentinel.config import Config, allowed_here
from sentinel.core.allow import AllowList
from sentinel.core.bans import Ban
from sentinel.core.engine import Engine
from sentinel.core.failures import Failures
from sentinel.fail2ban import BanLog
from sentinel.live.feeds import open_feeds
from sentinel.live.keeper import Keeper
from sentinel.pipeline import to_failures
from sentinel.places import Places
from sentinel.storage import Changes, Store
from sentinel.times import duration

log = logging.getLogger(__name__)

_READING_TIME = 0.05
"""Seconds of reading in one turn, so that a long backlog holds up neither new lines nor requests."""

_JUDGING_SHARE = 0.2
"""While there is a backlog, at most this share of the time goes into publishing the table."""

_BANS_LOGGED = 10


class Service:
    def __init__(self, config: Config, places: Places, wake: Callable[[], None], now: int) -> None:
        self.config, self.started = config, now
        self.reported = self.bans_made = 0
        rules = config.rules
        prefixes, self._allow_notices = allowed_here(config)
        store = Store(places.state, rules.lengths, now)
        self.keeper = Keeper(store)
        # Versions start from the clock, so that a client's ETag from before a restart never matches by chance.
        self.engine = Engine(rules, AllowList(prefixes), version=time.time_ns() // 1000)
        self.engine.restore(store.failures(), store.bans(), now)
        self.table = self.engine.table()
        pacing = config.fail2ban
        self.ban_log = BanLog(places.ban_log, rate=pacing.rate, burst=pacing.burst, backlog=pacing.backlog)
        self.ban_log.add(store.bans(only_queued=True))
        self.feeds = open_feeds(config, store.checkpoints(), self.engine.allow, wake, now)
        self._next_publication = 0.0

    def turn(self, now: int, reported: Sequence[Address] = ()) -> bool:
        """Returns whether more lines may be waiting."""
        batches, backlog = self._read(now)
        posted = to_failures([now] * len(reported), reported, [1] * len(reported), self.engine.allow)
        self.reported += posted.total
        batch = Failures.join([*batches, posted])
        # A stamp from the future would stay in the windows for longer than they last.
        batch = replace(batch, times=np.minimum(batch.times, np.uint32(now)))
        bans = self.engine.feed(batch, now)
        self.keeper.save(Changes([batch], bans), self.engine, self.feeds, now, moved=bool(batches))
        if reported or bans or not backlog or time.monotonic() >= self._next_publication:
            self._publish()
        self._emit(bans, now)
        return backlog

    def notices(self) -> list[str]:
        """What the admin should know, apart from the troubles of single sources."""
        found = [*self._allow_notices, *self.keeper.store.notices, self.keeper.problem, self.ban_log.problem]
        if self.ban_log.dropped:
            found.append(
                f"{self.ban_log.dropped:,} bans did not fit the backlog; the table has them, fail2ban does not"
            )
        return [notice for notice in found if notice]

    def close(self, now: int) -> None:
        self.keeper.save(Changes(), self.engine, self.feeds, now, moved=True)
        for feed in self.feeds:
            feed.source.close()
        self.keeper.store.close()

    def _read(self, now: int) -> tuple[list[Failures], bool]:
        deadline = time.monotonic() + _READING_TIME
        batches, waiting = [], self.feeds
        while waiting and time.monotonic() < deadline:
            results = [(feed, batch) for feed in waiting if (batch := feed.read(now)) is not None]
            batches += [batch for _, batch in results]
            waiting = [feed for feed, _ in results]
        return batches, bool(waiting)

    def _publish(self) -> None:
        began = time.monotonic()
        self.table = self.engine.table()
        self._next_publication = began + (time.monotonic() - began) / _JUDGING_SHARE

    def _emit(self, bans: Sequence[Ban], now: int) -> None:
        self.bans_made += len(bans)
        self.ban_log.add(bans)
        self.keeper.settle(self.ban_log.flush(now, self.engine.allow))
        for ban in bans[:_BANS_LOGGED]:
            # The daemon's own log may be kept for years, so it names no address.
            kind = f"a /{ban.prefix.length}" if ban.prefix.width else "an address"
            log.info(
                "banned %s for %s: %d failures in the %s",
                kind,
                duration(ban.seconds),
                ban.failures,
                ban.window,
            )
