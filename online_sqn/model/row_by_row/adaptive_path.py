"""The row path of a model that adapts to drift."""

from __future__ import annotations

from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from online_sqn.batch import Batch
from online_sqn.features.columns.schema import Schema
from online_sqn.features.examples import Examples
from online_sqn.model.learners.adaptive import AdaptiveLearner
from online_sqn.model.model import Model
from online_sqn.model.predictions import Answer, Predictions
from online_sqn.model.predictor import Predictor
from online_sqn.model.row_by_row.outstanding import Outstanding
from online_sqn.model.row_by_row.row_encoder import RowEncoder
from online_sqn.model.row_by_row.row_path import RowPath
from online_sqn.model.row_by_row.rows import Row, SparseRow

_MOST_COUNTED_ROWS = 1024
"""Of one batch. So many are already too stale for all but the adaptation that lasts."""


def path_for(model: Model) -> RowPath:
    return AdaptivePath(model) if model.learner.needs_single_rows else RowPath(model)


class AdaptivePath(RowPath):
    """Hands each of the exact model's answers to the adaptive learner that wraps it.

    It also tells the learner how stale each prediction is. That never changes what is learned.
    """

    _defers_values = False

    def __init__(self, model: Model, grows: bool = True) -> None:
        assert isinstance(model.learner, AdaptiveLearner)
        self._adaptive = model.learner
        self._outstanding = Outstanding()
        super().__init__(model, grows)

    def prepare_to_learn(self) -> None:
        # Here a row is always predicted before it is learned.
        self.prepare()

    def encode_to_learn(self, cells: Any) -> Row | None:
        self.prepare_to_learn()
        return self.encoder.encode(cells)

    def predict(self, row: Row) -> Answer:
        exact = super().predict(row)
        limited = self._limited(row)
        staleness = self._outstanding.predict([_key(row)])
        model = self._model
        answer = self._adaptive.predict(model.spec, model.sums, limited, exact, staleness)
        if self._labels is None or not self._labels.non_negative:
            return answer
        scores, _, variance = answer
        scores = scores.clip(0)
        return scores, scores, variance

    def distribution(self, row: Row) -> Predictions:
        answer = self.predict(row)
        is_adapted = not np.array_equal(answer[0], super().predict(row)[0])
        return self._as_normal(answer) if is_adapted else self._with_spread(row, answer)

    def predictor_for(self, features: Batch) -> Predictor:
        """All of the batch is predicted at the staleness of its last row."""
        model = self.current()
        counted = features.take(slice(max(len(features) - _MOST_COUNTED_ROWS, 0), len(features)))
        keys = [_key(row) for row in model.sums.inputs.encode(counted).tolist()]
        staleness = self._outstanding.predict(keys)
        return self._adaptive.predictor_at(model.spec, model.sums, staleness)

    def learn(self, row: Row, targets: Row, weight: float) -> None:
        self._outstanding.learn(_key(row))
        is_wild = self._labels is not None and self._labels.is_wild(row, targets[0], self._rows)
        if self._rows and not is_wild:
            exact = super().predict(row)
            limited = self._limited(row)
            model = self._model
            self._adaptive.learn(model.spec, model.sums, limited, exact, targets, weight)
        super().learn(row, targets, weight)

    def learn_many(self, examples: Examples) -> None:
        # Checked first, so that passing a limit leaves the model as it was.
        self.settled().check_room(examples)
        self.learn_each(examples)

    def learn_each(self, examples: Examples) -> None:
        """Learn rows one at a time. The model must have room for them."""
        model = self._model
        encoder = None
        for at, targets in enumerate(self._each_target(examples)):
            self.prepare()
            if encoder is None or encoder.inputs is not model.sums.inputs:
                # The rows are conformed already, so no schema applies.
                encoder = RowEncoder(Schema(open=True), model.sums.inputs)
            plain = encoder.encode(examples.features.row(at))
            if plain is None or targets is None:
                self.learn_example(examples.take(slice(at, at + 1)))
            else:
                self.learn(plain, targets, float(examples.weights[at]))

    def _limited(self, row: Row) -> Row:
        return row if self._trends is None else self._trends.limited(row)

    def _each_target(self, examples: Examples) -> Iterator[list[float] | None]:
        """Each row's encoded target when its turn comes, or None if its class is new by then."""
        if examples.labels:
            return (self.targets.get(examples.labels[at]) for at in examples.targets)
        model = self._model
        encoded = model.spec.loss.encode(examples, (), model.sums.inputs.folded)
        return (row.tolist() for row in encoded)


def _key(row: Row) -> int:
    """A hash of the row. It goes by the numbers' bytes, since NaN is not equal to itself."""
    terms = tuple(row.terms) if type(row) is SparseRow else ()
    return hash((array("d", row).tobytes(), terms))
