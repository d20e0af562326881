"""The files of the folder systemd/, and where each goes."""

import re
from collections.abc import Iterable
from pathlib import Path

from sentinel.fail2ban import shipped
from sentinel.setup.executable import USUAL
from sentinel.setup.tree import File, Link

DAEMON = "sentinel.service"
UNIT_DIR = "/etc/systemd/system"
SYSUSERS = "/etc/sysusers.d/sentinel.conf"
TMPFILES = "/etc/tmpfiles.d/sentinel.conf"

_OTHERS = {"sysusers.conf": SYSUSERS, "tmpfiles.conf": TMPFILES, "logrotate.conf": "/etc/logrotate.d/sentinel"}
_UNIT_KINDS = (".service", ".socket", ".path", ".timer")


def system_files(executable: Path) -> dict[str, File | Link]:
    """Every unit in the folder, with the links that `systemctl enable` would make, and the other files."""
    files: dict[str, File | Link] = {}
    for source in sorted(shipped("systemd").iterdir()):
        if source.name in _OTHERS:
            files[_OTHERS[source.name]] = File(source.read_text("utf-8"))
        elif source.suffix in _UNIT_KINDS:
            path, text = f"{UNIT_DIR}/{source.name}", source.read_text("utf-8")
            files[path] = File(text.replace(str(USUAL), str(executable)))
            for wanter in " ".join(re.findall(r"(?m)^WantedBy=(.*)", text)).split():
                files[f"{UNIT_DIR}/{wanter}.wants/{source.name}"] = Link(path)
    return files


def units_among(paths: Iterable[str]) -> list[str]:
    return [path.name for path in map(Path, paths) if str(path.parent) == UNIT_DIR]


def started_at_boot(paths: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(path.name for path in map(Path, paths) if path.parent.name.endswith(".target.wants")))


def accounts() -> tuple[list[str], list[str]]:
    """The users and the groups. Each user has a group of its name."""
    text = (shipped("systemd") / "sysusers.conf").read_text("utf-8")
    return re.findall(r"(?m)^u (\S+)", text), re.findall(r"(?m)^[ug] (\S+)", text)
