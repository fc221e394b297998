"""A schedule of a bad day: refits, skips, pins and rewinds, beside wrong clocks and bad rows."""

import logging
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from random import Random
from unittest import mock

from online_sqn.errors import DataError, StoreError
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.commands import rewind as commands
from online_sqn.pipeline.learn import learn
from online_sqn.pipeline.options import Job, JoinOptions, ModelOptions, RunOptions
from online_sqn.pipeline.state.published_shards import RewoundError
from online_sqn.pipeline.steps.table import steps_for
from online_sqn.sources.omitted_rows import parse_omissions
from online_sqn.sources.opening import SourceOptions
from online_sqn.sources.times import time_text
from online_sqn.store.media.base import MediumError
from online_sqn.store.pins import Pins
from online_sqn.store.store import GoneError, Store
from tests.simulation.medium import FAULTS, FaultyMedium
from tests.simulation.operation_checks import DEFAULT_LABEL, OperationChecks
from tests.simulation.scheduler import Killed, Scheduler, replaced
from tests.simulation.topics import MOST_EVENTS, PAST_A_LIMIT, WAIT, WIDTH, Topics, TopicSource

STRAYS = ("a stray 330 s ahead", "a stray a year ahead", "a year ahead for good")
ACTS = ("pin", "rewind", "skip times", "skip offsets", "refit", "exclude")
_START = 1.7e9
_WARM_UP_ROWS = 4
_STEPS_BETWEEN_ROWS = 16

# The scheduler patches only the modules that are loaded, and steps are loaded on first use.
with suppress(AttributeError):
    steps_for(None)


class _Stop:
    """In place of the event that asks a worker to stop. Waiting on it lets others run."""

    def __init__(self, scheduler):
        self.wait = lambda _: scheduler.step() or self._is_set
        self._is_set = False

    def set(self):
        self._is_set = True

    def is_set(self):
        return self._is_set


class OperationsSchedule:
    """Each has its own subset of the acts and the faults, so that rare pairs come up often."""

    def __init__(self, seed):
        self._random = random = Random(seed)
        self.scheduler = Scheduler(random, random.choice([0.5, 0.8, 0.95]), self._act, 20_000)
        self.events = Counter()
        self._medium = FaultyMedium(
            self.scheduler, random, self._some(FAULTS), random.choice([0.002, 0.01])
        )
        is_joined = random.random() < 0.4
        limits = self._some(PAST_A_LIMIT if is_joined else PAST_A_LIMIT[:-1])
        self._topics = Topics(
            random,
            self._now,
            is_joined=is_joined,
            has_default=is_joined and random.random() < 0.7,
            limits=limits,
            strays=self._some(STRAYS) if is_joined else (),
        )
        self._checks = OperationChecks(self._topics, self._medium.files)
        self._medium.on_write = self._checks.after_write
        self._acts = random.sample(ACTS, random.randint(1, 4))
        self._job = self._new_job()
        self._calm_at = random.randint(250, 450)
        self._stop = _Stop(self.scheduler)
        self._members = []
        self._operator = None
        self._pinned = None

    def run(self):
        with self._in_control():
            for _ in range(8):
                self._topics.append()
            self._topics.send_labels()
            for _ in range(self._random.randint(1, 2)):
                self._start_worker()
            self.scheduler.run()
            self._learn_a_last_good_row()
            self._checks.at_the_end(self._pinned)
        self.events += self._medium.injected + Counter(self._topics.drawn)
        self.events["join"] += self._topics.is_joined
        return self

    def _some(self, kinds):
        return self._random.sample(kinds, self._random.randint(0, len(kinds)))

    def _now(self):
        return _START + self.scheduler.steps

    def _new_job(self):
        random = self._random
        settings = {"task": "regression", "hidden": 0, "l2": 0.0}
        model = ModelOptions(
            "y", drop=("customer",), numeric=("tag",), categorical=("p", "q"), settings=settings
        )
        run = RunOptions(
            snapshot_every=random.choice([10, 40]),
            keep=random.randint(1, 3),
            keep_for=random.choice([0, 600]),
        )
        join = JoinOptions()
        if self._topics.is_joined:
            default = str(DEFAULT_LABEL) if self._topics.has_default else None
            join = JoinOptions("id", WAIT, default)
        source = SourceOptions(f"kafka://simulation/{','.join(self._topics.names)}")
        return Job(source, "simulation/", model, run, join=join)

    @contextmanager
    def _in_control(self):
        def open_blobs(location):
            return self._medium if isinstance(location, str) else location

        def open_topics(*_, **options):
            return TopicSource(self._topics, self.scheduler, self._random, **options)

        logging.disable(logging.WARNING)
        try:
            with (
                mock.patch("online_sqn.store.store.open_blobs", open_blobs),
                mock.patch("online_sqn.sources.kafka.KafkaSource", open_topics),
                self.scheduler.in_control(),
                replaced(WARM_UP_ROWS=_WARM_UP_ROWS, WIDTH=WIDTH),
            ):
                yield
        finally:
            logging.disable(logging.NOTSET)

    def _act(self):
        steps = self.scheduler.steps
        is_operating = self._operator in self.scheduler.processes
        if steps % _STEPS_BETWEEN_ROWS == 0:
            # Rows come at a steady pace, so a misdated one cannot be far from its neighbours.
            if steps < self._calm_at and len(self._topics.events) < MOST_EVENTS - 2:
                self._topics.append(is_clean=steps > self._calm_at - 5 * _STEPS_BETWEEN_ROWS)
            else:
                self._topics.send_labels(is_clean=True)
        if steps >= self._calm_at:
            self._medium.faults = []
            if not is_operating:
                self._stop.set()
        elif self._random.random() < 0.005:
            self._topics.rebalance(self._members, self._random)
        elif self._checks.newest and not is_operating and self._random.random() < 0.02:
            self._operator = self.scheduler.start("operator", self._operate)

    def _start_worker(self):
        self.events["start"] += 1
        self._members.append(self.scheduler.start(f"worker {self.events['start']}", self._work))
        self._topics.rebalance(self._members, self._random)

    def _work(self):
        process = self.scheduler.current
        try:
            learn(self._job, Progress(), self._stop)
        except (Killed, MediumError, RewoundError) as error:
            self.scheduler.note(f"ends: {error!r}")
        self._members.remove(process)
        if not self._stop.is_set():
            self._start_worker()

    def _learn_a_last_good_row(self):
        self._topics.append(is_clean=True)
        self._topics.send_labels(is_clean=True)
        self.scheduler.steps += 3 * WAIT
        job = replace(self._job, source=replace(self._job.source, until_end=True))
        run = partial(learn, job, Progress(), _Stop(self.scheduler))
        self._topics.rebalance([self.scheduler.start("last worker", run)], self._random)
        self.scheduler.run()

    def _operate(self):
        act = self._random.choice(self._acts)
        self.scheduler.note(act)
        # What fails may have been done in part, and the checks of each version still hold.
        with suppress(MediumError, GoneError):
            getattr(self, f"_{act.replace(' ', '_')}")(Store(self._medium))
            self.events[act] += 1

    def _any_version(self, store):
        return str(self._random.choice(list(store.versions())))

    def _pin(self, store):
        """A first pin, if there is none, and then one that may race retention."""
        if self._pinned is None and self._checks.newest.rows:
            self._pinned = commands.pin(store, None)
        others = [version for version in store.versions() if version != self._pinned]
        version = str(self._random.choice(others or [self._pinned]))
        before = self._pinned
        self._pinned = None
        hold = Pins.hold

        def after_a_pause(*arguments):
            self.scheduler.current.frozen_until = self.scheduler.steps + self._random.randrange(120)
            self.scheduler.step()
            return hold(*arguments)

        try:
            with mock.patch.object(Pins, "hold", after_a_pause):
                self._pinned = commands.pin(store, version)
        except StoreError as error:
            if isinstance(error, MediumError):
                raise
            self.events["pin that fails"] += 1
            self._pinned = before
            assert store.pinned() == before, "the pin is lost"

    def _rewind(self, store):
        commands.rewind(store, self._any_version(store), ())

    def _skip_times(self, store):
        """As the runbook has it: rewind, or else refit."""
        start = self._now() - self._random.randrange(20, 120)
        start = max(start, _START + 1)
        skip = f"{time_text(start)}..{time_text(start + self._random.randrange(20, 80))}"
        try:
            version = commands.rewind(store, None, [skip])[1].version
        except StoreError as error:
            if "--refit" not in str(error):
                raise
            version = self._refit(store, skip=(skip,))
        bad = self._checks.omitted(parse_omissions([skip], ()), surely=True)
        assert not bad & self._checks.learned.get(version, 0), "the skipped rows have stayed"

    def _skip_offsets(self, store):
        if self._topics.is_joined:
            # A skipped label is no label, so its row would rightly take the default one.
            self._skip_times(store)
            return
        first = self._random.randrange(4, 12)
        self._refit(store, skip=(f"rows/0:{first}-{first + 1}",))

    def _exclude(self, store):
        self._refit(store, exclude=("customer=c1",))

    def _refit(self, store, **omissions):
        """Returns the new version, or None."""
        source = replace(self._job.source, until_end=True, **omissions)
        job = replace(self._job, source=source, model=replace(self._job.model, refit=True))
        epoch = self._checks.newest.epoch
        try:
            result = learn(job, Progress(), _Stop(self.scheduler))
        except DataError as error:
            # With rows left out, the first ones may be too few or too wide.
            self.scheduler.note(f"fails: {error!r}")
            self.events["refit that fails"] += 1
            assert self._checks.newest.epoch == epoch, "a refit has failed and taken effect"
            return None
        version = result["version"]
        learned = self._checks.learned
        lacking = (learned[version - 1] & ~learned[version]).bit_count()
        self.events["refit beside new rows"] += bool(lacking) and not self._checks.omitted()
        if not (self._topics.is_joined or self._checks.omitted()):
            assert result["left_out"] == lacking, "the refit miscounts what it leaves out"
        return version
