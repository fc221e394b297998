"""Numbers and times, spelled for people."""

from __future__ import annotations

from datetime import UTC, datetime

_SUFFIXES = ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k"))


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
    return f"{100 * share:.1f}%"


def size(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:,.0f} kB"


def moment(seconds: float, pattern: str = "%Y-%m-%d %H:%M:%S UTC") -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime(pattern)
