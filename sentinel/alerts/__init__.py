"""Tells the admin about stress and quotas, by mail and by webhook."""

from sentinel.alerts.outbox import Outbox
from sentinel.alerts.settings import Alerts

__all__ = ["Alerts", "Outbox"]
