"""From a filter's name to the filter."""

from collections.abc import Callable

from sentinel.errors import ConfigError
from sentinel.matching.app import AppFilter
from sentinel.matching.base import Filter
from sentinel.matching.sshd import SshdFilter
from sentinel.matching.stamps import Stamps

BUILT_IN: dict[str, Callable[[Stamps], Filter]] = {"app": AppFilter, "sshd": SshdFilter}


def load_filter(name: str, stamps: Stamps) -> Filter:
    if name not in BUILT_IN:
        raise ConfigError(f"no filter is named {name!r}; the built-in ones are {', '.join(BUILT_IN)}")
    return BUILT_IN[name](stamps)
