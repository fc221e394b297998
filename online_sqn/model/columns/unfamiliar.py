"""The cells of a request that are unlike any that the model has learned."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from online_sqn.batch import Batch
from online_sqn.features.inputs.item import Input
from online_sqn.model.columns.sources import source_of
from online_sqn.model.predictor import Predictor
from online_sqn.solvers.blas import Array

_MOST_NOVELTY = 0.01
"""Where more rows than this brought a new id, another one is no news."""


class RangeCheck:
    """Finds the columns that have a value far outside the learned ones."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        features = {} if predictor.profile is None else predictor.profile.features
        self._bounds = {
            name: column.numbers.bounds for name, column in features.items() if column.numbers
        }
        numbers = predictor.inputs.numbers
        self._of_inputs = [
            (numbers[name], *bounds, name)
            for name, bounds in self._bounds.items()
            if name in numbers
        ]
        self._last: tuple[tuple[str, ...], Array] = ((), self._bounds_of(()))
        """A batch's names and their bounds. The next batch mostly has the same."""

    def in_batch(self, features: Batch) -> list[str]:
        """For a conformed batch. A cell that a row left out is not judged."""
        if not (len(features) and self._bounds):
            return []
        names, bounds = self._last
        if names != features.names:
            bounds = self._bounds_of(features.names)
            self._last = (features.names, bounds)
        is_far = features.numbers < bounds[0]
        is_far |= features.numbers > bounds[1]
        if not is_far.any():
            return []
        if features.absent is not None:
            is_far &= ~features.absent
        for name in features.texts.keys() & features.names:
            # Beside a text, a mixed column's number is a 0 that no row has sent.
            has_no_text = features.texts[name].is_null().to_numpy(zero_copy_only=False)
            is_far[:, features.names.index(name)] &= has_no_text
        return self._columns(compress(features.names, np.any(is_far, axis=0).tolist()))

    def in_row(self, row: Sequence[float]) -> list[str]:
        """For one encoded row, where a loop is quicker than NumPy."""
        far = [
            name for at, least, most, name in self._of_inputs if row[at] < least or row[at] > most
        ]
        return self._columns(far) if far else far

    def _bounds_of(self, names: Sequence[str]) -> Array:
        """The lower bounds, and the upper ones."""
        pairs = [self._bounds.get(name, (-np.inf, np.inf)) for name in names]
        return np.array(pairs, np.float64).reshape(-1, 2).T.copy()

    def _columns(self, features: Iterable[str]) -> list[str]:
        return [source_of(self._predictor.spec, name) for name in features]


def unseen_values(predictor: Predictor, features: Batch) -> dict[str, list[str]]:
    """By column, a conformed batch's category values that the model has never seen.

    Columns of words are left out, and so are those of ids, where new ones keep coming.
    """
    unseen = {}
    for column, texts in features.texts.items():
        if _has_settled_values(predictor, column):
            new = unseen_among(predictor, column, texts.unique().to_pylist())
            if new:
                unseen[column] = new
    return unseen


def unseen_among(predictor: Predictor, column: str, values: Sequence[str | None]) -> list[str]:
    """Those that have no coefficient, in either block."""
    inputs = predictor.inputs
    present = list(filter(None, values))
    keys = Input.categories(column, map(str.casefold, present) if inputs.folds_case else present)
    block = {} if predictor.sparse is None else predictor.sparse.index
    dense = inputs.index
    new = [v for v, key in zip(present, keys, strict=True) if key not in dense and key not in block]
    new = [value for value in new if inputs.find(Input(column, "category", value)) is None]
    if column not in inputs.sparse_columns:
        return new
    # A long value is learned as its words.
    return [
        value for value in new if any(term not in block for term in inputs.terms(column, value))
    ]


def known_values(predictor: Predictor, column: str) -> list[str]:
    terms = () if predictor.sparse is None else predictor.sparse.terms
    items = (*predictor.inputs.items, *terms)
    own = (item.value for item in items if item.column == column and item.role == "category")
    return list(dict.fromkeys(own))


def _has_settled_values(predictor: Predictor, column: str) -> bool:
    if column not in predictor.spec.schema.columns:
        return False
    kind = predictor.inputs.sparse_columns.get(column)
    if kind is None:
        return True
    profile = None if predictor.profile is None else predictor.profile.features.get(column)
    if kind == "dropped" or profile is None or profile.values is None:
        return False
    return profile.values.novelty < _MOST_NOVELTY
