"""From the first rows of a source to the spec of a new store."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from threading import Event
from typing import Any

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import DataError, OptionError
from online_sqn.features.columns import inference
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip, counted, listing
from online_sqn.features.columns.missing import blank
from online_sqn.features.columns.schema import find_column
from online_sqn.features.examples import Examples, fault_excess_classes
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.settings import WARM_UP_ROWS, Settings
from online_sqn.features.spec import Spec
from online_sqn.model.growth.schedule import FEWEST_TRAINING_ROWS, MOST_TRAINING_ROWS
from online_sqn.model.growth.warm_start import differ, leading_rows, spec_from_sample
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.options import DEFAULT_HIDDEN, ModelOptions
from online_sqn.pipeline.rejects.missing_targets import grave_doubt
from online_sqn.pipeline.setup.columns import Survey, propose_columns
from online_sqn.pipeline.state.revisions import training
from online_sqn.sources.base import Source

log = logging.getLogger(__name__)

_MOST_ROWS = 64 * WARM_UP_ROWS
_QUIET_SECONDS = 2.0
_GRACE_SECONDS = 15.0
_PREVIEW_REACH = 10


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


def first_rows(source: Source, options: ModelOptions, patience: Patience, *, strict: bool) -> Batch:
    """The warm-up rows. Where few have a target, more are read, and if `strict` it is asked why."""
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
    if strict and (doubt := grave_doubt(head, usable)):
        raise DataError(f"{doubt} To go on regardless, pass --max-rejected 1.")
    if patience.ran_out:
        grows = Settings(
            **{"hidden": DEFAULT_HIDDEN, "task": "regression", **options.settings}
        ).learns_layer
        log.warning(
            "Only %s came in time to fix the %s. If later rows differ, run learn with --refit "
            "(and --task, to change that).",
            counted(len(usable)),
            "task and the columns" if grows else "columns and scales",
        )
    return head.take(usable[:WARM_UP_ROWS]) if len(usable) else head


def propose_spec(
    head: Batch, options: ModelOptions, source: Source, progress: Progress, stop: Event
) -> Spec:
    if not len(valid := head.take(head.valid_rows())):
        raise _nothing_usable(head)
    if options.target is None:
        raise OptionError(f"--target is needed: one of {listing(valid.columns)}.")
    target = inference.require_column("--target", options.target, valid.columns)
    weight = options.weight and inference.require_column("--weight", options.weight, valid.columns)
    if weight == target:
        raise OptionError("--weight and --target name the same column.")
    given = {"hidden": DEFAULT_HIDDEN, **options.settings}
    survey = cache(source.survey)
    if "task" not in given:
        given["task"] = inference.infer_task(valid, target)
        # A file that is sorted by a continuous target can begin with only a few values.
        doubtful = given["task"] == "classification" and target not in valid.texts
        if doubtful and (spread := survey(_survey_rows(given))) and target not in spread.texts:
            given["task"] = inference.infer_task(blank(spread, options.na_values), target)
        log.info('The target "%s" makes this a %s; --task overrides.', clip(target), given["task"])
    settings = Settings(**given)
    if settings.task == "classification":
        inference.refuse_identifier_target(valid, target)
    wider = partial(_wider_sample, source, head, survey)
    spec = propose_columns(valid, wider, options, settings, {target, weight or target})
    spec = spec.aimed_at(target, weight)
    examples = spec.examples(valid)
    if not len(sample := examples.valid()):
        raise _nothing_usable(examples.features)
    if settings.learns_layer:
        spread = None if settings.order_dependence else survey(MOST_TRAINING_ROWS)
        return _trained_spec(spec, sample, spread, progress, stop)
    if settings.hidden and not settings.order_dependence and (spread := survey(WARM_UP_ROWS)):
        others = spec.examples(spread).valid()
        if 2 * len(others) > len(sample) and differ(sample, others):
            log.info("The first rows are unlike the rest, so the layer is drawn from all over.")
            sample = others
    return spec_from_sample(spec, sample)


def _wider_sample(source: Source, head: Batch, survey: Callable[[int], Batch | None]) -> Survey:
    rows = survey(MOST_TRAINING_ROWS)
    is_short = len(head) < WARM_UP_ROWS if rows is None else len(rows) < MOST_TRAINING_ROWS
    return Survey(head if rows is None else rows, is_whole=is_short and not source.endless)


def _survey_rows(settings: Mapping[str, Any]) -> int:
    """One size for all that a new store asks, so that the source is surveyed once."""
    trains = Settings(**{**settings, "task": "regression"}).learns_layer
    return MOST_TRAINING_ROWS if trains else WARM_UP_ROWS


def _trained_spec(
    spec: Spec, head: Examples, survey: Batch | None, progress: Progress, stop: Event
) -> Spec:
    """Train once, on rows from across the source, where it has them already."""
    sample = head
    if survey is not None:
        sample = max(head, fault_excess_classes(spec.examples(survey), set()).valid(), key=len)
    is_partial = survey is not None and len(survey) >= MOST_TRAINING_ROWS
    surveyed = len(sample)
    if survey is not None and not is_partial:
        sample = leading_rows(sample)
    if len(sample) > WARM_UP_ROWS:
        log.info("Training the hidden layer on %s rows.", f"{len(sample):,}")
    with training(progress, stop) as on_progress:
        spec = spec_from_sample(spec, sample, on_progress)
        # A few bad rows in a full survey are no reason to retain rows and train again.
        is_last = not spec.provisional or (is_partial and 2 * len(sample) >= MOST_TRAINING_ROWS)
        # Past that many times the sample, too few of the rows were in it to bias a score.
        previewed = len(sample) * (_PREVIEW_REACH if is_last else 1)
        is_learned = isinstance(spec.layer, LearnedLayer)
        return replace(
            spec,
            provisional=not is_last,
            previewed_rows=previewed * is_learned,
            revised_at=surveyed,
        )
    return spec_from_sample(spec, head.take(slice(FEWEST_TRAINING_ROWS - 1)))


def _nothing_usable(head: Batch) -> DataError:
    if not head.faults:
        return DataError("The source has no rows to learn from.")
    fault = head.faults[min(head.faults)]
    return DataError(f"None of the first {len(head):,} rows can be learned: {fault.message}")
