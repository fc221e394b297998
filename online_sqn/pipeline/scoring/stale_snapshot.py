"""What scores an adaptive model's rows: the model as a server would have it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictor
from online_sqn.pipeline.scoring.kept_spread import KeptSpread
from online_sqn.solvers.blas import Array

_USUAL_ROWS = 1024
_GROWTH = 1 / 16
"""A large model's snapshot scores this share of its rows, so that solving stays cheap."""


@dataclass(frozen=True)
class StaleSnapshot:
    """A predictor that scores many later rows with no new label, as a published one does.

    It is replaced whenever the store gets a new version. A file may get only one, at its end, so it
    is also replaced after a number of rows.
    """

    predictor: Predictor | None
    """None until the model has learned something."""
    means: Array
    """The mean encoded targets, which are the baseline's prediction."""
    version: int
    last_row: int
    """The model's row count at which it is replaced."""

    @classmethod
    def of(cls, model: Model, version: int, spreads: KeptSpread) -> StaleSnapshot:
        """The snapshot of a settled model, while the store is at that version."""
        rows = model.sums.rows
        # A young model changes fast, so its snapshot serves only until the rows have doubled.
        serves = max(min(rows, _USUAL_ROWS), int(_GROWTH * rows), 1)
        if not model.sums.moments.weight:
            return cls(None, np.empty(0), version, rows + serves)
        means = model.sums.target_means().copy()
        return cls(spreads.added_to(model.predictor(), model), means, version, rows + serves)

    def rows_left(self, model: Model) -> int:
        return self.last_row - model.sums.rows

    def still_serves(self, model: Model, version: int) -> bool:
        return version == self.version and self.rows_left(model) > 0
