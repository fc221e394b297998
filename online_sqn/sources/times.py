"""Points in time as users write them."""

from __future__ import annotations

from datetime import UTC, datetime


def read_time(text: str) -> datetime | None:
    """An ISO 8601 date or time. Without a zone it is in UTC, on every machine.

    >>> read_time("2024-05-01 02:00+02:00").isoformat(), read_time("1710101000")
    ('2024-05-01T00:00:00+00:00', None)
    """
    # Python reads some Unix times as a date and an hour.
    if text[4:5] != "-":
        return None
    try:
        time = datetime.fromisoformat(text)
        return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        return None


def time_text(seconds: float) -> str:
    """
    >>> time_text(86_400), time_text(0.5)
    ('1970-01-02T00:00:00Z', '1970-01-01T00:00:00.500000Z')
    """
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")
