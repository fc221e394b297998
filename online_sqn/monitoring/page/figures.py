"""Numbers and times, spelled for people."""

from __future__ import annotations

from datetime import UTC, datetime

from online_sqn.monitoring.quality_text import NAMES, SHARES

MEASURE_NAMES = NAMES | {"mae": "error"}

_SUFFIXES = ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k"))
# The length in seconds, the name, and from when it is used.
_TIME_UNITS = (
    (86400, "d", 172800),
    (3600, "h", 7200),
    (60, "min", 120),
    (1, "s", 1),
    (1e-3, "ms", 0),
)


def number(value: float, digits: int = 4) -> str:
    """
    >>> [number(value) for value in (0.012345678, -2.5, 123456.7, 3e20)]
    ['0.01235', '−2.5', '123,457', '3e+20']
    """
    whole = 10 ** (digits - 1) <= abs(value) < 1e12
    text = f"{value:,.0f}" if whole else f"{value + 0.0:.{digits}g}"
    return "−" + text[1:] if text.startswith("-") else text


def compact(value: float) -> str:
    """
    >>> [compact(value) for value in (0.25, 950, 12_500, 999_999)]
    ['0.25', '950', '12.5k', '1M']
    """
    rounded = float(f"{value:.3g}")
    for scale, suffix in _SUFFIXES:
        if scale <= abs(rounded) < 1000 * scale:
            return number(rounded / scale, 3) + suffix
    return number(value, 3)


def percent(share: float) -> str:
    """
    >>> [percent(share) for share in (0, 0.0021, 0.5, 0.9979)]
    ['0.0%', '0.21%', '50.0%', '99.79%']
    """
    return f"{share:.2%}" if 0 < min(share, 1 - share) < 0.01 else f"{share:.1%}"


def measure(name: str, value: float | None) -> str:
    """
    >>> [measure("accuracy", 0.79), measure("log_loss", 0.6931), measure("mae", None)]
    ['79.0%', '0.693', '–']
    """
    if value is None:
        return "–"
    if name in SHARES:
        return percent(value)
    return number(value, 4 if name == "mae" else 3)


def duration(seconds: float | None) -> str:
    """
    >>> [duration(seconds) for seconds in (None, 0.00042, 1.5, 600, 200_000)]
    ['–', '0.42 ms', '1.5 s', '10 min', '2.3 d']
    """
    if seconds is None:
        return "–"
    length, unit = next((unit for unit in _TIME_UNITS if seconds >= unit[2]), _TIME_UNITS[-1])[:2]
    return f"{number(seconds / length, 2)} {unit}"


def size(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:,.0f} kB"


def moment(seconds: float, pattern: str = "%Y-%m-%d %H:%M:%S UTC") -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime(pattern)
