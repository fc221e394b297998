"""The row path of a model that adapts to drift."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from online_sqn.features.columns.schema import Schema
from online_sqn.features.examples import Examples
from online_sqn.model.learners.adaptive import AdaptiveLearner
from online_sqn.model.model import Model
from online_sqn.model.predictions import Answer, Predictions
from online_sqn.model.row_by_row.row_encoder import Row, RowEncoder
from online_sqn.model.row_by_row.row_path import RowPath


def path_for(model: Model) -> RowPath:
    return AdaptivePath(model) if model.learner.needs_single_rows else RowPath(model)


class AdaptivePath(RowPath):
    """Hands each of the exact model's answers to the adaptive learner that wraps it."""

    def __init__(self, model: Model, grows: bool = True) -> None:
        assert isinstance(model.learner, AdaptiveLearner)
        self._adaptive = model.learner
        super().__init__(model, grows)

    def encode_to_learn(self, cells: Any) -> Row | None:
        # Here a row is always predicted before it is learned.
        self.prepare()
        return self.encoder.encode(cells)

    def predict(self, row: Row) -> Answer:
        exact = super().predict(row)
        limited = self._trends.limited(row)
        return self._adaptive.predict(self._model.spec, self._model.sums, limited, exact)

    def learn(self, row: Row, targets: Row, weight: float) -> None:
        if self._rows:
            exact = super().predict(row)
            limited = self._trends.limited(row)
            model = self._model
            self._adaptive.learn(model.spec, model.sums, limited, exact, targets, weight)
        super().learn(row, targets, weight)

    def learn_many(self, examples: Examples) -> None:
        # Checked first, so that passing a limit leaves the model as it was.
        self.settled().check_room(examples)
        self.predict_and_learn(examples)

    def predict_and_learn(self, examples: Examples) -> list[Predictions]:
        """Each row's prediction, by the model as the row before left it."""
        model = self._model
        answers = []
        encoder = None
        for at, targets in enumerate(self._each_target(examples)):
            self.prepare()
            if encoder is None or encoder.inputs is not model.sums.inputs:
                # The rows are conformed already, so no schema applies.
                encoder = RowEncoder(Schema(open=True), model.sums.inputs)
            plain = encoder.encode(examples.features.row(at))
            row = plain or self.encode(examples.features.take(slice(at, at + 1)))
            _, logits, _ = self.predict(row)
            answers.append(Predictions(model.spec.loss, logits[None], self.classes))
            if plain is None or targets is None:
                self.learn_example(examples.take(slice(at, at + 1)))
            else:
                self.learn(row, targets, float(examples.weights[at]))
        return answers

    def _each_target(self, examples: Examples) -> Iterator[list[float] | None]:
        """Each row's encoded target when its turn comes, or None if its class is new by then."""
        if examples.labels:
            return (self.targets.get(examples.labels[at]) for at in examples.targets)
        model = self._model
        encoded = model.spec.loss.encode(examples, (), model.sums.inputs.folded)
        return (row.tolist() for row in encoded)
