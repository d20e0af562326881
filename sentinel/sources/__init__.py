"""Follow files and yield whole lines, with a position to resume from."""

from sentinel.sources.follower import Follower
from sentinel.sources.once import read_file
from sentinel.sources.source import MAX_LINE, Block, Source

__all__ = ["MAX_LINE", "Block", "Follower", "Source", "read_file"]
