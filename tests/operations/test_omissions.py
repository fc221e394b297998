"""Skips that only a cursor knows become the store's own, and no others."""

import pytest

from online_sqn.store.cursor import Cursor
from online_sqn.store.media.memory import MemoryBlobs
from online_sqn.store.omissions import OffsetRange, Omissions, StoredOmissions


def skips(*ranges):
    return Omissions(offsets=tuple(OffsetRange("rows/0", "id", *each) for each in ranges))


@pytest.mark.parametrize(
    ("passed", "added"),
    [((10, 11), []), ((10, 14), []), ((10, 15), [(10, 15)]), ((2, 4), [(2, 4)])],
)
def test_a_cursor_adds_no_rule_for_offsets_that_are_left_out_already(passed, added):
    """Such a rule made a refit fail, and stayed when the user's own was taken back."""
    stored = StoredOmissions(MemoryBlobs(), skips((10, 12), (12, 14)))
    stored.record()
    stored.take_over({"rows/0": Cursor(passed[1], "id", skipped=(passed,))})
    stored.remove(skips((10, 12), (12, 14)))
    assert stored.current == skips(*added)
