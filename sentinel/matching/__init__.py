"""Lines to failures: filters, timestamps and the client's address."""

from sentinel.matching.base import Filter, Matches
from sentinel.matching.registry import load_filter
from sentinel.matching.stamps import Stamps

__all__ = ["Filter", "Matches", "Stamps", "load_filter"]
