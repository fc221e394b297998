"""From the first rows of a source to the spec of a new store."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from functools import cache, partial
from threading import Event
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import DataError, OptionError
from online_sqn.features.columns import inference
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip, counted, listing
from online_sqn.features.columns.missing import blank
from online_sqn.features.columns.schema import find_column
from online_sqn.features.examples import Examples, fault_excess_classes
from online_sqn.features.settings import WARM_UP_ROWS, Settings, Task
from online_sqn.features.spec import Spec
from online_sqn.model.growth.budget import FEWEST_TRAINING_ROWS, MOST_TRAINING_ROWS
from online_sqn.model.growth.warm_start import differ, leading_rows, previewed, spec_from_sample
from online_sqn.model.learners.choice import order_dependence
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.history.first_spec import suggest_history
from online_sqn.pipeline.options import DEFAULT_HIDDEN, ModelOptions
from online_sqn.pipeline.rejects.missing_targets import grave_doubt
from online_sqn.pipeline.setup.columns import Survey, propose_columns
from online_sqn.pipeline.state.revisions import training
from online_sqn.sources.base import Source

log = logging.getLogger(__name__)

_Surveyor: TypeAlias = Callable[[int], Survey | None]
"""A cached `_survey` of one source."""

_MOST_ROWS = 64 * WARM_UP_ROWS
_QUIET_SECONDS = 2.0
_GRACE_SECONDS = 15.0


class Patience:
    """Waits for a full warm-up until a snapshot is due, and a little longer while rows come."""

    def __init__(self, source: Source, seconds: float, progress: Progress, stop: Event) -> None:
        self._source = source
        self._seconds = seconds
        self._progress = progress
        self._stop = stop
        self._rows = 0
        self._first_row_at = 0.0
        self._latest_row_at = 0.0
        self.ran_out = False

    def give_up(self, rows: int) -> bool:
        """Whether to stop waiting, now that this many rows have come."""
        now = time.monotonic()
        self._progress.connected = self._source.connected
        self._progress.last_poll = time.time()
        if rows > self._rows:
            self._rows = rows
            self._progress.warm_up_rows = rows
            self._first_row_at = self._first_row_at or now
            self._latest_row_at = now
        overdue = now - self._first_row_at - self._seconds
        is_quiet = now - self._latest_row_at > _QUIET_SECONDS
        self.ran_out = rows > 0 and overdue > (0 if is_quiet else _GRACE_SECONDS)
        return self.ran_out or self._stop.is_set()


def first_rows(source: Source, options: ModelOptions, patience: Patience, *, strict: bool) -> Batch:
    """The warm-up rows. If few have a target, more are read, and if `strict` that may raise."""
    wanted = WARM_UP_ROWS
    while True:
        read = blank(source.head(wanted, patience.give_up), options.na_values)
        head = _with_weight(read, options.weight) or read
        usable = _rows_with_a_target(head, options.target)
        # Other rows take the place of those with weight 0, unless that would mean waiting.
        is_full = source.endless or len(_with_weight(read, options.weight)) >= WARM_UP_ROWS
        is_enough = is_full and len(usable) >= WARM_UP_ROWS / 2
        can_read_more = wanted < _MOST_ROWS and 4 * wanted * len(head.names) <= limits.CELLS
        if is_enough or len(read) < wanted or not can_read_more or patience.ran_out:
            break
        wanted *= 4
    doubt = grave_doubt(head, usable) if strict else None
    if doubt:
        raise DataError(f"{doubt} To go on regardless, pass --max-rejected 1.")
    if patience.ran_out:
        log.warning(
            "Only %s came in time to fix the %s. If later rows differ, run learn with --refit "
            "(and --task, to change that).",
            counted(len(usable)),
            "task and the columns" if _learns_layer(options) else "columns and scales",
        )
    return head.take(usable[:WARM_UP_ROWS]) if len(usable) else head


def propose_spec(
    head: Batch, options: ModelOptions, source: Source, progress: Progress, stop: Event
) -> Spec:
    """A new store's spec: its task, its columns and its first layer."""
    valid = head.take(head.valid_rows())
    if not len(valid):
        raise _nothing_usable(head)
    target, weight = _named_columns(valid, options)
    survey = cache(partial(_survey, source, weight))
    settings = _settings(valid, target, options, survey)
    wider = partial(_wider_sample, source, head, survey)
    spec = propose_columns(valid, wider, options, settings, {target, weight or target})
    spec = spec.aimed_at(target, weight)
    examples = spec.examples(valid)
    sample = examples.valid()
    if not len(sample):
        raise _nothing_usable(examples.features)
    sample = sample.with_weight()
    suggest_history(spec, valid, lambda: wider().rows)
    if not (len(sample) and options.looks_ahead):
        # The inputs and the layer are made once rows with a weight have been learned.
        return spec
    # A model that follows the order of its rows must not see later ones in advance.
    may_look_ahead = not order_dependence(settings)
    if settings.trains:
        surveyed = survey(MOST_TRAINING_ROWS) if may_look_ahead else None
        return _trained_spec(spec, sample, surveyed, progress, stop)
    if settings.hidden and may_look_ahead:
        sample = _typical_rows(spec, sample, survey(WARM_UP_ROWS))
    return spec_from_sample(spec, sample)


def _survey(source: Source, weight: str | None, rows: int) -> Survey | None:
    """Up to that many rows from all over the source, less those of weight 0."""
    surveyed = source.survey(rows)
    if surveyed is None:
        return None
    return Survey(_with_weight(surveyed, weight), is_whole=len(surveyed) < rows)


def _with_weight(rows: Batch, weight: str | None) -> Batch:
    """The rows without those of weight 0, which must not shape the columns or the layer."""
    column = find_column(weight, rows.columns) if weight else None
    if column is None:
        return rows
    weights = Cells.of(rows, column).reading_numbers().numbers
    return rows if weights.all() else rows.take(np.flatnonzero(weights))


def _rows_with_a_target(head: Batch, target: str | None) -> NDArray[np.intp]:
    valid = head.valid_rows()
    column = find_column(target or "", head.columns)
    if not column:
        return valid
    cells = Cells.of(head, column)
    has_value = cells.has_text() | ~np.isnan(cells.numbers)
    rows: NDArray[np.intp] = valid[has_value[valid]]
    return rows


def _learns_layer(options: ModelOptions) -> bool:
    """It does not depend on the task, which may not be known yet."""
    given = {"hidden": DEFAULT_HIDDEN, "task": "regression", **options.settings}
    return Settings(**given).learns_layer


def _named_columns(rows: Batch, options: ModelOptions) -> tuple[str, str | None]:
    """The columns of the target and of the weights, spelled as the data spell them."""
    if options.target is None:
        raise OptionError(f"--target is needed: one of {listing(rows.columns)}.")
    target = inference.require_column("--target", options.target, rows.columns)
    if not options.weight:
        return target, None
    weight = inference.require_column("--weight", options.weight, rows.columns)
    if weight == target:
        raise OptionError("--weight and --target name the same column.")
    return target, weight


def _settings(rows: Batch, target: str, options: ModelOptions, survey: _Surveyor) -> Settings:
    given = {"hidden": DEFAULT_HIDDEN, **options.settings}
    if "task" not in given:
        given["task"] = _inferred_task(rows, target, options, survey)
        log.info('The target "%s" makes this a %s; --task overrides.', clip(target), given["task"])
    settings = Settings(**given)
    if settings.task == "classification":
        inference.refuse_identifier_target(rows, target)
    return settings


def _inferred_task(rows: Batch, target: str, options: ModelOptions, survey: _Surveyor) -> Task:
    task = inference.infer_task(rows, target)
    if task == "regression" or target in rows.texts:
        return task
    # A file that is sorted by a continuous target can begin with only a few values. The size is
    # the one that the layer will ask for, so that the source is surveyed once.
    surveyed = survey(MOST_TRAINING_ROWS if _learns_layer(options) else WARM_UP_ROWS)
    if surveyed is None or not surveyed.rows or target in surveyed.rows.texts:
        return task
    return inference.infer_task(blank(surveyed.rows, options.na_values), target)


def _wider_sample(source: Source, head: Batch, survey: _Surveyor) -> Survey:
    surveyed = survey(MOST_TRAINING_ROWS)
    if surveyed is None:
        return Survey(head, is_whole=len(head) < WARM_UP_ROWS and not source.endless)
    return Survey(surveyed.rows, is_whole=surveyed.is_whole and not source.endless)


def _typical_rows(spec: Spec, head: Examples, surveyed: Survey | None) -> Examples:
    """The rows to sample a layer from: the first, unless the rest of the source is different."""
    if surveyed is None or not surveyed.rows:
        return head
    others = spec.examples(surveyed.rows).valid()
    if 2 * len(others) > len(head) and differ(head, others):
        log.info("The first rows are unlike the rest, so the layer is drawn from all over.")
        return others
    return head


def _trained_spec(
    spec: Spec, head: Examples, survey: Survey | None, progress: Progress, stop: Event
) -> Spec:
    """Train the first layer, on rows from across the source if it has them already."""
    sample = head
    if survey is not None:
        surveyed = fault_excess_classes(spec.examples(survey.rows), set()).valid()
        sample = max(head, surveyed, key=len)
    surveyed_rows = len(sample)
    source_is_longer = survey is not None and not survey.is_whole
    if survey is not None and not source_is_longer:
        sample = leading_rows(sample)
    if len(sample) > WARM_UP_ROWS:
        what = "the hidden layer" if spec.settings.hidden else "the start of the Newton step"
        log.info("Training %s on %s rows.", what, f"{len(sample):,}")
    with training(progress, stop) as on_progress:
        trained = spec_from_sample(spec, sample, on_progress, source_is_longer=source_is_longer)
        return previewed(trained, len(sample), surveyed_rows)
    # A signal has stopped the training. Too few rows to train on give a sampled layer at once.
    return spec_from_sample(spec, head.take(slice(FEWEST_TRAINING_ROWS - 1)))


def _nothing_usable(head: Batch) -> DataError:
    if not head.faults:
        return DataError("The source has no rows to learn from.")
    fault = head.faults[min(head.faults)]
    return DataError(f"None of the first {len(head):,} rows can be learned: {fault.message}")
