"""Which of an input's timestamps to believe.

1. A timestamp that leaps into the future comes from a wrong clock. Its records keep their pace, and
   go on from the time that the input had reached.
2. A timestamp that is well ahead of the input's time is a stray if the messages after it are well
   before it. A row takes their time. A label follows its row, so it is safer early than late: it
   takes a time half a wait before theirs, or else that of the message before it.

The corrections are kept in the cursor, so a replay sees the same times whenever it runs.
"""

from __future__ import annotations

import logging
import time
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn.pipeline.join.shard.state import Correction, InputCursor
from online_sqn.solvers.blas import Array

log = logging.getLogger(__name__)

Integers: TypeAlias = NDArray[np.int64]

WITNESSES = 64
"""How many later messages judge a timestamp."""
_FUTURE_MILLISECONDS = 300_000
"""A clock that has always been ahead by less is believed."""
_MOST_WRONG_CLOCKS = 8
"""In one chunk. Further timestamps in the future are ignored."""
_LATEST_MILLISECONDS = 2**60


def in_milliseconds(seconds: Array | None, count: int) -> Integers:
    """0 where there is no timestamp."""
    if seconds is None:
        return np.zeros(count, np.int64)
    clipped = np.nan_to_num(1000 * seconds).clip(0, _LATEST_MILLISECONDS)
    milliseconds: Integers = np.rint(clipped).astype(np.int64)
    return milliseconds


class Stamped(NamedTuple):
    """A chunk's records. Those of one message share an ordinal."""

    stamps: Integers
    ordinals: Integers
    is_label: NDArray[np.bool_]


class Surroundings(NamedTuple):
    """What a chunk's timestamps are judged by."""

    reached: int
    """The input's time before the chunk."""
    expected: int
    """That, or if the input was being read live, the time that has come since."""
    later: Integers
    """The timestamps of the messages after the chunk."""
    may_wait: bool
    """Whether it is worth waiting for more of those."""


class Timestamps:
    """Corrects the timestamps of one input, in order. All times are in milliseconds."""

    def __init__(self, saved: InputCursor, wait: int, tolerance: int | None) -> None:
        """`tolerance` is how far records may be out of order. With None, no record is a stray."""
        self._saved = saved
        self._wait = wait
        self._tolerance = tolerance
        self._leap = min(max(wait // 4, tolerance or _FUTURE_MILLISECONDS), _FUTURE_MILLISECONDS)
        """A smaller step into the future does the join little harm."""
        self._corrections = list(saved.corrections)
        self._highest_uncorrected = _LATEST_MILLISECONDS
        """The latest timestamp since the last correction began, of the records that it leaves."""
        self._has_warned = False

    def believed(self, records: Stamped, around: Surroundings) -> Integers | None:
        """The time of each record, or 0 for the time of the one before it.

        None means that more messages are needed, and that nothing has been decided.
        """
        stamps = records.stamps
        ordinals = records.ordinals
        times = stamps.copy()
        is_open = ordinals >= max(self._saved.joined, self._saved.judged)
        for correction in self._saved.corrections:
            is_covered = correction.covers(stamps, ordinals)
            times[is_covered] = stamps[is_covered] - correction.shift if correction.shift else 0
            is_open &= ~is_covered
        later = around.later
        around = around._replace(later=later.copy())
        self._shift_the_future(times, around.later, is_open, around.expected)
        is_estimate = (times != stamps, around.later != later)
        if not self._correct_strays(times, records, is_open, around, is_estimate):
            return None
        self._note(stamps, ordinals, times, is_open & (times != stamps))
        return times

    def corrections_from(self, ordinal: int) -> tuple[Correction, ...]:
        """Those that a replay from there needs. The others are dropped."""
        self._corrections = [each for each in self._corrections if each.last >= ordinal]
        return tuple(self._corrections)

    def _shift_the_future(
        self, times: Integers, later: Integers, is_open: NDArray[np.bool_], expected: int
    ) -> None:
        """Rule 1, in place."""
        now = round(1000 * time.time())
        horizon = now + self._leap
        shift = self._corrections[-1].shift if self._corrections else 0
        for _ in range(_MOST_WRONG_CLOCKS):
            is_ahead = is_open & (times > horizon)
            if not is_ahead.any():
                break
            before = np.maximum(np.append(0, times[:-1]), expected)
            has_leapt = (before > 0) & (times - before > self._leap)
            wrong = np.flatnonzero(is_ahead & (has_leapt | (times > now + _FUTURE_MILLISECONDS)))
            if not len(wrong):
                break
            at = wrong.item(0)
            start = max(before.item(at), 1)
            if not start - self._leap <= times[at] - shift <= horizon:
                shift = times.item(at) - start
            shifted = times - shift
            is_same_clock = (
                is_ahead & (start - self._leap <= shifted) & (shifted <= max(horizon, start))
            )
            is_same_clock[:at] = False
            times[is_same_clock] = shifted[is_same_clock].clip(1)
        times[is_open & (times > now + _FUTURE_MILLISECONDS)] = 0
        later[later > horizon] -= shift
        later[later > now + _FUTURE_MILLISECONDS] = 0

    def _correct_strays(
        self,
        times: Integers,
        records: Stamped,
        is_open: NDArray[np.bool_],
        around: Surroundings,
        is_estimate: tuple[NDArray[np.bool_], NDArray[np.bool_]],
    ) -> bool:
        """Rule 2, in place. Returns False if a message has too few after it so far.

        `is_estimate` marks the corrected times, among these and among the later ones.
        """
        tolerance = self._tolerance
        if tolerance is None:
            return True
        starts = np.flatnonzero(np.diff(records.ordinals, prepend=-1))
        stops = np.append(starts[1:], len(times))
        own = times[starts]
        messages = np.concatenate([own, around.later])
        is_corrected = np.concatenate([is_estimate[0][starts], is_estimate[1]])
        # Nearly all are in order, and those need no look of their own.
        known = np.where(messages > 0, messages, _LATEST_MILLISECONDS)
        earliest_after = np.minimum.accumulate(known[::-1])[::-1][: len(own)]
        lacks_witnesses = np.arange(len(own)) + WITNESSES >= len(messages)
        is_doubted = is_open[starts] & (lacks_witnesses | (own - earliest_after > tolerance))
        undoubted = np.maximum.accumulate(np.where(is_doubted, 0, own))
        now = 1000 * time.time()
        reached = around.reached
        for at in np.flatnonzero(is_doubted).tolist():
            stamp = own.item(at)
            reached = max(reached, undoubted.item(at))
            if stamp > reached + tolerance:
                if around.may_wait and lacks_witnesses[at] and abs(stamp - now) > tolerance:
                    return False
                after = slice(at + 1, at + 1 + WITNESSES)
                # A corrected time is only an estimate, and cannot speak against a real one.
                witnesses = messages[after][is_corrected[at] | ~is_corrected[after]]
                message = slice(starts[at], stops[at])
                lead = self._wait // 2 if records.is_label[message].all() else 0
                stamp = _judged(stamp, witnesses, reached, tolerance, lead)
                times[message] = stamp
            reached = max(reached, stamp)
        return True

    def _note(
        self, stamps: Integers, ordinals: Integers, times: Integers, is_new: NDArray[np.bool_]
    ) -> None:
        """Record new corrections. One is extended for as long as that covers no other record."""
        start = 0
        for at in np.flatnonzero(is_new).tolist():
            if at > start:
                self._see_uncorrected(stamps[start:at])
            start = at + 1
            stamp = stamps.item(at)
            ordinal = ordinals.item(at)
            shift = stamp - times.item(at) if times[at] else 0
            last = self._corrections[-1] if self._corrections else None
            if last and last.shift == shift and self._highest_uncorrected < min(last.time, stamp):
                self._corrections[-1] = last._replace(last=ordinal, time=min(last.time, stamp))
            else:
                self._corrections.append(Correction(ordinal, ordinal, stamp, shift))
                self._highest_uncorrected = 0
                self._warn()
        self._see_uncorrected(stamps[start:])

    def _see_uncorrected(self, stamps: Integers) -> None:
        self._highest_uncorrected = max(self._highest_uncorrected, int(stamps.max(initial=0)))

    def _warn(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "%s has timestamps in the future, or well ahead of the records after them. They "
                "do not move the join's time. Check its producers' clocks, and this machine's.",
                self._saved.partition,
            )


def _judged(stamp: int, witnesses: Integers, reached: int, tolerance: int, lead: int) -> int:
    """The time of a message that is well ahead of the time reached.

    A stray is put `lead` before the next message, since it may be the first after a pause.
    """
    # One that is further behind than this one is ahead is itself out of order.
    witnesses = witnesses[witnesses > max(reached - (stamp - reached), 0)]
    is_earlier = witnesses < stamp - tolerance
    # Any number of the first will do, since strays come in bursts and slow topics soon pass them.
    if not (2 * np.cumsum(is_earlier) > np.arange(1, len(witnesses) + 1)).any():
        return stamp
    estimate = int(witnesses[is_earlier][0]) - lead
    return estimate if estimate > reached + tolerance else 0
