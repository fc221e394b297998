"""Reading an estimator's rows by its schema, which stays open to any column."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace

from online_sqn.batch import Batch, Fault, Reason
from online_sqn.errors import DataError
from online_sqn.estimators.frames import Table
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.schema import Column, Schema
from online_sqn.model.closed_spec import ever_nonzero
from online_sqn.model.row_by_row.row_path import RowPath

log = logging.getLogger(__name__)


class FeatureReader:
    def __init__(self) -> None:
        self._doubted: set[str] = set()

    def features(self, path: RowPath, schema: Schema, table: Table, numbered: bool) -> Batch:
        """Raises for the first bad row, and names it if the rows are `numbered`."""
        features = self._with_numbers_read(path, schema.including(table.kinds), table.batch)
        # In River a row may lack every feature; a frame that does is surely the wrong one.
        ignored = None if numbered else Reason.NO_COLUMNS
        raise_first({k: v for k, v in features.faults.items() if v.reason != ignored}, numbered)
        return replace(features, faults={})

    def _with_numbers_read(self, path: RowPath, schema: Schema, batch: Batch) -> Batch:
        """Conform the batch. In a column that has held only numbers, "10.5" is a number too."""
        inputs = path.encoder.inputs
        doubtful = batch.texts.keys() & inputs.numbers.keys()
        if not (schema.open and schema.reads_quoted_numbers and doubtful):
            return schema.conform(batch)
        model = path.settled()
        numeric = {
            name
            for name in doubtful & ever_nonzero(model.spec, model.sums)
            if not inputs.has_values(name)
        }
        as_numbers = Schema(dict.fromkeys(numeric, Column("mixed", "words")))
        features = schema.including(as_numbers).conform(batch)
        for name in (numeric - self._doubted) & features.texts.keys():
            texts = features.texts[name].drop_null()
            if len(texts):
                self._doubted.add(name)
                log.warning(
                    'Column "%s" has held only numbers, and now holds "%s". That is read as a '
                    "category value, with 0 for the number.",
                    clip(name),
                    clip(texts[0].as_py()),
                )
        return features


def raise_first(faults: Mapping[int, Fault], numbered: bool) -> None:
    if faults:
        row = min(faults)
        message = faults[row].cause
        raise DataError(f"Row {row}: {message}" if numbered else message[0].upper() + message[1:])
