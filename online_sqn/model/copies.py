"""Treating a row and its copies as one row with their total weight.

`natural_repeats` says which repeats are copies. The sums stay those of every row.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.hashing import mix
from online_sqn.features.spec import Spec
from online_sqn.model.census import Census
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array

_HARMLESS_REDUNDANCY = 1.05


def originals(sums: Sums, rows: EncodedRows, keys: NDArray[np.uint64]) -> NDArray[np.intp]:
    """For each row, the index of the row that it is a copy of, or else its own index.

    It is judged from these rows alone. `sums` give their encoding, and `keys` their hashes.
    """
    own = np.arange(len(rows))
    _, first, group, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    if sums.census is None or len(first) == len(rows):
        return own
    census = sums.counted(Census(), rows, keys)
    is_copied = census.are_copied(counts.astype(np.float64), rows.targets[first].argmax(axis=1))
    return np.where(is_copied[group], first[group], own)


def without_copies(sums: Sums, rows: EncodedRows) -> EncodedRows:
    """The rows in their order, with the weight of each copy moved to its original."""
    sources = originals(sums, rows, sums.row_keys(rows))
    kept = np.unique(sources)
    if len(kept) == len(rows):
        return rows
    weights = np.bincount(sources, rows.weights)[kept].astype(np.float64)
    return replace(rows.take(kept), weights=weights)


def as_evidence(sums: Sums) -> Sums:
    """The sums, with sample sizes that leave out the copies. They share memory: add no rows."""
    census = sums.census_of_copies
    if census is None:
        return sums
    moments = replace(sums.moments, squared_weight=sums.moments.squared_weight * census.redundancy)
    block = sums.sparse
    if block is not None and block.moments.surplus.squared_weight:
        surplus = block.moments.surplus
        surplus = replace(surplus, squared_weight=surplus.squared_weight * census.redundancy)
        block = replace(block, moments=replace(block.moments, surplus=surplus))
    rows = min(census.fewest_originals, sums.rows)
    return replace(sums, moments=moments, sparse=block, rows=rows)


def sample_repeats(sums: Sums) -> Array:
    """How often each row of the calibration sample has come, not counting copies."""
    sample = sums.sample
    census = sums.census_of_copies
    if census is None:
        return sample.copies
    is_copied = census.are_copied(sample.copies, sample.rows.targets.argmax(axis=1))
    return np.where(is_copied, 1.0, sample.copies)


def with_all_copies(
    spec: Spec, sums: Sums, rows: EncodedRows
) -> tuple[EncodedRows, NDArray[np.intp]]:
    """Some learned rows without their copies, and the index of each given row among them.

    Each has the weight of all the copies that the model has learned, if the census knows it.
    """
    own = np.arange(len(rows))
    census = sums.census_of_copies
    if census is None:
        return rows, own
    draws = mix(sums.sampling_keys(spec, rows))
    totals = census.weights_with_copies(draws)
    _, first, group = np.unique(draws, return_index=True, return_inverse=True)
    kept, places = np.unique(np.where(totals > 0, first[group], own), return_inverse=True)
    weights = np.where(totals > 0, totals, rows.weights)
    return replace(rows.take(kept), weights=weights[kept]), places


def with_known_copies(spec: Spec, sums: Sums, rows: EncodedRows) -> EncodedRows:
    """Those of some learned rows whose copies are known, or all if copies barely matter."""
    census = sums.census_of_copies
    if census is None or census.redundancy < _HARMLESS_REDUNDANCY:
        return rows
    return rows.take(np.flatnonzero(census.covers(mix(sums.sampling_keys(spec, rows)))))
