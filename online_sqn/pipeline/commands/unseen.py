"""Telling the user about category values and labels that the model has never seen."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.labels import label_text
from online_sqn.features.columns.schema import loosely
from online_sqn.features.examples import Examples
from online_sqn.model.columns.unfamiliar import known_values, unseen_values
from online_sqn.model.predictor import Predictor

log = logging.getLogger(__name__)

_MOST_KEPT = 100
_VALUES_SHOWN = 5
_COLUMNS_SHOWN = 8
_MOST_COMPARED = 2000
_COMPARED_LENGTH = 60
_FIRST_PAUSE_SECONDS = 60.0


class Unseen:
    """Collects the category values and labels that a model has never seen, and warns of them.

    It keeps the first `_MOST_KEPT` of each column, and a report gives each column one line.
    """

    def __init__(self) -> None:
        # The dicts whose values are None are sets that keep their order.
        self._values: dict[str, dict[str, None]] = {}
        self._unreported: dict[str, None] = {}
        """The columns that have had new values since the last report."""
        self._labels: Counter[str] = Counter()
        self._label_rows = 0
        self._next_report = 0.0
        self._pause = _FIRST_PAUSE_SECONDS

    def add_values(self, predictor: Predictor, features: Batch) -> None:
        for column, values in unseen_values(predictor, features).items():
            kept = self._values.setdefault(column, {})
            room = _MOST_KEPT - len(kept)
            new = (value for value in values if value not in kept)
            for value in list(islice(new, room)):
                kept[value] = None
                self._unreported[column] = None

    def add_labels(self, examples: Examples, truth: NDArray[np.intp]) -> None:
        """Count the rows whose label is not one of the model's classes. Their `truth` is -1."""
        counts = np.bincount(examples.targets[truth < 0])
        self._label_rows += int(counts.sum())
        for at in np.flatnonzero(counts).tolist():
            label = label_text(examples.labels[at])
            if label in self._labels or len(self._labels) < _MOST_KEPT:
                self._labels[label] += int(counts[at])

    def as_json(self) -> dict[str, Any]:
        return {
            "unseen_values": {name: list(kept) for name, kept in self._values.items() if kept},
            "unseen_labels": dict(self._labels.most_common()),
        }

    def report_if_due(self, predictor: Predictor) -> None:
        """Report new values in a long run: the first at once, then after pauses that double."""
        if self._unreported and time.monotonic() >= self._next_report:
            self._next_report = time.monotonic() + self._pause
            self._pause *= 2
            self.report(predictor)

    def report(self, predictor: Predictor) -> None:
        """Warn of the columns that have had new values since the last report, and of all labels."""
        columns = list(self._unreported)
        self._unreported = {}
        for column in columns[:_COLUMNS_SHOWN]:
            found = _beside_known(list(self._values[column]), known_values(predictor, column))
            log.warning(
                'Column "%s" has values that the model has never seen: %s', clip(column), found
            )
        more = columns[_COLUMNS_SHOWN:]
        if more:
            log.warning("These columns have such values too: %s.", listing(more))
        if self._labels:
            labels = [label for label, _ in self._labels.most_common()]
            classes = [label_text(label) for label in predictor.classes]
            log.warning(
                "Rows with a label that the model has never seen count as wrong. "
                "There are %s, with %s",
                f"{self._label_rows:,}",
                _beside_known(labels, classes),
            )


def _beside_known(unseen: Sequence[str], known: Sequence[str]) -> str:
    """A text that lists unseen values, and then the values that the model knows.

    Known values that look like the unseen ones come first, since the list may be cut short.
    """
    if len(unseen) >= _MOST_KEPT:
        shown = f"{listing(unseen[:_VALUES_SHOWN])} and many more"
    else:
        shown = listing(unseen, _VALUES_SHOWN)
    similar = _most_similar(unseen[:_VALUES_SHOWN], known)
    similar_first = dict.fromkeys([*similar, *known])
    return f"{shown}. It knows {listing(similar_first) or 'none'}."


def _most_similar(values: Sequence[str], known: Sequence[str]) -> list[str]:
    """For each value, the known one with the closest spelling, if any is close."""
    by_spelling = {loosely(value)[:_COMPARED_LENGTH]: value for value in known}
    similar = []
    for value in values:
        spelling = loosely(value)[:_COMPARED_LENGTH]
        if spelling in by_spelling:
            similar.append(by_spelling[spelling])
            continue
        candidates = islice(by_spelling, _MOST_COMPARED)
        for match in get_close_matches(spelling, candidates, n=1):
            similar.append(by_spelling[match])
    return similar
