"""What rows' keys had shown by the rows' times, as inputs for a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from online_sqn.features.history.decayed_sums import (
    NEVER,
    DecayedSums,
    Hashes,
    SeriesLabels,
    Times,
    decay,
    distinct,
)
from online_sqn.features.history.labels import (
    KEY_HALF_LIVES,
    SEASON_HALF_LIVES,
    SEASONS,
    SPANS,
    Labels,
    realigned_sums,
    season_hashes,
)
from online_sqn.features.history.plan import SECOND, HistoryPlan
from online_sqn.features.history.running_sums import as_of
from online_sqn.features.history.state import KeyHistory
from online_sqn.features.history.values import COUNTED_SPANS, MEANS, Values
from online_sqn.solvers.blas import Array

_PRIOR_LABELS = 1.0
"""Each mean is drawn towards a broader one, as if by this many labels."""
_LABELS_TO_TRUST = 4.0
_LEAST_NEW_SHARE = 0.01
"""A span that adds less than this share to the labels of the next shorter one says nothing."""
_ROUNDING = 2.0**-18
"""A lift below this share of the mean is what single precision has left of none."""
_TINY = 1e-30
_WEEKS = 1 + tuple(SPANS).index("3 weeks")
_COUNTED = [1 + tuple(SPANS).index(span) for span in COUNTED_SPANS]


class Past(NamedTuple):
    """Each series' sums as they stood at its last label. The last axes are rows × series."""

    times: Times
    counts: Array
    """By half-life."""
    totals: Array
    """By output and half-life."""

    def means(self, half_life: int) -> Array:
        means: Array = self.totals[:, half_life] / np.maximum(self.counts[half_life], _TINY)
        return means


def look_up(plan: HistoryPlan, parts: Sequence[KeyHistory], keys: Hashes, times: Times) -> Values:
    """From the labels of all the parts. The first of `keys` is each row's stream."""
    outputs = tuple(dict.fromkeys(name for part in parts for name in part.outputs))
    by_key, by_season = _pasts(plan, parts, outputs, keys, times)
    # Sums decay up to the stream's last label, and no further. So a snapshot that is a little old,
    # or a row from well ahead, gives inputs like those that were learned.
    now = np.maximum(by_key.times[:, :1], by_key.times)
    left = decay(now - by_key.times, KEY_HALF_LIVES)
    counts = by_key.counts * left
    totals = by_key.totals * left
    is_known = by_key.times > NEVER

    # A partition that has just become a stream has no labels, though its keys may have.
    has_stream = is_known[:, :1]
    long_run = by_key.means(-1)
    stream_mean = np.where(has_stream, long_run[:, :, :1], long_run)
    mean = (totals[:, -1] + _PRIOR_LABELS * stream_mean) / (counts[-1] + _PRIOR_LABELS)
    means = np.zeros((len(outputs), len(MEANS), *keys.shape))
    means[:, 0] = mean
    means[:, 1] = np.where(is_known, by_key.means(0), stream_mean)
    new_counts = np.diff(counts[:-1], axis=0)
    says_more = new_counts > _LEAST_NEW_SHARE * np.maximum(counts[1:-1], 1)
    excess = np.diff(totals[:, :-1], axis=1) - new_counts * mean[:, None]
    means[:, 2 : len(SPANS) + 1] = excess * (says_more / (new_counts + _PRIOR_LABELS))
    if by_season is not None:
        means[:, len(SPANS) + 1 :] = _season_lifts(by_key, by_season, now, mean)
    lifts = means[:, 2:]
    lifts *= np.abs(lifts) > _ROUNDING * np.abs(mean[:, None])

    # Missing, and not 0: a model would learn to make up for a 0 by whatever else marks such rows.
    means[:, :2, ~(is_known | has_stream)] = np.nan
    ages = np.where(is_known, times[:, None] - by_key.times, np.nan)
    tallies = np.stack(
        [
            np.log1p(ages / SECOND),
            counts[-1] / (counts[-1] + _LABELS_TO_TRUST),
            *(np.log1p(counts[at]) * says_more[at - 1] for at in _COUNTED),
        ],
        axis=-1,
    )
    # Nearly constant once a stream is under way, and so no use but to tell its first rows.
    tallies[:, 0, 1] = 0
    by_row = means.transpose(2, 3, 1, 0)
    return Values(outputs, tallies.astype(np.float32), by_row.astype(np.float32, order="C"))


def _season_lifts(by_key: Past, by_season: Past, now: Times, mean: Array) -> Array:
    """Outputs × lifts × rows × keys: how each season's labels differ from all of the key's."""
    shape = (*now.shape, len(SEASONS))
    times = by_season.times.reshape(shape)
    counts = by_season.counts.reshape(-1, *shape)
    totals = by_season.totals.reshape(len(mean), len(counts), *shape)
    weekday, hour, date, weekday_of_month = (
        Past(times[..., at], counts[..., at], totals[..., at]) for at in range(len(SEASONS))
    )

    def lift(season: Past, half_life: int, usual: Array) -> Array:
        left = decay(now - season.times, SEASON_HALF_LIVES[[half_life]])[0]
        count = season.counts[half_life] * left
        lifts: Array = (season.means(half_life) - usual) * (count / (count + _PRIOR_LABELS))
        return lifts

    lifts = [
        lift(weekday, 1, by_key.means(_WEEKS)),
        lift(hour, 1, by_key.means(_WEEKS)),
        lift(date, -1, by_key.means(-1)),
        lift(weekday_of_month, -1, weekday.means(-1)),
        (weekday.means(0) - mean) * (weekday.times > NEVER),
    ]
    return np.stack(lifts, axis=1)


def _pasts(
    plan: HistoryPlan,
    parts: Sequence[KeyHistory],
    outputs: tuple[str, ...],
    keys: Hashes,
    times: Times,
) -> tuple[Past, Past | None]:
    """The past of each row's keys, and of their seasons."""
    seasons = season_hashes(keys, times) if plan.has_seasons else keys[:, :0]
    wanted_keys = distinct(keys.ravel())
    wanted_seasons = distinct(seasons.ravel())
    key_entries = []
    season_entries = []
    recent = []
    earliest = int(times.min())
    latest = int(times.max())
    for part in parts:
        tables, blocks = part.known_during(earliest, latest, has_seasons=plan.has_seasons)
        of_keys = [table.keys.of_series(wanted_keys) for table in tables]
        of_seasons = [table.seasons.of_series(wanted_seasons) for table in tables]
        key_entries += [realigned_sums(each, part.outputs, outputs) for each in of_keys]
        season_entries += [realigned_sums(each, part.outputs, outputs) for each in of_seasons]
        if blocks:
            recent.append(Labels.stacked(blocks).with_outputs(part.outputs, outputs))
    labels = Labels.stacked(recent) if recent else Labels.none(keys.shape[1], len(outputs))
    by_key = _past(key_entries, labels.by_key(), keys, times, KEY_HALF_LIVES)
    if not plan.has_seasons:
        return by_key, None
    return by_key, _past(season_entries, labels.by_season(), seasons, times, SEASON_HALF_LIVES)


def _past(
    entries: list[DecayedSums],
    labels: SeriesLabels,
    hashes: Hashes,
    times: Times,
    half_lives: Array,
) -> Past:
    last, sums = as_of(DecayedSums.stacked(entries), labels, hashes, times, half_lives)
    return Past(last, sums[0], sums[1:])
