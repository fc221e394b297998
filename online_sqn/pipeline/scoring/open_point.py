"""The stretch of learning that will be the history's next `Point`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from msgspec.structs import replace

from online_sqn.store.history import FEWEST_RECENT_ROWS, Point, Tally


@dataclass
class OpenPoint:
    """It keeps its latest rows apart, since a stretch can be far longer than what is recent."""

    start: float
    """Unix seconds."""
    learned: int = 0
    alarms: int = 0
    served: Tally = field(default_factory=Tally)
    _earlier: Tally = field(default_factory=Tally)
    _last_full: Tally = field(default_factory=Tally)
    """The last block to reach `FEWEST_RECENT_ROWS`."""
    _filling: Tally = field(default_factory=Tally)

    def add(self, tally: Tally) -> None:
        self._filling = self._filling.plus(tally)
        if self._filling.rows >= FEWEST_RECENT_ROWS:
            self._earlier = self._earlier.plus(self._last_full)
            self._last_full = self._filling
            self._filling = Tally()

    def ended(self, now: float, generation: int) -> list[Point]:
        """One point, or two if the stretch is long: its earlier rows, and then its latest."""
        latest = self._last_full.plus(self._filling)
        seconds = now - self.start
        served = self.served if self.served.rows else None
        point = Point(now, seconds, self.learned, latest, self.alarms, generation, served)
        if not self._earlier.rows:
            return [point]
        share = self._earlier.rows / (self._earlier.rows + latest.rows)
        earlier = Point(
            time=self.start + share * seconds,
            seconds=share * seconds,
            learned=int(share * self.learned),
            tally=self._earlier,
            layer_generation=generation,
        )
        rest = self.learned - earlier.learned
        return [earlier, replace(point, seconds=seconds - earlier.seconds, learned=rest)]


def pieces(rows: int) -> Iterator[slice]:
    """Cut a large batch into pieces that halve towards its end, so its last rows stand apart.

    >>> [piece.stop - piece.start for piece in pieces(13_000)]
    [5000, 4000, 2000, 2000]
    """
    tails = [0]
    tail = FEWEST_RECENT_ROWS
    while tail + FEWEST_RECENT_ROWS <= rows:
        tails.append(tail)
        tail *= 2
    start = 0
    for tail in reversed(tails):
        yield slice(start, rows - tail)
        start = rows - tail
