"""Writes and removes Sentinel's files on a machine. An edited file is never touched unless that is asked for."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sentinel.setup import manifest
from sentinel.setup.machine import Machine
from sentinel.setup.manifest import Manifest, digest, fingerprint

Report = Callable[[str, str], None]
"""Takes a verb and its object. The verb "notice" brings a sentence for the admin."""


@dataclass(frozen=True)
class File:
    text: str
    mode: int = 0o644


@dataclass(frozen=True)
class Link:
    target: str


class Tree:
    def __init__(self, machine: Machine, report: Report, *, dry_run: bool) -> None:
        self.machine, self.report, self.dry_run = machine, report, dry_run
        self.manifest = Manifest.load(machine)
        self.fresh: set[str] = set()
        """The files that `put` wrote, or in a dry run would have."""

    def edited(self, path: str) -> bool:
        """True also of a file that Sentinel never wrote."""
        return fingerprint(self.machine.at(path)) not in (None, self.manifest.files.get(path))

    def put(self, path: str, entry: File | Link) -> None:
        wanted = f"-> {entry.target}" if isinstance(entry, Link) else digest(entry.text)
        present = fingerprint(self.machine.at(path))
        if present != wanted:
            if self.edited(path):
                self.report("keep", f"{path} (edited)")
                return
            self.report("update" if present else "write", path)
            self.write(path, entry)
            self.fresh.add(path)
        self.manifest.files[path] = wanted

    def remove(self, path: str, *, even_edited: bool = False) -> None:
        if self.edited(path) and not even_edited:
            self.report("keep", f"{path} (edited)")
        else:
            self.erase(path)
            del self.manifest.files[path]

    def erase(self, path: str) -> None:
        """Whatever is there, a whole directory too."""
        place = self.machine.to_change(path)
        if place.is_symlink() or place.exists():
            self.report("remove", path)
            if not self.dry_run:
                shutil.rmtree(place) if place.is_dir() and not place.is_symlink() else place.unlink()

    def write(self, path: str, entry: File | Link) -> None:
        """In one step, so that no reader sees half a file."""
        place = self.machine.to_change(path)
        if self.dry_run:
            return
        self._make_parents(path)
        draft = place.with_name(f".{place.name}.new")
        draft.unlink(missing_ok=True)
        if isinstance(entry, Link):
            draft.symlink_to(entry.target)
        else:
            draft.touch(0o600, exist_ok=False)
            draft.write_text(entry.text, "utf-8")
            draft.chmod(entry.mode)
        draft.replace(place)

    def save(self) -> None:
        if not self.dry_run:
            self._make_parents(manifest.PATH)
            if fingerprint(self.machine.at(manifest.PATH)) != digest(self.manifest.text()):
                self.write(manifest.PATH, File(self.manifest.text()))

    def prune(self) -> None:
        """Removes the directories that were made and are empty again."""
        for directory in [] if self.dry_run else sorted(self.manifest.directories, reverse=True):
            with suppress(OSError):
                self.machine.to_change(directory).rmdir()
                self.manifest.directories.remove(directory)

    def _make_parents(self, path: str) -> None:
        for parent in reversed(Path(path).parents):
            if not (place := self.machine.at(parent)).is_dir():
                place.mkdir()
                place.chmod(0o755)  # Whatever the umask.
                self.manifest.directories = sorted({*self.manifest.directories, str(parent)})
