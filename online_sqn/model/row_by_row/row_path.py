"""Learning and predicting one row at a time, in O(n²) a row."""

from __future__ import annotations

import math
from collections.abc import Hashable
from enum import Enum, auto
from typing import Any

import numpy as np

from online_sqn.batch import Batch
from online_sqn.features.columns.schema import Schema
from online_sqn.features.examples import Examples
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.fitting import Tuning
from online_sqn.model.growth.schedule import most_rows, next_stream_step
from online_sqn.model.growth.standalone import finish_if_full, grow
from online_sqn.model.learners.adaptive import AdaptiveLearner
from online_sqn.model.learners.exact import ExactLearner
from online_sqn.model.model import Model
from online_sqn.model.predictions import Answer, Predictions
from online_sqn.model.row_by_row.adapting import Adapting
from online_sqn.model.row_by_row.rank_one_fit import RankOneFit
from online_sqn.model.row_by_row.row_encoder import Row, RowEncoder, first_row, sparse_rows
from online_sqn.model.row_by_row.tuning_watch import TuningWatch, watch_for

_PENDING_CELLS = 2**15
_FEWEST_PENDING, _MOST_PENDING = 256, 2048


class PathState(Enum):
    SUMMING = auto()
    """Rows are only summed, and a prediction is tuned to all of them. A row that is learned just
    after a prediction leads to TRACKING."""
    TRACKING = auto()
    """The tuning is kept, and each row updates the fit. This ends when the tuning is due for
    renewal, or when predictions stop."""


class RowPath:
    """Caches over a model. Rows reach its sums in blocks, and a rank-1 fit predicts meanwhile."""

    def __init__(self, model: Model, grows: bool = True) -> None:
        """Unless the model `grows` by itself, its layer is left to the caller."""
        self._model, self._grows = model, grows
        self._pending: list[tuple[Row, Row, float]] = []
        self._reset()

    def _reset(self) -> None:
        model, learner, sums = self._model, self._model.learner, self._model.sums
        self.encoder = RowEncoder(model.spec.schema, sums.inputs)
        self.classes: tuple[Any, ...] = sums.classes
        one_hot = np.eye(len(sums.classes)).tolist()
        self.targets: dict[Hashable, list[float]] = dict(zip(sums.classes, one_hot, strict=True))
        self._adapting = (
            Adapting(learner, model.spec, sums) if isinstance(learner, AdaptiveLearner) else None
        )
        self._rows, self._state = sums.rows, PathState.SUMMING
        self._due = most_rows(model) if self._grows and model.retained is not None else math.inf
        """The row count at which the tuning, or the layer, must be renewed."""
        # Unasked for this many rows, a fit costs about as much to keep current as to make again.
        self._patience, self._unasked = max(len(sums.moments.origin) // 4, 8), 0
        self._room = min(
            max(_PENDING_CELLS // (len(sums.inputs) + 1), _FEWEST_PENDING), _MOST_PENDING
        )
        """The most rows that wait to be summed. Each block has a set cost."""
        self._fit: RankOneFit | None = None
        self._renewal: TuningWatch | None = None
        self._answer: tuple[Row, Answer] | None = None
        if not isinstance(learner, ExactLearner):
            self._due = 0
        elif learner.tuning is not None:
            self._track(learner.tuning)

    def __reduce__(self) -> tuple[type[RowPath], tuple[Model, bool]]:
        return RowPath, (self.current(), self._grows)

    def current(self) -> Model:
        """The model as a prediction needs it: settled, and with any layer that is due."""
        model = self.settled()
        if self._grows and self._state is PathState.SUMMING and grow(model):
            self._reset()
        return model

    def settled(self) -> Model:
        """The model with every row in its sums. Whoever changes it needs a new `RowPath`."""
        if self._pending:
            encoded, targets, weights = (
                np.array(part, np.float64) for part in zip(*self._pending, strict=True)
            )
            terms = (
                sparse_rows([row for row, _, _ in self._pending])
                if self._model.sums.inputs.is_sparse
                else None
            )
            self._pending.clear()
            self._model.add(EncodedRows(encoded, targets, weights, None, terms))
        return self._model

    def prepare(self) -> None:
        """Call before encoding a row to predict, since a new layer moves the inputs about."""
        if self._fit is None:
            self.current()

    def encode(self, features: Batch) -> Row:
        """Encode a conformed batch of one row."""
        inputs = self._model.sums.inputs
        return first_row(inputs.encode(features), inputs.encode_sparse(features))

    def predict(self, row: Row) -> Answer:
        answer = self._predict_exactly(row)
        return answer if self._adapting is None else self._adapting.predict(row, answer)

    def learn(self, row: Row, targets: Row, weight: float) -> None:
        if self._adapting is not None and self._rows:
            self._adapting.learn(row, self._predict_exactly(row), targets, weight)
        if self._answer is not None:
            self._unasked = 0
            if self._state is PathState.SUMMING:
                self._start_tracking()
        elif self._state is PathState.TRACKING:
            self._unasked += 1
        self._pending.append((row, targets, weight))
        self._rows += 1
        predicted = (
            float(self._answer[1][0][0])
            if self._rows > 1 and self._answer and self._answer[0] == row
            else None
        )
        is_stale = self._renewal and self._renewal.is_stale_after(targets, weight, predicted)
        self._answer = None
        if is_stale or self._rows >= self._due or self._unasked > self._patience:
            self._renew()
        elif self._fit is not None and not self._fit.update(row, targets, weight):
            self._fit = None
        if len(self._pending) >= self._room:
            self.settled()

    def learn_example(self, example: Examples) -> None:
        """Learn one row that may bring new inputs or a new class."""
        model, labels = self._model, example.present_labels()
        inputs = model.sums.inputs.covering(example.features)
        if inputs is not model.sums.inputs or any(y not in self.targets for y in labels):
            classes = len(self.classes)
            self.settled().make_room(example)
            self._reset()
            if len(self.classes) > classes and self._state is PathState.TRACKING:
                self._due = 0
        rows = model.encode(example)
        self.learn(
            first_row(rows.encoded, rows.sparse), rows.targets[0].tolist(), float(rows.weights[0])
        )

    def learn_each(self, examples: Examples) -> list[Predictions]:
        """Predict and then learn each row in turn."""
        answers, labels, inputs = [], examples.labels, None
        for at, (target, weight) in enumerate(zip(examples.targets, examples.weights, strict=True)):
            self.prepare()
            if inputs is not self._model.sums.inputs:
                # The rows are conformed already, so no schema applies.
                encoder = RowEncoder(Schema(open=True), inputs := self._model.sums.inputs)
            targets = (
                self.targets.get(labels[target])
                if labels
                else self._model.encode(examples.take(slice(at, at + 1))).targets[0].tolist()
            )
            plain = encoder.encode(examples.features.row(at))
            row = plain or self.encode(examples.features.take(slice(at, at + 1)))
            logits = self.predict(row)[1]
            answers.append(Predictions(self._model.spec.loss, logits[None], self.classes))
            if plain is None or targets is None:
                self.learn_example(examples.take(slice(at, at + 1)))
            else:
                self.learn(row, targets, float(weight))
        return answers

    def _start_tracking(self) -> None:
        model, learner = self._model, self._model.learner
        if self._rows and isinstance(learner, ExactLearner):
            model.sums = learner.keep_tuning(model.spec, model.sums)
            assert learner.tuning is not None
            self._track(learner.tuning)

    def _track(self, tuning: Tuning) -> None:
        self._state, self._due = PathState.TRACKING, min(self._due, tuning.due)
        self._renewal = watch_for(tuning, self._model.sums)
        if self._grows and self._model.retained is not None:
            self._due = min(self._due, next_stream_step(self._model, self._rows))

    def _renew(self) -> None:
        model = self.settled()
        goes_on = self._state is PathState.TRACKING and self._unasked <= self._patience
        model.learner.retune()
        if self._grows and goes_on:
            grow(model, streaming=True)
        elif self._grows:
            finish_if_full(model)
        self._reset()
        # Left to the next prediction, this would make a layer at each renewal.
        if goes_on and model.retained is not None:
            self._start_tracking()

    def _predict_exactly(self, row: Row) -> Answer:
        if self._answer is not None and self._answer[0] == row:
            return self._answer[1]
        self._fit = self._fit or RankOneFit.of(self.settled())
        if self._fit is None:
            found = self._model.exact_predictor().evaluate(
                np.array([row], np.float64), sparse_rows([row]), True
            )
            answer = found[0][0], found[1][0], float(found[2][0])
        else:
            answer = self._fit.predict(row)
        self._answer = row, answer
        return answer
