"""Opens the state file: one daemon at a time, a known format, and a damaged file kept for inspection."""

import fcntl
import os
import sqlite3
from contextlib import closing
from pathlib import Path

from sentinel.errors import SentinelError

FORMAT = 1
"""In `PRAGMA user_version`. A change of format raises it and brings a migration."""

_SCHEMA = f"""
BEGIN;
-- `data` is three little-endian columns, keys (8 bytes each), times (4) and counts (4), and then their CRC-32.
-- A chunk's failures all leave the longest window together; `period` is their time, rounded down.
CREATE TABLE failures (id INTEGER PRIMARY KEY, period INTEGER NOT NULL, rows INTEGER NOT NULL, data BLOB NOT NULL);
CREATE INDEX failures_by_period ON failures (period, rows);
-- The last ban of each prefix. `queued` is 1 until its line is in the ban log.
CREATE TABLE bans (
    prefix TEXT PRIMARY KEY, time INTEGER NOT NULL, seconds INTEGER NOT NULL, tier INTEGER NOT NULL,
    window TEXT NOT NULL, failures INTEGER NOT NULL, "limit" INTEGER NOT NULL, queued INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX bans_by_time ON bans (time);
CREATE TABLE checkpoints (
    source TEXT PRIMARY KEY, filter TEXT NOT NULL, position BLOB NOT NULL, state BLOB NOT NULL, saved INTEGER NOT NULL
);
CREATE TABLE allows (prefix TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE audit (
    id INTEGER PRIMARY KEY, time INTEGER NOT NULL, action TEXT NOT NULL, prefix TEXT, seconds INTEGER NOT NULL,
    who TEXT NOT NULL, reason TEXT NOT NULL
);
-- Single values by name, in MessagePack.
CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Damaged(Exception):
    """The file is not a sound state file."""


def lock(path: Path) -> int:
    """Claim the state for this process, until it ends or closes the returned descriptor."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path.with_suffix(".lock"), os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise SentinelError(
            f"cannot keep state in {path.parent}: {error.strerror}; to run without root, pass --dir"
        ) from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise SentinelError(f"another daemon is already running on {path}; stop it, or use another --dir") from None
    return descriptor


def connect(path: Path) -> sqlite3.Connection:
    try:
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
        _inspect(path)
        database = sqlite3.connect(path, check_same_thread=False)
        # secure_delete overwrites what is deleted, so that an expired address is gone from the disk.
        for pragma in (
            "auto_vacuum = FULL",
            "journal_mode = WAL",
            "synchronous = NORMAL",
            "secure_delete = ON",
        ):
            database.execute(f"PRAGMA {pragma}")
        if not database.execute("PRAGMA user_version").fetchone()[0]:
            database.executescript(_SCHEMA)
    except (OSError, sqlite3.OperationalError) as error:
        raise SentinelError(f"cannot open {path}: {getattr(error, 'strerror', None) or error}") from None
    except sqlite3.DatabaseError as error:
        raise Damaged(error) from None
    return database


def set_aside(path: Path, now: int) -> Path:
    """Move a damaged file and its journal to a name that nothing else has."""
    while (kept := path.with_name(f"{path.name}.corrupt-{now}")).exists():
        now += 1
    for suffix in ("-wal", "-shm", ""):
        if (part := Path(f"{path}{suffix}")).exists():
            part.rename(f"{kept}{suffix}")
    return kept


def _inspect(path: Path) -> None:
    with closing(sqlite3.connect(path)) as database:
        version = database.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT:
            raise SentinelError(
                f"{path} has format {version}, written by a newer Sentinel; this one reads up to {FORMAT}. "
                "Upgrade, or move the file away to start afresh"
            )
        if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise Damaged(" ".join(verdict.split()))
