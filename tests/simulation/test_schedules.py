from collections import Counter
from dataclasses import replace

import pytest

from online_sqn.model.model import Model
from online_sqn.pipeline.rejects.dead_letters import DeadLetters
from online_sqn.pipeline.state.owned_shards import OwnedShard
from online_sqn.store.media.base import MediumError
from online_sqn.store.store import Store
from tests.simulation.medium import ANOMALIES, FAULTS, FaultyMedium
from tests.simulation.schedule import SMALL_TRAINING, Schedule
from tests.simulation.scheduler import replaced
from tests.support.cli import inspect, learn

SEEDS = 100
EVENTS = {*FAULTS, *ANOMALIES, "rebalance", "zombie", "rewind", "pin", "new LearnedLayer"}


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 2 * SEEDS, SEEDS))
def test_every_schedule_ends_with_the_exact_rows(first):
    events = Counter()
    for seed in range(first, first + SEEDS):
        try:
            events += Schedule(seed).run().events
        except Exception as error:
            error.add_note(f"python -m tests.simulation --schedules 1 --first {seed} --trace")
            raise
    assert events.keys() >= EVENTS


@pytest.mark.slow
def test_a_seed_decides_every_step():
    first, again, other = (Schedule(seed).run().scheduler.trace for seed in (1, 1, 2))
    assert first == again != other


def resume_one_row_early(patch):
    shard = Store.shard

    def early(self, entry, spec):
        found = shard(self, entry, spec)
        cursors = {p: type(c)(c.offset - 1) for p, c in found.cursors.items()}
        return replace(found, cursors=cursors)

    patch.setattr(Store, "shard", early)


def let_a_zombie_publish_an_older_shard(patch):
    lead = OwnedShard.lead_over
    patch.setattr(OwnedShard, "lead_over", lambda self, entry: abs(lead(self, entry)))


def overwrite_a_taken_version(patch):
    def create(self, name, data):
        if not (is_new := self._request("create", name, data)) and name.startswith("snapshots/"):
            self.files.delete(name)
            return self._apply("create", name, data)
        return is_new

    patch.setattr(FaultyMedium, "create", create)


def take_a_conflict_for_a_file_that_exists(patch):
    def create(self, name, data):
        try:
            return self._request("create", name, data)
        except MediumError:
            return name.startswith("shards/")

    patch.setattr(FaultyMedium, "create", create)


def store_offsets_without_the_dead_letters(patch):
    save = DeadLetters.save
    patch.setattr(DeadLetters, "save", lambda self: self.is_full and save(self))


def keep_the_old_layers_sums(patch):
    def follow(self, spec):
        self.spec = spec

    patch.setattr(Model, "follow", follow)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "symptom"),
    [
        (resume_one_row_early, "rows before"),
        (let_a_zombie_publish_an_older_shard, "went back"),
        (overwrite_a_taken_version, "went back|(is|are) gone|no progress"),
        (take_a_conflict_for_a_file_that_exists, "are gone"),
        (store_offsets_without_the_dead_letters, "no dead letter"),
        (keep_the_old_layers_sums, "not the fit"),
    ],
)
def test_a_planted_bug_is_caught(plant, symptom, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=symptom):
        [Schedule(seed).run() for seed in range(SEEDS)]


def test_a_last_layer_published_under_a_freed_number_is_not_followed(tmp_path, monkeypatch):
    options = ("--hidden", 4, "--batch-size", 8, "--snapshot-every", 0, "--keep", 1)
    options += ("--layer", "learned")
    publish = Store.publish

    def sleep_through_anothers_run(self, snapshot):
        if snapshot.predictor.spec.layer_state.is_final:
            monkeypatch.setattr(Store, "publish", publish)
            learn("generator:linear?rows=64&seed=2", tmp_path, *options)
            assert snapshot.version < min(self.versions())
        return publish(self, snapshot)

    monkeypatch.setattr(Store, "publish", sleep_through_anothers_run)
    with replaced(WARM_UP_ROWS=16, MOST_TRAINING_ROWS=32, **SMALL_TRAINING):
        learn("generator:linear?rows=48&seed=1", tmp_path, *options)
    assert Store.publish is publish
    assert inspect(tmp_path)["rows"] == 64 + 48
