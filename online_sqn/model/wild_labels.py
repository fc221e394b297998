"""Bounding the pull of wild labels. Retained rows keep their own, for the next fence to judge."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.faults import counted
from online_sqn.features.fence import WILD_ONE_IN, Fence
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.solvers.blas import Array

log = logging.getLogger(__name__)

_MOST_IN_A_BURST = 8


@dataclass(frozen=True)
class WildLabels:
    """The labels that some sums have bounded.

    A fence is only renewed with the layer, and the targets may really change before then. So only
    a short burst of labels is bounded, and after that one in `WILD_ONE_IN` rows.
    """

    count: int = 0
    latest: float = 0.0
    paid_off_at: int = 0
    """The row count from which a whole burst can be bounded again."""

    @property
    def next_row(self) -> int:
        """The first row whose label can be bounded."""
        return self.paid_off_at - (_MOST_IN_A_BURST - 1) * WILD_ONE_IN

    def screened(
        self, spec: Spec, inputs: Inputs, rows: EncodedRows, first_row: int
    ) -> tuple[WildLabels, EncodedRows]:
        """This record after the next rows of a stream, and those rows as they are to be summed."""
        fence = spec.fence
        if fence is None:
            return self, rows
        outside, clipped = outside_of(fence, inputs, rows)
        record = self
        wild = []
        if outside.size and rows.stamps is not None:
            # The fence was made from these rows, so it knows how common their labels are.
            is_judged = rows.stamps[outside] < spec.layer_state.tried_rows
            wild = outside[is_judged].tolist()
            outside = outside[~is_judged]
        if wild:
            record = replace(self, count=self.count + len(wild), latest=rows.targets.item(wild[-1]))
        at = int(np.searchsorted(outside, record.next_row - first_row))
        while at < len(outside):
            row = int(outside[at])
            wild.append(row)
            paid_off_at = max(record.paid_off_at, first_row + row) + WILD_ONE_IN
            record = WildLabels(record.count + 1, rows.targets.item(row, 0), paid_off_at)
            at = max(at + 1, int(np.searchsorted(outside, record.next_row - first_row)))
        return record, _with_bounded(fence, rows, np.array(wild, np.intp), clipped)

    def joined(self, other: WildLabels) -> WildLabels:
        latest = other.latest if other.count else self.latest
        return replace(self, count=self.count + other.count, latest=latest)

    def warn_of_new(self, known: int) -> None:
        """Log the labels after the first `known`, ever less often as they add up."""
        if self.count.bit_length() <= known.bit_length() and known >= _MOST_IN_A_BURST:
            return
        if self.count > known:
            log.warning(
                "The label %.12g is far outside the range of the others, so it gets very little "
                "weight. That makes %s so far. If such labels keep coming, they are taken as real.",
                self.latest,
                counted(self.count, "wild label"),
            )


def bounded(fence: Fence | None, inputs: Inputs, rows: EncodedRows) -> EncodedRows:
    """The rows with every wild label bounded, for a fence that has been made from these rows."""
    if fence is None:
        return rows
    return _with_bounded(fence, rows, *outside_of(fence, inputs, rows))


def count_outside(fence: Fence | None, inputs: Inputs, rows: EncodedRows) -> int:
    return 0 if fence is None else len(outside_of(fence, inputs, rows)[0])


def outside_of(fence: Fence, inputs: Inputs, rows: EncodedRows) -> tuple[NDArray[np.intp], Array]:
    """Which rows are outside the fence, and all the targets held to it."""
    targets = rows.targets[:, 0]
    clipped = fence.clipped(inputs, rows.encoded, targets)
    outside = np.flatnonzero((clipped != targets) & (rows.weights > 0))
    if outside.size and fence.exempt:
        far = rows.take(outside)
        is_exempt = np.zeros(len(far), bool)
        for item in fence.exempt:
            is_exempt |= rows_with(item, inputs, far)
        outside = outside[~is_exempt]
    return outside, clipped


def rows_with(item: Input, inputs: Inputs, rows: EncodedRows) -> NDArray[np.bool_]:
    """Whether each row has a value other than 0 for that input or term."""
    at = inputs.find(item)
    if at is not None:
        return np.asarray(np.nan_to_num(rows.encoded[:, at]) != 0)
    if rows.sparse is None or item not in rows.sparse.terms:
        return np.zeros(len(rows), bool)
    column = rows.sparse.matrix[:, [rows.sparse.terms.index(item)]]
    return np.asarray(column.toarray()[:, 0] != 0)


def _with_bounded(
    fence: Fence, rows: EncodedRows, wild: NDArray[np.intp], clipped: Array
) -> EncodedRows:
    if not wild.size:
        return rows
    targets = rows.targets.copy()
    weights = rows.weights.copy()
    weights[wild] *= fence.weight_shares(targets[wild, 0], clipped[wild])
    targets[wild, 0] = clipped[wild]
    return replace(rows, targets=targets, weights=weights)
