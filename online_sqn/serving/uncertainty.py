"""What a request asks of a regression beside its predictions: an interval, and quantiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from online_sqn.model.predictions import Predictions
from online_sqn.solvers.blas import Array


@dataclass(frozen=True)
class Uncertainty:
    """The levels that were asked for. A request that asks for neither has None in its place."""

    interval: float | None = None
    quantiles: tuple[float, ...] = ()

    @classmethod
    def of(cls, interval: float | None, quantiles: tuple[float, ...]) -> Uncertainty | None:
        if interval is None and not quantiles:
            return None
        return cls(interval, quantiles)

    def intervals_of(self, predictions: Predictions) -> Array:
        """Rows × 2: the lower and the upper bound."""
        assert self.interval is not None
        return np.column_stack(predictions.interval(self.interval))

    def fields(self, predictions: Predictions) -> dict[str, list[list[float]]]:
        """The fields that this adds to a JSON reply."""
        fields = {}
        if self.interval is not None:
            fields["intervals"] = self.intervals_of(predictions).tolist()
        if self.quantiles:
            fields["quantiles"] = predictions.quantiles(self.quantiles).tolist()
        return fields
