"""What applications import. It loads neither the daemon nor numpy."""

from sentinel.client._answers import Answer, Decision, Entry, Outcome, Refused, Table, Unavailable
from sentinel.client._clients import AsyncClient, Client
from sentinel.client._solver import script, solve

__all__ = [
    "Answer",
    "AsyncClient",
    "Client",
    "Decision",
    "Entry",
    "Outcome",
    "Refused",
    "Table",
    "Unavailable",
    "script",
    "solve",
]
