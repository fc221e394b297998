"""An estimator's warnings about its rows. A store's worker has its own, which know the source."""

from __future__ import annotations

from online_sqn.features.columns.odd_values import OddValues
from online_sqn.features.examples import Examples
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.model import Model
from online_sqn.solvers.blas import Array

_TARGET = ("y",)


class Notices:
    """Warns of wild labels that have been bounded, and of odd values that a linear fit takes in."""

    def __init__(self, model: Model) -> None:
        self._known_wild = model.sums.wild.count
        self._features = OddValues(has_flags=False)
        self._targets = OddValues(has_flags=False)

    def wild_labels(self, model: Model) -> None:
        model.sums.wild.warn_of_new(self._known_wild)
        self._known_wild = max(self._known_wild, model.sums.wild.count)

    def examples(self, model: Model, examples: Examples) -> None:
        if model.spec.settings.hidden:
            return
        features = examples.features
        self._features.see(features.names, features.numbers, features.names)
        self._see_targets(model, examples.targets[:, None])

    def encoded_rows(self, model: Model, rows: EncodedRows) -> None:
        if model.spec.settings.hidden:
            return
        inputs = model.sums.inputs
        numbers = rows.encoded[:, inputs.is_number]
        self._features.see(tuple(inputs.numbers), numbers, inputs.numbers)
        self._see_targets(model, rows.targets)

    def _see_targets(self, model: Model, targets: Array) -> None:
        if not model.spec.loss.calibrates:
            self._targets.see(_TARGET, targets, _TARGET)
