"""The entries in a contest: a layer, a memory, and the last layer that those give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.layers.renewal import FrozenFit
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.renewal.frozen_fit import Residuals, frozen_fit
from online_sqn.model.renewal.pool import Pool
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array

_BLOCK_ROWS = 4096


@dataclass(frozen=True)
class Losses:
    """Losses on rows that nothing has been fitted to, and the rows' weights."""

    values: Array
    weights: Array

    @property
    def mean(self) -> float:
        mean = np.average(self.values, weights=self.weights)
        return float(np.nan_to_num(mean, nan=np.inf, posinf=np.inf))

    def beat(self, other: Losses, share: float, standard_errors: float) -> bool:
        """Whether these are lower on the same rows, by that share and by more than chance."""
        gain = other.mean - self.mean
        if not np.isfinite(gain):
            return self.mean < other.mean
        gaps = Losses(other.values - self.values, self.weights)
        return gain > share * other.mean and gain > standard_errors * gaps.standard_error

    def parts(self, count: int) -> list[Losses]:
        """Up to that many runs of rows, in their order. A run with no weight is left out."""
        runs = np.array_split(np.arange(len(self.values)), count)
        parts = [Losses(self.values[run], self.weights[run]) for run in runs]
        return [part for part in parts if part.weights.any()]

    @property
    def standard_error(self) -> float:
        shares = self.weights / self.weights.sum()
        return float(np.sqrt(np.square(shares * (self.values - self.mean)).sum()))


@dataclass(frozen=True)
class Entry:
    spec: Spec
    first_row: int | None
    """As in `Memory`."""
    fit: FrozenFit
    newest: Losses
    overall: Losses
    """On the newest rows and the held-out ones together."""


def entries_of(spec: Spec, pool: Pool, first_rows: Sequence[int]) -> dict[int | None, Entry]:
    """The spec's layer with the whole past, and with a memory from each of `first_rows` on.

    The sums are taken from the newest row backwards, so that one pass serves every memory.
    """
    whole = Sums.empty(spec)
    whole = whole.widened(spec, spec.inputs.including(pool.encoding.inputs), pool.encoding.classes)
    rows = pool.encoding.recoded(spec, replace(pool.rows, sparse=None), whole)
    rows = replace(rows, sparse=None)
    whole.imputed = np.nan_to_num(_present_means(rows.encoded[pool.trained]))
    recent = whole.copy()
    judge = _Judge(spec, whole, rows, pool)

    whole_counts = pool.counts(None)
    recent_counts = pool.counts(0)
    entries: dict[int | None, Entry] = {}
    stop = len(pool.trained)
    for first_row in sorted({0, *first_rows}, reverse=True):
        start = int(np.searchsorted(pool.stamps[pool.trained], first_row))
        for at in range(start, stop, _BLOCK_ROWS):
            block = pool.trained[at : min(at + _BLOCK_ROWS, stop)]
            design = whole.design(spec, rows.take(block))
            copy = design.matrix.copy(order="K")
            recent.moments.add_rows(copy, design.weights * recent_counts[block])
            whole.moments.add_rows(design.matrix, design.weights * whole_counts[block])
        stop = start
        if recent.moments.weight:
            entries[first_row] = judge.entry(recent, first_row)
    entries[None] = judge.entry(whole, None)
    return entries


class _Judge:
    """Scores fits of one layer, whose units it works out only once."""

    def __init__(self, spec: Spec, encoding: Sums, rows: EncodedRows, pool: Pool) -> None:
        judged = rows.take(np.concatenate([pool.newest, pool.held_out]))
        self._spec = spec
        self._design = encoding.design(spec, judged)
        self._rows = judged
        self._newest = slice(len(pool.newest))

    def entry(self, sums: Sums, first_row: int | None) -> Entry:
        fit = frozen_fit(self._spec, sums)
        losses = Residuals.of(fit, self._spec, sums).losses(self._rows, self._design)
        weights = self._rows.weights
        newest = Losses(losses[self._newest], weights[self._newest])
        return Entry(self._spec, first_row, fit, newest, Losses(losses, weights))


def _present_means(encoded: NDArray[np.generic]) -> Array:
    if encoded.dtype.kind != "f":
        return np.zeros(encoded.shape[1])
    is_present = ~np.isnan(encoded)
    totals: Array = np.sum(encoded, axis=0, where=is_present, dtype=np.float64)
    means: Array = totals / np.maximum(is_present.sum(axis=0), 1)
    return means
