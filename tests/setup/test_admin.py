import os
import subprocess
import sys

import pytest

from sentinel.setup import admin_address

PRINT = "from sentinel.setup import admin_address; print(admin_address())"


@pytest.mark.parametrize(
    ("client", "address"),
    [("192.0.2.7", "192.0.2.7"), ("::ffff:192.0.2.7", "192.0.2.7"), ("FE80::1%eth0", "fe80::1")],
)
def test_the_client_is_read_from_the_environment(client, address, monkeypatch):
    monkeypatch.setenv("SSH_CONNECTION", f"{client} 50000 192.0.2.1 22")
    assert admin_address() == address


@pytest.mark.parametrize("own", ["", "SSH_CONNECTION=nonsense"])
def test_an_ancestor_has_what_sudo_strips(own):
    script = f"env -i sh -c 'env {own} {sys.executable} -c \"$0\"; true' '{PRINT}'; true"
    environment = os.environ | {"SSH_CONNECTION": "192.0.2.7 50000 192.0.2.1 22"}
    assert subprocess.check_output(["sh", "-c", script], env=environment, text=True) == "192.0.2.7\n"


def test_the_import_is_light():
    script = "import sys, sentinel.setup; print(sorted({'numpy', 'msgspec', 'rich'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
