"""Wiring and life cycle: the worker in a thread, the sockets on the event loop, until a signal comes."""

import asyncio
import logging
import signal
import sys
from contextlib import AsyncExitStack

import uvloop

from sentinel import __version__
from sentinel.config import Config
from sentinel.live import Worker
from sentinel.places import Places
from sentinel.server import TableFeed, admin_app, api_app, serve

log = logging.getLogger(__name__)


def run(config: Config, places: Places) -> None:
    # A request that arrives during a flood of lines waits this long for the worker to yield.
    sys.setswitchinterval(0.0005)
    uvloop.run(_run(config, places))


async def _run(config: Config, places: Places) -> None:
    loop = asyncio.get_running_loop()
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)

    worker = Worker(config, places)
    feed = TableFeed(worker)

    def published() -> None:
        loop.call_soon_threadsafe(feed.notify)

    working = loop.run_in_executor(None, worker.run, published)
    working.add_done_callback(lambda _: stop.set())
    try:
        async with AsyncExitStack() as sockets:
            await sockets.enter_async_context(serve(admin_app(worker, feed), places.admin_socket, 0o600))
            await sockets.enter_async_context(serve(api_app(worker, feed), places.api_socket, 0o660))
            log.info("Sentinel %s answers on %s and bans in %s", __version__, places.api_socket, places.ban_log)
            await stop.wait()
            feed.notify()
    finally:
        worker.stop()
        await working
    log.info("stopped")
