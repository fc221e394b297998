"""The values of `--start`."""

from __future__ import annotations

from datetime import UTC, datetime

from online_sqn.errors import OptionError
from online_sqn.sources.times import read_time


def parse_start(text: str) -> str:
    """One spelling for each start. A time without a zone is in UTC, on every worker.

    >>> parse_start("2024-05-01"), parse_start("2024-05-01 02:00+02:00")
    ('2024-05-01T00:00:00+00:00', '2024-05-01T00:00:00+00:00')
    """
    if text in ("earliest", "latest"):
        return text
    time = read_time(text)
    if time is None:
        raise OptionError(
            f'--start "{text}" is not earliest, latest, or a time such as 2024-05-01T09:30:00Z.'
        )
    if not 0 <= time.timestamp() <= datetime.now(UTC).timestamp():
        raise OptionError(
            f"--start {time.isoformat()} is not between 1970 and now. A time without a zone is "
            "in UTC. To learn only rows that are yet to come, pass --start latest."
        )
    return time.isoformat()


def milliseconds_of(start: str) -> int:
    return round(1000 * datetime.fromisoformat(start).timestamp())
