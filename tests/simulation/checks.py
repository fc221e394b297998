"""What must hold of the store after every write and at the end, judged from the log by NumPy."""

import json

import numpy as np

from online_sqn.batch import Batch
from online_sqn.store.reading import merge_shards
from online_sqn.store.store import Store
from tests.simulation.log import COLUMNS


def offsets_of(snapshot):
    return {partition: cursor.offset for partition, cursor in snapshot.cursors.items()}


class Checks:
    """`is_consistent` says that the medium keeps the store's assumptions."""

    def __init__(self, log, files, is_consistent):
        self._log, self._files, self._is_consistent = log, files, is_consistent
        self._store = Store(files)
        self._newest = None
        self._furthest = dict.fromkeys(log.lengths, 0)
        self._dead_letters = set()
        self.snapshots = 0

    def after_write(self, operation, name):
        folder, _, file = name.rpartition("/")
        if (operation, folder) == ("create", "dead-letters"):
            letters = map(json.loads, self._files.read(name).splitlines())
            self._dead_letters |= {(letter["partition"], letter["position"]) for letter in letters}
        if (operation, folder) == ("create", "snapshots"):
            self._published(self._store.snapshot(int(file.partition(".")[0])))
        if self._newest and self._is_consistent:
            assert self._newest.version in self._store.versions(), "the newest version is gone"
            lost = [e.file for e in self._newest.shards.values() if not self._store.has(e)]
            assert not lost, f"the newest version names shards that are gone: {lost}"

    def acknowledged(self, cursors):
        for partition, cursor in cursors.items():
            assert cursor.offset <= self._furthest[partition], "acknowledged before it was stored"

    def at_the_end(self, pinned):
        newest = self._store.newest()
        assert offsets_of(newest) == self._log.lengths, "rows are left over"
        shards = [self._store.shard(entry) for entry in newest.shards.values()]
        model = merge_shards(newest.predictor.spec, shards)
        rows, _ = self._log.rows_before(self._log.lengths)
        assert model.sums.rows == len(rows), "the shards hold other rows than the log"
        assert_fits(model.predictor(), rows)
        if pinned and self._is_consistent:
            assert self._store.current().version == pinned, "the pin is lost"

    def _published(self, snapshot):
        self.snapshots += 1
        offsets = offsets_of(snapshot)
        rows, rejected = self._log.rows_before(offsets)
        counted = snapshot.rows, sum(snapshot.rejected.values())
        assert counted == (len(rows), rejected), f"{counted} rows before {offsets}"
        if len(rows):
            assert_fits(snapshot.predictor, rows)
        for partition, end in offsets.items():
            self._furthest[partition] = max(self._furthest[partition], end)
            bad = {(partition, at) for at in np.flatnonzero(self._log.is_bad[partition][:end])}
            assert bad <= self._dead_letters, "a rejected row is in no dead letter"
        if (before := self._newest) is None or snapshot.version > before.version:
            self._newest = snapshot
            if before and self._is_consistent:
                assert snapshot.epoch >= before.epoch, "a rewind has been undone"
                behind = [p for p, at in offsets_of(before).items() if offsets.get(p, 0) < at]
                assert snapshot.epoch > before.epoch or not behind, f"{behind} went back"


def assert_fits(predictor, rows):
    """With no penalty, the fitted values are the projection of the targets, whatever the rank."""
    inputs, targets = rows[:, :2], rows[:, 2]
    design = np.column_stack([np.ones(len(rows)), inputs])
    expected = design @ np.linalg.lstsq(design, targets)[0]
    features = predictor.spec.schema.conform(Batch(COLUMNS[:2], inputs))
    found = np.asarray(predictor.predict(features).values())
    assert np.abs(found - expected).max() < 1e-5, "the model is not the fit of those rows"
