"""Telling how late an estimator's labels come, from the rows that it predicts and learns."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass

_MOST_WAITING = 2**15
_MOST_REPEATS = 4
"""A caller may ask for a row's class, and then its probabilities. More are rows that are alike."""


@dataclass(slots=True)
class _Question:
    """The rows that were last predicted, perhaps several times in succession."""

    keys: list[int]
    earlier: int
    """How many rows had been predicted before."""
    repeats: int = 1


class Outstanding:
    """Counts the predictions that were made after that of the row that was last learned.

    Rows are known by a key, such as a hash. So predictions that never get a label stop counting
    as soon as a later one gets its own.
    """

    def __init__(self) -> None:
        self._predicted = 0
        """How many rows have been predicted. They are numbered from 1."""
        self._labelled = 0
        """The number of the prediction whose label came last."""
        self._waiting: dict[int, list[int]] = {}
        """By key, the numbers of the predictions that have no label."""
        self._waiting_count = 0
        self._question: _Question | None = None
        """None if a row has been learned since."""

    def predict(self, keys: list[int]) -> int:
        """Count predicted rows. Returns how many outstanding rows come before the last of them."""
        question = self._question
        if question is not None and question.keys == keys and question.repeats < _MOST_REPEATS:
            question.repeats += 1
        else:
            question = _Question(keys, self._predicted)
        self._question = question
        self._wait_for(keys)
        return max(question.earlier + len(keys) - self._labelled - 1, 0)

    def learn(self, key: int) -> None:
        """Count a row's label."""
        question = self._question
        self._question = None
        if question is not None and question.earlier == self._labelled:
            # Nothing else is outstanding, so the repeats were of the same rows.
            self._labelled = self._predicted - len(question.keys)
        numbers = self._waiting.get(key)
        if numbers is None:
            # A scaler in front of the model changes a row between the two calls.
            self._labelled = min(self._labelled + 1, self._predicted)
            return
        # Of equal rows, it is taken for the next in order.
        at = min(bisect_right(numbers, self._labelled), len(numbers) - 1)
        self._labelled = numbers[at]
        del numbers[: at + 1]
        self._waiting_count -= at + 1
        if not numbers:
            del self._waiting[key]

    def _wait_for(self, keys: list[int]) -> None:
        if self._waiting_count > _MOST_WAITING:
            self._waiting.clear()
            self._waiting_count = 0
        for key in keys:
            self._predicted += 1
            self._waiting.setdefault(key, []).append(self._predicted)
        self._waiting_count += len(keys)
