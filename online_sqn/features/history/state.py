"""All that is remembered of a shard's, or an estimator's, labels."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from online_sqn import limits
from online_sqn.features.caching import WithCaches
from online_sqn.features.history.decayed_sums import NEVER, Hashes
from online_sqn.features.history.labels import Labels
from online_sqn.features.history.pace import Pace
from online_sqn.features.history.tables import KeyTables

log = logging.getLogger(__name__)

WHOLE_STREAM = 1
"""The hash of the key that all rows have, unless each partition is a stream of its own."""

RECENT_LABELS = 2**14
"""At least this many stay apart. Twice as many come between two settlings."""
_BLOCK_LABELS = 512
_LATENESS_KEPT = 0.9
_LABELS_PER_CUT = 128
_MOST_CUTS = 4
_SMALL_TIER_ENTRIES = 2**15


class _Cut(NamedTuple):
    """A cache: the sums of the recent labels that were known by some time."""

    time: int
    tiers: tuple[KeyTables, ...]
    """They add up to those sums. Cuts share the large ones, which are seldom copied."""

    def moved_on(self, time: int, newest: KeyTables) -> _Cut:
        """`newest` has the labels that became known in between."""
        tiers = list(self.tiers)
        while tiers and tiers[-1].entries < max(_SMALL_TIER_ENTRIES, 2 * newest.entries):
            newest = tiers.pop().plus(newest)
        return _Cut(time, (*tiers, newest))


class Room(NamedTuple):
    """How much a history may hold."""

    budget: int = limits.HISTORY_BYTES
    wait: int = 0
    """How late rows are expected to come, before any has."""


@dataclass(frozen=True)
class KeyHistory(WithCaches):
    """Older labels are *settled* into sums. Recent ones stay apart, each with its time.

    So it can tell what was known at any time since `settled_at`. It never changes: adding labels
    gives a new one, which shares its arrays.
    """

    outputs: tuple[str, ...] = ()
    """The classes that have a history, or "" for a regression's target."""
    settled: KeyTables = field(default_factory=lambda: KeyTables.empty(0))
    settled_at: int = NEVER
    recent: tuple[Labels, ...] = ()
    labels: int = 0
    """How many it has been given."""
    next_settling: int = 0
    """It goes by that count, so that it does not depend on where batches were cut."""
    pace: Pace = field(default_factory=Pace)
    stream: int = WHOLE_STREAM
    home_keys: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    """Once partitions that are streams of their own are merged: their keys, in order."""
    home_streams: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    """The stream of each of those keys."""
    dropped_keys: int = 0

    @cached_property
    def _cuts(self) -> list[_Cut]:
        """In order of time. It is replaced whole, since several threads may look up at once."""
        return []

    @property
    def labels_until_settling(self) -> int:
        return max(self.next_settling, 2 * RECENT_LABELS) - self.labels

    @property
    def all_known_at(self) -> int:
        """The earliest time of a row that sees every label, except those of stray rows."""
        believable = self.pace.now + self.pace.stray_gap
        known = (block.known[block.times <= believable].max(initial=NEVER) for block in self.recent)
        return int(max([self.settled_at, *known]))

    def with_outputs(self, names: Iterable[str]) -> KeyHistory:
        """With those classes too, as far as there is room."""
        old = self.outputs
        new = tuple(dict.fromkeys((*old, *names)))[: limits.HISTORY_CLASSES]
        if new == old:
            return self
        settled = self.settled.with_outputs(old, new)
        recent = tuple(block.with_outputs(old, new) for block in self.recent)
        return replace(self, outputs=new, settled=settled, recent=recent)

    def plus(self, labels: Labels, *, counts_lateness: bool = True) -> KeyHistory:
        """With labels that have its outputs."""
        if not len(labels):
            return self
        if self.recent and len(self.recent[-1]) < _BLOCK_LABELS:
            recent = (*self.recent[:-1], Labels.stacked([self.recent[-1], labels]))
        else:
            recent = (*self.recent, labels)
        pace = self.pace.after(labels.times, counts_lateness=counts_lateness)
        result = replace(self, recent=recent, labels=self.labels + len(labels), pace=pace)
        vars(result)["_cuts"] = [cut for cut in self._cuts if cut.time < labels.known_span[0]]
        return result

    def settled_further(self, room: Room, *, has_seasons: bool) -> KeyHistory:
        """With the labels summed that no row is likely to come before."""
        labels = Labels.stacked(self.recent)
        is_due = labels.known <= self._settling_time(labels, room)
        # The new history has no use for this cache, and settling needs the memory.
        vars(self)["_cuts"] = []
        settled, dropped = self.settled.plus_within(
            labels.take(is_due), room.budget, has_seasons=has_seasons
        )
        if dropped and not self.dropped_keys:
            log.warning(
                "The history has reached its budget of %s MiB, so the keys that have been silent "
                "longest are forgotten from now on. --history-memory raises it.",
                f"{room.budget / 2**20:,.0f}",
            )
        kept = labels.take(np.flatnonzero(~is_due))
        starts = range(0, len(kept), 8 * _BLOCK_LABELS)
        # Settling copies the tables, so large ones wait for more labels.
        interval = max(2 * RECENT_LABELS, len(settled.keys) // 16, len(kept) // 4)
        return replace(
            self,
            settled=settled,
            settled_at=int(labels.known[is_due].max(initial=self.settled_at)),
            recent=tuple(kept.take(slice(at, at + starts.step)) for at in starts),
            next_settling=self.labels + interval,
            pace=replace(self.pace, lateness=int(_LATENESS_KEPT * self.pace.lateness)),
            dropped_keys=self.dropped_keys + dropped,
        )

    def known_during(
        self, earliest: int, latest: int, *, has_seasons: bool
    ) -> tuple[list[KeyTables], list[Labels]]:
        """Tables of labels that were known at `earliest`, and the others known by `latest`."""
        cuts = self._cuts
        cut = next((cut for cut in reversed(cuts) if cut.time <= earliest), _Cut(NEVER, ()))
        due = self._recent_between(cut.time, earliest)
        if sum(map(len, due)) >= _LABELS_PER_CUT:
            tables = KeyTables.of(Labels.stacked(due), has_seasons=has_seasons)
            cut = cut.moved_on(earliest, tables)
            first, *later = sorted([*cuts, cut], key=lambda each: each.time)
            # The first stays for a row that comes very late.
            vars(self)["_cuts"] = [first, *later[1 - _MOST_CUTS :]]
        return [self.settled, *cut.tiers], self._recent_between(cut.time, latest)

    def _recent_between(self, after: int, until: int) -> list[Labels]:
        found = (block.known_between(after, until) for block in self.recent)
        return [labels for labels in found if labels is not None]

    def _settling_time(self, labels: Labels, room: Room) -> int:
        known = np.sort(labels.known)
        visible = int(np.searchsorted(known, self.pace.front, side="right"))
        time = NEVER
        if visible > RECENT_LABELS:
            late_rows_need = self.pace.front - max(2 * self.pace.lateness, room.wait)
            time = min(int(known[visible - RECENT_LABELS]) - 1, late_rows_need)
        if len(known) > limits.HISTORY_RECENT_LABELS:
            time = max(time, int(known[-limits.HISTORY_RECENT_LABELS - 1]))
        return time
