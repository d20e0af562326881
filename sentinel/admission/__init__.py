"""Challenges and limits on the wall clock: the pure rules joined to their counters. It runs on the event loop."""

from sentinel.admission.challenger import Applicant
from sentinel.admission.context import Context
from sentinel.admission.desk import Desk, Request
from sentinel.admission.limiter import Taken, Unknown

__all__ = ["Applicant", "Context", "Desk", "Request", "Taken", "Unknown"]
