"""Timestamps that the join has believed, or should, are not moved afterwards."""

from unittest.mock import Mock

import numpy as np
import pytest
from msgspec import structs

from online_sqn.batch import Batch
from online_sqn.pipeline.join.shard.inputs import JoinInput
from online_sqn.pipeline.join.shard.records import LABEL, ROW
from online_sqn.pipeline.join.shard.state import Boundary, Correction, InputCursor
from online_sqn.pipeline.join.shard.timestamps import Stamped, Surroundings, Timestamps
from online_sqn.sources.base import Chunk
from online_sqn.store.cursor import Cursor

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
    found = timestamps.believed(Stamped(stamps, np.array([5, 6]), np.zeros(2, bool)), around)
    assert found.tolist() == [stamps[0], reached]


def queued(saved, seconds, role=ROW):
    """An input that has read records of these times, and the times that it has given them."""
    count = len(seconds)
    batch = Batch((), np.empty((count, 0)), positions=np.arange(count))
    chunk = Chunk("rows/0", batch, Cursor(count), times=NOW + np.array(seconds, float))
    source = JoinInput(saved, wait=150_000, patience=5, has_offsets=True)
    source.ended = True
    source.overflow = Mock(admitted=lambda records, _: records, ranges_from=lambda _: ())
    roles = np.full(count, role)
    source.add(chunk, Mock(features=batch, labels=batch, ids=np.empty(0), roles=roles))
    source.queue_judged()
    return source, source.queue[0].times.tolist()


def test_a_queued_record_keeps_its_time_through_a_restart():
    """Others are joined by that time, so a label that moved could lose its row."""
    start = InputCursor("rows/0", Boundary(None, 0, 0), None, 0, 0)
    source, before = queued(start, [0, 60])
    saved = source.cursor(replay_from=0)
    with_witnesses = [0, 60, 1, 2, 3]
    assert queued(saved, with_witnesses)[1][:2] == before
    forgetful = structs.replace(saved, judged=0)
    assert queued(forgetful, with_witnesses)[1][:2] != before


@pytest.mark.parametrize(
    ("role", "next_time", "expected"), [(ROW, 70, 70), (LABEL, 70, 0), (LABEL, 200, 125)]
)
def test_a_stray_row_is_put_late_and_a_stray_label_early(role, next_time, expected):
    """The wait is 150 s. Put at 200, a label that was sent at 40 would miss its row."""
    start = InputCursor("rows/0", Boundary(None, 0, 0), None, 0, 0)
    _, times = queued(start, [0, 500, next_time, next_time + 1], role)
    assert times[1] == 1000 * (NOW + expected)
