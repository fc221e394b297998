"""The sums of a sparse block S beside dense rows Z: Σws, SᵀWS and SᵀWZ."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from online_sqn.solvers.blas import Array, SparseMatrix
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.cross_products import CentredCross, Summary, summarised

_PRODUCTS_AT_A_TIME = 2**23
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Surplus:
    """How much more the rows of a sparse block amount to than those of the dense block beside it.

    It is 0 unless rows have been reduced to their residuals. The solver needs it for the noise.
    """

    weight: float = 0.0
    squared_weight: float = 0.0
    squares: float = 0.0
    """Of the residuals that the dense block leaves."""

    @classmethod
    def of(cls, moments: Moments, squares: float) -> Surplus:
        return cls(moments.weight, moments.squared_weight, squares)

    def plus(self, other: Surplus) -> Surplus:
        return Surplus(
            self.weight + other.weight,
            self.squared_weight + other.squared_weight,
            self.squares + other.squares,
        )

    def minus(self, other: Surplus) -> Surplus:
        return self.plus(Surplus(-other.weight, -other.squared_weight, -other.squares))

    def decayed(self, factor: float) -> Surplus:
        return Surplus(factor * self.weight, factor**2 * self.squared_weight, factor * self.squares)


@dataclass
class SparseMoments:
    """These are not centred, which would fill them. Z is only shifted, to keep its digits."""

    origin: Array
    totals: Array
    cross: Array
    """Sparse columns × dense columns, of Z - origin."""
    pairs: tuple[SparseMatrix, ...] = ()
    """Upper triangles that add up to SᵀWS. They double in size, so adding a batch copies little."""
    surplus: Surplus = field(default_factory=Surplus)
    typical_value: float | None = None
    """Set once rows have been reduced to residuals, after which the totals no longer show it."""
    summary: Summary | None = None
    """If there is one, `origin` and `cross` have only the dense columns that it keeps."""

    def __post_init__(self) -> None:
        self._buffer = self.cross

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_buffer": np.empty((0, 0))}

    def __len__(self) -> int:
        return len(self.totals)

    @classmethod
    def empty(cls, origin: Array, summary: Summary | None = None) -> SparseMoments:
        """`origin` is any row of the dense block."""
        origin = summarised(origin[None], summary)[0].copy()
        return cls(origin, np.empty(0), np.empty((0, len(origin))), summary=summary)

    @classmethod
    def of_dense(cls, moments: Moments, columns: list[int]) -> SparseMoments:
        """What those dense columns would have summed to, had they been sparse all along."""
        gram, mean = moments.spread.gram()[columns], moments.mean
        totals = moments.weight * mean[columns]
        pairs = gram[:, columns] + np.outer(totals, mean[columns])
        upper = sparse.triu(
            _without_rounding(pairs, pairs.diagonal(), pairs.diagonal()), format="csr"
        )
        return cls(moments.origin.copy(), totals, gram + np.outer(totals, moments.offset), (upper,))

    def with_dense(self, moments: Moments, columns: list[int]) -> SparseMoments:
        """These sparse columns, and then those dense ones."""
        other = SparseMoments.of_dense(moments, columns).under(self.summary, moments, 0)
        size = len(self)
        kept = np.array(columns) - (len(moments.origin) - len(self.origin))
        between = self.cross[:, kept] + np.outer(self.totals, self.origin[kept])
        own, theirs = self.upper(), other.upper()
        corner = _without_rounding(between, own.diagonal(), theirs.diagonal())
        pairs = (
            sparse.block_array([[own, corner], [None, theirs]], format="csr") if size else theirs
        )
        cross = np.vstack([self.cross, other._cross_from(self.origin)])
        totals = np.append(self.totals, other.totals)
        return replace(self, totals=totals, cross=cross, pairs=(pairs,))

    def under(self, summary: Summary | None, dense: Moments, outputs: int) -> SparseMoments:
        """These sums with another summary. That is exact if they have none, or one as good."""
        if summary is None or summary.same_as(self.summary):
            return self
        if self.summary is None:
            origin = summarised(self.origin[None], summary)[0]
            cross = summarised(self.cross, summary)
        else:
            origin = summarised(dense.mean[None], summary)[0]
            kept = summarised(np.eye(len(dense.origin)), summary)
            cross = self.centred_cross(dense, outputs).times(kept)
        return replace(self, origin=origin, cross=cross, totals=self.totals.copy(), summary=summary)

    def centred_cross(self, dense: Moments, outputs: int) -> CentredCross:
        """`dense` are the moments of the dense block, whose last columns are so many targets."""
        origin, offset = summarised(np.array([dense.origin, dense.offset]), self.summary)
        expansion = None if self.summary is None else self.summary.expansion(dense, outputs)
        return CentredCross(self.cross, self.totals, (origin - self.origin) + offset, expansion)

    def copy(self) -> SparseMoments:
        return replace(self, totals=self.totals.copy(), cross=self.cross.copy())

    @property
    def pair_count(self) -> int:
        """At least as many as there are. `upper` makes it exact."""
        return sum(part.nnz for part in self.pairs)

    def upper(self) -> Any:
        self.pairs = (_total(self.pairs, len(self)),)
        return self.pairs[0]

    def grow(self, size: int) -> None:
        if size > len(self._buffer):
            self._buffer = np.zeros((max(size, len(self) * 5 // 4), len(self.origin)))
            self._buffer[: len(self)] = self.cross
            self.cross = self._buffer[: len(self)]
        if size > len(self):
            self.cross, self.totals = (
                self._buffer[:size],
                np.pad(self.totals, (0, size - len(self))),
            )

    def add_rows(self, rows: Any, columns: Any, dense: Array, weights: Array) -> None:
        """`rows` is sparse, and `columns` says which of ours each of its distinct columns is."""
        weighted = (rows.T @ sparse.diags_array(weights)).tocsr()
        self.totals[columns] += weighted.sum(axis=1)
        self.cross[columns] += weighted @ (summarised(dense, self.summary) - self.origin)
        products = np.cumsum(np.diff(rows.indptr).astype(np.int64) ** 2) // _PRODUCTS_AT_A_TIME
        starts = [0, *(np.flatnonzero(np.diff(products)) + 1).tolist(), len(weights)]
        for start, stop in pairwise(starts):
            whole = stop - start == len(weights)
            part = weighted @ rows if whole else weighted[:, start:stop] @ rows[start:stop]
            self._add_pairs(sparse.triu(part), columns)

    def add(self, other: SparseMoments, columns: Any, factor: float) -> None:
        """`columns` says which of ours each of the other's is. Both have the same summary."""
        self.totals[columns] += factor * other.totals
        # In blocks, since the whole can be hundreds of megabytes.
        for start in range(0, len(other), 4096):
            rows = slice(start, start + 4096)
            self.cross[columns[rows]] += factor * other._cross_from(self.origin, rows)
        self._add_pairs(factor * other.upper(), columns)
        self.surplus = self.surplus.plus(other.surplus.decayed(factor))
        self.typical_value = self.typical_value or other.typical_value

    def decay(self, factor: float) -> None:
        self.totals *= factor
        self.cross *= factor
        self.pairs = tuple(factor * part for part in self.pairs)
        self.surplus = self.surplus.decayed(factor)

    def median_value(self) -> float | None:
        """The size of a typical cell, or None if there is none.

        A median, so that one column of prices does not set the scale for all the words.
        """
        if self.typical_value is not None:
            return self.typical_value
        squares = self.upper().diagonal()
        totals = np.abs(self.totals)
        met = (totals > 0) & (squares > 0)
        if not met.any():
            return None
        return float(min(np.median(squares[met] / totals[met]), np.sqrt(squares.max())))

    def reduced_to(self, residuals: Array, empty: SparseMoments) -> SparseMoments:
        """The sums of the same sparse rows with no dense columns, no intercept and other targets.

        `residuals` is SᵀW times those targets. `empty` is made for the dense block to come.
        """
        cross = np.zeros((len(self), len(empty.origin)))
        cross[:, -residuals.shape[1] :] = residuals
        totals = np.zeros(len(self))
        typical = self.median_value()
        return replace(empty, totals=totals, cross=cross, pairs=self.pairs, typical_value=typical)

    def dense_transformed(self, transform: Any) -> SparseMoments:
        """The sums that the dense rows z @ transform would have given.

        It must leave any columns that the summary mixes as they are.
        """
        if self.summary is not None:
            units, mixed = self.summary.mixes.shape
            others = sparse.csr_array(transform)[units:, units:]
            transform = sparse.block_diag([sparse.eye_array(mixed), others], "csr")
        cross = np.ascontiguousarray(self.cross @ transform)
        return replace(self, origin=self.origin @ transform, totals=self.totals.copy(), cross=cross)

    def sparse_transformed(self, transform: Any) -> SparseMoments:
        """The sums that the sparse rows s @ transform would have given."""
        upper = self.upper()
        pairs = sparse.triu(
            transform.T @ (upper + sparse.triu(upper, 1).T) @ transform, format="csr"
        )
        cross = transform.T @ self.cross
        return replace(self, totals=self.totals @ transform, cross=cross, pairs=(pairs,))

    def _cross_from(self, origin: Array, rows: slice = slice(None)) -> Array:
        cross: Array = self.cross[rows] + np.outer(self.totals[rows], self.origin - origin)
        return cross

    def _add_pairs(self, upper: Any, columns: Any) -> None:
        cells = upper.tocoo()
        one, other = (columns[indices].astype(np.int32) for indices in cells.coords)
        coords = np.minimum(one, other), np.maximum(one, other)
        parts = [*self.pairs, sparse.csr_array((cells.data, coords), (len(self),) * 2)]
        while len(parts) > 1 and parts[-2].nnz <= 2 * parts[-1].nnz:
            parts[-2:] = [_total(parts[-2:], len(self))]
        self.pairs = tuple(parts)


def _total(parts: Any, size: int) -> Any:
    """Of square matrices, which may be from when there were fewer columns."""
    padded = [
        sparse.csr_array(
            (p.data, p.indices, np.pad(p.indptr, (0, size - p.shape[0]), "edge")), (size, size)
        )
        for p in parts
    ]
    return sum(padded[1:], padded[0]) if padded else sparse.csr_array((size, size))


def _without_rounding(products: Array, row_squares: Array, column_squares: Array) -> Any:
    """Centring leaves a trace where two columns never met."""
    scale = np.sqrt(np.outer(row_squares.clip(0), column_squares.clip(0)))
    return sparse.csr_array(np.where(np.abs(products) > _ROUNDING * scale, products, 0))
