"""One run of `learn`, from its options to its result."""

from __future__ import annotations

import logging
import uuid
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from threading import Event
from typing import Any

from online_sqn.errors import OptionError
from online_sqn.features.columns.inference import require_column
from online_sqn.features.settings import WARM_UP_ROWS, Settings
from online_sqn.features.spec import Spec
from online_sqn.model.learners.choice import order_dependence
from online_sqn.monitoring.measures import measures_for
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.options import Job, ModelOptions
from online_sqn.pipeline.rejects.counts_as_classes import CountsAsClasses
from online_sqn.pipeline.rejects.dead_letters import DeadLetters, open_dead_letters
from online_sqn.pipeline.scoring.final_score import FinalScore
from online_sqn.pipeline.scoring.prediction_file import open_predictions
from online_sqn.pipeline.setup.initial_model import Initial
from online_sqn.pipeline.setup.known_model import KnownModel
from online_sqn.pipeline.setup.option_conflicts import check_agreement
from online_sqn.pipeline.setup.refit import Refit
from online_sqn.pipeline.setup.store_source import source_for
from online_sqn.pipeline.setup.warm_up import Patience, first_rows, propose_spec
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.state.published_shards import PublishedShards
from online_sqn.pipeline.state.renewals import switched_to_renewal
from online_sqn.pipeline.steps.base import Opener, Step, StepContext
from online_sqn.pipeline.steps.table import steps_for
from online_sqn.pipeline.worker import Worker
from online_sqn.sources.base import Source
from online_sqn.sources.opening import SourceOptions, open_source
from online_sqn.store.history import History
from online_sqn.store.lock import sole_worker
from online_sqn.store.records import ALL_PARTITIONS
from online_sqn.store.store import Store

log = logging.getLogger(__name__)


class _OtherReadingError(Exception):
    """The store, as it has now been made, calls for another group or start on the topic."""


class Run:
    """Learns a job into a store. In a `refit`, the model goes to the refit's own store instead."""

    def __init__(
        self, job: Job, store: Store, progress: Progress, stop: Event, refit: Refit | None = None
    ) -> None:
        self._job = job
        self._store = store
        self._model_store = refit.scratch if refit else store
        self._progress = progress
        self._stop = stop
        self._refit = refit
        self._warm_up_rows = 0

    def learn(self) -> dict[str, Any]:
        """Returns what `--json` prints."""
        # Whoever has opened the source for another store starts over, and then finds this one.
        while True:
            with suppress(_OtherReadingError):
                return self._attempt()

    def _attempt(self) -> dict[str, Any]:
        job = self._job
        # 1. Read what the store or --init says of the model, and check the options against it.
        known = KnownModel.of(job, self._model_store)
        context = StepContext(
            job, self._store, self._progress, known.target, known.spec, self._stop
        )
        steps = steps_for(context)
        identity = self._store.identity() or uuid.uuid4().hex[:12]
        reading = self._reading(known, known.settings, identity, steps)
        # 2. Open the source, through the steps.
        with (
            self._open(reading, steps) as source,
            open_dead_letters(job.run.dead_letter, self._store, job.source) as letters,
        ):
            self._progress.connected = True
            # 3. Settle the spec. A new store's is made from the first rows.
            spec = self._settle_spec(known, source, steps)
            if spec is None:
                return self._result(rows=0)
            # 4. Name the store, which names its workers' group. The first to do so wins.
            identity = self._store.identify(identity)
            if self._reading(known, spec.settings, identity, steps) != reading:
                raise _OtherReadingError
            # 5. Learn.
            with self._alone_if_needed(spec, steps):
                result = self._work(spec, known.initial, source, letters, steps)
        # 6. Report.
        self._warn_of_rejects(letters)
        for step in steps:
            result |= step.summary()
        return result

    def _reading(
        self, known: KnownModel, settings: Settings, identity: str, steps: list[Step]
    ) -> SourceOptions:
        """How the source is read for a store of that name and those settings."""
        given = self._job.source.keeping(known.not_missing)
        reading = source_for(self._store, given, settings, identity)
        # A refit reads every partition itself, beside any workers that still feed the old model.
        if self._refit or _sole_worker(steps):
            return replace(reading, group=None)
        return reading

    def _open(self, reading: SourceOptions, steps: list[Step]) -> AbstractContextManager[Source]:
        opener: Opener = self._open_bare
        for step in steps:
            opener = partial(step.open, opener)
        return opener(reading)

    def _open_bare(self, reading: SourceOptions) -> AbstractContextManager[Source]:
        if self._job.opened is not None:
            return nullcontext(self._job.opened)
        return open_source(reading, resumes=True)

    def _settle_spec(self, known: KnownModel, source: Source, steps: list[Step]) -> Spec | None:
        """The spec that the store has, or now gets. None if the run ends before there is a row."""
        options = self._job.model
        spec = known.spec
        if spec is None:
            options = replace(options, looks_ahead=self._job.predictions is None)
            for step in steps:
                options = step.model_options(options)
            spec = self._warm_up(source, options, steps)
            if spec is None:
                return None
        elif not self._job.reads_a_log and not any(step.supplies_target for step in steps):
            self._require_target(source, spec)
        for step in steps:
            step.settle(spec)
        if known.is_stored:
            return spec
        # Another worker's proposal may have come first.
        stored = self._model_store.establish(spec)
        check_agreement(stored, options, self._job.store)
        if stored.history != spec.history:
            raise _OtherReadingError
        return stored

    def _warm_up(self, source: Source, options: ModelOptions, steps: list[Step]) -> Spec | None:
        run = self._job.run
        options = replace(options, target=options.target or source.default_target())
        if options.target is None and self._job.reads_a_log:
            raise OptionError("--target is needed: the column to predict.")
        patience = Patience(source, run.snapshot_seconds, self._progress, self._stop)
        head = first_rows(source, options, patience, strict=run.max_rejected < 1)
        has_no_rows = len(head) == len(head.faults)
        has_errors = any(fault.reason.is_error for fault in head.faults.values())
        if has_no_rows and (self._stop.is_set() or (source.endless and not has_errors)):
            log.warning("No rows have come, so there is no model yet.")
            return None
        self._warm_up_rows = len(head)
        spec = propose_spec(head, options, source, self._progress, self._stop)
        for step in steps:
            spec = step.first_spec(spec, head)
        return spec

    def _require_target(self, source: Source, spec: Spec) -> None:
        """Refuse a file that lacks the store's target, before each of its rows is rejected."""
        head = source.head(WARM_UP_ROWS, lambda rows: rows > 0 or self._stop.is_set())
        if len(head) > len(head.faults) and spec.target is not None:
            require_column("The store's target", spec.target, head.columns)

    def _alone_if_needed(self, spec: Spec, steps: list[Step]) -> AbstractContextManager[object]:
        reason = order_dependence(spec.settings) or _sole_worker(steps)
        return sole_worker(self._store, reason) if reason else nullcontext()

    def _work(
        self,
        spec: Spec,
        initial: Initial | None,
        source: Source,
        letters: DeadLetters,
        steps: list[Step],
    ) -> dict[str, Any]:
        options = self._job.run
        self._progress.measures = measures_for(spec.settings.task)
        owned = OwnedShards(PublishedShards(self._model_store, spec), _sole_worker(steps))
        checkpoints = Checkpoints(self._model_store, owned, options.keep)
        if initial is not None:
            self._publish_initial(initial, owned, checkpoints, letters)
        self._publish_new_columns_option(owned, checkpoints, letters)
        self._publish_layer_option(owned, checkpoints, letters)

        final = FinalScore(source, owned, self._progress, self._stop)
        # A backtest reports the figure of its own predictions.
        observers = [] if self._job.predictions else [final.observe]
        if self._refit:
            observers.append(self._refit.observe)
        counts = self._watch_for_counts(spec, source)
        if counts is not None:
            observers.append(counts.observe)
        id_column = next((step.id_column for step in steps if step.id_column), None)
        with open_predictions(self._job.predictions, spec, id_column) as predictions:
            worker = Worker(
                source,
                owned,
                checkpoints,
                letters,
                options,
                self._progress,
                self._stop,
                steps=steps,
                observers=observers,
                predictions=predictions,
            )
            model = worker.run(self._warm_up_rows)
        if counts is not None:
            counts.warn_if_due()
        return self._result(checkpoints.rows_added) | final.report(lambda: model or owned.merged())

    def _watch_for_counts(self, spec: Spec, source: Source) -> CountsAsClasses | None:
        """None unless this run has itself inferred that the target holds classes."""
        has_inferred = self._warm_up_rows > 0 and "task" not in self._job.model.settings
        if not has_inferred or spec.settings.task != "classification" or spec.target is None:
            return None
        return CountsAsClasses(spec.target, endless=source.endless)

    def _publish_initial(
        self, initial: Initial, owned: OwnedShards, checkpoints: Checkpoints, letters: DeadLetters
    ) -> None:
        key = initial.plant(owned, self._model_store)
        if key is None:
            return
        checkpoints.write(History(), letters.save)
        checkpoints.rows_added = 0
        if key != ALL_PARTITIONS:
            del owned.shards[key]

    def _publish_new_columns_option(
        self, owned: OwnedShards, checkpoints: Checkpoints, letters: DeadLetters
    ) -> None:
        """A store lets `--new-columns` change. Its other workers follow."""
        if self._job.model.new_columns is None:
            return
        wanted = self._job.model.new_columns == "add"
        while owned.rows and owned.spec.schema.adds_columns != wanted:
            schema = replace(owned.spec.schema, adds_columns=wanted)
            checkpoints.propose(replace(owned.spec, schema=schema))
            checkpoints.write(History(), letters.save)

    def _publish_layer_option(
        self, owned: OwnedShards, checkpoints: Checkpoints, letters: DeadLetters
    ) -> None:
        """A store also lets `--layer` change to "renewed"."""
        if self._job.model.settings.get("layer") != "renewed" or not owned.spec.settings.hidden:
            return
        while owned.rows and not owned.spec.settings.renews_layer:
            checkpoints.propose(switched_to_renewal(owned))
            checkpoints.write(History(), letters.save)
        if not owned.spec.settings.renews_layer:
            log.warning(
                "The store has no rows yet, so --layer renewed takes effect in a later run."
            )

    def _warn_of_rejects(self, letters: DeadLetters) -> None:
        rejected = self._progress.rejected
        errors = sum(count for reason, count in rejected.items() if reason.is_error)
        if errors:
            log.warning("Rejected rows: %s. They are in %s.", f"{errors:,}", letters.location)

    def _result(self, rows: int) -> dict[str, Any]:
        progress = self._progress
        return {
            "rows": rows,
            "rejected": sum(progress.rejected.values()),
            "wild_labels": progress.wild_labels,
            "version": progress.version,
            "metrics": progress.measures.of(progress.overall) if progress.measures else {},
            "metrics_method": "test-then-train",
            "metrics_rows": round(progress.overall.rows),
        }


def _sole_worker(steps: list[Step]) -> str | None:
    return next((step.sole_worker for step in steps if step.sole_worker), None)
