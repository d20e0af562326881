"""Sentinel judges networks by their failures. Applications import `sentinel.client`."""

__version__ = "0.1.0"

__all__ = ["__version__"]
