"""The gate: judges the requests that a reverse proxy or the middleware passes on."""

from sentinel.gate.entrance import Entrance
from sentinel.gate.visit import Visit
from sentinel.gate.warden import Warden

__all__ = ["Entrance", "Visit", "Warden"]
