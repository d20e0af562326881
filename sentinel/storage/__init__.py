"""What outlasts a restart."""

from sentinel.storage.counters import Counters
from sentinel.storage.store import Changes, Checkpoint, StorageError, Store

__all__ = ["Changes", "Checkpoint", "Counters", "StorageError", "Store"]
