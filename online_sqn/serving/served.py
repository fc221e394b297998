"""One version of the model, as requests use it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import msgspec
import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason
from online_sqn.errors import DataError, LimitError
from online_sqn.features.columns.labels import label_text
from online_sqn.features.history.recorded import Recorded, recorded
from online_sqn.features.history.values import Values
from online_sqn.formats.options import ReadOptions
from online_sqn.model.columns.explanation import Explainer
from online_sqn.model.columns.unfamiliar import RangeCheck, unseen_values
from online_sqn.model.predictions import Predictions
from online_sqn.model.row_by_row.row_encoder import RowEncoder
from online_sqn.monitoring.positive_class import choices_at, positive_index
from online_sqn.serving.uncertainty import Uncertainty
from online_sqn.store.key_histories import recall_of
from online_sqn.store.records import Snapshot

COLUMNS_LISTED = 20

_VALUES_LISTED = 20
_BYTES_PER_NUMBER = 32

Asked: TypeAlias = Batch | Mapping[str, Any]
"""A request's conformed rows, or its one row as it came."""


class Threshold(NamedTuple):
    """Predict the class at index `positive` wherever its probability is at least this."""

    probability: float
    positive: int


@dataclass(slots=True)
class Answer:
    content: dict[str, Any]
    """The JSON reply."""
    asked: Asked
    incomplete_rows: int = 0
    """Rows that left out a column which every training row had."""
    history: Callable[[], list[Recorded]] | None = None
    """Gives each row's history values, for a server that records its rows."""

    @property
    def rows(self) -> int:
        return len(self.asked) if isinstance(self.asked, Batch) else 1


class Served:
    """A request takes one of these at its start, so its reply comes wholly from one version."""

    def __init__(self, snapshot: Snapshot) -> None:
        assert snapshot.predictor is not None
        self.snapshot = snapshot
        self.version = snapshot.version
        self.predictor = snapshot.predictor
        self.schema = snapshot.predictor.spec.schema
        self.class_names = tuple(map(label_text, self.predictor.classes))
        self._by_class = _object_of(self.class_names)
        self.positive_index = positive_index(self.predictor.classes)
        self.row_encoder = RowEncoder(self.schema, self.predictor.inputs, final=True)
        self.recall = recall_of(snapshot)
        self.history_columns = () if self.recall is None else self.recall.plan.asked_columns
        required = (*self.predictor.required_columns, *self.history_columns)
        self.required_columns = tuple(dict.fromkeys(required))
        self.read_options = ReadOptions().for_model(self.schema)
        self.ranges = RangeCheck(self.predictor)

    def answer(
        self,
        batch: Batch,
        uncertainty: Uncertainty | None = None,
        threshold: Threshold | None = None,
        *,
        explain: bool = False,
    ) -> Answer:
        if explain:
            self._check_explanations(len(batch))
        history = self._history_of(batch)
        features = self.features(batch, uncertainty, history)
        predictions = self.predictor.predict(features, deviations=uncertainty is not None)
        content = self.heading(threshold) | self.fields(predictions, threshold)
        if uncertainty is not None:
            content |= uncertainty.fields(predictions)
        if explain:
            content |= self._explanations(features, predictions, threshold)
        if unknown := self.schema.match(batch).unknown:
            content["unknown_columns"] = unknown[:COLUMNS_LISTED]
        missing, incomplete_rows = self._missing_columns(batch)
        if missing:
            content["missing_columns"] = missing[:COLUMNS_LISTED]
        if far := self.ranges.in_batch(features):
            content["out_of_range_columns"] = far[:COLUMNS_LISTED]
        if unseen := unseen_values(self.predictor, features):
            listed = list(unseen)[:COLUMNS_LISTED]
            content["unseen_values"] = {name: unseen[name][:_VALUES_LISTED] for name in listed}
        answer = Answer(content, features, incomplete_rows)
        if self.recall is not None and history is not None:
            answer.history = partial(recorded, self.recall.plan, history)
        return answer

    def features(
        self, batch: Batch, uncertainty: Uncertainty | None, history: Values | None = None
    ) -> Batch:
        """The rows as the model reads them. Raises for the first that cannot be read.

        `history` is that of these rows, if the caller has it already.
        """
        quantiles = 0 if uncertainty is None else len(uncertainty.quantiles)
        self._check_reply_size(len(batch), quantiles)
        features = self.schema.conform(batch)
        raise_first_fault(features.faults)
        if history is None:
            history = self._history_of(batch)
        if self.recall is not None and history is not None:
            features = history.added_to(features, self.recall.plan)
        return features

    @cached_property
    def _explainer(self) -> Explainer:
        return Explainer(self.predictor)

    def _explanations(
        self, features: Batch, predictions: Predictions, threshold: Threshold | None
    ) -> dict[str, Any]:
        positive = self.positive_index if threshold is None else threshold.positive
        found = self._explainer.explain(features, predictions, positive)
        fields: dict[str, Any] = {"contributions": found.contributions, "base": found.base}
        if found.labels is not None:
            fields["explained_classes"] = found.labels
        return fields

    def _check_explanations(self, rows: int) -> None:
        explainer = self._explainer
        row_bytes = sum(len(name) + _BYTES_PER_NUMBER for name in ("", *explainer.columns))
        affordable = limits.EXPLAINED_CELLS // explainer.cells_per_row
        most = max(min(affordable, limits.MESSAGE_BYTES // row_bytes, limits.EXPLAINED_ROWS), 1)
        if rows > most:
            raise LimitError(
                f"The request has {rows:,} rows, and the limit for explaining this model is "
                f"{most:,}. Send them in several requests."
            )

    def _history_of(self, batch: Batch) -> Values | None:
        if self.recall is None:
            return None
        self._check_reply_size(len(batch))
        history, faults = self.recall.values(self.schema, batch)
        raise_first_fault({**faults, **batch.faults})
        return history

    def heading(self, threshold: Threshold | None) -> dict[str, Any]:
        """The fields of a JSON reply that do not depend on the rows."""
        if threshold is None:
            return {"version": self.version}
        positive = self.predictor.classes[threshold.positive]
        return {"version": self.version, "positive_class": positive}

    def fields(self, predictions: Predictions, threshold: Threshold | None) -> dict[str, list[Any]]:
        """The fields of a JSON reply that have an entry for each row."""
        if threshold is None:
            fields = {"predictions": predictions.values()}
        else:
            chosen = choices_at(predictions, *threshold).tolist()
            fields = {"predictions": [predictions.classes[at] for at in chosen]}
        if self.class_names:
            fields["probabilities"] = list(
                map(self._by_class, *predictions.probabilities.T.tolist())
            )
        return fields

    def _missing_columns(self, batch: Batch) -> tuple[list[str], int]:
        """The required columns that some row leaves out, and the number of such rows."""
        if not len(batch):
            return [], 0
        sources = self.schema.match(batch).sources
        missing = {name for name in self.required_columns if name not in sources}
        incomplete = np.full(len(batch), bool(missing))
        if batch.absent is not None:
            required = {sources[name]: name for name in self.required_columns if name in sources}
            for at in np.flatnonzero(batch.absent.any(axis=0)).tolist():
                if batch.names[at] in required:
                    missing.add(required[batch.names[at]])
                    incomplete |= batch.absent[:, at]
        return [name for name in self.required_columns if name in missing], int(incomplete.sum())

    def _check_reply_size(self, rows: int, quantiles: int = 0) -> None:
        per_row = sum(len(name) + _BYTES_PER_NUMBER for name in ("", *self.class_names))
        per_row += quantiles * _BYTES_PER_NUMBER
        most = min(limits.MESSAGE_ROWS, limits.DECOMPRESSED_BYTES // per_row)
        if rows > most:
            asked = f"{quantiles} quantiles" if quantiles > 1 else "this model"
            raise LimitError(
                f"The request has {rows:,} rows, and the limit for {asked} is {most:,}. "
                "Send them in several requests."
            )


def _object_of(keys: tuple[str, ...]) -> Callable[..., object]:
    """Makes a JSON object from its values. A struct is much quicker to make than a dict."""
    fields = {f"f{at}": key for at, key in enumerate(keys)}
    try:
        return msgspec.defstruct("Object", list(fields), rename=fields, gc=False)
    except ValueError:  # A key needs escapes, or occurs twice.
        return lambda *values: dict(zip(keys, values, strict=True))


def raise_first_fault(faults: Mapping[int, Fault]) -> None:
    if not faults:
        return
    fault = faults[row := min(faults)]
    message = fault.cause
    error = LimitError if fault.reason is Reason.TOO_LARGE else DataError
    raise error(f"Row {row}: {message}")
