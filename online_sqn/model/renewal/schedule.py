"""When to try the next generation: often while that pays, and ever less often while it does not."""

from __future__ import annotations

from dataclasses import replace

from online_sqn.features.layers.renewal import Renewal

_PAYING_GAIN = 0.01
_GAIN_OF_A_TRUE_ALARM = 0.1


def after_trial(renewal: Renewal, clock: int, gain: float, alarmed: bool) -> Renewal:
    """The schedule after a trial that has gained that share of the loss."""
    usual = renewal.usual_interval
    if alarmed and gain >= _GAIN_OF_A_TRUE_ALARM:
        # Few rows have come since the change, so the next trials have much more to learn from.
        interval = renewal.check_rows
    elif gain >= _PAYING_GAIN:
        interval = min(2 * renewal.interval, usual)
    else:
        longest = max(clock // 2 // usual, 4) * usual
        interval = min(2 * renewal.interval, longest)

    alarm_gap = renewal.alarm_gap
    if gain >= _GAIN_OF_A_TRUE_ALARM:
        alarm_gap = renewal.check_rows
    elif alarmed:
        # On a stream with passing spells of high error, alarms would otherwise never stop.
        alarm_gap = min(2 * alarm_gap, usual)
    return replace(renewal, interval=interval, alarm_gap=alarm_gap)
