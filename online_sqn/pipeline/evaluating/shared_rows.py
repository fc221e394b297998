"""The rows that every model can score, and the one weight that each of them has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.errors import OptionError
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.schema import loosely
from online_sqn.features.examples import Examples
from online_sqn.pipeline.evaluating.reader import Reader
from online_sqn.solvers.blas import Array
from online_sqn.sources.base import Chunk


class SharedRows:
    """Reads each chunk for one model or two. A row that either rejects counts for neither."""

    def __init__(self, readers: Sequence[Reader]) -> None:
        self._readers = readers
        self.rows = 0
        self.rejected = 0
        self._rejected_only_by = [0] * len(readers)
        self._weight: str | None = None

    def read(self, chunk: Chunk) -> tuple[NDArray[np.intp], list[Examples]]:
        """The indices of the rows to score, and those rows as each model reads them."""
        examples = []
        bad: set[int] = set()
        for reader in self._readers:
            own = reader.read(chunk, reported=bad)
            bad.update(own.features.faults)
            examples.append(own)
        self._count(len(chunk.batch), bad, examples)

        weights = self._weights(examples)
        counts = weights != 0
        counts[list(bad)] = False
        rows = np.flatnonzero(counts)
        # A whole slice is not copied.
        taken = slice(None) if counts.all() else rows
        return rows, [replace(own, weights=weights).take(taken) for own in examples]

    def why_none(self) -> str:
        """The message for a source in which no row was scored."""
        what = "can be scored" if len(self._readers) == 1 else "both models can score"
        causes = [
            reader.candidate.prefix + reader.notices.first_bad
            for reader in self._readers
            if reader.notices.first_bad
        ]
        cause = "Every row's weight is 0." if self.rows else " ".join(causes)
        return f"The source has no row that {what}. {cause}".strip()

    def as_json(self) -> dict[str, Any]:
        """For two models."""
        return {
            "rejected_only_by_model": self._rejected_only_by[0],
            "rejected_only_by_against": self._rejected_only_by[1],
            "weight": self._weight,
        }

    def _count(self, rows: int, bad: set[int], examples: Sequence[Examples]) -> None:
        self.rows += rows - len(bad)
        self.rejected += len(bad)
        bad_for_all = bad.intersection(*(own.features.faults for own in examples))
        for at, own in enumerate(examples):
            self._rejected_only_by[at] += len(own.features.faults) - len(bad_for_all)

    def _weights(self, examples: Sequence[Examples]) -> Array:
        """Those of whichever model has weights, since means with other weights do not compare."""
        weights = examples[0].weights
        for reader, own in zip(self._readers, examples, strict=True):
            name = reader.spec.weight
            if name is None:
                continue
            if self._weight is not None and loosely(name) != loosely(self._weight):
                raise OptionError(
                    f'The two models weigh rows by different columns, "{clip(self._weight)}" and '
                    f'"{clip(name)}". Give a source that has only one of them.'
                )
            self._weight = name
            weights = own.weights
        return weights
