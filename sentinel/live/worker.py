"""The thread that owns the service. Others reach it through a bounded queue, or read its published table."""

import logging
import re
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from sentinel.addresses import Address
from sentinel.config import Config
from sentinel.core.table import Table
from sentinel.live.service import Service
from sentinel.places import Places

log = logging.getLogger(__name__)

T = TypeVar("T")

MAX_QUEUED = 10_000
"""Reported failures, and questions, that may wait for the next turn."""

_PAUSE = 0.02
"""Rest after a turn, so that a steady stream of lines is judged in batches and not one line at a time."""


class Overloaded(Exception):
    """The queue is full."""


class Worker:
    def __init__(self, config: Config, places: Places) -> None:
        self._woken, self._asked = threading.Event(), threading.Event()
        self._reports: deque[tuple[Address, Future[None]]] = deque()
        self._calls: deque[tuple[Callable[[Service], Any], Future[Any]]] = deque()
        self._stopping = False
        self._logged: set[str] = set()
        self._service = Service(config, places, self._woken.set, int(time.time()))

    @property
    def table(self) -> Table:
        return self._service.table

    def report(self, address: Address) -> Future[None]:
        """Count a failure. The future is done when the table shows it."""
        future: Future[None] = Future()
        self._enqueue(self._reports, (address, future))
        return future

    def call(self, function: Callable[[Service], T]) -> Future[T]:
        """Run a function between two turns."""
        future: Future[T] = Future()
        self._enqueue(self._calls, (function, future))
        return future

    def stop(self) -> None:
        self._stopping = True
        self._hurry()

    def run(self, published: Callable[[], None]) -> None:
        """Take turns until stopped. `published` is called after each change of the table."""
        try:
            while not self._stopping:
                self._woken.clear()
                self._asked.clear()
                table = self.table
                backlog = self._turn()
                if self.table is not table:
                    published()
                if not backlog and not self._asked.wait(_PAUSE):
                    # Windows slide and bans end on whole seconds.
                    self._woken.wait(1 - time.time() % 1)
        finally:
            self._service.close(int(time.time()))

    def _turn(self) -> bool:
        reports = [self._reports.popleft() for _ in range(len(self._reports))]
        calls = [self._calls.popleft() for _ in range(len(self._calls))]
        backlog = self._service.turn(int(time.time()), [address for address, _ in reports])
        for _, done in reports:
            if done.set_running_or_notify_cancel():
                done.set_result(None)
        for function, future in calls:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(self._service))
                except Exception as error:
                    future.set_exception(error)
        self._log_notices()
        return backlog

    def _log_notices(self) -> None:
        """Each one once for as long as it lasts, however its figures change."""
        notices = self._service.notices()
        notices += [f"{feed.name}: {notice}" for feed in self._service.feeds for notice in feed.notices()]
        current = {re.sub(r"[\d,]+", "", notice): notice for notice in notices}
        for kind in current.keys() - self._logged:
            log.warning("%s", current[kind])
        self._logged = set(current)

    def _enqueue(self, queue: deque[T], item: T) -> None:
        if len(queue) >= MAX_QUEUED:
            raise Overloaded
        queue.append(item)
        self._hurry()

    def _hurry(self) -> None:
        self._asked.set()
        self._woken.set()
