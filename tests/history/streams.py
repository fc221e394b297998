"""Streams whose signal is in their keys' past."""

import numpy as np
import pandas as pd

from online_sqn.store.key_histories import histories_in
from online_sqn.store.store import Store


def sales(days=200, stores=12, seed=0):
    """Each store's level wanders slowly, so yesterday says much and the store's name little."""
    random = np.random.default_rng(seed)
    levels = np.zeros((days, stores))
    for day in range(1, days):
        levels[day] = 0.95 * levels[day - 1] + random.normal(size=stores)
    price = random.uniform(1, 2, size=levels.shape).round(2)
    units = 50 + 3 * levels - 2 * price + random.normal(size=levels.shape)
    return pd.DataFrame(
        {
            "date": np.repeat(pd.date_range("2024-01-01", periods=days), stores),
            "store": np.tile([f"s{number}" for number in range(stores)], days),
            "price": price.ravel(),
            "units": units.ravel().round(3),
        }
    )


def as_json(frame):
    return frame.assign(date=frame.date.astype(str)).to_dict("records")


def rmse(predicted, truth):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(predicted) - np.asarray(truth)))))


def arrays_of(history):
    """All that a history holds, wherever its batches were cut."""
    tables = (history.settled.keys, history.settled.seasons)
    settled = [part for table in tables for part in (table.hashes, table.times, table.sums)]
    fields = ("keys", "times", "known", "values")
    recent = [np.concatenate([getattr(block, name) for block in history.recent]) for name in fields]
    return [*settled, *recent, np.array([history.labels, history.settled_at])]


def assert_same_histories(store, other):
    ours, theirs = (histories_in(Store(each).newest()) for each in (store, other))
    assert list(ours) == list(theirs) != []
    for key, history in ours.items():
        for own, expected in zip(arrays_of(history), arrays_of(theirs[key]), strict=True):
            np.testing.assert_array_equal(own, expected)
