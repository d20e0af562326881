"""What applications import. It loads neither the daemon nor numpy."""

from sentinel.client._answers import Answer, Entry, Refused, Table, Unavailable
from sentinel.client._clients import AsyncClient, Client

__all__ = ["Answer", "AsyncClient", "Client", "Entry", "Refused", "Table", "Unavailable"]
