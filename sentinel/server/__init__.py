"""HTTP with JSON on Unix sockets."""

from sentinel.server.admin import admin_app
from sentinel.server.api import api_app
from sentinel.server.feed import TableFeed
from sentinel.server.sockets import serve

__all__ = ["TableFeed", "admin_app", "api_app", "serve"]
