"""The summed labels of all keys, and of all their seasons."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.history.decayed_sums import DecayedSums, totalled
from online_sqn.features.history.labels import (
    KEY_HALF_LIVES,
    SEASON_HALF_LIVES,
    Labels,
    realigned_sums,
)

_SHARE_FOR_SEASONS = 1 / 8
_SHARE_KEPT = 0.9
"""Of what the budget holds, so that a full table is not cut at every turn."""


@dataclass(frozen=True)
class KeyTables:
    keys: DecayedSums
    seasons: DecayedSums

    @classmethod
    def empty(cls, outputs: int) -> KeyTables:
        return cls(
            DecayedSums.none(len(KEY_HALF_LIVES), 1 + outputs),
            DecayedSums.none(len(SEASON_HALF_LIVES), 1 + outputs),
        )

    @classmethod
    def of(cls, labels: Labels, *, has_seasons: bool) -> KeyTables:
        """In double precision."""
        keys = totalled(labels.by_key(), KEY_HALF_LIVES)
        if not has_seasons:
            return replace(cls.empty(labels.values.shape[1]), keys=keys)
        return cls(keys, totalled(labels.by_season(), SEASON_HALF_LIVES))

    @property
    def entries(self) -> int:
        return len(self.keys) + len(self.seasons)

    def plus(self, other: KeyTables) -> KeyTables:
        return KeyTables(
            self.keys.plus(other.keys, KEY_HALF_LIVES),
            self.seasons.plus(other.seasons, SEASON_HALF_LIVES),
        )

    def with_outputs(self, old: Sequence[str], new: Sequence[str]) -> KeyTables:
        return KeyTables(
            realigned_sums(self.keys, old, new), realigned_sums(self.seasons, old, new)
        )

    def plus_within(
        self, labels: Labels, budget: int, *, has_seasons: bool
    ) -> tuple[KeyTables, int]:
        """With these labels, in that many bytes. Also returns how many keys had to go.

        The longest-silent keys go, and the seasons with fewest labels. One table is finished before
        the other is begun, since their copies are the peak of the process's memory.
        """
        for_seasons = int(_SHARE_FOR_SEASONS * budget)
        seasons = self.seasons
        if has_seasons:
            seasons = seasons.plus(
                totalled(labels.by_season(), SEASON_HALF_LIVES), SEASON_HALF_LIVES
            )
        seasons = _best(seasons, _log_counts(seasons), for_seasons)
        keys = self.keys.plus(totalled(labels.by_key(), KEY_HALF_LIVES), KEY_HALF_LIVES)
        kept = _best(keys, keys.times, budget - for_seasons)
        return KeyTables(kept, seasons), len(keys) - len(kept)


def _log_counts(seasons: DecayedSums) -> NDArray[Any]:
    """Ranks the entries as their slowest counts do, once those have decayed to one time."""
    ranks: NDArray[Any] = np.log2(seasons.sums[:, -1, 0]) + seasons.times / SEASON_HALF_LIVES[-1]
    return ranks


def _best(table: DecayedSums, ranks: NDArray[Any], budget: int) -> DecayedSums:
    room = budget // table.entry_bytes
    if len(table) <= room:
        return table
    dropped = len(table) - int(_SHARE_KEPT * room)
    last_dropped = np.partition(ranks, dropped - 1)[dropped - 1]
    is_kept = ranks > last_dropped
    ties = np.flatnonzero(ranks == last_dropped)
    is_kept[ties[dropped - np.count_nonzero(ranks < last_dropped) :]] = True
    return table.take(np.flatnonzero(is_kept))
