"""What must hold of the store after every write and at the end, judged from the log alone."""

import json
from dataclasses import replace

import numpy as np

from online_sqn.batch import Batch
from online_sqn.model.model import Model, combined
from online_sqn.store.store import Store
from tests.simulation.log import COLUMNS
from tests.support.replay import assert_replays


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
        self.layers = set()
        self.generations = set()
        """The ids of the renewed generations under which every shard has been replayed."""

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

    @property
    def generation(self):
        """The generation of the newest version, or 0 unless its layer is being renewed."""
        if self._newest is None or self._newest.predictor is None:
            return 0
        state = self._newest.predictor.spec.layer_state
        return state.generation if state.renewal else 0

    def acknowledged(self, cursors):
        for partition, cursor in cursors.items():
            assert cursor.offset <= self._furthest[partition], "acknowledged before it was stored"

    def at_the_end(self, pinned):
        newest = self._store.newest()
        assert offsets_of(newest) == self._log.lengths, "rows are left over"
        if pinned and self._is_consistent:
            assert self._store.current().version == pinned, "the pin is lost"
        spec = newest.predictor.spec
        if spec.layer_state.renewal is not None:
            self._assert_renewed(newest)
            return
        shards = {
            key: self._store.shard(entry, self._store.current_spec())
            for key, entry in newest.shards.items()
        }
        for key, shard in shards.items():
            assert_sums(spec, shard, self._log.rows_before({key: self._log.lengths[key]})[0])
        model = combined(spec, (shard.model(spec) for shard in shards.values()))
        rows, _ = self._log.rows_before(self._log.lengths)
        assert_fits(model.predictor(), rows)

    def _assert_renewed(self, snapshot):
        """Each shard equals its replay, and the predictor is the fit of all the replays."""
        spec = snapshot.predictor.spec
        weights = []
        for key, entry in snapshot.shards.items():
            rows, _ = self._log.rows_before({key: entry.cursors[key].offset})
            examples = spec.examples(Batch(self._log.columns, rows))
            weights.append(assert_replays(spec, self._store.shard(entry, spec), examples))
        rows, _ = self._log.rows_before(offsets_of(snapshot))
        # A classifier also depends on its calibration sample, and the effects of ids on the
        # residuals that earlier generations left.
        if not spec.loss.calibrates and self._log.columns == COLUMNS:
            assert_fits(snapshot.predictor, rows, np.concatenate(weights))
        self.generations.add(spec.renewal.generation.id)

    def _published(self, snapshot):
        self.snapshots += 1
        offsets = offsets_of(snapshot)
        rows, rejected = self._log.rows_before(offsets)
        counted = snapshot.rows, sum(snapshot.rejected.values())
        assert counted == (len(rows), rejected), f"{counted} rows before {offsets}"
        if len(rows):
            if snapshot.predictor.spec.layer_state.renewal is None:
                if self._log.columns == COLUMNS:
                    assert_fits(snapshot.predictor, rows)
            # A version under a freed number can name shards that are gone. Nobody follows it.
            elif all(map(self._store.has, snapshot.shards.values())):
                self._assert_renewed(snapshot)
            self.layers.add((snapshot.predictor.spec.revision, type(snapshot.predictor.spec.layer)))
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


def assert_sums(spec, shard, rows):
    """The shard is that of those rows under the spec's layer, and retains them if it must."""
    encoded = shard.sums.inputs.encode(spec.schema.conform(Batch(COLUMNS[:2], rows[:, :2])))
    columns = np.column_stack([spec.design(encoded, shard.sums.imputed), rows[:, 2]])
    assert shard.sums.rows == len(rows), "a shard holds other rows than the log"
    assert np.allclose(shard.sums.moments.mean, columns.mean(axis=0), atol=1e-4), "layers are mixed"
    if not spec.layer_state.is_final:
        assert np.array_equal(shard.retained.whole().targets[:, 0], rows[:, 2]), "rows are dropped"


def assert_fits(predictor, rows, weights=None):
    spec, examples = predictor.spec, predictor.spec.examples(Batch(COLUMNS, rows))
    if spec.layer is None:
        # With no penalty, the fitted values are the projection of the targets, whatever the rank.
        design = np.column_stack([np.ones(len(rows)), rows[:, :2]])
        expected = design @ np.linalg.lstsq(design, rows[:, 2])[0]
    else:
        # One pass over the rows, with no shards, store or change of layer.
        model = Model.empty(spec.with_final_layer())
        model.learn(examples if weights is None else replace(examples, weights=weights))
        expected = model.predictor().predict(examples.features).values()
    found = predictor.predict(examples.features).values()
    assert np.allclose(found, expected, atol=1e-4), "the model is not the fit of those rows"
