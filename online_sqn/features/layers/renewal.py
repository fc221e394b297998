"""What a spec records about a layer that is renewed for as long as rows come.

Rows are numbered in the order in which the model has learned them, over all its shards. That number
is a row's stamp, and the number of rows so far is the clock.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from online_sqn.features.inputs.item import Input
from online_sqn.solvers.blas import Array


@dataclass(frozen=True)
class FrozenFit:
    """The dense coefficients that a generation had when it was made.

    Drift is measured against them, and ids keep the residuals that they leave.
    """

    unit_weights: Array
    """Hidden units × outputs."""
    items: tuple[Input, ...]
    """The inputs that have a direct link."""
    link_weights: Array
    imputed: Array
    """The value of each of those inputs where it is missing."""
    classes: tuple[Any, ...]
    intercept: Array


@dataclass(frozen=True)
class Memory:
    """How much of the past a generation keeps. The defaults keep all of it."""

    first_row: int | None = None
    """Rows with earlier stamps are forgotten, and of the others the newest count most.

    None means that all rows count alike."""
    id_share: float = 1.0
    """The weight that the sparse block's earlier rows keep, relative to what they had."""
    ids_first_row: int = 0
    """Rows from this stamp on keep their whole weight in the sparse block."""


@dataclass(frozen=True)
class Generation:
    """What a shard needs, beside the layer, to take a generation up."""

    id: str
    """Tells it from any other that a worker may have made at the same time."""
    clock: int
    """When it was made."""
    trained_until: int
    """Its network has seen no row from this stamp on."""
    fit: FrozenFit
    memory: Memory


@dataclass(frozen=True)
class Renewal:
    """The generation in use, and when to try another."""

    generation: Generation
    capacity: int
    """About how many rows the sample holds. All the spans below are shares of it."""
    sampled_from: int
    """The stamp at which the sample began. It is 0 unless the model was switched to renewal."""
    interval: int
    """The rows between the last trial and the next."""
    alarm_gap: int
    """The rows after a trial during which a drift alarm is not acted on."""
    usual_loss: float | None
    """The frozen fit's mean loss on unseen rows, which drift is measured against."""

    @property
    def check_rows(self) -> int:
        """The rows between two checks for drift. Trials come at multiples of it too."""
        return max(self.capacity // 16, 1)

    @property
    def recent_rows(self) -> int:
        """The sample has every one of this many newest rows."""
        return 4 * self.check_rows

    @property
    def usual_interval(self) -> int:
        """The rows between trials while those pay."""
        return 8 * self.check_rows
