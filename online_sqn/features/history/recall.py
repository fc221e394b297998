"""The history that rows get when they are predicted."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from online_sqn.batch import Batch, Fault, Reason
from online_sqn.features.columns.schema import Schema
from online_sqn.features.history.decayed_sums import Times
from online_sqn.features.history.learning import rows_at_once, too_late
from online_sqn.features.history.lookup import look_up
from online_sqn.features.history.merging import streams_of
from online_sqn.features.history.plan import MINUTE, SECOND, HistoryPlan
from online_sqn.features.history.reading import read_rows
from online_sqn.features.history.state import KeyHistory
from online_sqn.features.history.values import Values

_CLOCK_SKEW = 5 * MINUTE
_SHARES_OF_THE_PAST = 0.01, 0.05


@dataclass(frozen=True)
class Recall:
    plan: HistoryPlan
    history: KeyHistory

    @property
    def earliest(self) -> int:
        """The earliest time that may be predicted. Rows may be a little late, as learned ones were.

        The model has learned what came after that, so it would only seem to predict it.
        """
        pace = self.history.pace
        least, most = (int(share * pace.span) for share in _SHARES_OF_THE_PAST)
        allowed = max(min(pace.lateness, most), least, _CLOCK_SKEW)
        return max(pace.now - allowed, self.history.settled_at)

    def too_early(self, times: Times) -> dict[int, Fault]:
        """A fault for each row that is before `earliest`."""
        advice = "To see how earlier rows were predicted, pass --predictions to learn."
        faults = {}
        for row in np.flatnonzero(times < self.earliest).tolist():
            cause = too_late(self.plan, int(times[row]), self.history)
            faults[row] = Fault(Reason.BAD_VALUE, f"{cause} {advice}")
        return faults

    def values(
        self, schema: Schema, batch: Batch, *, as_of_now: bool = False
    ) -> tuple[Values, dict[int, Fault]]:
        """For a decoded batch. A row that can have no history gets a fault.

        With `as_of_now`, an earlier row gets the history of the latest time instead.
        """
        plan = self.plan
        history = self.history
        rows = read_rows(plan, schema, batch, np.full(len(batch), time.time()), labelled=False)
        times = np.full(len(batch), history.labels * SECOND) if rows.times is None else rows.times
        if plan.clock == "records":
            # A producer's clock may be ahead of this one.
            times = np.maximum(times, self.earliest)
        if as_of_now:
            times = np.maximum(times, max(history.pace.now, self.earliest))
        faults = self.too_early(times) | rows.faults
        keys = np.column_stack([streams_of(history, rows.keys), rows.keys])
        # In order of time, so that each block needs only a few labels of its own.
        valid = np.delete(np.arange(len(batch)), list(faults))
        valid = valid[np.argsort(times[valid], kind="stable")]
        step = rows_at_once(plan, history)
        blocks = (np.sort(valid[start : start + step]) for start in range(0, len(valid), step))
        found = [(some, look_up(plan, [history], keys[some], times[some])) for some in blocks]
        return Values.gathered(plan, len(batch), found), faults

    def added_to(self, features: Batch, schema: Schema, batch: Batch) -> Batch:
        """`features` is the conformed `batch`."""
        values, faults = self.values(schema, batch)
        return replace(values.added_to(features, self.plan), faults={**faults, **features.faults})
