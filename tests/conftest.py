import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from tests.running import Daemon

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture
def daemon():
    """A daemon that is not started yet. Its directory is short, as a socket's path has to be."""
    directory = Path(tempfile.mkdtemp(prefix="sentinel-"))
    daemon = Daemon(directory)
    yield daemon
    daemon.kill()
    shutil.rmtree(directory)
