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
from online_sqn.model.predictor import Predictor

log = logging.getLogger(__name__)

_MOST_KEPT = 100
_VALUES_SHOWN = 5
_COLUMNS_SHOWN = 8
_MOST_COMPARED = 2000
_COMPARED_LENGTH = 60
_FIRST_PAUSE_SECONDS = 60.0


class Unseen:
    """Keeps the first 100 of each column, and gives each column one line."""

    def __init__(self) -> None:
        self._values: dict[str, dict[str, None]] = {}
        self._unreported: dict[str, None] = {}
        self._labels: Counter[str] = Counter()
        self._label_rows = 0
        self._due, self._pause = 0.0, _FIRST_PAUSE_SECONDS

    def add_values(self, predictor: Predictor, features: Batch) -> None:
        for column, values in predictor.unseen_values(features).items():
            kept = self._values.setdefault(column, {})
            new = (value for value in values if value not in kept)
            for value in list(islice(new, _MOST_KEPT - len(kept))):
                kept[value] = self._unreported[column] = None

    def add_labels(self, examples: Examples, truth: NDArray[np.intp]) -> None:
        """`truth` is -1 for a row whose label is none of the classes."""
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
        """For a long run: at once, and then ever more seldom."""
        if self._unreported and time.monotonic() >= self._due:
            self._due, self._pause = time.monotonic() + self._pause, 2 * self._pause
            self.report(predictor)

    def report(self, predictor: Predictor) -> None:
        columns, self._unreported = list(self._unreported), {}
        for column in columns[:_COLUMNS_SHOWN]:
            found = _beside(list(self._values[column]), predictor.known_values(column))
            log.warning(
                'Column "%s" has values that the model has never seen: %s', clip(column), found
            )
        if more := columns[_COLUMNS_SHOWN:]:
            log.warning("These columns have such values too: %s.", listing(more))
        if self._labels:
            labels = [label for label, _ in self._labels.most_common()]
            log.warning(
                "Rows with a label that the model has never seen count as wrong. "
                "There are %s, with %s",
                f"{self._label_rows:,}",
                _beside(labels, [label_text(label) for label in predictor.classes]),
            )


def _beside(unseen: Sequence[str], known: Sequence[str]) -> str:
    """The known values that look like the unseen ones come first, since a list may be cut short."""
    shown = listing(unseen, _VALUES_SHOWN)
    if len(unseen) >= _MOST_KEPT:
        shown = f"{listing(unseen[:_VALUES_SHOWN])} and many more"
    by_spelling = {loosely(value)[:_COMPARED_LENGTH]: value for value in known}
    alike = []
    for value in unseen[:_VALUES_SHOWN]:
        spelling = loosely(value)[:_COMPARED_LENGTH]
        among = islice(by_spelling, _MOST_COMPARED)
        matches = [spelling] if spelling in by_spelling else get_close_matches(spelling, among, 1)
        alike += [by_spelling[match] for match in matches]
    return f"{shown}. It knows {listing(dict.fromkeys([*alike, *known])) or 'none'}."
