"""Real Chromium. To use it, import the fixtures `chromium` and `page` into a conftest.py or a test module."""

import pytest

from benchmarks.browser import launch
from tests.support import require

PATIENCE = 60_000
"""Milliseconds. No test depends on speed."""


@pytest.fixture(scope="module")
def chromium():
    """Not for the whole session: while Playwright is open, its thread cannot call asyncio.run."""
    require("chromium")
    with launch() as browser:
        yield browser


@pytest.fixture
def page(chromium):
    """A tab with no cookies or storage. An uncaught error in it fails the test."""
    with chromium.new_context() as context:
        context.set_default_timeout(PATIENCE)
        tab, errors = context.new_page(), []
        tab.on("pageerror", lambda error: errors.append(error))
        yield tab
    assert not errors
