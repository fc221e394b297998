"""One version of the model, as requests use it."""

from __future__ import annotations

from typing import Any

from online_sqn import limits
from online_sqn.batch import Batch, Reason
from online_sqn.errors import DataError, LimitError
from online_sqn.features.columns.labels import label_text
from online_sqn.model.predictor import Predictions
from online_sqn.model.row_by_row.row_encoder import RowEncoder
from online_sqn.store.records import Snapshot

_BYTES_PER_NUMBER = 32


class Served:
    """A request takes one of these at its start, so its reply comes wholly from one version."""

    def __init__(self, snapshot: Snapshot) -> None:
        assert snapshot.predictor is not None
        self.snapshot = snapshot
        self.version = snapshot.version
        self.predictor = snapshot.predictor
        self.schema = snapshot.predictor.spec.schema
        self.class_names = tuple(map(label_text, self.predictor.classes))
        self.row_encoder = RowEncoder(self.schema, self.predictor.inputs, final=True)

    def predict(self, batch: Batch, *, deviations: bool) -> Predictions:
        """Predict every row, or raise for the first that cannot be read."""
        self._check_reply_size(len(batch))
        features = self.schema.conform(batch)
        _raise_first_fault(features)
        return self.predictor.predict(features, deviations=deviations)

    def fields(self, predictions: Predictions) -> dict[str, list[Any]]:
        """The fields of a JSON reply that have an entry for each row."""
        fields = {"predictions": predictions.values()}
        if names := self.class_names:
            shares = predictions.probabilities.tolist()
            fields["probabilities"] = [dict(zip(names, row, strict=True)) for row in shares]
        return fields

    def _check_reply_size(self, rows: int) -> None:
        per_row = sum(len(name) + _BYTES_PER_NUMBER for name in ("", *self.class_names))
        most = min(limits.MESSAGE_ROWS, limits.DECOMPRESSED_BYTES // per_row)
        if rows > most:
            raise LimitError(
                f"The request has {rows:,} rows, and the limit for this model is {most:,}. "
                "Send them in several requests."
            )


def _raise_first_fault(features: Batch) -> None:
    if not features.faults:
        return
    row = min(features.faults)
    fault = features.faults[row]
    message = fault.cause
    error = LimitError if fault.reason is Reason.TOO_LARGE else DataError
    raise error(f"Row {row}: {message}")
