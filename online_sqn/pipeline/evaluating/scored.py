"""Rows that a model has predicted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.model.predictions import Predictions
from online_sqn.solvers.blas import Array


@dataclass(frozen=True)
class Scored:
    predictions: Predictions
    truth: NDArray[Any]
    """The targets, or indices into the model's classes, with -1 for any other label."""
    weights: Array

    def take(self, rows: NDArray[np.intp]) -> Scored:
        whole = self.predictions
        deviations = None if whole.deviations is None else whole.deviations[rows]
        predictions = replace(whole, scores=whole.scores[rows], deviations=deviations)
        return Scored(predictions, self.truth[rows], self.weights[rows])


def stacked(parts: Sequence[Scored]) -> Scored:
    """One model's batches as one."""
    each = [part.predictions for part in parts]
    deviations = [part.deviations for part in each if part.deviations is not None]
    predictions = replace(
        each[0],
        scores=np.concatenate([part.scores for part in each]),
        deviations=np.concatenate(deviations) if deviations else None,
    )
    truth = np.concatenate([part.truth for part in parts])
    weights = np.concatenate([part.weights for part in parts])
    return Scored(predictions, truth, weights)
