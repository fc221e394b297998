"""One row of results for each row of input."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from online_sqn.batch import Batch, Fault
from online_sqn.errors import OptionError
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.labels import label_text
from online_sqn.features.columns.schema import Column, Schema, find_column
from online_sqn.model.predictor import Predictor
from online_sqn.monitoring.positive_class import choices_at
from online_sqn.pipeline.commands.decision_rule import DecisionRule
from online_sqn.pipeline.commands.unseen import Unseen


@dataclass(frozen=True)
class Wanted:
    """The columns to write beside `prediction`."""

    ids: tuple[str, ...] = ()
    probabilities: bool = False
    interval: float | None = None
    rule: DecisionRule = field(default_factory=DecisionRule)

    def check(self, predictor: Predictor) -> None:
        self.rule.positive_index(predictor)
        if self.rule.positive is not None and self.rule.threshold is None:
            raise OptionError("--positive names the class that --threshold is for. Give both.")
        if self.probabilities and not predictor.classes:
            raise OptionError("--probabilities is for a classifier. A regression has --interval.")
        if self.interval and predictor.classes:
            raise OptionError("--interval is for a regression. A classifier has --probabilities.")
        for name in self.ids:
            if name in _OWN_COLUMNS or name.startswith("probability."):
                raise OptionError(f'--id "{clip(name)}" is the name of a result. Rename it.')

    def schema(self, predictor: Predictor) -> Schema:
        """The model's schema plus the `--id` columns, so that those are not reported as unknown."""
        own = predictor.spec.schema
        new = [name for name in self.ids if find_column(name, own.columns) is None]
        return replace(own, columns=own.columns | dict.fromkeys(new, Column("ignored")))


_OWN_COLUMNS = ("prediction", "lower", "upper", "version", "error")


def answer(
    predictor: Predictor, schema: Schema, batch: Batch, wanted: Wanted, unseen: Unseen
) -> tuple[Any, dict[int, Fault]]:
    """A `pyarrow.Table` whose results are null in the rows that have faults, and those faults."""
    features = schema.conform(batch)
    valid = features.valid_rows()
    rows = features.take(valid) if features.faults else features
    unseen.add_values(predictor, rows)
    predictions = predictor.predict(rows, deviations=wanted.interval is not None)
    results: dict[str, Any] = {}
    if predictions.classes:
        choices = choices_at(
            predictions, wanted.rule.threshold, wanted.rule.positive_index(predictor)
        )
        results["prediction"] = _labels(predictions.classes).take(choices)
    else:
        results["prediction"] = predictions.scores[:, 0]
    if wanted.probabilities:
        names = (f"probability.{label_text(label)}" for label in predictions.classes)
        results |= zip(names, predictions.probabilities.T, strict=True)
    if wanted.interval is not None:
        results["lower"], results["upper"] = predictions.interval(wanted.interval)
    table = pa.table(results)
    if features.faults:
        indices = np.full(len(batch), -1)
        indices[valid] = np.arange(len(valid))
        table = table.take(pa.array(indices, mask=indices < 0))
    unreadable = np.isin(np.arange(len(batch)), list(batch.faults))
    for at, name in enumerate(dict.fromkeys(wanted.ids)):
        texts = Cells.of(batch, find_column(name, batch.columns)).as_categories()
        table = table.add_column(
            at, name, texts.take(pa.array(np.arange(len(batch)), mask=unreadable))
        )
    return table, {row: replace(f, remedy="") for row, f in features.faults.items()}


def _labels(classes: tuple[Any, ...]) -> Any:
    one_type = len(set(map(type, classes))) == 1
    return pa.array(classes if one_type else list(map(label_text, classes)))
