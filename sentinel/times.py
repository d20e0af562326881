"""How instants and durations are written. Inside Sentinel both are whole seconds, and instants are UTC."""

from datetime import datetime, timedelta

_EPOCH = datetime(1970, 1, 1)

UNITS = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1}


def rfc3339(instant: float) -> str:
    return (_EPOCH + timedelta(0, int(instant))).isoformat() + "Z"


def duration(seconds: float) -> str:
    """The two largest units of a duration, for people: `1h 30m`."""
    parts: list[str] = []
    rest = int(seconds)
    for unit, length in UNITS.items():
        number, rest = divmod(rest, length)
        if number or parts:
            parts.append(f"{number}{unit}" if number else "")
    return " ".join(filter(None, parts[:2])) or "0s"
