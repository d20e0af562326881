"""Setting a machine up, and checking it. Importing the package itself loads nothing heavy."""

from sentinel.setup.admin import admin_address

__all__ = ["admin_address"]
