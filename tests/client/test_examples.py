import os
import socket
import subprocess

import pytest

from tests.support import ROOT, require

EXAMPLES = {"curl": ("sh", "login.sh"), "node": ("node", "login.mjs"), "php": ("php", "login.php")}


@pytest.fixture(params=EXAMPLES)
def login(request, daemon):
    require(request.param)
    program, name = EXAMPLES[request.param]

    def login(ip, password):
        command = [program, ROOT / "examples" / "socket" / name, ip, password]
        environment = os.environ | {"SENTINEL_SOCKET": str(daemon.api)}
        return subprocess.check_output(command, env=environment, text=True, timeout=20).splitlines()

    return login


def test_wrong_passwords_end_in_a_ban(login, daemon):
    daemon.configure("[difficulty]\nbase = 1000").start()
    assert login("2001:db8::7", "sesame") == ["difficulty 1000", "welcome"]
    assert [login("2001:db8::7", "guess")[1] for _ in range(5)] == ["wrong password"] * 5
    assert login("2001:db8::7", "sesame") == ["difficulty 64000", "banned"]
    assert login("203.0.113.7", "sesame") == ["difficulty 1000", "welcome"]


def test_the_user_gets_in_while_the_daemon_is_down(login):
    assert login("203.0.113.7", "sesame") == ["difficulty 131072", "welcome"]
    assert login("203.0.113.7", "guess") == ["difficulty 131072", "wrong password"]


def test_the_user_gets_in_while_the_daemon_hangs(login, daemon):
    with socket.socket(socket.AF_UNIX) as silent:
        silent.bind(str(daemon.api))
        silent.listen()
        assert login("203.0.113.7", "sesame") == ["difficulty 131072", "welcome"]
