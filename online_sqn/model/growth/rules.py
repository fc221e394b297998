"""The built-in rules for when to make a layer. `policy` says what a rule must do."""

from online_sqn.model.growth.budget import rounded_down, training_rows
from online_sqn.model.growth.situation import Occasion, Situation

_WORTHWHILE_GROWTH = 1.25


def when_full(now: Situation) -> int:
    """A young model that may retain no more rows makes a layer, whatever the occasion."""
    return now.most_rows if now.state.is_young and now.rows >= now.most_rows else 0


def when_asked(now: Situation) -> int:
    """An estimator that is asked now and then gets a layer from nearly all of its rows."""
    if not now.state.is_young or now.occasion is not Occasion.ASKED:
        return 0
    count = training_rows(now.rows) if now.trains else rounded_down(now.rows, 1)
    return count if count > now.state.tried_rows else 0


def when_doubled(now: Situation) -> int:
    """An estimator that predicts every row pays for every layer, so it waits for twice the rows."""
    if not now.state.is_young or now.occasion is not Occasion.ALTERNATING:
        return 0
    count = rounded_down(now.rows, 1)
    return count if count > now.state.tried_rows else 0


def when_quadrupled(now: Situation) -> int:
    """A busy worker trains only at each power of four."""
    if not now.state.is_young or now.occasion is not Occasion.BUSY:
        return 0
    power_of_two = rounded_down(now.rows, 1)
    is_power_of_four = power_of_two.bit_length() % 2 == 1
    count = power_of_two if is_power_of_four else power_of_two // 2
    return count if _is_worthwhile(count, now) else 0


def when_caught_up(now: Situation) -> int:
    """A worker with time to spare trains on all of its rows."""
    if not now.state.is_young or now.occasion is not Occasion.CAUGHT_UP:
        return 0
    return now.rows if _is_worthwhile(now.rows, now) else 0


def when_renewal_is_due(now: Situation) -> int:
    """A renewed layer is tried on its own schedule, or sooner by a worker with time to spare."""
    renewal = now.state.renewal
    if renewal is None:
        return 0
    interval = renewal.interval
    if now.occasion is Occasion.CAUGHT_UP:
        interval = max(interval // 4, renewal.check_rows)
    return now.rows if now.rows >= now.state.tried_rows + interval else 0


def when_drifted(now: Situation) -> int:
    renewal = now.state.renewal
    if renewal is None or not now.has_drifted:
        return 0
    return now.rows if now.rows >= now.state.tried_rows + renewal.alarm_gap else 0


def _is_worthwhile(count: int, now: Situation) -> bool:
    """A store's new layer has every shard summed again, which a few more rows do not repay."""
    return count >= _WORTHWHILE_GROWTH * max(now.state.tried_rows, 1)
