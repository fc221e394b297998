"""The history of rows that `evaluate` scores, which goes on as a learner's would."""

from __future__ import annotations

import logging
import time

import numpy as np

from online_sqn.features.columns.schema import Schema
from online_sqn.features.examples import Examples
from online_sqn.features.history.learning import Arrival, LabelledRows
from online_sqn.features.history.pace import OrderWatch, out_of_order
from online_sqn.features.history.reading import read_rows
from online_sqn.features.history.recall import Recall
from online_sqn.features.history.state import Room
from online_sqn.sources.base import Chunk

log = logging.getLogger(__name__)


class RollingHistory:
    def __init__(self, recall: Recall) -> None:
        self._recall = recall
        self._history = recall.history
        self._started = time.time()
        self._order: OrderWatch | None = OrderWatch()
        log.info("The model stays as it is, and its history takes each label once that is known.")

    def added_to(self, examples: Examples, schema: Schema, chunk: Chunk) -> Examples:
        plan = self._recall.plan
        batch = chunk.batch
        stamps = np.full(len(batch), self._started) if chunk.times is None else chunk.times
        keyed = read_rows(plan, schema, batch, stamps, labelled=False)
        if keyed.times is not None:
            examples = examples.with_faults(self._recall.too_early(keyed.times) | keyed.faults)
        rows = LabelledRows.of(
            plan,
            schema,
            batch,
            examples,
            arrival=Arrival(stamps),
            history=self._history,
            rows_before=self._history.labels,
        )
        if self._order is not None and self._order.finds_disorder(rows.labels.times):
            self._order = None
            log.warning("%s", out_of_order(plan))
        examples, self._history = rows.taught_to(self._history, Room())
        return examples
