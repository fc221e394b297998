"""Two reasons why rows lack a target that would otherwise leave a wrong model and no error."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch, Fault, Reason
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip, listing
from online_sqn.formats.cells import MAYBE_CLASSES, spelling_indices

_FEW_CLASSES = 20
_FEWEST_ROWS = 20
_GRAVE_SHARE = 0.2
_MOSTLY_MISSING = ("?", "n/a", "null")
"""These seldom name a class, so they get a warning however common they are."""


class Doubt(NamedTuple):
    message: str
    is_grave: bool
    """Whether a model of the other rows is more likely wrong than right."""


class MissingTargets:
    def __init__(self) -> None:
        self._rows = 0
        self._spellings = Counter[tuple[str, str]]()
        """Rows whose target is missing, by column and by how it is spelled."""
        self._has_texts = False
        self._unjoined: Doubt | None = None

    def see(self, batch: Batch, faults: Mapping[int, Fault]) -> None:
        self._rows += len(batch)
        lacking = [row for row, fault in faults.items() if fault.reason == Reason.NO_TARGET]
        if not lacking:
            return
        unlabelled = np.array(lacking)
        labelled = np.setdiff1d(batch.valid_rows(), unlabelled)
        self._count_spellings(batch, unlabelled, np.setdiff1d(labelled, list(faults)))
        if self._unjoined is None and min(len(unlabelled), len(labelled)) >= _FEWEST_ROWS / 2:
            self._unjoined = _unjoined(batch, unlabelled, labelled)

    def doubt(self) -> Doubt | None:
        if self._unjoined or not self._spellings:
            return self._unjoined
        (((column, text), count),) = self._spellings.most_common(1)
        share = count / self._rows
        is_common = share >= _GRAVE_SHARE and count >= _FEWEST_ROWS
        return Doubt(
            f'The target "{clip(column)}" is "{text}" in {count:,} of {self._rows:,} rows '
            f"({share:.{0 if share > 0.01 else 2}%}), which is read as a missing value, so those "
            f"rows are not learned. If it is a class, pass --not-na '{text}' and use a new store.",
            is_common and self._has_texts and text.lower() not in _MOSTLY_MISSING,
        )

    def _count_spellings(
        self, batch: Batch, unlabelled: NDArray[np.intp], learned: NDArray[np.intp]
    ) -> None:
        spellings = spelling_indices(batch.numbers[unlabelled])
        for at in np.flatnonzero((spellings >= 0).any(axis=0)).tolist():
            cells = Cells.of(batch, batch.names[at])
            has_text = cells.has_text()
            is_filled = has_text | ~np.isnan(cells.numbers)
            # The target is the column that is empty in just the rows that lack a target.
            if is_filled[unlabelled].any() or not is_filled[learned].all():
                continue
            numbers = np.unique(cells.numbers[learned][~has_text[learned]])
            if len(numbers) > _FEW_CLASSES or (numbers % 1).any():
                continue
            self._has_texts |= bool(has_text[learned].any())
            found = np.bincount(spellings[:, at] + 1)[1:].tolist()
            self._spellings += Counter(
                {(batch.names[at], text): n for text, n in zip(MAYBE_CLASSES, found, strict=False)}
            )


def grave_doubt(head: Batch, labelled: NDArray[np.intp]) -> str | None:
    """For the warm-up: why a model of only the `labelled` rows would be wrong, if it would."""
    targets, lacking = MissingTargets(), np.setdiff1d(head.valid_rows(), labelled).tolist()
    targets.see(head, {**head.faults, **dict.fromkeys(lacking, Fault(Reason.NO_TARGET, ""))})
    doubt = targets.doubt()
    return doubt.message if doubt and doubt.is_grave else None


def _unjoined(
    batch: Batch, unlabelled: NDArray[np.intp], labelled: NDArray[np.intp]
) -> Doubt | None:
    """Rows that have the features and no label, among rows that have a label and little else."""
    shares = {name: [0.0, 0.0] for name in batch.dense_columns}
    for side, rows in enumerate((unlabelled, labelled)):
        filled = (~np.isnan(batch.numbers[rows])).mean(axis=0).tolist()
        for name, share in zip(batch.names, filled, strict=True):
            shares[name][side] += share
        for name, texts in batch.texts.items():
            shares[name][side] += 1 - texts.take(rows).null_count / len(rows)
    features = [name for name, (own, other) in shares.items() if own > 0.5 and other == 0]
    shared = [name for name, (own, other) in shares.items() if min(own, other) > 0.9]
    # Beside its key, a label may come with a time and a type of event.
    if not features or not 0 < len(shared) <= 3:
        return None
    key = max(shared, key=lambda name: _merit_as_key(batch, name, unlabelled, labelled))
    common, distinct = _merit_as_key(batch, key, unlabelled, labelled)
    if distinct < len(labelled) / 2 or (len(shared) > 1 and 2 * common < distinct):
        return None
    return Doubt(
        f"This looks like features and their labels in separate rows: {len(unlabelled):,} of "
        f"{len(batch):,} rows have {listing(features, 3)} but no target, and the rows with a "
        f'target lack them. To join them by "{clip(key)}", pass --join-on {clip(key)} and use a '
        "new store.",
        is_grave=True,
    )


def _merit_as_key(
    batch: Batch, name: str, unlabelled: NDArray[np.intp], labelled: NDArray[np.intp]
) -> tuple[int, int]:
    """How many of the labelled rows' distinct values the others have too, and how many in all."""
    values = Cells.of(batch, name).as_categories()
    own, other = (set(values.take(rows).to_pylist()) for rows in (labelled, unlabelled))
    return len(own & other), len(own)
