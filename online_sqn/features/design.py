"""The columns of the least-squares problem: [hidden units, direct links], and then the targets."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class DesignLayout(NamedTuple):
    """Where each input is in the design. The leading inputs may reach it only through the layer."""

    hidden: int
    """The number of hidden units."""
    first_direct: int
    """The first input that has a direct link, which is a design column of its own."""
    inputs: int
    """The number of inputs."""

    @property
    def width(self) -> int:
        """The number of design columns, without the targets."""
        return self.hidden + self.inputs - self.first_direct

    @property
    def direct(self) -> slice:
        """The inputs that have a direct link."""
        return slice(self.first_direct, self.inputs)

    def column(self, at: int) -> int | None:
        """The design column of an input's direct link, or None if it has none."""
        return self.hidden + at - self.first_direct if at >= self.first_direct else None

    def by_column(self, by_input: NDArray[Any], for_units: float = 0) -> NDArray[Any]:
        """From a value for each input to one for each design column. Units get `for_units`."""
        return _led_by(for_units, self.hidden, by_input[self.direct])

    def by_input(self, by_column: NDArray[Any], for_indirect: float = 0) -> NDArray[Any]:
        """The reverse of `by_column`. An input with no direct link gets `for_indirect`."""
        direct = by_column[self.hidden : self.width]
        return _led_by(for_indirect, self.first_direct, direct)


def _led_by(filler: float, count: int, values: NDArray[Any]) -> NDArray[Any]:
    """As `np.pad` would give it, which takes ten times as long."""
    return np.concatenate([np.full(count, filler, values.dtype), values])
