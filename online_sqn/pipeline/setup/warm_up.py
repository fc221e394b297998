"""From the first rows of a source to the spec of a new store."""

from __future__ import annotations

import logging
import time
from collections import Counter
from functools import cache, partial
from threading import Event

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import DataError, OptionError
from online_sqn.features.columns import inference
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.missing import blank
from online_sqn.features.columns.schema import Column, Schema, clip, find_column, listing
from online_sqn.features.examples import Examples
from online_sqn.features.inputs import Inputs
from online_sqn.features.layers.sampling import column_statistics
from online_sqn.features.settings import WARM_UP_ROWS, Settings
from online_sqn.features.spec import Spec
from online_sqn.model.model import Model
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.options import DEFAULT_HIDDEN, ModelOptions
from online_sqn.sources.base import Source

log = logging.getLogger(__name__)

_MOST_ROWS = 64 * WARM_UP_ROWS
_QUIET_SECONDS = 2.0
_GRACE_SECONDS = 15.0
# Eight standard errors at 1,024 rows, so chance alone never reaches it.
_SHIFT = 0.25


class Patience:
    """Waits for a full warm-up until a snapshot is due, and a little longer while rows come."""

    def __init__(self, source: Source, seconds: float, progress: Progress, stop: Event) -> None:
        self._source, self._seconds, self._progress, self._stop = source, seconds, progress, stop
        self._rows = 0
        self._first = self._latest = 0.0
        self.ran_out = False

    def give_up(self, rows: int) -> bool:
        now = time.monotonic()
        self._progress.connected, self._progress.last_poll = self._source.connected, time.time()
        if rows > self._rows:
            self._first, self._latest, self._rows = self._first or now, now, rows
        overdue = now - self._first - self._seconds
        quiet = now - self._latest > _QUIET_SECONDS
        self.ran_out = bool(rows) and overdue > (0 if quiet else _GRACE_SECONDS)
        return self.ran_out or self._stop.is_set()


def first_rows(source: Source, options: ModelOptions, patience: Patience) -> Batch:
    """The warm-up rows. Where few have a target, more are read."""
    rows = WARM_UP_ROWS
    while True:
        head = blank(source.head(rows, patience.give_up), options.na_values)
        usable = head.valid_rows()
        if target := find_column(options.target or "", head.columns):
            cells = Cells.of(head, target)
            usable = usable[(cells.has_text() | ~np.isnan(cells.numbers))[usable]]
        too_many = rows >= _MOST_ROWS or 4 * rows * len(head.names) > limits.CELLS
        if len(usable) >= WARM_UP_ROWS / 2 or len(head) < rows or too_many or patience.ran_out:
            break
        rows *= 4
    if patience.ran_out:
        log.warning(
            "Only %d rows have come, so they alone fix the columns and scales. To wait for %d, "
            "start a new store with a longer --snapshot-every.",
            len(usable),
            WARM_UP_ROWS,
        )
    return head.take(usable[:WARM_UP_ROWS]) if len(usable) else head


def propose_spec(head: Batch, options: ModelOptions, source: Source) -> Spec:
    if not len(valid := head.take(head.valid_rows())):
        raise _nothing_usable(head)
    if options.target is None:
        raise OptionError(f"--target is needed: one of {listing(valid.columns)}.")
    target = inference.require_column("--target", options.target, valid.columns)
    weight = options.weight and inference.require_column("--weight", options.weight, valid.columns)
    if weight == target:
        raise OptionError("--weight and --target name the same column.")
    given = {"hidden": DEFAULT_HIDDEN, **options.settings}
    survey = cache(partial(source.survey, WARM_UP_ROWS))
    if "task" not in given:
        given["task"] = inference.infer_task(valid, target)
        # A file that is sorted by a continuous target can begin with only a few values.
        doubtful = given["task"] == "classification" and target not in valid.texts
        if doubtful and (spread := survey()) and target not in spread.texts:
            given["task"] = inference.infer_task(blank(spread, options.na_values), target)
        log.info('The target "%s" makes this a %s; --task overrides.', clip(target), given["task"])
    settings = Settings(**given)
    if settings.classifies:
        inference.refuse_identifier_target(valid, target)
    schema = _infer_schema(valid, options, {target, weight or target})
    spec = Spec(settings, schema).aimed_at(target, weight)
    examples = spec.examples(valid)
    if not len(sample := examples.valid()):
        raise _nothing_usable(examples.features)
    if settings.hidden and not settings.order_dependence and (spread := survey()):
        others = spec.examples(spread).valid()
        if 2 * len(others) > len(sample) and _differ(sample, others):
            log.info("The first rows are unlike the rest, so the layer is drawn from all over.")
            sample = others
    return Model.warmed_up(spec, sample).spec


def _differ(one: Examples, other: Examples) -> bool:
    """Whether some input has its mean elsewhere."""
    inputs = Inputs().covering(one.features).covering(other.features)
    tables = (inputs.encode(rows.features).astype(np.float64) for rows in (one, other))
    (mean, deviation), (other_mean, other_deviation) = map(column_statistics, tables)
    return bool((abs(mean - other_mean) > _SHIFT * np.hypot(deviation, other_deviation)).any())


def _infer_schema(head: Batch, options: ModelOptions, reserved: set[str]) -> Schema:
    told: dict[str, Column] = {}
    for flag, names, column in (
        ("--categorical", options.categorical, Column("category")),
        ("--drop", options.drop, Column("ignored")),
    ):
        for name in names:
            told |= dict.fromkeys(inference.columns_named(flag, name, head.columns), column)
    columns = {
        name: told.get(name) or inference.infer_column(head, name, options.day_first)
        for name in head.columns
        if name not in reserved
    }
    schema = Schema(columns, missing=options.na_values)
    if not schema.used:
        raise OptionError(
            f"There is no column to learn from: the data have only {listing(head.columns)}."
        )
    kinds = Counter(_KIND_NAMES[column.kind] for column in columns.values())
    log.info("Columns: %s.", ", ".join(f"{count:,} {kind}" for kind, count in kinds.items()))
    return schema


_KIND_NAMES = {
    "number": "numeric",
    "mixed": "numeric",
    "category": "categorical",
    "time": "date or time",
    "ignored": "left out",
}


def _nothing_usable(head: Batch) -> DataError:
    if not head.faults:
        return DataError("The source has no rows to learn from.")
    fault = head.faults[min(head.faults)]
    return DataError(f"None of the first {len(head):,} rows can be learned: {fault.message}")
