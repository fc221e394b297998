"""Telling the user about columns that are far from the learned ones, or have gone empty."""

from __future__ import annotations

import logging

import numpy as np

from online_sqn.batch import Batch
from online_sqn.features.columns.faults import clip
from online_sqn.model.columns.moved import moved_columns
from online_sqn.model.columns.unfamiliar import RangeCheck
from online_sqn.model.predictor import Predictor

log = logging.getLogger(__name__)

_MOST_WARNINGS = 8
_COMPARED_ROWS = 400


class UnusualColumns:
    """Warns once of each column. `Unseen` reports new category values."""

    def __init__(self) -> None:
        self._named: set[str] = set()
        self._check: tuple[Predictor, RangeCheck] | None = None

    def look_at(self, predictor: Predictor, features: Batch) -> None:
        if self._check is None or self._check[0] is not predictor:
            self._check = (predictor, RangeCheck(predictor))
        valid = features.take(features.valid_rows()) if features.faults else features
        some = valid.take(np.arange(0, len(valid), len(valid) // _COMPARED_ROWS + 1))
        for each in moved_columns(predictor, some):
            if each.change != "values":
                self._warn(each.column, f"has moved. {each.evidence}")
        for column in self._check[1].in_batch(valid):
            self._warn(column, "has values far outside those that the model has learned.")

    def _warn(self, column: str, finding: str) -> None:
        if column not in self._named and len(self._named) < _MOST_WARNINGS:
            self._named.add(column)
            log.warning('Column "%s" %s', clip(column), finding)
