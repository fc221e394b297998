"""Learning and predicting one row at a time, in O(n²) a row."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from online_sqn.batch import Batch
from online_sqn.features.examples import Examples
from online_sqn.model.adaptation import Adapter
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictions
from online_sqn.model.row_by_row.rank_one_fit import Answer, Row, TrackedFit
from online_sqn.model.row_by_row.row_encoder import PlainEncoder
from online_sqn.model.rows import Rows

_MOST_PENDING = 256


class RowPath:
    """Caches over a model. Rows reach its sums in blocks, and a tracked fit predicts meanwhile.

    The sums depend on the learned rows alone. While predictions keep being asked for between
    rows, a tuning is kept for a stretch; otherwise each answer is tuned to all the rows so far.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._pending: list[tuple[Row, Row, float]] = []
        self._reset()

    def _reset(self) -> None:
        model = self._model
        self.plain = PlainEncoder(model.sums)
        self.classes: tuple[Any, ...] = model.sums.classes
        self._adapts, self._rows = model.spec.settings.adapt, model.sums.rows
        self._adapter, self._adapted = model.current_adapter(), model.adapted_places()
        self._due = self._next_renewal()
        self._keeps_tuning = model.tuning is not None
        # Unasked for this many rows, a fit costs about as much to keep current as to make again.
        self._patience, self._unasked = max(len(model.sums.moments.origin) // 4, 8), 0
        self._tracked: TrackedFit | None = None
        self._answer: tuple[Row, Answer] | None = None

    def __reduce__(self) -> tuple[type[RowPath], tuple[Model]]:
        return RowPath, (self.settled(),)

    def settled(self) -> Model:
        """The model with every row in its sums. Whoever changes it needs a new `RowPath`."""
        if self._pending:
            encoded, targets, weights = (
                np.array(part, np.float64) for part in zip(*self._pending, strict=True)
            )
            self._pending.clear()
            self._model.add(Rows(encoded, targets, weights))
        return self._model

    def encode(self, features: Batch) -> Row:
        """Encode a conformed batch of one row."""
        return list(self._model.sums.inputs.encode(features)[0].tolist())

    def predict(self, row: Row) -> Answer:
        answer, adapter = self._predict_exactly(row), self._adapter
        if adapter is None or (correction := adapter.correction(self._adapted)) is None:
            return answer
        scores = answer[0] + correction.of(answer[0], np.array(row, np.float64))
        return scores, adapter.sharpness, adapter.noise

    def learn(self, row: Row, targets: Row, weight: float) -> None:
        if self._adapts and self._rows:
            self._adapt(row, targets)
        if self._answer is not None:
            self._unasked = 0
            if not self._keeps_tuning:
                self._keep_tuning()
        elif self._keeps_tuning:
            self._unasked += 1
        self._pending.append((row, targets, weight))
        self._rows += 1
        self._answer = None
        if self._rows >= self._due or self._unasked > self._patience:
            self.settled().retune()
            self._reset()
        elif self._tracked is not None and not self._tracked.update(row, targets, weight):
            self._tracked = None
        if len(self._pending) >= _MOST_PENDING:
            self.settled()

    def learn_example(self, example: Examples) -> None:
        """Learn one row that may bring new inputs or a new class."""
        model, labels = self._model, example.present_labels()
        inputs = model.sums.inputs.covering(example.features)
        if inputs is not model.sums.inputs or any(y not in self.plain.targets for y in labels):
            self.settled().widen(inputs, labels)
            self._reset()
        rows = model.encode(example)
        self.learn(rows.encoded[0].tolist(), rows.targets[0].tolist(), float(rows.weights[0]))

    def learn_each(self, examples: Examples) -> list[Predictions]:
        """Predict and then learn each row in turn."""
        answers, labels = [], examples.labels
        for at, (target, weight) in enumerate(zip(examples.targets, examples.weights, strict=True)):
            targets = self.plain.targets.get(labels[target]) if labels else [target]
            plain = self.plain.encode(examples.features.row(at))
            row = plain or self.encode(examples.features.take(slice(at, at + 1)))
            scores, sharpness, _ = self.predict(row)
            answers.append(Predictions(scores[None], self.classes, sharpness))
            if plain is None or targets is None:
                self.learn_example(examples.take(slice(at, at + 1)))
            else:
                self.learn(row, targets, float(weight))
        return answers

    def _keep_tuning(self) -> None:
        if self._rows and not self._model.spec.settings.uses_recurrence:
            self._model.keep_tuning()
            self._due, self._keeps_tuning = self._next_renewal(), True

    def _next_renewal(self) -> float:
        """The row count at which the tuning, or the layer, must be renewed."""
        model = self._model
        if model.spec.settings.uses_recurrence:
            return 0
        return min(model.tuning.due if model.tuning else math.inf, model.next_redraw or math.inf)

    def _predict_exactly(self, row: Row) -> Answer:
        if self._answer is not None and self._answer[0] == row:
            return self._answer[1]
        if self._tracked is None:
            self._tracked = TrackedFit.of(self.settled())
        if self._tracked is None:
            predictor = self._model.exact_predictor()
            found = predictor.predict_encoded(np.array([row], np.float64), deviations=True)
            assert found.deviations is not None
            answer = found.scores[0], found.sharpness, float(found.deviations[0] ** 2)
        else:
            answer = self._tracked.predict(row)
        self._answer = row, answer
        return answer

    def _adapt(self, row: Row, targets: Row) -> None:
        scores = self._predict_exactly(row)[0]
        if self._adapter is None:
            self._adapter = Adapter.fresh(self._model.adapted_columns(), len(targets))
            self._model.adapter = self._adapter
        self._adapter.update(scores, np.array(row, np.float64)[self._adapted], np.array(targets))
