"""Every history value by its definition, in plain pandas, one row at a time."""

import numpy as np
import pandas as pd

HALF_LIVES = {
    "5 seconds": "5s",
    "1 minute": "1min",
    "10 minutes": "10min",
    "1 hour": "1h",
    "8 hours": "8h",
    "3 days": "3D",
    "3 weeks": "21D",
    "6 months": "182D",
    "4 years": "1461D",
}
TICK = pd.Timedelta(microseconds=1)


def known_at(rows, horizon):
    """The earliest time of a row that may see each label."""
    known = rows.when + max(horizon, TICK)
    if "came" in rows:
        known = known.where(rows.came <= rows.when, rows.came + horizon + TICK)
    return known


def values_of(row, labels, keys):
    """`labels` has the columns `when`, `known`, `y` and the keys."""
    seen = labels[labels.known <= row.when]
    now = seen.known.max()
    found = {}
    for key in ("all rows", *keys):
        own = seen if key == "all rows" else seen[seen[key] == row[key]]
        values = _of_key(row, own, seen, now) | _of_seasons(row, own, seen, now)
        found |= {f"history of {key}: {name}": value for name, value in values.items()}
    if seen.empty:
        found |= {name: np.nan for name in found if name.endswith((": mean", ": last label"))}
    found["history of all rows: labels so far (0 to 1)"] = 0
    return found


def _weights(labels, now, span):
    return 0.5 ** ((now - labels.known) / pd.Timedelta(HALF_LIVES[span]))


def _mean(labels, span):
    if labels.empty:
        return 0
    return np.average(labels.y, weights=_weights(labels, labels.known.max(), span))


def _last(labels):
    return labels.y[labels.known == labels.known.max()].mean()


def _long_run(own, seen, now):
    weights = _weights(own, now, "4 years")
    return ((weights * own.y).sum() + _mean(seen, "4 years")) / (weights.sum() + 1)


def _of_key(row, own, seen, now):
    mean = _long_run(own, seen, now)
    count = _weights(own, now, "4 years").sum()
    age = np.nan if own.empty else (row.when - own.known.max()).total_seconds()
    values = {
        "mean": mean,
        "last label": _mean(seen, "4 years") if own.empty else _last(own),
        "age of the last label (log)": np.log1p(age),
        "labels so far (0 to 1)": count / (count + 4),
    }
    shorter = (own.known == now).astype(float)
    for span in list(HALF_LIVES)[:-1]:
        weights = _weights(own, now, span)
        added = weights - shorter
        counts = added.sum() > 0.01 * max(weights.sum(), 1)
        values[f"lift over {span}"] = counts * (added * (own.y - mean)).sum() / (added.sum() + 1)
        if span in ("10 minutes", "8 hours", "3 weeks"):
            values[f"labels over {span} (log)"] = counts * np.log1p(weights.sum())
        shorter = weights
    return values


def _of_seasons(row, own, seen, now):
    def lift(season, span, usual):
        count = _weights(season, now, span).sum()
        return (_mean(season, span) - _mean(usual, span)) * count / (count + 1)

    when = own.when.dt
    weekday = own[when.day_of_week == row.when.day_of_week]
    date = own[(when.month == row.when.month) & (when.day == row.when.day)]
    same_week = (weekday.when.dt.day - 1) // 7 == (row.when.day - 1) // 7
    of_month = weekday[(weekday.when.dt.month == row.when.month) & same_week]
    last = 0 if weekday.empty else _last(weekday) - _long_run(own, seen, now)
    return {
        "lift on this weekday": lift(weekday, "3 weeks", own),
        "lift at this hour": lift(own[when.hour == row.when.hour], "3 weeks", own),
        "lift on this date": lift(date, "4 years", own),
        "lift on this weekday of this month": lift(of_month, "4 years", weekday),
        "last lift on this weekday": last,
    }
