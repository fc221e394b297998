"""`serve --learn`: the learning loop in a thread, on the store's local log."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from threading import Event, Thread

from online_sqn.errors import OnlineSQNError, OptionError
from online_sqn.monitoring.heartbeat import send_heartbeats
from online_sqn.monitoring.learner import export_metrics
from online_sqn.monitoring.progress import Progress
from online_sqn.monitoring.server import ServerMetrics
from online_sqn.pipeline.learn import learn, refit
from online_sqn.pipeline.options import Job
from online_sqn.pipeline.state.published_shards import RewoundError
from online_sqn.serving.feedback.options import Feedback, RowRules
from online_sqn.sources.local_log.log import LocalLog
from online_sqn.sources.local_log.source import LocalLogSource, sole_reader
from online_sqn.sources.omitted_rows import names_times
from online_sqn.store.reading import is_file
from online_sqn.store.store import Store

log = logging.getLogger(__name__)

RETRY_SECONDS = 30.0
_DRAIN_SECONDS = 5.0
_LOOK_SECONDS = 0.02
_WATCH_SECONDS = 0.1
_STALLED_SECONDS = 300.0


@dataclass(frozen=True)
class LearnerOptions:
    job: Job
    max_backlog: int = 256 * 2**20
    """Bytes of rows that may wait for the learner."""
    metrics_address: tuple[str, int] | None = None


@contextmanager
def learning_beside(options: LearnerOptions, metrics: ServerMetrics) -> Iterator[Feedback]:
    """Raises if the learner cannot start. At the end it takes a last snapshot."""
    job = options.job
    if "://" in job.store or is_file(job.store):
        raise OptionError(
            "--learn keeps its log in the store, which must be a folder on this machine. With S3, "
            "use --log kafka://HOST:PORT/TOPIC. To start from a saved model, use --init."
        )
    if not all(map(names_times, job.source.skip)):
        raise OptionError("On a server's log, --skip takes times: FROM..TO.")
    rules = RowRules.of(job)
    if not ("task" in job.model.settings or job.model.init or Store(job.store).spec()):
        log.warning(
            "The first labels will decide the task, and a few whole numbers pass for classes. "
            "To be sure, pass --task."
        )
    with ExitStack() as stack:
        rows = stack.enter_context(closing(LocalLog(job.store)))
        stack.enter_context(sole_reader(rows))
        learner = _Learner(job, rows, rules, metrics)
        if options.metrics_address is not None:
            stack.enter_context(export_metrics(learner.progress, *options.metrics_address))
        stack.callback(learner.stop)
        learner.start()
        yield Feedback(
            rules, partial(LocalLog, job.store, options.max_backlog), remembers_keys=True
        )


class _Learner:
    """Once it has started, a failure stops only the learning, which is tried again now and then.

    Meanwhile the last model goes on serving, and new rows wait in the log until that is full.
    """

    def __init__(self, job: Job, rows: LocalLog, rules: RowRules, metrics: ServerMetrics) -> None:
        self.progress = Progress()
        self._job = job
        self._metrics = metrics
        passes_gaps = job.source.on_gap == "continue"
        self._new_source = partial(LocalLogSource, rows, rules.read, passes_gaps=passes_gaps)
        self._source = self._new_source()
        self._has_started = False
        self._failure: Exception | None = None
        self._failed_at: int | None = None
        """How far the log had been read at the last failure, until the learner is past that."""
        self._stop = Event()
        self._thread = Thread(target=self._run, name="learner", daemon=True)

    def start(self) -> None:
        first = self._source
        self._metrics.learner_is_up = True
        self._thread.start()
        Thread(target=self._watch, name="learner-watch", daemon=True).start()
        while not first.started.wait(_LOOK_SECONDS):
            if not self._thread.is_alive():
                assert self._failure is not None
                raise self._failure

    def stop(self) -> None:
        """The log keeps whatever is not learned in the next few seconds."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        try:
            with closing(LocalLog(self._job.store)) as rows:
                end = rows.extent().stop
            while not (self._failure or self._source.has_read(end) or time.monotonic() > deadline):
                time.sleep(_LOOK_SECONDS)
        finally:
            self._stop.set()
            self._thread.join()
        if self._failure is not None and self._has_started:
            raise self._failure

    def _run(self) -> None:
        while not self._stop.is_set():
            self._failure = None
            try:
                self._learn()
            except Exception as error:
                self._has_started |= self._source.started.is_set()
                self._failure = error
                self._failed_at = self._source.position
                self.progress.connected = False
                if not self._has_started or self._stop.is_set():
                    return
                log.error(
                    "The learner has stopped, and starts again in %g s. %s",
                    RETRY_SECONDS,
                    error if isinstance(error, OnlineSQNError) else repr(error),
                )
                self._stop.wait(RETRY_SECONDS)
            if self._source.started.is_set() and not self._stop.is_set():
                self._source = self._new_source()

    def _learn(self) -> None:
        with send_heartbeats(self._job.store, self.progress, self._stop, self._source.started):
            if self._job.model.refit:
                refit(replace(self._job, opened=self._source), self.progress, self._stop)
                self._job = replace(self._job, model=replace(self._job.model, refit=False))
            try:
                if not self._stop.is_set():
                    learn(replace(self._job, opened=self._source), self.progress, self._stop)
            except RewoundError:
                log.info("The store has been rewound or refitted. The learner goes on from there.")

    def _watch(self) -> None:
        while not self._stop.wait(_WATCH_SECONDS):
            self._metrics.learner_is_up = self._is_up()

    def _is_up(self) -> bool:
        """A learner that starts again only to fail at the same row stays down all the while."""
        join = self.progress.join
        if self._failure is not None or (join is not None and join.takes_rows_for_labels):
            return False
        source = self._source
        if self._failed_at is not None and not source.has_taken(self._failed_at):
            return False
        self._failed_at = None
        has_no_usable_start = source.has_passed_a_head and self.progress.measures is None
        return not has_no_usable_start and time.time() - self.progress.last_poll < _STALLED_SECONDS
