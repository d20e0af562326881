import pytest

from tests.fail2ban.lab import laboratory


@pytest.fixture
def lab():
    with laboratory() as lab:
        yield lab
        assert " ERROR " not in lab.fail2ban_log()
