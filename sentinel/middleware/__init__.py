"""The gate inside an application, for WSGI and ASGI. Like the client, it loads neither the daemon nor numpy."""

from sentinel.middleware._asgi import AsgiGate
from sentinel.middleware._wsgi import WsgiGate

__all__ = ["AsgiGate", "WsgiGate"]
