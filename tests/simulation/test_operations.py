from collections import Counter

import numpy as np
import pytest

from online_sqn.errors import DataError
from online_sqn.pipeline import intake
from online_sqn.pipeline.join.shard.timestamps import Timestamps
from online_sqn.pipeline.setup.refit import Refit
from online_sqn.store import store
from online_sqn.store.pins import Pins
from tests.simulation.operations import ACTS, STRAYS, OperationsSchedule
from tests.simulation.topics import PAST_A_LIMIT

pytestmark = pytest.mark.slow

SEEDS = 50


def test_after_each_bad_day_the_rows_are_exact_and_a_later_one_is_learned():
    events = Counter()
    for seed in range(SEEDS):
        try:
            events += OperationsSchedule(seed).run().events
        except Exception as error:
            command = (
                f"python -m tests.simulation --operations --schedules 1 --first {seed} --trace"
            )
            error.add_note(command)
            raise
    assert events.keys() >= {*ACTS, *STRAYS, *PAST_A_LIMIT, "join", "refit beside new rows"}


def refit_without_the_stores_skips(patch):
    patch.setattr("online_sqn.pipeline.setup.refit.MODEL_FILES", (*store.MODEL_FILES, "omissions/"))
    patch.setattr(Refit, "_check_omissions", lambda self: None)


def count_no_rows_that_came_during_a_refit(patch):
    lacking = Refit._lacking
    patch.setattr(Refit, "_lacking", lambda *arguments: (lacking(*arguments)[0], 0))


def stop_at_a_row_that_is_too_wide(patch):
    patch.setattr(intake, "fault_excess_width", lambda examples, *_: examples)


def let_a_stray_timestamp_move_the_clock(patch):
    patch.setattr(Timestamps, "_correct_strays", lambda *_: True)


def stop_the_clock_of_a_producer_that_is_a_year_ahead(patch):
    def ignore(self, times, later, is_open, expected):
        np.putmask(times, is_open & (times > 1.701e12), 0)

    patch.setattr(Timestamps, "_shift_the_future", ignore)


def unpin_when_a_pin_loses_its_race(patch):
    release = Pins.release

    def and_unpin(self, hold):
        release(self, hold)
        if hold.version not in store.Store(self._blobs).versions():
            self._blobs.delete("pin")

    patch.setattr(Pins, "release", and_unpin)


@pytest.mark.parametrize(
    ("plant", "first", "symptom"),
    [
        (refit_without_the_stores_skips, 0, "omitted rows are back"),
        (count_no_rows_that_came_during_a_refit, 0, "miscounts"),
        (stop_at_a_row_that_is_too_wide, 0, "past the limit"),
        (let_a_stray_timestamp_move_the_clock, 0, "wrong label|not learned"),
        (stop_the_clock_of_a_producer_that_is_a_year_ahead, 0, "wrong label|not learned"),
        (unpin_when_a_pin_loses_its_race, 150, "the pin is lost"),
    ],
)
def test_a_fault_that_is_put_back_is_caught(plant, first, symptom, monkeypatch):
    """`first` only saves time. It is at or before a seed that shows the fault."""
    plant(monkeypatch)
    with pytest.raises((AssertionError, DataError), match=symptom):
        [OperationsSchedule(seed).run() for seed in range(first, first + 2000)]
