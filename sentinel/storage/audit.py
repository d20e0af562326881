"""Orders given by hand: the audit trail, and the allows that are in force."""

import sqlite3
from typing import TypeAlias

from sentinel.addresses import Prefix
from sentinel.core.orders import Order

MAX_ENTRIES = 10_000


Entry: TypeAlias = tuple[int, str, str | None, int, str, str]
"""The fields of an Order. The prefix is empty if there was none, and None once it has been erased."""


def append(db: sqlite3.Connection, entry: Entry) -> None:
    row = db.execute("INSERT INTO audit VALUES (NULL, ?, ?, ?, ?, ?, ?)", entry).lastrowid
    db.execute("DELETE FROM audit WHERE id <= ? - ?", (row, MAX_ENTRIES))


def record(db: sqlite3.Connection, order: Order) -> None:
    prefix = str(order.prefix)
    append(db, (order.time, order.action, prefix, order.seconds, order.by, order.reason))
    if order.action == "allow":
        db.execute("REPLACE INTO allows VALUES (?)", [prefix])
    elif order.action == "disallow":
        db.execute("DELETE FROM allows WHERE prefix = ?", [prefix])


def allows(db: sqlite3.Connection) -> list[Prefix]:
    return [Prefix.parse(text) for (text,) in db.execute("SELECT prefix FROM allows")]


def entries(db: sqlite3.Connection, most: int) -> list[Entry]:
    """The last ones, oldest first."""
    return [row[1:] for row in db.execute("SELECT * FROM audit ORDER BY id DESC LIMIT ?", [most])][::-1]


def erase_addresses(db: sqlite3.Connection, oldest: int) -> None:
    """An old entry keeps its prefix and reason only while that prefix is allowed or has a ban."""
    db.execute(
        "UPDATE audit SET prefix = NULL, reason = '' WHERE time <= ? AND prefix != '' "
        "AND prefix NOT IN (SELECT prefix FROM allows) AND prefix NOT IN (SELECT prefix FROM bans)",
        [oldest],
    )
