"""A corrected timestamp is an estimate, and must not make a stray of a true one."""

import numpy as np

from online_sqn.pipeline.join.shard.state import Boundary, Correction, InputCursor
from online_sqn.pipeline.join.shard.timestamps import Surroundings, Timestamps

NOW = 1_700_000_200


def test_a_true_time_stays_when_the_next_is_shifted_to_before_it(monkeypatch):
    """It was given an earlier time, so a rewind could keep a row that `--skip` names."""
    monkeypatch.setattr("time.time", lambda: NOW)
    earlier = Correction(first=0, last=0, time=1000 * (NOW + 226), shift=346_000)
    saved = InputCursor("rows/0", Boundary(None, 0, 0), None, 0, 0, corrections=(earlier,))
    timestamps = Timestamps(saved, wait=150_000, tolerance=5000)
    stamps = 1000 * (NOW + np.array([-8, 322]))
    reached = 1000 * (NOW - 24)
    around = Surroundings(reached, reached, np.empty(0, np.int64), may_wait=False)
    found = timestamps.believed(stamps, np.array([5, 6]), around)
    assert found.tolist() == [stamps[0], reached]
