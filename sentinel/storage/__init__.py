"""What outlasts a restart."""

from sentinel.storage.store import Changes, Checkpoint, StorageError, Store

__all__ = ["Changes", "Checkpoint", "StorageError", "Store"]
