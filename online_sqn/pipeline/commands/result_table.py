"""The table that `predict` writes: one row of results for each row of input."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn.batch import Batch, Fault
from online_sqn.errors import OptionError
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.labels import label_text
from online_sqn.features.columns.schema import Column, Schema, find_column
from online_sqn.model.columns.explanation import Explainer
from online_sqn.model.predictions import Predictions
from online_sqn.model.predictor import Predictor
from online_sqn.monitoring.positive_class import choices_at
from online_sqn.pipeline.commands.decision_rule import DecisionRule
from online_sqn.pipeline.commands.unseen import Unseen

_OWN_COLUMNS = ("prediction", "lower", "upper", "version", "error")
_CONTRIBUTION = "contribution."
_SPARSE_NUMBERS = "sparse numbers"


@dataclass(frozen=True)
class Wanted:
    """The columns to write beside `prediction`."""

    ids: tuple[str, ...] = ()
    probabilities: bool = False
    interval: float | None = None
    quantiles: tuple[float, ...] = ()
    rule: DecisionRule = field(default_factory=DecisionRule)
    explain: bool = False

    @property
    def quantile_columns(self) -> list[str]:
        return [f"quantile.{level}" for level in self.quantiles]

    def check(self, predictor: Predictor) -> None:
        """Raise `OptionError` if these options do not fit the model, or each other."""
        self.rule.positive_index(predictor)
        if self.rule.positive is not None and self.rule.threshold is None:
            raise OptionError("--positive names the class that --threshold is for. Give both.")
        if self.probabilities and not predictor.classes:
            raise OptionError("--probabilities is for a classifier. A regression has --interval.")
        if self.interval and predictor.classes:
            raise OptionError("--interval is for a regression. A classifier has --probabilities.")
        if self.quantiles and predictor.classes:
            raise OptionError("--quantile is for a regression. A classifier has --probabilities.")
        own_columns = (*_OWN_COLUMNS, *self.quantile_columns)
        prefixes: tuple[str, ...] = ("probability.",)
        if self.explain:
            own_columns += ("base", "explained_class")
            prefixes += (_CONTRIBUTION,)
        for name in self.ids:
            if name in own_columns or name.startswith(prefixes):
                raise OptionError(f'--id "{clip(name)}" is the name of a result. Rename it.')

    def schema(self, predictor: Predictor) -> Schema:
        """The model's schema plus the `--id` columns, so that those are not reported as unknown."""
        own = predictor.spec.schema
        new = [name for name in self.ids if find_column(name, own.columns) is None]
        return replace(own, columns=own.columns | dict.fromkeys(new, Column("ignored")))


def answer(
    predictor: Predictor, features: Batch, batch: Batch, wanted: Wanted, unseen: Unseen
) -> tuple[Any, dict[int, Fault]]:
    """Predict a batch. Returns a `pyarrow.Table` of results, and the faults by row.

    A row with a fault keeps its place in the table, and its results are null.
    """
    valid = features.valid_rows()
    rows = features.take(valid) if features.faults else features
    unseen.add_values(predictor, rows)
    table = _results(predictor, rows, wanted)
    if features.faults:
        table = _with_null_rows(table, valid, len(batch))
    table = _with_ids(table, batch, wanted.ids)
    # A remedy names a flag of `learn`, which `predict` does not have.
    faults = {row: replace(fault, remedy="") for row, fault in features.faults.items()}
    return table, faults


def _results(predictor: Predictor, rows: Batch, wanted: Wanted) -> Any:
    """A table of the predictions for valid rows, with the other columns that are wanted."""
    needs_deviations = wanted.interval is not None or bool(wanted.quantiles)
    predictions = predictor.predict(rows, deviations=needs_deviations)
    results: dict[str, Any] = {}
    if predictions.classes:
        positive = wanted.rule.positive_index(predictor)
        choices = choices_at(predictions, wanted.rule.threshold, positive)
        results["prediction"] = label_array(predictions.classes).take(choices)
    else:
        results["prediction"] = predictions.numbers
    if wanted.probabilities:
        for label, column in zip(predictions.classes, predictions.probabilities.T, strict=True):
            results[f"probability.{label_text(label)}"] = column
    if wanted.interval is not None:
        lower, upper = predictions.interval(wanted.interval)
        results["lower"] = lower
        results["upper"] = upper
    if wanted.quantiles:
        quantiles = predictions.quantiles(wanted.quantiles)
        results.update(zip(wanted.quantile_columns, quantiles.T, strict=True))
    if wanted.explain:
        results |= _explanations(predictor, rows, predictions, wanted.rule)
    return pa.table(results)


def _explanations(
    predictor: Predictor, rows: Batch, predictions: Predictions, rule: DecisionRule
) -> dict[str, Any]:
    """Every batch gets the same columns, so sparse numbers share one."""
    explainer = Explainer(predictor)
    found = explainer.explain(rows, predictions, rule.positive_index(predictor))
    columns: dict[str, Any] = {}
    if found.labels is not None:
        indices = pa.array(map(predictor.classes.index, found.labels), pa.int64())
        columns["explained_class"] = label_array(predictor.classes).take(indices)
    columns["base"] = np.array(found.base)
    for name in explainer.columns:
        columns[_CONTRIBUTION + name] = np.array([row.pop(name) for row in found.contributions])
    if predictor.inputs.sparse_numbers:
        rest = [sum(row.values()) for row in found.contributions]
        columns[_CONTRIBUTION + _SPARSE_NUMBERS] = np.array(rest, np.float64)
    return columns


def _with_null_rows(table: Any, valid: NDArray[np.intp], length: int) -> Any:
    """A table of `length` rows, with those of `table` at the indices `valid` and nulls between."""
    indices = np.full(length, -1)
    indices[valid] = np.arange(len(valid))
    return table.take(pa.array(indices, mask=indices < 0))


def _with_ids(table: Any, batch: Batch, ids: tuple[str, ...]) -> Any:
    """Put the `--id` columns first, as text. They are null in rows that could not be decoded."""
    rows = np.arange(len(batch))
    is_unreadable = np.isin(rows, list(batch.faults))
    for at, name in enumerate(dict.fromkeys(ids)):
        texts = Cells.of(batch, find_column(name, batch.columns)).as_categories()
        column = texts.take(pa.array(rows, mask=is_unreadable))
        table = table.add_column(at, name, column)
    return table


def label_array(classes: tuple[Any, ...]) -> Any:
    """The classes as an Arrow array. That has one type, so classes of mixed types become text."""
    types = {type(label) for label in classes}
    if len(types) == 1:
        return pa.array(classes)
    return pa.array([label_text(label) for label in classes])
