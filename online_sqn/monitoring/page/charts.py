"""The geometry of charts. Positions are percentages, so that a chart fits any width."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from online_sqn.monitoring.page.figures import compact


class Tick(NamedTuple):
    at: float
    value: float
    label: str


class ChartMark(NamedTuple):
    """Something that happened at one position across a chart."""

    at: float
    style: str
    title: str


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    step: float
    label: Callable[[float], str] = compact

    @classmethod
    def around(cls, values: Sequence[float], label: Callable[[float], str] = compact) -> Axis:
        """An axis that holds the values and ends on round numbers."""
        low, high = min(values), max(values)
        # Labels have three digits, so ticks closer than this would read alike.
        step = _round_step(max(high - low, 0.04 * max(abs(low), abs(high))))
        first, last = math.floor(low / step), math.ceil(high / step)
        return cls(first * step, max(last, first + 1) * step, step, label)

    @classmethod
    def up_to(cls, high: float) -> Axis:
        return cls(0, high, max(_round_step(high), 1))

    def place(self, value: float) -> float:
        return round(100 * (value - self.low) / (self.high - self.low), 2)

    @property
    def ticks(self) -> list[Tick]:
        steps = range(round(self.low / self.step), math.floor(self.high / self.step + 1e-9) + 1)
        values = (at * self.step for at in steps)
        return [Tick(self.place(value), value, self.label(value)) for value in values]


@dataclass(frozen=True)
class Chart:
    x: Axis
    y: Axis
    series: dict[str, list[tuple[float, float]]]
    """Points by the name of their style, as percentages from the top left."""
    marks: tuple[ChartMark, ...] = ()

    @classmethod
    def of(cls, x: Axis, y: Axis, **series: Iterable[tuple[float, float]]) -> Chart:
        """A point above the chart is put just above it, where it is cut off."""
        placed = {
            name: [
                (x.place(across), round(max(100 - y.place(up), -100), 2)) for across, up in points
            ]
            for name, points in series.items()
        }
        return cls(x, y, placed)


def _round_step(span: float) -> float:
    """1, 2 or 5 times a power of ten, that cuts the span into at most five parts."""
    least = span / 5 if span > 1e-300 else 0.2
    power = 10.0 ** math.floor(math.log10(least))
    return next(times * power for times in (1, 2, 5, 10) if times * power >= least * (1 - 1e-9))
