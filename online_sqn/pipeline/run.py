"""One run of `learn`, from its options to its result."""

from __future__ import annotations

import logging
import uuid
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from threading import Event
from typing import Any

from online_sqn.errors import CorruptError, DataError, OptionError
from online_sqn.features.columns.inference import require_column
from online_sqn.features.settings import WARM_UP_ROWS, Settings
from online_sqn.features.spec import Revision, Spec
from online_sqn.formats.files.folders import parts_of
from online_sqn.model.learners.choice import order_dependence
from online_sqn.monitoring.measures import measures_for
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.options import Job, ModelOptions
from online_sqn.pipeline.rejects.counts_as_classes import CountsAsClasses
from online_sqn.pipeline.rejects.dead_letters import DeadLetters, open_dead_letters
from online_sqn.pipeline.scoring.final_score import FinalScore
from online_sqn.pipeline.scoring.prediction_file import open_predictions
from online_sqn.pipeline.setup import omissions as omitting
from online_sqn.pipeline.setup.initial_model import Initial
from online_sqn.pipeline.setup.known_model import KnownModel
from online_sqn.pipeline.setup.opening_versions import OpeningVersions
from online_sqn.pipeline.setup.option_conflicts import check_agreement
from online_sqn.pipeline.setup.refit import Refit
from online_sqn.pipeline.setup.store_source import source_for
from online_sqn.pipeline.setup.warm_up import Patience, first_rows, propose_spec
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.state.published_shards import PublishedShards, rewound
from online_sqn.pipeline.steps.base import Opener, Step, StepContext
from online_sqn.pipeline.steps.table import steps_for
from online_sqn.pipeline.worker import Worker
from online_sqn.sources.base import Source
from online_sqn.sources.omitted_rows import parse_omissions
from online_sqn.sources.opening import SourceOptions, open_source
from online_sqn.store.lock import sole_worker
from online_sqn.store.omissions import Omissions, StoredOmissions
from online_sqn.store.retention import retention_for
from online_sqn.store.store import Store

log = logging.getLogger(__name__)


class _OtherReadingError(Exception):
    """The source is to be opened again, since the store calls for another reading of it."""


class Run:
    """Learns a job into a store. In a `refit`, that is the refit's draft."""

    def __init__(
        self, job: Job, store: Store, progress: Progress, stop: Event, refit: Refit | None = None
    ) -> None:
        self._job = job
        self._store = store
        self._progress = progress
        self._stop = stop
        self._refit = refit
        self._warm_up_rows = 0
        given = parse_omissions(job.source.skip, job.source.exclude)
        self._omissions = StoredOmissions(store.blobs, given)

    def learn(self) -> dict[str, Any]:
        """Returns what `--json` prints."""
        # Whoever has opened the source for another store starts over, and then finds this one.
        while True:
            with suppress(_OtherReadingError):
                return self._attempt()

    def _attempt(self) -> dict[str, Any]:
        job = self._job
        # 1. Read what the store or --init says of the model, and check the options against it.
        known = KnownModel.of(job, self._store)
        context = self._context(known)
        steps = steps_for(context)
        identity = self._store.identity() or uuid.uuid4().hex[:12]
        reading = self._reading(context, known, known.settings, identity, steps)
        # 2. Open the source, through the steps.
        self._omissions.categories = reading.read.categories
        with (
            self._open(reading, steps) as source,
            open_dead_letters(job.run.dead_letter, self._store, job.source) as letters,
        ):
            self._progress.connected = True
            honoured = self._omissions.current
            # 3. Settle the spec. A new store's is made from the first rows.
            spec = self._settle_spec(known, source, steps)
            if spec is None:
                return self._result(rows=0)
            self._omissions.categories |= spec.schema.categories
            # 4. Name the store, which names its workers' group. The first to do so wins.
            identity = self._store.identify(identity)
            if self._reading(context, known, spec.settings, identity, steps) != reading:
                raise _OtherReadingError
            # A category may look like numbers all through a later part of a folder.
            has_new_categories = spec.schema.categories - reading.read.categories
            if has_new_categories and not job.reads_a_log and _is_folder(reading.address):
                raise _OtherReadingError
            # 5. Learn.
            with self._alone_if_needed(spec, steps):
                published = self._published(spec, steps, honoured)
                result = self._work(published, known.initial, source, letters, steps)
        # 6. Report.
        self._warn_of_rejects(letters)
        for step in steps:
            result |= step.summary()
        return result

    def _context(self, known: KnownModel) -> StepContext:
        context = StepContext(
            self._job, self._store, self._progress, known.target, known.spec, self._stop
        )
        if self._refit:
            return replace(context, refit_id=self._refit.id, former=self._refit.former)
        return replace(context, refit_id=known.spec.refit_id if known.spec else "")

    def _reading(
        self,
        context: StepContext,
        known: KnownModel,
        settings: Settings,
        identity: str,
        steps: list[Step],
    ) -> SourceOptions:
        """How the source is read for a store of that name and those settings."""
        given = self._job.source.for_model(known.schema, known.target)
        categories = given.read.categories | self._job.model.known_categories
        read = replace(given.read, categories=categories)
        given = replace(given, read=read, omissions=self._omissions)
        is_refitted = bool(context.refit_id)
        reading = source_for(self._store, given, settings, identity, is_refitted=is_refitted)
        if self._job.run.is_strict:
            # A batch is kept or given up whole, and its good rows could hide a run of bad ones.
            reading = replace(reading, larger_batch=None)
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
            return nullcontext(reading.omitting(self._job.opened))
        return open_source(reading, resumes=True)

    def _settle_spec(self, known: KnownModel, source: Source, steps: list[Step]) -> Spec | None:
        """The spec that the store has, or now gets. None if the run ends before there is a row."""
        options = self._job.model
        spec = known.spec
        if spec is None:
            options = replace(options, looks_ahead=self._job.predictions is None)
            for step in steps:
                options = step.model_options(options)
            spec = self._warm_up_or_pass_the_head(source, options, steps)
            if spec is None:
                return None
        elif not self._job.reads_a_log and not any(step.supplies_target for step in steps):
            self._require_target(source, spec)
        may_come = source.is_live and known.spec is None
        omitting.check_columns(
            self._omissions.unrecorded, spec, _id_column(steps), may_come=may_come
        )
        for step in steps:
            step.settle(spec)
        if known.is_stored:
            return spec
        # Another worker's proposal may have come first.
        stored = self._store.establish(spec)
        check_agreement(stored, options, self._job.store)
        if stored.history != spec.history:
            raise _OtherReadingError
        return stored

    def _warm_up_or_pass_the_head(
        self, source: Source, options: ModelOptions, steps: list[Step]
    ) -> Spec | None:
        """Nobody can correct a server's first rows, so if they give no model, later ones must."""
        try:
            return self._warm_up(source, options, steps)
        except (DataError, OptionError) as error:
            if not (self._job.opened and self._job.opened.pass_head()):
                raise
            log.error("The first rows give no model, so later ones will be tried. %s", error)
            raise _OtherReadingError from error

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
        spec = replace(
            spec, exclusions=tuple(each.id for each in self._omissions.current.exclusions)
        )
        if self._refit:
            spec = replace(spec, refit_id=self._refit.id, revision=Revision(0, self._refit.id))
        return spec

    def _require_target(self, source: Source, spec: Spec) -> None:
        """Refuse a file that lacks the store's target, before each of its rows is rejected."""
        head = source.head(WARM_UP_ROWS, lambda rows: rows > 0 or self._stop.is_set())
        if len(head) > len(head.faults) and spec.target is not None:
            require_column("The store's target", spec.target, head.columns)

    def _alone_if_needed(self, spec: Spec, steps: list[Step]) -> AbstractContextManager[object]:
        reason = order_dependence(spec.settings) or _sole_worker(steps)
        store = self._refit.store if self._refit else self._store
        return sole_worker(store, reason) if reason else nullcontext()

    def _published(self, spec: Spec, steps: list[Step], honoured: Omissions) -> PublishedShards:
        """The version to start from, unless an operator has acted since the source was opened."""
        published = PublishedShards(self._store, spec)
        if published.spec.refit_id != spec.refit_id:
            raise rewound(self._store)
        if _id_column(steps) is None and any(each.sources for each in published.cursors.values()):
            raise CorruptError(
                f"{self._store.location} has joined rows to labels, and has lost the join's "
                "options. Pass the same --join-on, --label-wait and --default-label as at first."
            )
        if self._refit:
            self._refit.honoured = honoured
        elif self._job.reads_a_log:
            # A rewind records its --skip first, so this sees that of any rewind in `published`.
            self._omissions.refresh()
            if self._omissions.current.without(honoured):
                raise _OtherReadingError
        omitting.warn_of_learned_rows(self._omissions.unrecorded, published.snapshot)
        self._omissions.record()
        return published

    def _work(
        self,
        published: PublishedShards,
        initial: Initial | None,
        source: Source,
        letters: DeadLetters,
        steps: list[Step],
    ) -> dict[str, Any]:
        options = self._job.run
        spec = published.spec
        self._progress.measures = measures_for(spec.settings.task)
        owned = OwnedShards(published, _sole_worker(steps))
        keep, keep_for = retention_for(self._store, options.keep, options.keep_for)
        checkpoints = Checkpoints(
            self._store, owned, *((1, 0) if self._refit else (keep, keep_for))
        )
        opening = OpeningVersions(owned, checkpoints, letters)
        if initial is not None:
            opening.publish_initial(initial, self._store)
        opening.publish_changed_options(self._job.model)

        final = FinalScore(source, owned, self._progress, self._stop)
        # A backtest reports the figure of its own predictions.
        observers = [] if self._job.predictions else [final.observe]
        if self._refit:
            observers.append(self._refit.observe)
        counts = self._watch_for_counts(spec, source)
        if counts is not None:
            observers.append(counts.observe)
        with open_predictions(self._job.predictions, spec, _id_column(steps)) as predictions:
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


def _is_folder(address: str) -> bool:
    return not address.startswith("generator:") and parts_of(address) is not None


def _id_column(steps: list[Step]) -> str | None:
    return next((step.id_column for step in steps if step.id_column), None)


def _sole_worker(steps: list[Step]) -> str | None:
    return next((step.sole_worker for step in steps if step.sole_worker), None)
