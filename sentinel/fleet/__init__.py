"""One judgement across many daemons, through Redis. It is imported only when `[fleet] url` is set."""

from sentinel.fleet.node import Node

__all__ = ["Node"]
