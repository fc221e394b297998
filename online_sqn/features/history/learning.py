"""Giving labelled rows their history, and adding their labels to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason
from online_sqn.features.columns.schema import Schema
from online_sqn.features.examples import Examples
from online_sqn.features.history.labels import Labels
from online_sqn.features.history.lookup import look_up
from online_sqn.features.history.merging import streams_of
from online_sqn.features.history.plan import SECOND, HistoryPlan
from online_sqn.features.history.reading import read_outputs, read_rows
from online_sqn.features.history.state import KeyHistory, Room
from online_sqn.features.history.values import Placed, Values
from online_sqn.solvers.blas import Array


@dataclass(frozen=True)
class Arrival:
    """What a source tells of when its rows and their labels came."""

    stamps: Array | None = None
    """The records' timestamps, in seconds."""
    delays: Array | None = None
    """The seconds from each row to its label."""
    in_label_order: bool = False
    """Whether a row comes when its label is known, so that earlier-known labels come before it."""


@dataclass(frozen=True)
class LabelledRows:
    """A batch as history reads it."""

    plan: HistoryPlan
    examples: Examples
    """All of its rows. One that lacks a time has a fault."""
    rows: NDArray[np.intp]
    """Those that count: they have no fault, and a weight."""
    outputs: tuple[str, ...]
    labels: Labels
    """One for each of `rows`."""

    @classmethod
    def of(
        cls,
        plan: HistoryPlan,
        schema: Schema,
        batch: Batch,
        examples: Examples,
        *,
        arrival: Arrival,
        history: KeyHistory,
        rows_before: int,
    ) -> LabelledRows:
        """`examples` are the batch's own. `rows_before` is for a clock that counts rows."""
        keyed = read_rows(plan, schema, batch, arrival.stamps, labelled=True)
        examples = examples.with_faults(keyed.faults)
        rows = examples.features.valid_rows()
        rows = rows[examples.weights[rows] != 0]
        keyed = keyed.take(rows)
        times = keyed.times
        if times is None:
            times = (rows_before + np.arange(len(rows))) * SECOND

        came_at = times
        if keyed.label_times is not None:
            came_at = keyed.label_times
        elif plan.clock != "rows":
            if arrival.delays is not None:
                came_at = times + np.rint(arrival.delays[rows] * SECOND).astype(np.int64)
            if arrival.in_label_order:
                came_at = np.maximum(came_at, history.pace.reached(times))
        # A label that is stamped with a row's very time may have come just after that row.
        known = np.where(came_at > times, came_at + plan.horizon + 1, times + max(plan.horizon, 1))

        outputs, values = read_outputs(plan, examples.targets[rows], examples.labels)
        keys = np.column_stack([streams_of(history, keyed.keys), keyed.keys])
        return cls(plan, examples, rows, outputs, Labels(keys, times, known, values))

    def alone(self) -> KeyHistory:
        """A history of just these labels."""
        history = KeyHistory().with_outputs(self.outputs)
        return history.plus(self.labels.with_outputs(self.outputs, history.outputs))

    def taught_to(
        self,
        history: KeyHistory,
        room: Room,
        others: Sequence[KeyHistory] = (),
        recorded: Sequence[Placed] = (),
    ) -> tuple[Examples, KeyHistory]:
        """The examples with their history, and the history with their labels.

        Rows also see the `others`. Those that have `recorded` values keep them. A row from before
        what the history can tell gets a fault, and leaves no label.
        """
        plan = self.plan
        labels = self.labels
        needs_lookup = np.ones(len(self.examples), bool)
        for indices, _ in recorded:
            needs_lookup[indices] = False
        needs_lookup = needs_lookup[self.rows]

        found = list(recorded)
        faults = {}
        start = 0
        while start < len(labels):
            history, stop = self._with_classes_at(start, history)
            count = min(history.labels_until_settling, rows_at_once(plan, history))
            part = np.arange(start, min(start + count, stop))
            start += len(part)
            is_too_late = needs_lookup[part] & (labels.times[part] < history.settled_at)
            for at in part[is_too_late].tolist():
                cause = too_late(plan, int(labels.times[at]), history)
                faults[int(self.rows[at])] = Fault(Reason.BAD_VALUE, f"{cause} {_SORT}")
            part = part[~is_too_late]
            asked = part[needs_lookup[part]]
            # The labels go in first. No row sees its own, which is known only after it.
            new = labels.take(part).with_outputs(self.outputs, history.outputs)
            history = history.plus(new, counts_lateness=bool(len(asked)))
            if len(asked):
                values = look_up(plan, [history, *others], labels.keys[asked], labels.times[asked])
                found.append((self.rows[asked], values))
            if history.labels_until_settling <= 0:
                history = history.settled_further(room, has_seasons=plan.has_seasons)
        values = Values.gathered(plan, len(self.examples), found)
        return self._examples_with(values).with_faults(faults), history

    def _with_classes_at(self, row: int, history: KeyHistory) -> tuple[KeyHistory, int]:
        """The history with the outputs that have come by that row, and the row of the next one."""
        for name, values in zip(self.outputs, self.labels.values.T, strict=True):
            if name in history.outputs or len(history.outputs) == limits.HISTORY_CLASSES:
                continue
            first_row = 0 if self.plan.base_class is None else int(values.argmax())
            if first_row > row:
                return history, first_row
            history = history.with_outputs([name])
        return history, len(self.labels)

    def _examples_with(self, values: Values) -> Examples:
        moments = np.zeros((len(self.examples), 2), np.int64)
        moments[self.rows] = np.column_stack([self.labels.times, self.labels.known])
        features = values.added_to(self.examples.features, self.plan)
        return replace(self.examples, features=features, moments=moments)


_SORT = "Rows must come in about the order of their times."


def too_late(plan: HistoryPlan, time: int, history: KeyHistory) -> str:
    """Why a row has no history, as the cause of a fault."""
    gap = str(timedelta(seconds=round((history.pace.now - time) / SECOND)))
    gap = gap.removesuffix(", 0:00:00")
    if time >= history.pace.now:
        return "so many labels are within the horizon that the history cannot keep them apart."
    return (
        f"by {plan.clock_in_words}, it is {gap} before the latest rows that were learned, and the "
        "history does not go back that far."
    )


def rows_at_once(plan: HistoryPlan, history: KeyHistory) -> int:
    """Few enough that a lookup's arrays stay near the cache."""
    return max(2**14 // ((1 + len(plan.keys)) * (1 + len(history.outputs))), 256)
