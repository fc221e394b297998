"""A schedule with the default hidden layer, whose faults go on through many generations."""

from contextlib import contextmanager
from unittest import mock

from online_sqn.pipeline.options import ModelOptions
from online_sqn.pipeline.state import renewals
from tests.simulation.log import DriftingLog
from tests.simulation.schedule import SMALL_TRAINING, Schedule

GENERATIONS = 20
_CAPACITY = 128
_PERIOD = 64
_MOST_UNREAD = 24


class RenewingSchedule(Schedule):
    """The seeds take turns at a regression and a classifier, without a column of ids and with."""

    _MOST_STEPS = 100_000
    _FAULT_RATES = (0.002, 0.008)

    def __init__(self, seed):
        self._has_classes = seed % 2 == 1
        self._has_ids = seed % 4 >= 2
        super().__init__(seed)
        task = "classification" if self._has_classes else "regression"
        settings = {"task": task, "hidden": 4, "l2": 1.0}
        categorical = ("id",) if self._has_ids else ()
        self._model = ModelOptions("y", categorical=categorical, settings=settings)
        self._training = SMALL_TRAINING | {"MOST_TRAINING_ROWS": _CAPACITY, "CATEGORIES": 5}
        self._chances |= {
            self._append: 0.3,
            self._rebalance: 0.005,
            self._make_zombie: self._random.choice([0, 0.004]),
            self._start_operator: 0.003,
        }
        self._read = dict.fromkeys(self._log.lengths, 0)
        self._trainers = set()
        self._first_generation = 0

    @property
    def generations(self):
        """How many renewed generations were published, and found equal to their replay."""
        return len(self._checks.generations)

    def run(self):
        with self._with_slow_trials(), self._noting_reads():
            return super().run()

    def _new_log(self):
        partitions = self._random.randint(2, 4)
        return DriftingLog(self._random, partitions, _PERIOD, self._has_classes, self._has_ids)

    def _is_stormy(self):
        """Until the newest version has enough generations behind it. A rewind takes some away."""
        generation = self._checks.generation
        self._first_generation = self._first_generation or generation
        return not self._log.is_closed and generation <= self._first_generation + GENERATIONS

    def _append(self):
        partition = self._random.choice(list(self._log.lengths))
        if self._log.lengths[partition] - self._read[partition] < _MOST_UNREAD:
            self._log.append(partition, self._random.randint(1, 4))

    @contextmanager
    def _with_slow_trials(self):
        """A trial takes some steps, in which the other workers can read, publish or die."""
        contest = renewals.spec_after_contest
        scheduler = self.scheduler

        def slow_contest(*arguments, **options):
            process = scheduler.current
            scheduler.note("holds a trial")
            self.events["trial"] += 1
            if self._medium.faults and self._random.random() < 0.05:
                self.events["kill in a trial"] += 1
                process.killed = True
            self.events["trial beside another"] += bool(self._trainers)
            self._trainers.add(process)
            try:
                process.frozen_until = scheduler.steps + self._random.randrange(12)
                scheduler.step()
            finally:
                self._trainers.remove(process)
            return contest(*arguments, **options)

        with mock.patch.object(renewals, "spec_after_contest", slow_contest):
            yield

    @contextmanager
    def _noting_reads(self):
        batch = self._log.batch

        def noted_batch(partition, start, stop):
            self._read[partition] = stop
            self.events["read during a trial"] += bool(self._trainers)
            return batch(partition, start, stop)

        with mock.patch.object(self._log, "batch", noted_batch):
            yield
