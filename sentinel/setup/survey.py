"""Finds the logs that a machine has, and writes the config that follows them."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec

from sentinel.setup.machine import Machine

_HEAD = """\
# Sentinel's settings. `sentinel reload` applies them, and `sentinel doctor` checks them.
# `sentinel install` keeps this file up to date until you edit it.

# Never counted, raised or banned. `sentinel install` adds the SSH client that runs it.
allow = {allow}

# Behind a load balancer or CDN, name it here before you follow a web server's log.
# trusted_proxies = ["cloudflare"]
"""

_MAIL_LOGS = ("/var/log/mail.log", "/var/log/maillog")

_WEB_DOUBT = "Name your login's path and the status of a failure. A browser's first request often gets a 401 too."
_LOGIN = "[status=401, method=POST, path=/login]"

# No line of a web server's log is a failure on every site, and any page can make its visitors request any URL.
_WEB_LOGS = (
    ("/var/log/nginx/access.log", f"nginx-access{_LOGIN}", _WEB_DOUBT),
    ("/var/log/nginx/error.log", "nginx-auth", "A client can forge lines in this log, and so have others banned."),
    ("/var/log/nginx/error.log", "nginx-limit", "A busy office can run into a rate limit too."),
    ("/var/log/apache2/access.log", f"apache-access{_LOGIN}", _WEB_DOUBT),
    ("/var/log/httpd/access_log", f"apache-access{_LOGIN}", _WEB_DOUBT),
)


@dataclass(frozen=True)
class Log:
    filter: str
    path: str | None
    """None for the journal."""
    doubt: str = ""
    """Why it is written commented out."""

    def __str__(self) -> str:
        return f"{self.filter.partition('[')[0]} in {self.path or 'the journal'}"

    def toml(self) -> str:
        place = f'path = "{self.path}"' if self.path else "journal = true"
        lines = ["[[source]]", place, f'filter = "{self.filter}"']
        return "".join(f"# {line}\n" for line in [self.doubt, *lines]) if self.doubt else "\n".join(lines) + "\n"


def find_logs(machine: Machine) -> list[Log]:
    logs = [*_service(machine, "sshd", ("/var/log/auth.log", "/var/log/secure"))]
    if machine.has("/etc/postfix/main.cf"):
        logs += _service(machine, "postfix", _MAIL_LOGS)
    if machine.has("/etc/dovecot/dovecot.conf"):
        logs += _service(machine, "dovecot", _MAIL_LOGS)
    return logs + [Log(filter, path, doubt) for path, filter, doubt in _WEB_LOGS if machine.has(path)]


def config_text(logs: Sequence[Log], allow: Sequence[str]) -> str:
    return "\n".join([_HEAD.format(allow=json.dumps(allow)), *(log.toml() for log in logs)])


def _service(machine: Machine, filter: str, files: Sequence[str]) -> Iterator[Log]:
    """One place only, or each failure would count twice. The journal first: any user can forge a line of syslog."""
    journal = machine.has("/usr/lib/systemd/systemd-journald") or machine.has("/lib/systemd/systemd-journald")
    if journal and (not machine.live or find_spec("systemd")):
        yield Log(filter, None)
    elif file := next((file for file in files if machine.has(file)), None):
        yield Log(filter, file)
    elif journal:
        yield Log(filter, None, "The journal needs systemd-python: install Sentinel with its extra `journal`.")
