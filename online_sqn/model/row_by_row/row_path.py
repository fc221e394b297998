"""Learning and predicting one row at a time, in O(n²) a row."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from online_sqn.batch import Batch
from online_sqn.features.examples import Examples
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.fitting import Tuning
from online_sqn.model.growth import policy, standalone
from online_sqn.model.growth.situation import Occasion
from online_sqn.model.model import Model
from online_sqn.model.predictions import Answer, Predictions
from online_sqn.model.predictor import Predictor
from online_sqn.model.row_by_row.deferred_values import deferred_columns, deferred_values
from online_sqn.model.row_by_row.label_watch import LabelWatch
from online_sqn.model.row_by_row.notices import Notices
from online_sqn.model.row_by_row.rank_one_fit import RankOneFit
from online_sqn.model.row_by_row.row_encoder import RowEncoder
from online_sqn.model.row_by_row.rows import Row, SparseRow, first_row, sparse_rows
from online_sqn.model.row_by_row.running_trends import RunningTrends
from online_sqn.model.row_by_row.tuning_watch import TuningWatch, watch_for
from online_sqn.solvers.blas import Array

_PENDING_CELLS = 2**15
_FEWEST_PENDING = 256
_MOST_PENDING = 2048
_MOST_ROWS_OF_A_SPREAD = 1024


@dataclass(slots=True)
class _Tracking:
    """The state of a path whose predictions and rows alternate."""

    watch: TuningWatch
    patience: int
    """Unasked for this many rows, a fit costs about as much to keep current as to make again."""
    unasked: int = 0
    """How many rows have been learned since the last that was predicted."""


class RowPath:
    """Caches over a model. Rows reach its sums in blocks, and a rank-1 fit predicts meanwhile.

    A path is in one of two states:

    - Summing. Rows are only summed, and a prediction is tuned to all of them. A row that is learned
      just after a prediction starts tracking.
    - Tracking. The tuning is kept, and each row updates the fit. This ends when the tuning is
      stale, or when predictions stop.
    """

    _defers_values = True

    def __init__(self, model: Model, grows: bool = True) -> None:
        """Unless the model `grows` by itself, its layer and its warnings are left to the caller."""
        self._model = model
        self._grows = grows
        self._notices = Notices(model) if grows else None
        self._pending: list[tuple[Row, Row, float]] = []
        """The inputs, targets and weight of each row that has yet to reach the sums."""
        self.encoder = self._new_encoder()
        self._reset()

    def _new_encoder(self) -> RowEncoder:
        spec = self._model.spec
        inputs = self._model.sums.inputs
        deferred = deferred_columns(spec, inputs) if self._defers_values else frozenset()
        return RowEncoder(spec.schema, inputs, deferred=deferred)

    def _reset(self) -> None:
        """Bring every cache up to date with the model, which must be settled."""
        model = self._model
        sums = model.sums
        if self._notices is not None:
            self._notices.wild_labels(model)
        if self.encoder.inputs is not sums.inputs or self.encoder.schema is not model.spec.schema:
            self.encoder = self._new_encoder()
        self.classes: tuple[Any, ...] = sums.classes
        one_hot = np.eye(len(sums.classes)).tolist()
        self.targets: dict[Hashable, list[float]] = dict(zip(sums.classes, one_hot, strict=True))
        """Each class's encoded target."""
        self._rows = sums.rows
        # Summing a block has a set cost, so narrow rows wait in larger ones.
        fitting = _PENDING_CELLS // (len(sums.inputs) + 1)
        self._most_pending = min(max(fitting, _FEWEST_PENDING), _MOST_PENDING)
        self._due = self._next_layer(Occasion.LEARNING)
        """The row count at which the tuning, or the layer, must be renewed."""
        self._fit: RankOneFit | None = None
        self._trends = RunningTrends.of(model.spec, sums)
        self._labels = LabelWatch.of(model.spec, sums)
        self._spread_from: Predictor | None = None
        """A recent predictor, whose spread serves until the row count `_spread_due`."""
        self._spread_due = 0
        self._asked: tuple[Row, Answer] | None = None
        """The last prediction, unless a row has been learned since."""
        self._tracking: _Tracking | None = None
        exact = model.learner.exact
        if exact is None:
            # There is no fit to update, so each row goes to the learner at once.
            self._due = 0
        elif exact.tuning is not None:
            self._track(exact.tuning)

    def __reduce__(self) -> tuple[type[RowPath], tuple[Model, bool]]:
        return type(self), (self.current(), self._grows)

    @property
    def spec(self) -> Spec:
        return self._model.spec

    def settled(self) -> Model:
        """The model with every row in its sums. Whoever changes it needs a new `RowPath`.

        It can add inputs, after which a row that was encoded before is out of date.
        """
        model = self._model
        if not self._pending:
            return model
        rows, targets, weights = zip(*self._pending, strict=True)
        has_terms = model.sums.inputs.is_sparse or self.encoder.deferred
        block = EncodedRows(
            encoded=_matrix(rows),
            targets=_matrix(targets),
            weights=np.array(weights, np.float64),
            sparse=sparse_rows(rows) if has_terms else None,
        )
        self._pending.clear()
        new_values = deferred_values(block.sparse, self.encoder.deferred)
        if new_values:
            block = model.make_room_for_values(new_values, block)
        model.add(block)
        if self._notices is not None:
            self._notices.encoded_rows(model, block)
        if new_values:
            self._reset()
        return model

    def current(self) -> Model:
        """The model as a prediction needs it: settled, and with any layer that is due."""
        model = self.settled()
        if self._tracking is None and self._grow(Occasion.ASKED):
            self._reset()
        return model

    def prepare(self) -> None:
        """Call before encoding a row to predict, since a new layer reorders the inputs."""
        if self._fit is None:
            self.current()

    def encode_to_predict(self, cells: Any) -> Row | None:
        """`prepare`, and then a dict's inputs. None if it has to go through `encode`."""
        if self._fit is None:
            self.current()
        return self.encoder.encode(cells)

    def prepare_distribution(self) -> None:
        """Call before encoding a row for `distribution`."""
        if self._model.spec.has_spread and self._is_spread_due:
            self.settled()

    def encode(self, features: Batch) -> Row:
        """Encode a conformed batch of one row."""
        if self.encoder.deferred and any(type(row) is SparseRow for row, _, _ in self._pending):
            # The row may have one of the values that are still to get an input.
            self.settled()
        inputs = self._model.sums.inputs
        return first_row(inputs.encode(features), inputs.encode_sparse(features))

    def prepare_to_learn(self) -> None:
        """Call before `learn_example`, unless `encode_to_learn` has been."""

    def encode_to_learn(self, cells: Any) -> Row | None:
        """A dict's inputs, or None if it has to go through `learn_example`."""
        return self.encoder.encode(cells)

    def predict(self, row: Row) -> Answer:
        asked = self._asked
        if asked is not None and (asked[0] is row or asked[0] == row):
            return asked[1]
        if self._fit is None:
            self._fit = RankOneFit.of(self.settled())
            self._trends = RunningTrends.of(self._model.spec, self._model.sums)
        if self._fit is None:
            answer = self._solve_for(row)
        else:
            answer = self._fit.predict(row if self._trends is None else self._trends.limited(row))
        self._asked = (row, answer)
        return answer

    def distribution(self, row: Row) -> Predictions:
        """The same prediction for a regression, with all that its quantiles take."""
        return self._with_spread(row, self.predict(row))

    def predictor_for(self, features: Batch) -> Predictor:
        """What predicts a conformed batch that is asked for now."""
        return self.current().predictor()

    def learn(self, row: Row, targets: Row, weight: float) -> None:
        """Learn one row that is encoded for the inputs and classes as they now are."""
        if self._asked is not None and self._tracking is None:
            self._start_tracking()
        self._pending.append((row, targets, weight))
        is_stale = self._tracking is not None and self._is_stale_after(row, targets, weight)
        if self._labels is not None and self._labels.stands_out(row, targets[0], self._rows):
            is_stale = True
        self._rows += 1
        if self._trends is not None and self._trends.add(row, weight):
            self._fit = None
        self._asked = None
        if is_stale or self._rows >= self._due:
            self._renew()
        elif self._fit is not None and not self._fit.update(row, targets, weight):
            self._fit = None
        if len(self._pending) >= self._most_pending:
            self.settled()

    def learn_example(self, example: Examples) -> None:
        """Learn one row that may bring new inputs or a new class."""
        model = self._model
        has_new_input = model.sums.inputs.covering(example.features) is not model.sums.inputs
        has_new_label = any(label not in self.targets for label in example.present_labels())
        if has_new_input or has_new_label:
            classes_before = len(self.classes)
            self.settled().make_room(example)
            self._reset()
            if len(self.classes) > classes_before and self._tracking is not None:
                # The kept calibration lacks the new class.
                self._due = 0
        rows = model.encode(example)
        row = first_row(rows.encoded, rows.sparse)
        self.learn(row, rows.targets[0].tolist(), float(rows.weights[0]))

    def learn_many(self, examples: Examples) -> None:
        """Learn rows that have no faults. An error leaves the model as it was."""
        standalone.learn(self.settled(), examples)
        if self._notices is not None:
            self._notices.examples(self._model, examples)
        self._reset()

    @property
    def _is_spread_due(self) -> bool:
        return self._spread_from is None or self._rows >= self._spread_due

    def _with_spread(self, row: Row, answer: Answer) -> Predictions:
        model = self._model
        if not model.spec.has_spread:
            return self._as_normal(answer)
        if self._is_spread_due:
            self._spread_from = self.settled().with_spread(model.exact_predictor())
            self._spread_due = self._rows + min(self._rows // 8, _MOST_ROWS_OF_A_SPREAD) + 1
        assert self._spread_from is not None
        if self._spread_from.spread is None:
            return self._as_normal(answer)
        encoded = np.array([row], np.float64)
        _, _, variances = self._spread_from.evaluate(encoded, sparse_rows([row]), True)
        return self._spread_from.predictions(answer[0][None], variances)

    def _as_normal(self, answer: Answer) -> Predictions:
        scores, _, variance = answer
        non_negative = self._labels is not None and self._labels.non_negative
        return Predictions(
            self.spec.loss, scores[None], (), np.sqrt([variance]), None, non_negative
        )

    def _is_stale_after(self, row: Row, targets: Row, weight: float) -> bool:
        """Count a row. Returns whether the tuning is stale, or predictions have stopped."""
        tracking = self._tracking
        assert tracking is not None
        score = None
        if self._asked is None:
            tracking.unasked += 1
        else:
            tracking.unasked = 0
            asked, (scores, _, _) = self._asked
            if asked is row or asked == row:
                score = scores.item(0)
        is_stale = tracking.watch.is_stale_after(targets, weight, score)
        return is_stale or tracking.unasked > tracking.patience

    def _start_tracking(self) -> None:
        model = self._model
        exact = model.learner.exact
        if self._rows and exact is not None:
            fit = exact.keep_tuning(model.spec, model.sums)
            model.sums = fit.sums
            self._track(fit.tuning)

    def _track(self, tuning: Tuning) -> None:
        sums = self._model.sums
        patience = max(len(sums.moments.origin) // 4, 8)
        self._tracking = _Tracking(watch_for(tuning, sums), patience)
        self._due = min(self._due, tuning.due, self._next_layer(Occasion.ALTERNATING))

    def _renew(self) -> None:
        """Drop the tuning, and make any layer that is due."""
        tracking = self._tracking
        still_alternates = tracking is not None and tracking.unasked <= tracking.patience
        model = self.settled()
        model.learner.retune()
        self._grow(Occasion.ALTERNATING if still_alternates else Occasion.LEARNING)
        self._reset()
        # Otherwise the next prediction would count as a rare one, and make a layer of its own.
        if still_alternates and model.spec.layer_state.is_young:
            self._start_tracking()

    def _grow(self, occasion: Occasion) -> bool:
        return self._grows and standalone.grow(self._model, occasion)

    def _next_layer(self, occasion: Occasion) -> float:
        """The row count at which the next layer is due."""
        turn = policy.next_turn(self._model, occasion, self._rows) if self._grows else None
        return math.inf if turn is None else turn

    def _solve_for(self, row: Row) -> Answer:
        """Predict by the whole solution, where no rank-1 fit can stand in for it."""
        encoded = np.array([row], np.float64)
        predictor = self._model.exact_predictor()
        scores, logits, variances = predictor.evaluate(encoded, sparse_rows([row]), True)
        return scores[0], logits[0], float(variances[0])


def _matrix(rows: Sequence[Row]) -> Array:
    """`np.array(rows)`, in half the time."""
    shape = (len(rows), len(rows[0]))
    return np.fromiter(chain.from_iterable(rows), np.float64, math.prod(shape)).reshape(shape)
