"""Finding a column that almost determines the target by itself.

Such a column is mostly filled in after the outcome, and will not be there when a prediction is due.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.time_features import trend_of
from online_sqn.features.spec import Spec
from online_sqn.model.columns.sample import SampleColumns
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array

FEWEST_ROWS = 100
_MOST_ROWS_A_BIN = 10
_FEWEST_BINS = 30
_FEWEST_OUTSIDE_THE_MODE = 20
_EXPLAINED_OF_CLASSES = 0.95
_EXPLAINED_OF_RANKS = 0.995


def likely_leaks(spec: Spec, sums: Sums) -> list[str]:
    """`spec` must list its columns. A model of one column has nothing else to go by."""
    sample = SampleColumns(sums)
    if len(sample) < FEWEST_ROWS or len(spec.schema.used) < 2:
        return []
    targets = sample.rows.targets
    outcomes = targets.argmax(axis=1) if sums.classes else targets[:, 0]
    _, places, counts = np.unique(outcomes, return_inverse=True, return_counts=True)
    if len(sample) - counts.max() < _FEWEST_OUTSIDE_THE_MODE:
        return []
    enough = _EXPLAINED_OF_CLASSES
    if not sums.classes:
        # By rank, so that a few large targets do not decide, and any rising function is found.
        targets = (np.cumsum(counts) - counts / 2)[places, None]
        enough = _EXPLAINED_OF_RANKS
    return [
        name
        for name in spec.schema.used
        if _explained(_groups(spec, sums, sample, name), targets) >= enough
    ]


def _groups(spec: Spec, sums: Sums, sample: SampleColumns, name: str) -> NDArray[np.intp]:
    """A number for each row, which is the same where the column's cells are alike."""
    if spec.schema.columns[name].kind == "time":
        # A trend can explain a target honestly. A date that only one class has cannot.
        return sample.gaps(trend_of(name)).astype(np.intp)
    _, codes = sample.values(name)
    bins = np.zeros(len(sample), np.intp)
    if name in sums.inputs.numbers:
        numbers = sample.numbers(name)
        ranks = np.searchsorted(np.sort(numbers), numbers)
        # A gap, and a value that many rows have, get a bin of their own.
        _, places, counts = np.unique(ranks, return_inverse=True, return_counts=True)
        size = min(len(sample) // _FEWEST_BINS, _MOST_ROWS_A_BIN)
        is_apart = np.isnan(numbers) | (counts[places] >= size)
        bins = np.where(
            is_apart, len(sample) + ranks, np.minimum(ranks // size, len(sample) // size - 1)
        )
    _, groups = np.unique(np.where(codes >= 0, -1 - codes, bins), return_inverse=True)
    return groups


def _explained(groups: NDArray[np.intp], targets: Array) -> float:
    """The R² of predicting each row by the other rows of its group."""
    centred = targets - targets.mean(axis=0)
    totals = np.zeros((groups.max() + 1, targets.shape[1]))
    np.add.at(totals, groups, centred)
    others = np.bincount(groups)[groups, None] - 1
    predicted = (totals[groups] - centred) / np.maximum(others, 1)
    return float(1 - np.square(centred - predicted).sum() / np.square(centred).sum())
