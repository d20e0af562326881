"""Follow files and the journal, and yield whole lines with a position to resume from."""

from sentinel.sources.follower import Follower
from sentinel.sources.formats import check_encoding
from sentinel.sources.journal import Journal, check_terms
from sentinel.sources.once import read_file
from sentinel.sources.source import MAX_LINE, Block, Source

__all__ = ["MAX_LINE", "Block", "Follower", "Journal", "Source", "check_encoding", "check_terms", "read_file"]
