"""The inputs that rows gain from their history, and the names that users see."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch
from online_sqn.features.history.labels import SEASONS, SPANS, realigned
from online_sqn.features.history.plan import HistoryPlan

PREFIX = "history of "

COUNTED_SPANS = ("10 minutes", "8 hours", "3 weeks")
COUNTS = (
    "age of the last label (log)",
    "labels so far (0 to 1)",
    *(f"labels over {span} (log)" for span in COUNTED_SPANS),
)
MEANS = (
    "mean",
    "last label",
    *(f"lift over {span}" for span in tuple(SPANS)[:-1]),
    *(f"lift {season}" for season in SEASONS),
    "last lift on this weekday",
)
_NAME_OF_A_MEAN = re.compile(
    f"(?P<key>{PREFIX}.*: )(?:{'|'.join(MEANS)})(?P<of>, of class .*)?", re.DOTALL
)


@dataclass(frozen=True)
class Values:
    outputs: tuple[str, ...]
    counts: NDArray[np.float32]
    """Rows × keys × `COUNTS`. The whole stream is the first key."""
    means: NDArray[np.float32]
    """Rows × keys × `MEANS` × outputs."""

    def __len__(self) -> int:
        return len(self.counts)

    @classmethod
    def zeros(cls, plan: HistoryPlan, rows: int, outputs: tuple[str, ...]) -> Values:
        keys = 1 + len(plan.keys)
        counts = np.zeros((rows, keys, len(COUNTS)), np.float32)
        return cls(outputs, counts, np.zeros((rows, keys, len(MEANS), len(outputs)), np.float32))

    @classmethod
    def gathered(cls, plan: HistoryPlan, rows: int, parts: Sequence[Placed]) -> Values:
        """The values of that many rows, from those of some of them. The others get 0."""
        if len(parts) == 1 and len(parts[0][0]) == rows:
            return parts[0][1]
        outputs = tuple(dict.fromkeys(name for _, part in parts for name in part.outputs))
        whole = cls.zeros(plan, rows, outputs)
        for indices, part in parts:
            whole.counts[indices] = part.counts
            whole.means[indices] = realigned(part.means, part.outputs, outputs)
        return whole

    def take(self, rows: slice | NDArray[np.intp]) -> Values:
        return Values(self.outputs, self.counts[rows], self.means[rows])

    def matrix(self) -> NDArray[np.float32]:
        """Rows × `names_of(plan, outputs)`."""
        flat = [
            part.reshape(len(self), np.prod(part.shape[1:])) for part in (self.counts, self.means)
        ]
        return np.hstack(flat)

    def added_to(self, features: Batch, plan: HistoryPlan) -> Batch:
        """A conformed batch of the same rows, with these inputs too.

        One that is 0 in every row is left out, so that a model is no wider than its data's pace
        calls for. If it comes later, it counts as having been 0, like any late column.
        """
        matrix = self.matrix()
        is_used = np.count_nonzero(matrix, axis=0) > 0
        names = (*features.names, *compress(names_of(plan, self.outputs), is_used.tolist()))
        numbers = np.empty((len(features), len(names)), order="F")
        numbers[:, : len(features.names)] = features.numbers
        numbers[:, len(features.names) :] = matrix[:, is_used]
        absent = features.absent
        if absent is not None:
            absent = np.pad(absent, [(0, 0), (0, len(names) - len(features.names))])
        return replace(features, names=names, numbers=numbers, absent=absent)


Placed = tuple[NDArray[np.intp], Values]
"""Some rows' indices, in order, and their values."""


def count_of_labels(key: str) -> str:
    """The name of the input that is 0 for a key that has had no label."""
    return f"{PREFIX}{key}: {COUNTS[1]}"


def counts_of(plan: HistoryPlan | None) -> tuple[str, ...]:
    """The names of the inputs that count labels, or tell their age."""
    if plan is None:
        return ()
    return names_of(plan, ())


def ages_of(plan: HistoryPlan | None) -> tuple[str, ...]:
    """The names of the inputs that say how old a last label is."""
    return counts_of(plan)[:: len(COUNTS)]


@lru_cache(maxsize=4096)
def last_label_beside(name: str) -> str | None:
    """For one of a key's `MEANS`, the name of that key's last label. None for any other input."""
    found = _NAME_OF_A_MEAN.fullmatch(name)
    return found and f"{found['key']}{MEANS[1]}{found['of'] or ''}"


def is_smooth(name: str) -> bool:
    """Whether a network is to read a history input as one plain number, and not in pieces too.

    Pieces help with a key's age and its mean. With the others they only cost time, and overfit.
    """
    return not any(f": {start}" in name for start in (COUNTS[0], MEANS[0]))


@lru_cache(maxsize=16)
def names_of(plan: HistoryPlan, outputs: tuple[str, ...]) -> tuple[str, ...]:
    keys = [f"{PREFIX}{name}: " for name in ("all rows", *plan.key_names)]
    classes = [""] * len(outputs)
    if plan.base_class is not None:
        classes = [f", of class {name}" for name in outputs]
    counts = [key + count for key in keys for count in COUNTS]
    return (*counts, *(key + mean + of for key in keys for mean in MEANS for of in classes))
