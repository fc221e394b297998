"""`learn`: settle the spec, then run a worker."""

from __future__ import annotations

import logging
import math
import uuid
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Any

from online_sqn.errors import OptionError
from online_sqn.features.columns.inference import require_column
from online_sqn.features.settings import WARM_UP_ROWS, Settings
from online_sqn.features.spec import Spec
from online_sqn.model.learners.choice import order_dependence
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.join.opening import Join
from online_sqn.pipeline.join.settings import settings_for
from online_sqn.pipeline.options import JoinOptions, ModelOptions, RunOptions
from online_sqn.pipeline.rejects.dead_letters import DeadLetters, open_dead_letters
from online_sqn.pipeline.scoring.final_score import FinalScore
from online_sqn.pipeline.setup.initial_model import Initial
from online_sqn.pipeline.setup.option_conflicts import check_agreement
from online_sqn.pipeline.setup.refit import Refit, inherited_options
from online_sqn.pipeline.setup.store_source import source_for
from online_sqn.pipeline.setup.warm_up import Patience, first_rows, propose_spec
from online_sqn.pipeline.state.checkpoint import Checkpoints
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.pipeline.state.published_shards import PublishedShards
from online_sqn.pipeline.worker import Worker
from online_sqn.sources.base import Source
from online_sqn.sources.opening import SourceOptions, is_topic, open_source
from online_sqn.store.history import History
from online_sqn.store.lock import sole_worker
from online_sqn.store.reading import is_file
from online_sqn.store.records import ALL_PARTITIONS
from online_sqn.store.store import Store

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    source: SourceOptions
    store: str
    model: ModelOptions = field(default_factory=ModelOptions)
    run: RunOptions = field(default_factory=RunOptions)
    opened: Source | None = None
    """Read in place of `source.address`. Its chunks have times, and the caller closes it."""
    join: JoinOptions = field(default_factory=JoinOptions)


def learn(job: Job, progress: Progress, stop: Event) -> dict[str, Any]:
    """Learn until the source ends or `stop` is set. Returns what `--json` prints."""
    if is_file(job.store):
        raise OptionError(
            f"--store {job.store} is a file. To go on from a saved model, use --init."
        )
    store = Store(job.store)
    if job.model.refit and (old := store.current_spec()):
        return _refit(job, store, old, progress, stop)
    return _learn(job, store, progress, stop)


def _refit(job: Job, store: Store, old: Spec, progress: Progress, stop: Event) -> dict[str, Any]:
    if job.opened or job.model.init:
        raise OptionError(
            "--refit reads a file or a topic again. It takes no --init, and no server's log."
        )
    on_topic = is_topic(job.source.address)
    again = replace(
        job,
        source=replace(job.source, until_end=on_topic or job.source.until_end),
        model=inherited_options(old, job.model),
        run=replace(job.run, snapshot_every=math.inf, keep=1),
    )
    refit = Refit(store, has_offsets=on_topic and settings_for(store, job.join) is None)
    result = _learn(again, store, progress, stop, refit)
    if stop.is_set():
        log.warning("The refit was stopped before it had caught up, so the store is as it was.")
        return result | {"rows": 0, "version": max(store.versions(), default=0)}
    result |= {"left_out": refit.finish(), "version": max(store.versions())}
    if not on_topic or job.source.until_end:
        return result
    later = _learn(job, store, progress, stop)
    return result | later | {"rows": result["rows"] + later["rows"]}


def _learn(
    job: Job, store: Store, progress: Progress, stop: Event, refit: Refit | None = None
) -> dict[str, Any]:
    state = refit.scratch if refit else store
    spec = state.current_spec()
    options = replace(job.model, target=job.model.target or (spec.target if spec else None))
    initial = Initial.load(options.init, options) if options.init else None
    known = spec or (initial.model.spec if initial else None)
    if known:
        check_agreement(known, job.model, job.store if spec else job.model.init or "")
    job = replace(
        job, source=job.source.keeping(known.schema.not_missing if known else job.model.not_na)
    )
    # Built now, so that a bad option is refused before any waiting.
    expected = known.settings if known else Settings(**{"task": "regression", **job.model.settings})
    is_log = job.opened is not None or is_topic(job.source.address)
    if expected.half_life_unit == "seconds" and not is_log:
        raise OptionError(
            "--half-life in time goes by Kafka's record timestamps, which this source lacks. "
            "Give it in rows."
        )
    identity = store.identity() or uuid.uuid4().hex[:12]
    target = options.target or (known.target if known else None)
    if join := Join.of(store, job.join, replace(options, target=target), job.run):
        progress.join = join.stats
        job = job if known else replace(job, model=join.leaving_out_id(job.model))

    with ExitStack() as stack:
        opened = stack.enter_context(ExitStack())
        reading = source_for(store, job.source, expected, identity)
        source = opened.enter_context(_open(job, reading, join, refit))
        progress.connected = True
        letters = stack.enter_context(open_dead_letters(job.run.dead_letter, store, job.source))
        if known is not None and not is_log and not join:
            _require_target(source, known, stop)
        owed = 0
        if known is None:
            known, owed = _warm_up(job, source, progress, stop)
        if known is None:
            return _summary(progress, 0)
        if join:
            join.settle(known)
        if spec is None:
            spec = state.establish(known)
            check_agreement(spec, job.model, job.store)
        # Another worker may have been first to name the store, and so the group.
        agreed = source_for(store, job.source, spec.settings, store.identify(identity))
        if agreed != reading:
            opened.close()
            source = opened.enter_context(_open(job, agreed, join, refit))
        if reason := order_dependence(spec.settings):
            stack.enter_context(sole_worker(store, reason))

        progress.classifies = spec.settings.task == "classification"
        owned, checkpoints = _open_shards(job, state, spec, initial, letters)
        final = FinalScore(source, spec.settings)
        observers = [final.observe, refit.observe] if refit else [final.observe]
        worker = Worker(source, owned, checkpoints, letters, job.run, progress, stop, observers)
        model = worker.run(owed)
        result = _summary(progress, checkpoints.rows_added) | final.report(
            lambda: model or owned.merged()
        )
    if errors := sum(count for reason, count in progress.rejected.items() if reason.is_error):
        log.warning("Rejected rows: %s. They are in %s.", f"{errors:,}", letters.location)
    return result | {"join": join.summary()} if join else result


def _open_shards(
    job: Job, store: Store, spec: Spec, initial: Initial | None, letters: DeadLetters
) -> tuple[OwnedShards, Checkpoints]:
    """Also publishes what the options ask for before any row is read."""
    owned = OwnedShards(PublishedShards(store, spec))
    checkpoints = Checkpoints(store, owned, job.run.keep)
    if initial and (key := initial.plant(owned, store)):
        checkpoints.write(History(), letters.save)
        checkpoints.rows_added = 0
        if key != ALL_PARTITIONS:
            del owned.shards[key]
    # The one option that a store lets change. Its other workers follow.
    adds_columns = job.model.new_columns == "add"
    while job.model.new_columns and owned.rows and owned.spec.schema.adds_columns != adds_columns:
        checkpoints.propose(
            replace(owned.spec, schema=replace(owned.spec.schema, adds_columns=adds_columns))
        )
        checkpoints.write(History(), letters.save)
    return owned, checkpoints


def _open(
    job: Job, reading: SourceOptions, join: Join | None, refit: Refit | None
) -> AbstractContextManager[Source]:
    if refit:
        # It reads every partition itself, beside any workers that still feed the old model.
        reading = replace(reading, group=None)
    if join:
        return join.open(reading, job.opened)
    return nullcontext(job.opened) if job.opened else open_source(reading, resumes=True)


def _warm_up(job: Job, source: Source, progress: Progress, stop: Event) -> tuple[Spec | None, int]:
    """A spec, unless the run has ended before there was a row, and the rows behind it."""
    options = replace(job.model, target=job.model.target or source.default_target())
    if options.target is None and (job.opened or is_topic(job.source.address)):
        raise OptionError("--target is needed: the column to predict.")
    patience = Patience(source, job.run.snapshot_every, progress, stop)
    head = first_rows(source, options, patience, strict=job.run.max_rejected < 1)
    no_errors = not any(fault.reason.is_error for fault in head.faults.values())
    if len(head) == len(head.faults) and (stop.is_set() or (source.endless and no_errors)):
        log.warning("No rows have come, so there is no model yet.")
        return None, 0
    return propose_spec(head, options, source, progress, stop), len(head)


def _require_target(source: Source, spec: Spec, stop: Event) -> None:
    head = source.head(WARM_UP_ROWS, lambda rows: rows > 0 or stop.is_set())
    if len(head) > len(head.faults) and spec.target is not None:
        require_column("The store's target", spec.target, head.columns)


def _summary(progress: Progress, rows: int) -> dict[str, Any]:
    return {
        "rows": rows,
        "rejected": sum(progress.rejected.values()),
        "version": progress.version,
        "metrics": progress.overall.metrics(bool(progress.classifies)),
        "metrics_method": "test-then-train",
        "metrics_rows": round(progress.overall.rows),
    }
