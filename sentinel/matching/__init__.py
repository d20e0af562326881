"""Lines to failures: filters, timestamps and the client's address."""

from sentinel.matching.base import Filter, Matches
from sentinel.matching.registry import is_path, load_filter
from sentinel.matching.stamps import Stamps, parse_zone
from sentinel.matching.wrappers import Unwrapper, Wrapper

__all__ = ["Filter", "Matches", "Stamps", "Unwrapper", "Wrapper", "is_path", "load_filter", "parse_zone"]
