"""A sample from all over a file, which depends on nothing but the rows' numbers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch, concatenate
from online_sqn.errors import OnlineSQNError
from online_sqn.features.hashing import mix


def survey(batches: Iterator[Batch], rows: int) -> Batch | None:
    """The rows whose numbers have the smallest hashes, within the first `limits.CELLS` cells."""
    kept, ranks, seen, most = concatenate([]), np.empty(0), 0, 0
    # A fault in the file is for the real reading to report, after it has learned the rows before.
    with suppress(OnlineSQNError):
        for batch in filter(len, batches):
            most = most or limits.CELLS // max(len(batch.columns), 1)
            numbers = seen + batch.valid_rows()
            own = mix(numbers.astype(np.uint64))
            entering = (numbers < most) & (own < (ranks[-1] if len(ranks) == rows else 1))
            if entering.any():
                new = batch.take(numbers[entering] - seen)
                both = concatenate([kept, new]) if len(kept) else new
                if len(both.columns) > limits.COLUMNS:
                    break
                ranks = np.concatenate([ranks, own[entering]])
                order = np.argsort(ranks)[:rows]
                kept, ranks = both.take(order), ranks[order]
            seen += len(batch)
            if seen >= most:
                break
    return kept if seen > rows == len(kept) else None
