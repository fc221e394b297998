"""An estimator's warnings about its rows. A store's worker has its own, which know the source."""

from __future__ import annotations

import logging
from collections.abc import Iterable

from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.odd_values import OddValues
from online_sqn.features.examples import Examples
from online_sqn.features.history.values import PREFIX
from online_sqn.features.inputs.dense import Inputs
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.model import Model
from online_sqn.solvers.blas import Array

log = logging.getLogger(__name__)

_TARGET = ("y",)


class Notices:
    """Warns of wild labels, of odd values that a linear fit takes in, and of split categories."""

    def __init__(self, model: Model) -> None:
        self._known_wild = model.sums.wild.count
        self._features = OddValues(has_flags=False)
        self._targets = OddValues(has_flags=False)
        self._inputs = model.sums.inputs
        """The latest in which the category values have been compared."""

    def wild_labels(self, model: Model) -> None:
        model.sums.wild.warn_of_new(self._known_wild)
        self._known_wild = max(self._known_wild, model.sums.wild.count)

    def examples(self, model: Model, examples: Examples) -> None:
        self._see_values(model.sums.inputs)
        if model.spec.settings.hidden:
            return
        features = examples.features
        self._features.see(features.names, features.numbers, _users_own(features.names))
        self._see_targets(model, examples.targets[:, None])

    def encoded_rows(self, model: Model, rows: EncodedRows) -> None:
        self._see_values(model.sums.inputs)
        if model.spec.settings.hidden:
            return
        inputs = model.sums.inputs
        numbers = rows.encoded[:, inputs.is_number]
        self._features.see(tuple(inputs.numbers), numbers, _users_own(inputs.numbers))
        self._see_targets(model, rows.targets)

    def _see_values(self, inputs: Inputs) -> None:
        """`learn` merges values that an estimator keeps apart, as River's own encoders do."""
        if inputs is self._inputs:
            return
        known = _spelled_twice(self._inputs)
        self._inputs = inputs
        for column, spellings in _spelled_twice(inputs).items():
            if column not in known:
                log.warning(
                    'Column "%s" has both "%s" and "%s". They are two values here, and one to '
                    "`learn`. If they mean the same, spell them alike.",
                    *map(clip, (column, *spellings)),
                )

    def _see_targets(self, model: Model, targets: Array) -> None:
        if not model.spec.loss.calibrates:
            self._targets.see(_TARGET, targets, _TARGET)


def _users_own(names: Iterable[str]) -> set[str]:
    """A user cannot correct what the history has derived."""
    return {name for name in names if not name.startswith(PREFIX)}


def _spelled_twice(inputs: Inputs) -> dict[str, tuple[str, str]]:
    """By column, two category values that differ only in letter case or outer spaces."""
    first_spellings: dict[tuple[str, str], str] = {}
    pairs: dict[str, tuple[str, str]] = {}
    for column, role, value in inputs.items:
        if role == "category":
            first = first_spellings.setdefault((column, value.strip().casefold()), value)
            if first != value:
                pairs.setdefault(column, (first, value))
    return pairs
