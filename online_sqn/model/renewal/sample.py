"""The rows that a renewed model keeps: all of the newest, and a uniform share of the rest.

A row stays while a hash of its stamp is below its chance, which only ever falls. So the sample does
not depend on batch sizes, each shard can thin its own part, and 1 / chance is an unbiased count of
the rows that a kept row stands for.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.hashing import mix
from online_sqn.features.layers.renewal import Renewal
from online_sqn.model.encoded_rows import EncodedRows, RetainedRows
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array

_RARE_CLASS_SHARE = 1 / 16
"""A rarer class is sampled more often, until it has about this share of the older rows."""
_SALT = np.uint64(0x9E3779B97F4A7C15)


def recency(stamps: NDArray[np.int64], renewal: Renewal, clock: int) -> Array:
    """Each row's chance of being in the sample. Half of the room goes to the newest rows."""
    ages = np.maximum(clock - stamps, 1)
    uniform = renewal.capacity / 2 / max(clock - renewal.sampled_from, 1)
    chances: Array = np.minimum(np.square(renewal.recent_rows / ages) + uniform, 1)
    return chances


def thinned(rows: EncodedRows, sums: Sums, renewal: Renewal, clock: int) -> EncodedRows:
    """Those of the rows that are still in the sample at this clock. `sums` gives their encoding."""
    stamps, chances = rows.sampling
    wanted = recency(stamps, renewal, clock) * _class_factors(rows, sums)
    chances = np.minimum(chances, wanted)
    draws = mix((stamps.astype(np.uint64) + np.uint64(1)) * _SALT)
    kept = np.flatnonzero((draws < chances) & (rows.weights > 0))
    return replace(rows, chances=chances).take(kept)


def with_newer_rows_thinned(
    retained: RetainedRows, sums: Sums, renewal: Renewal, clock: int
) -> RetainedRows:
    """The sample at this clock. Its stand-ins stay as they are, since the sums are made of them."""
    stand_ins, newer = retained.split()
    return replace(retained, parts=(stand_ins, thinned(newer, sums, renewal, clock)))


def multiplicities(rows: EncodedRows, renewal: Renewal, first_row: int | None, clock: int) -> Array:
    """How many rows each one stands for, in a memory that begins at `first_row`."""
    stamps, chances = rows.sampling
    if first_row is None:
        return 1 / chances
    return np.where(stamps >= first_row, recency(stamps, renewal, clock) / chances, 0.0)


def _class_factors(rows: EncodedRows, sums: Sums) -> Array | float:
    if not sums.classes:
        return 1.0
    wanted = min(_RARE_CLASS_SHARE, 1 / (2 * len(sums.classes)))
    factors = wanted / sums.target_means().clip(1e-9, wanted)
    # In powers of two, so that the rounding errors of the sums change nothing.
    factors = np.exp2(np.floor(np.log2(factors) + 1e-6))
    by_row: Array = factors[rows.targets.argmax(axis=1)]
    return by_row
