"""What the client returns and raises."""

from msgspec import Struct

from sentinel.errors import SentinelError


class Answer(Struct, frozen=True, kw_only=True):
    """The verdict on one address."""

    ip: str
    level: int
    """0 is clean."""
    difficulty: int
    """The expected number of hashes."""
    banned: bool
    prefix: str | None = None
    window: str | None = None
    """`prefix` and `window` give the cause."""
    fallback: bool = False
    """True if the daemon did not answer and this is the client's `when_down`."""


class Entry(Struct, frozen=True, kw_only=True):
    prefix: str
    level: int
    difficulty: int
    banned: bool


class Table(Struct, frozen=True, kw_only=True):
    """The longest prefix that matches an address gives its verdict; with none, it is clean."""

    version: int
    entries: tuple[Entry, ...]


class Unavailable(SentinelError):
    """The daemon is down, overloaded, or did not answer in time."""


class Refused(SentinelError):
    """The daemon rejected the request."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(status, code, message)
        self.status, self.code, self.message = status, code, message

    def __str__(self) -> str:
        return self.message
