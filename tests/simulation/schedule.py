"""One schedule: the real `learn` on several workers, through faults and then through calm."""

import logging
from collections import Counter
from contextlib import contextmanager, suppress
from random import Random
from unittest import mock

from online_sqn.errors import StoreError
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.learn import learn
from online_sqn.pipeline.options import Job, ModelOptions, RunOptions
from online_sqn.sources.opening import SourceOptions
from online_sqn.store.media.base import MediumError
from online_sqn.store.store import Store
from tests.simulation.checks import Checks
from tests.simulation.log import Log, LogSource
from tests.simulation.medium import ANOMALIES, FAULTS, FaultyMedium
from tests.simulation.scheduler import Killed, Scheduler, replaced

LAYERED_SHARE = 0.25
# So that a few dozen rows go through several layers, up to the last.
SMALL_TRAINING = {"FEWEST_TRAINING_ROWS": 12, "MOST_STEPS": 2}
_LINEAR = {"hidden": 0, "l2": 0.0}
_FINAL_LAYER = {"hidden": 4, "l2": 1.0, "layer": "learned"}


class NeverStopped:
    """In place of the event that asks a worker to stop. Waiting on it lets others run."""

    def __init__(self, scheduler):
        self.wait = lambda _: scheduler.step()

    def is_set(self):
        return False


class Schedule:
    """With a linear model, or with a hidden layer that becomes final."""

    _MOST_STEPS = 20_000
    _FAULT_RATES = (0.01, 0.04)

    def __init__(self, seed, layered_share=LAYERED_SHARE):
        self._random = random = Random(seed)
        stickiness = random.choice([0.5, 0.8, 0.95])
        self.scheduler = Scheduler(random, stickiness, self._act, self._MOST_STEPS)
        self.events = Counter()
        # Each schedule has its own subset of the faults, so that rare pairs come up often.
        self._is_consistent = random.random() < 0.7
        faults = random.sample(FAULTS, random.randint(1, len(FAULTS)))
        faults += [] if self._is_consistent else 2 * random.sample(ANOMALIES, random.randint(1, 2))
        self._medium = FaultyMedium(
            self.scheduler, random, faults, random.choice(self._FAULT_RATES)
        )
        self._log = self._new_log()
        self._checks = Checks(self._log, self._medium.files, self._is_consistent)
        self._medium.on_write = self._checks.after_write
        self._calm_at = random.randint(100, 400)
        self._chances = {
            self._append: 25 / self._calm_at,
            self._rebalance: random.choice([0, 0.02]),
            self._make_zombie: random.choice([0, 0.02]),
            self._start_operator: random.choice([0, 0.02]),
            self._medium.land_late_write: 0.03,
        }
        is_layered = random.random() < layered_share
        settings = _FINAL_LAYER if is_layered else _LINEAR
        self._model = ModelOptions("y", settings={"task": "regression", **settings})
        self._training = SMALL_TRAINING | {"MOST_TRAINING_ROWS": random.choice([16, 32, 64])}
        self._run = RunOptions(snapshot_every=random.choice([0, 10, 40]), keep=random.randint(1, 3))
        self._members, self._zombies = [], []
        self._operator = self._pinned = None

    def run(self):
        with self.scheduler.in_control(), self._on_our_medium(), replaced(**self._training):
            for _ in range(self._random.randint(2, 3)):
                self._start_worker()
            self.scheduler.run()
            if not self._is_consistent:
                # A shard that was lost is replayed by the next worker to read it.
                self._start_worker()
                self.scheduler.run()
            self._checks.at_the_end(self._pinned)
        self.events += self._medium.injected + Counter(snapshot=self._checks.snapshots)
        self.events.update(
            f"new {kind.__name__}" for revision, kind in self._checks.layers if revision
        )
        return self

    def _new_log(self):
        return Log(self._random, partitions=self._random.randint(1, 4), most_records=20)

    def _is_stormy(self):
        return self.scheduler.steps < self._calm_at

    @contextmanager
    def _on_our_medium(self):
        logging.disable(logging.WARNING)
        try:
            with mock.patch("online_sqn.store.store.open_blobs", self._open):
                yield
        finally:
            logging.disable(logging.NOTSET)

    def _open(self, location):
        return self._medium if isinstance(location, str) else location

    def _act(self):
        if self._is_stormy():
            for action, chance in self._chances.items():
                if self._random.random() < chance:
                    action()
        elif not self._log.is_closed and self._operator not in self.scheduler.processes:
            self._medium.faults = []
            while self._medium.land_late_write():
                pass
            self._log.close()
            self._members, self._zombies = self._members + self._zombies, []
            self._rebalance()

    def _append(self):
        for partition in self._log.lengths:
            self._log.append(partition, self._random.randint(0, 1))

    def _rebalance(self):
        self.events["rebalance"] += 1
        self._log.rebalance(self._members, self._random)

    def _make_zombie(self):
        """Freeze a worker and give its partitions away, or let such a one join the group again."""
        if self._zombies and self._random.random() < 0.5:
            self._members.append(self._zombies.pop())
        elif len(self._members) > 1:
            self.events["zombie"] += 1
            self._zombies.append(self._members.pop(self._random.randrange(len(self._members))))
            self._zombies[-1].frozen_until = self.scheduler.steps + self._random.randrange(200)
        self._rebalance()

    def _start_worker(self):
        self.events["start"] += 1
        self._members.append(self.scheduler.start(f"worker {self.events['start']}", self._work))
        self._rebalance()

    def _work(self):
        scheduler, process = self.scheduler, self.scheduler.current
        source = LogSource(self._log, scheduler, self._random, self._checks.acknowledged)
        job = Job(SourceOptions("log"), "simulation/", self._model, self._run, opened=source)
        try:
            learn(job, Progress(), NeverStopped(scheduler))
            has_finished = True
        except (Killed, StoreError) as error:
            scheduler.note(f"ends: {error!r}")
            self.events["kill"] += isinstance(error, Killed)
            is_expected = isinstance(error, Killed | MediumError) or "rewound" in str(error)
            if self._is_consistent and not is_expected:
                raise
            has_finished = False
        (self._members if process in self._members else self._zombies).remove(process)
        self._rebalance() if has_finished else self._start_worker()

    def _start_operator(self):
        if self._operator not in self.scheduler.processes:
            self._operator = self.scheduler.start("operator", self._operate)

    def _operate(self):
        store = Store(self._medium)
        with suppress(StoreError):
            if not (versions := list(store.versions())):
                return
            version = self._random.choice(versions)
            if self._random.random() < 0.5:
                store.rewind(version)
                self.events["rewind"] += 1
            else:
                self._pinned = None
                store.pin(version)
                self._pinned = version
                self.events["pin"] += 1
