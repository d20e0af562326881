"""A real journald in mount and network namespaces of its own. It touches no journal of the system."""

import importlib.util
import marshal
import shutil
import struct
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

from tests.support import require, wait_for

PROGRAM = "/lib/systemd/systemd-journald"

_CONFIG = "[Journal]\nStorage=persistent\nReadKMsg=no\nAudit=\nForwardToWall=no\nRateLimitBurst=0\n"
_START = f"""
mount --bind machine-id /etc/machine-id
mount --bind log /var/log
mount --bind run /run
exec {PROGRAM}
"""
# It stays until its input ends, so that journald finds it in /proc.
_SENDER = """
import fcntl, marshal, os, _socket, sys
path, name, uid, entries = marshal.load(sys.stdin.buffer)
with open("/proc/self/comm", "w") as comm:
    comm.write(name)
journal = _socket.socket(_socket.AF_UNIX, _socket.SOCK_DGRAM)
journal.connect(path)
os.setuid(uid)
for entry in entries:
    if len(entry) < 100_000:
        journal.send(entry)
        continue
    file = os.memfd_create("entry", os.MFD_ALLOW_SEALING)
    os.write(file, entry)
    fcntl.fcntl(file, fcntl.F_ADD_SEALS, 15)
    journal.sendmsg([], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, file.to_bytes(4, sys.byteorder))])
print(flush=True)
sys.stdin.buffer.read()
"""


class Journald:
    """Use it in `with`, which starts it; or call `start()` and `close()`. Read it through `directory`.

    A `volatile` one writes to `runtime_directory` until `flush()`, as during boot.
    """

    def __init__(self, *, volatile=False):
        require(PROGRAM, "journalctl", "mount", "nsenter", "unshare", root=True)
        if not importlib.util.find_spec("systemd.journal"):
            require("systemd-python")
        self.root = Path(tempfile.mkdtemp(prefix="journald-"))  # short, as a socket's path has to be
        self.directory = str(self.root / "log/journal")
        self.runtime_directory = str(self.root / "run/log/journal")
        self.process = None
        self._sockets = self.root / "run/systemd/journal"
        settings = self.root / "run/systemd/journald.conf.d"
        for directory in (self.root / "log", self._sockets, settings):
            directory.mkdir(parents=True)
        (settings / "zz-test.conf").write_text(_CONFIG)
        (self.root / "machine-id").write_text(uuid.uuid4().hex + "\n")
        if not volatile:
            (self._sockets / "flushed").touch()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.close()

    def start(self):
        control = self._sockets / "io.systemd.journal"
        control.unlink(missing_ok=True)
        command = ["unshare", "--mount", "--net", "--propagation", "private", "sh", "-ec", _START]
        self.process = subprocess.Popen(["env", "SYSTEMD_LOG_TARGET=console", *command], cwd=self.root)
        wait_for(control.exists)
        wait_for(lambda: self._inside("journalctl", "--sync", check=False) == 0)

    def stop(self, *, crash=False):
        if self.process:
            (self.process.kill if crash else self.process.terminate)()
            self.process.wait()
            self.process = None

    def close(self):
        self.stop(crash=True)
        shutil.rmtree(self.root)

    def log(self, *messages, identifier="sshd", name=None, uid=0, unit=None, fields=()):
        """Log from a new process called `name`, and return its pid once the entries are in the journal.

        `fields` are further (name, value) pairs. `unit` is the systemd unit that the process seems to run in.
        """
        fields = [*([("SYSLOG_IDENTIFIER", identifier)] if identifier else []), *fields]
        entries = [b"".join(_field(*pair) for pair in [("MESSAGE", message), *fields]) for message in messages]
        command = [sys.executable, "-ISc", _SENDER]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as sender:
            if unit:
                self._show_in_unit(sender.pid, unit)
            sender.stdin.write(marshal.dumps((str(self._sockets / "socket"), name or identifier, uid, entries)))
            sender.stdin.flush()
            assert sender.stdout.readline(), "the sender failed"
            self._inside("journalctl", "--sync")
        return sender.pid

    def rotate(self):
        self._inside("journalctl", "--rotate")

    def vacuum(self):
        """Delete every rotated file."""
        self._inside("journalctl", "--quiet", "--vacuum-size=1")

    def flush(self):
        self._inside("journalctl", "--flush")

    def _show_in_unit(self, pid, unit):
        """Only journald's view of /proc changes; no control group is made."""
        groups = self.root / f"cgroup-{pid}"
        groups.write_text(f"1:name=systemd:/system.slice/{unit}\n0::/system.slice/{unit}\n")
        self._inside("mount", "--bind", groups, f"/proc/{pid}/cgroup")

    def _inside(self, *command, check=True):
        return subprocess.run(["nsenter", "--mount", f"--target={self.process.pid}", *command], check=check).returncode


def _field(name, value):
    value = value.encode() if isinstance(value, str) else value
    return name.encode() + b"\n" + struct.pack("<Q", len(value)) + value + b"\n"
