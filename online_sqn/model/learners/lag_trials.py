"""Finding out how much of the adaptation still helps when its latest label is some rows old.

The rows come in blocks. Before each block the short-memory state is frozen, and after it some
frozen copies of different ages predict it. Their errors say how to mix the experts at each lag.

The experts are the exact model and each of its corrections. A classifier's blend adds the vote, the
last label and the latest labels' shares.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from online_sqn.model.learners.blend import LABEL_EXPERTS, Blend
from online_sqn.model.learners.drift_correction import CANDIDATES, Adapter, Corrections
from online_sqn.model.learners.mix import Evidence, Mix, proven_mix
from online_sqn.solvers.blas import Array

BLOCK_ROWS = 61
"""A prime, so that the copies are frozen at every phase of a periodic stream."""
_KEPT_BLOCKS = 64
_SHORTEST_HALF_LIFE = 8
"""Of the evidence, in blocks."""
_EXPERTS = CANDIDATES + LABEL_EXPERTS


class _Lag(NamedTuple):
    """One trial: which copy predicts which rows of a block."""

    age: int
    """The copy was frozen at least this many blocks before the block began."""
    rows: slice
    staleness: int | None
    """The most that this trial vouches for by itself: about the middle of its lags."""

    @property
    def spacing(self) -> int:
        """Only every so many blocks' copies take part, so that few are kept."""
        return max(self.age // 2, 1)

    def copy_for(self, block: int) -> int:
        """The number of the copy that predicts that block."""
        return (block - self.age) // self.spacing * self.spacing

    def copies_from(self, block: int) -> range:
        """Those that are frozen before that block, and predict it or a later one."""
        return range(self.copy_for(block), block, self.spacing)


# A sample of the rows is enough, and the vote is costly.
_SAMPLE = slice(0, None, 4)
_LAGS = (
    _Lag(age=0, rows=slice(1, 5), staleness=2),
    _Lag(age=0, rows=slice(5, 17), staleness=8),
    _Lag(age=0, rows=slice(17, None, 3), staleness=32),
    _Lag(age=1, rows=_SAMPLE, staleness=90),
    _Lag(age=4, rows=_SAMPLE, staleness=320),
    _Lag(age=16, rows=_SAMPLE, staleness=None),
    _Lag(age=64, rows=_SAMPLE, staleness=None),
)
_LASTING = (4, 5, 6)
"""The trials that a mix must pass together, to be used at any staleness."""


@dataclass(frozen=True)
class FrozenState:
    """The short-memory state as it was before a block."""

    block: int
    corrections: Corrections
    blend: Blend | None


@dataclass(slots=True)
class TrialRow:
    """A learned row that waits for its block to be full."""

    exact: Array
    """The exact model's prediction. With a blend, its probabilities."""
    scores: Array
    inputs: Array
    """Those that the corrections read. The blend remembers its own."""
    targets: Array
    weight: float


@dataclass
class LagTrials:
    """Frozen copies of the short-memory state, and their recent errors at each lag."""

    block: int = 0
    """The number of the block that is being filled."""
    rows: tuple[TrialRow, ...] = ()
    copies: tuple[FrozenState, ...] = ()
    products: Array = field(
        default_factory=lambda: np.zeros((_KEPT_BLOCKS, len(_LAGS), _EXPERTS, _EXPERTS))
    )
    """By block, newest first, and by lag: the products of the experts' errors with each other."""
    weights: Array = field(default_factory=lambda: np.zeros((_KEPT_BLOCKS, len(_LAGS))))
    """The weight of the rows in each of those."""

    def __post_init__(self) -> None:
        self._mixes: dict[tuple[int, ...], Mix | None] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_mixes": {}}

    def mix(self, staleness: float) -> Mix | None:
        """What has beaten the exact model that many rows after its latest label, if anything."""
        lags = _lags_for(staleness)
        if lags not in self._mixes:
            self._mixes[lags] = proven_mix([self._evidence(at) for at in lags])
        return self._mixes[lags]

    def restart(self) -> None:
        """Drop the copies and rows, which do not fit a new adapter. The evidence stays."""
        self.rows = ()
        self.copies = ()

    def before_row(self, adapter: Adapter, blend: Blend | None) -> None:
        """Call before they learn a row. If it begins a block, they are frozen."""
        if self.rows:
            return
        frozen_blend = None if blend is None else replace(blend)
        self.copies += (FrozenState(self.block, adapter.corrections(), frozen_blend),)

    def after_row(self, row: TrialRow, blend: Blend | None) -> None:
        """Call once the blend has learned the row. If it ends a block, the trials are run."""
        self.rows += (row,)
        if len(self.rows) < BLOCK_ROWS:
            return
        self._judge_block(blend)
        self.block += 1
        self.rows = ()
        needed = {number for lag in _LAGS for number in lag.copies_from(self.block)}
        self.copies = tuple(copy for copy in self.copies if copy.block in needed)

    def _judge_block(self, blend: Blend | None) -> None:
        block = _Block.of(self.rows)
        copies = {copy.block: copy for copy in self.copies}
        products = np.zeros(self.products.shape[1:])
        weights = np.zeros(len(_LAGS))
        for at, lag in enumerate(_LAGS):
            copy = copies.get(lag.copy_for(self.block))
            if copy is not None:
                errors = block.weighted_errors(lag.rows, copy, blend)
                products[at, : len(errors), : len(errors)] = errors @ errors.T
                weights[at] = block.weights[lag.rows].sum()
        self.products = np.concatenate([products[None], self.products[:-1]])
        self.weights = np.concatenate([weights[None], self.weights[:-1]])
        self._mixes = {}

    def _evidence(self, at: int) -> Evidence:
        """One trial's blocks, faded by their age, on a scale that all trials share."""
        half_life = max(2 * _LAGS[at].age, _SHORTEST_HALF_LIFE)
        shares = 0.5 ** (np.arange(_KEPT_BLOCKS) / half_life)
        shares /= shares.sum()
        has_blend = self.products[:, :, -1, -1].any()
        experts = _EXPERTS if has_blend else CANDIDATES
        products = self.products[:, at, :experts, :experts]
        return Evidence(shares[:, None, None] * products, float(shares @ self.weights[:, at]))


class _Block(NamedTuple):
    """A block's `TrialRow`s, stacked."""

    exact: Array
    scores: Array
    inputs: Array
    targets: Array
    weights: Array

    @classmethod
    def of(cls, rows: tuple[TrialRow, ...]) -> _Block:
        return cls(
            exact=np.array([row.exact for row in rows]),
            scores=np.array([row.scores for row in rows]),
            inputs=np.array([row.inputs for row in rows]),
            targets=np.array([row.targets for row in rows]),
            weights=np.array([row.weight for row in rows]),
        )

    def weighted_errors(self, rows: slice, copy: FrozenState, blend: Blend | None) -> Array:
        """For each expert of the copy, its errors on those rows times the roots of their weights.

        The exact model is not frozen, since that would take a solve. It has learned some of the
        drift since the copy was made, which counts against the other experts.
        """
        exact = self.exact[rows]
        experts = copy.corrections.candidates(self.scores[rows], self.inputs[rows])
        experts[0] = exact
        if blend is not None and copy.blend is not None:
            encoded = blend.rows[:BLOCK_ROWS][::-1][rows]
            frozen = copy.blend.reading(blend.inputs)
            experts = np.concatenate([experts, frozen.label_experts(encoded, exact)])
        errors: Array = (experts - self.targets[rows]) * np.sqrt(self.weights[rows, None])
        return errors.reshape(len(errors), -1)


def _lags_for(staleness: float) -> tuple[int, ...]:
    for at, lag in enumerate(_LAGS):
        if lag.staleness is not None and staleness <= lag.staleness:
            return (at,)
    return _LASTING
