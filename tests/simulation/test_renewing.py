from collections import Counter
from dataclasses import replace

import pytest

from online_sqn.model import model
from online_sqn.model.sums import Sums
from tests.simulation.renewing import GENERATIONS, RenewingSchedule

pytestmark = pytest.mark.slow

SEEDS = range(4)
EVENTS = {"kill", "kill in a trial", "rebalance", "zombie", "rewind", "pin", "read during a trial"}


# About three CPU minutes, on a machine that runs other tests beside it.
@pytest.mark.timeout(1200)
def test_every_shard_equals_its_replay_through_many_generations():
    events = Counter()
    for seed in SEEDS:
        try:
            schedule = RenewingSchedule(seed).run()
            assert schedule.generations >= GENERATIONS
        except Exception as error:
            command = f"python -m tests.simulation --renewing --schedules 1 --first {seed} --trace"
            error.add_note(command)
            raise
        events += schedule.events
    assert events.keys() >= EVENTS
    # A lease can run out, and a zombie that has every partition asks for none.
    assert events["trial beside another"] < events["trial"] / 10


def leave_a_stand_in_out_of_the_sums(patch):
    add = Sums.add_stand_ins
    patch.setattr(
        Sums, "add_stand_ins", lambda self, spec, rows: add(self, spec, rows.take(slice(-1)))
    )


def sum_a_later_row_twice(patch):
    add = Sums.add

    def add_one_twice(self, spec, rows, units=None):
        add(self, spec, rows, units)
        if spec.layer_state.renewal is not None:
            self.add_stand_ins(spec, rows.take(slice(1)))

    patch.setattr(Sums, "add", add_one_twice)


def sample_a_row_twice(patch):
    taken_up = model.taken_up

    def with_a_copy(*arguments):
        sums, retained = taken_up(*arguments)
        return sums, retained.plus(retained.whole().take(slice(1)))

    patch.setattr(model, "taken_up", with_a_copy)


def count_only_the_stand_ins(patch):
    taken_up = model.taken_up

    def miscounted(*arguments):
        sums, retained = taken_up(*arguments)
        return replace(sums, rows=len(retained)), retained

    patch.setattr(model, "taken_up", miscounted)


def keep_the_sums_of_the_generation_before(patch):
    taken_up = model.taken_up

    def with_old_moments(old, new, sums, retained):
        fresh, retained = taken_up(old, new, sums, retained)
        if old.hidden == new.hidden:
            fresh.moments = sums.moments.copy()
        return fresh, retained

    patch.setattr(model, "taken_up", with_old_moments)


@pytest.mark.parametrize(
    ("plant", "symptom"),
    [
        (leave_a_stand_in_out_of_the_sums, "not those of the replay"),
        (sum_a_later_row_twice, "not those of the replay"),
        (sample_a_row_twice, "a row twice"),
        (count_only_the_stand_ins, "rows before"),
        (keep_the_sums_of_the_generation_before, "not those of the replay"),
    ],
)
def test_a_planted_bug_is_caught(plant, symptom, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=symptom):
        RenewingSchedule(0).run()
