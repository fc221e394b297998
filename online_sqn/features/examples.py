"""Rows that are ready to learn: features, targets and weights, all checked."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip, fault_cells, fault_extremes
from online_sqn.features.columns.labels import label_text, read_label
from online_sqn.solvers.blas import Array


@dataclass(frozen=True)
class Examples:
    """A batch's features, with each row's target and weight."""

    features: Batch
    """Conformed to the schema. Its faults cover the targets and the weights too."""
    targets: NDArray[Any]
    """Numbers, or for a classifier indices into `labels`."""
    labels: tuple[Hashable, ...]
    weights: Array
    times: Array | None = None
    """Unix seconds, for a half-life in time."""
    moments: NDArray[np.int64] | None = None
    """With history by key: each row's time, and the earliest time that may see its label."""

    def __len__(self) -> int:
        return len(self.features)

    def take(self, rows: slice | NDArray[np.intp]) -> Examples:
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        return Examples(
            self.features.take(rows),
            self.targets[rows],
            self.labels,
            self.weights[rows],
            None if self.times is None else self.times[rows],
            None if self.moments is None else self.moments[rows],
        )

    def valid(self) -> Examples:
        """The rows that have no fault."""
        return self.take(self.features.valid_rows()) if self.features.faults else self

    def with_weight(self) -> Examples:
        """The rows whose weight is not 0. The others must leave no trace in a model."""
        return self if self.weights.all() else self.take(np.flatnonzero(self.weights))

    def present_labels(self) -> list[Hashable]:
        """The labels that at least one row has."""
        return [self.labels[at] for at in np.unique(self.targets)] if self.labels else []

    def spelled_as(
        self, known: Iterable[Hashable], key: Callable[[Hashable], Hashable]
    ) -> Examples:
        """These examples, with one spelling for all labels that have the same `key`.

        That is a `known` spelling if there is one, or else the most common one.
        """
        if not self.labels:
            return self
        counts = np.bincount(self.targets, self.weights != 0, len(self.labels))
        rarest_first = [self.labels[at] for at in np.argsort(counts, kind="stable")]
        # Of the labels with one key, the last one wins.
        spellings = {key(label): label for label in (*rarest_first, *known)}
        labels = tuple(spellings[key(label)] for label in self.labels)
        return self if labels == self.labels else replace(self, labels=labels)

    def with_faults(self, faults: dict[int, Fault]) -> Examples:
        """Add faults to the rows that have none yet."""
        merged = {**faults, **self.features.faults}
        return replace(self, features=replace(self.features, faults=merged))


def fault_excess_classes(examples: Examples, known: Set[Hashable]) -> Examples:
    """Add a fault to each row whose class is past the limit. New classes count in row order."""
    if len(known) + len(examples.labels) <= limits.CLASSES:
        return examples
    rows = examples.features.valid_rows()
    rows = rows[examples.weights[rows] != 0]
    targets = examples.targets[rows]
    codes, first_rows = np.unique(targets, return_index=True)
    new = [code for code in codes[first_rows.argsort()] if examples.labels[code] not in known]
    room = max(limits.CLASSES - len(known), 0)
    excess_rows = rows[np.isin(targets, new[room:])]

    remedy = "If the target is continuous, start a new store with --task regression."
    faults = {}
    for row in excess_rows.tolist():
        label = clip(label_text(examples.labels[examples.targets[row]]))
        message = f'the class "{label}" is past the limit of {limits.CLASSES:,} classes.'
        faults[row] = Fault(Reason.TOO_LARGE, message, remedy=remedy)
    return examples.with_faults(faults)


def read_values(name: str, cells: Cells, faults: dict[int, Fault]) -> Array:
    """A regression's targets. Each row without a usable number gets a fault."""
    cells = cells.reading_numbers()
    but = "a regression needs a number."
    fault_cells(name, cells, cells.has_text(), but, faults, "--task classification")
    _fault_missing(name, np.isnan(cells.numbers), faults)
    fault_extremes((name,), cells.numbers[:, None], faults)
    return cells.numbers


def read_classes(
    name: str, cells: Cells, faults: dict[int, Fault]
) -> tuple[NDArray[Any], tuple[Hashable, ...]]:
    """A classifier's targets, as indices and the labels that they index."""
    fault_extremes((name,), cells.numbers[:, None], faults)
    coded = cells.as_categories().fill_null("").dictionary_encode()
    texts = coded.dictionary.to_pylist()
    codes = coded.indices.to_numpy()
    if "" in texts:
        _fault_missing(name, codes == texts.index(""), faults)
    return codes, tuple(map(read_label, texts))


def read_weights(name: str, cells: Cells, faults: dict[int, Fault]) -> Array:
    """The rows' weights. Each row without a usable one gets a fault."""
    cells = cells.reading_numbers()
    usable = (cells.numbers >= 0) & (cells.numbers <= limits.MAGNITUDE)
    rule = f"a weight must be a number from 0 to {limits.MAGNITUDE:g}."
    fault_cells(name, cells, ~usable, rule, faults)
    return cells.numbers


def _fault_missing(name: str, missing: NDArray[np.bool_], faults: dict[int, Fault]) -> None:
    for row in np.flatnonzero(missing).tolist():
        faults.setdefault(row, Fault(Reason.NO_TARGET, f'the target "{clip(name)}" is missing.'))
