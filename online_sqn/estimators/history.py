"""An estimator's history by key."""

from __future__ import annotations

import copy
import logging
import time
from dataclasses import dataclass, field, replace

import numpy as np

from online_sqn.batch import Batch
from online_sqn.estimators.frames import Table
from online_sqn.features.columns.schema import Column
from online_sqn.features.examples import Examples
from online_sqn.features.history.choosing import chosen_plan
from online_sqn.features.history.learning import Arrival, LabelledRows
from online_sqn.features.history.pace import OrderWatch, out_of_order
from online_sqn.features.history.recall import Recall
from online_sqn.features.history.state import KeyHistory, Room
from online_sqn.features.history.values import Values
from online_sqn.features.spec import Spec

log = logging.getLogger(__name__)

_MOST_ASKED_ROWS = 2**15


@dataclass
class OwnHistory:
    """The history, and the values of the single rows that were predicted and not yet learned."""

    history: KeyHistory = field(default_factory=KeyHistory)
    _asked: dict[str, Values] = field(default_factory=dict)
    _order: OrderWatch | None = field(default_factory=OrderWatch)
    """None once it has warned."""

    @classmethod
    def of(cls, history: KeyHistory) -> OwnHistory:
        return cls(history, {}, OrderWatch(history.pace))

    def copy(self) -> OwnHistory:
        return OwnHistory(self.history, dict(self._asked), copy.deepcopy(self._order))

    def recalled(self, spec: Spec, batch: Batch, features: Batch, *, is_single: bool) -> Batch:
        """The features of rows to predict, with their history. Bad rows get faults."""
        assert spec.history is not None
        values, faults = Recall(spec.history, self.history).values(spec.schema, batch)
        if is_single and not faults:
            self._asked[_identity(batch)] = values
            if len(self._asked) > _MOST_ASKED_ROWS:
                del self._asked[next(iter(self._asked))]
        return replace(values.added_to(features, spec.history), faults=faults)

    def taught(
        self, spec: Spec, batch: Batch, examples: Examples, *, is_single: bool
    ) -> tuple[Examples, KeyHistory]:
        """The examples with their history, and the history to `keep` once they are learned."""
        assert spec.history is not None
        rows = LabelledRows.of(
            spec.history,
            spec.schema,
            batch,
            examples,
            arrival=Arrival(np.full(len(batch), time.time()), in_label_order=True),
            history=self.history,
            rows_before=self.history.labels,
        )
        asked = self._asked.get(_identity(batch)) if is_single and self._asked else None
        recorded = [] if asked is None else [(np.arange(1), asked)]
        return rows.taught_to(self.history, Room(), recorded=recorded)

    def keep(self, spec: Spec, history: KeyHistory, batch: Batch, learned: Examples) -> None:
        assert spec.history is not None
        self.history = history
        if len(batch) == 1:
            self._asked.pop(_identity(batch), None)
        assert learned.moments is not None
        if self._order is not None and self._order.finds_disorder(learned.moments[:, 0]):
            self._order = None
            log.warning("%s", out_of_order(spec.history))


def with_plan(spec: Spec, table: Table, examples: Examples) -> Spec:
    """The spec of an estimator that these first rows are about to be learned by."""
    schema = spec.schema.including(table.kinds)
    plan = chosen_plan(
        spec.settings, schema, table.batch, examples, has_record_times=False, folds_case=False
    )
    if plan.clock == "rows":
        log.warning(
            "The first rows have no date column, so the history goes by the order of the rows. "
            "If they have a time, give it a column, and name that with time=."
        )
    columns = dict.fromkeys(plan.key_columns, Column("category"))
    if plan.time is not None and not plan.time.is_numeric:
        columns[plan.time.name] = Column("time", plan.time.style)
    if plan.label_time is not None:
        columns[plan.label_time.name] = Column("ignored")
    spec = spec.with_schema(replace(schema, columns=schema.columns | columns))
    return replace(
        spec,
        inputs=replace(spec.inputs, history_keys=plan.key_columns),
        history=plan,
    )


def _identity(batch: Batch) -> str:
    return repr(sorted(batch.row(0).items()))
