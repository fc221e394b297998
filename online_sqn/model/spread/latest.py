"""The latest rows that no network is trained on, so that a spread can follow the stream."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from online_sqn.features.inputs.recoding import Recoding
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import HELD_OUT_SHARE, EncodedRows
from online_sqn.solvers.blas import Array

_MOST_ROWS = 2048


@dataclass(frozen=True)
class LatestRows:
    """Only a regression whose layer is renewed has any. Others must not depend on the order."""

    rows: EncodedRows | None = None
    """In the order of their stamps."""

    def offered(self, spec: Spec, rows: EncodedRows, draws: Array) -> LatestRows:
        """After these rows. `draws` are from their hashes."""
        if rows.stamps is None or not spec.has_spread:
            return self
        is_unseen = draws < HELD_OUT_SHARE if isinstance(spec.layer, LearnedLayer) else True
        entering = np.flatnonzero(is_unseen & (rows.weights > 0))
        if not entering.size:
            return self
        return self.joined(LatestRows(replace(rows.take(entering), times=None)))

    def joined(self, other: LatestRows) -> LatestRows:
        if other.rows is None:
            return self
        rows = other.rows if self.rows is None else EncodedRows.stacked([self.rows, other.rows])
        return LatestRows(rows.take(np.argsort(rows.sampling[0], kind="stable")[-_MOST_ROWS:]))

    def since(self, stamp: int) -> LatestRows:
        if self.rows is None:
            return self
        kept = np.flatnonzero(self.rows.sampling[0] >= stamp)
        return LatestRows(self.rows.take(kept) if kept.size else None)

    def mapped(self, inputs: Recoding, outputs: Any) -> LatestRows:
        return self if self.rows is None else LatestRows(self.rows.mapped(inputs, outputs))
