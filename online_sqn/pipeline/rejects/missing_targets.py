"""Finding out why rows lack a target, where leaving them out would silently give a wrong model.

Two causes are recognised:

- A class has a name, such as "None", that is read as a missing value.
- Features and labels come in separate rows, and `--join-on` was not given.
"""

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
# Beside its key, a label may come with a time and a type of event.
_MOST_SHARED_COLUMNS = 3
_FEATURE_FILLED_SHARE = 0.5
_KEY_FILLED_SHARE = 0.9
_MOSTLY_MISSING = ("?", "n/a", "null")
"""These seldom name a class, so they get only a warning, however common they are."""


class Doubt(NamedTuple):
    """A likely reason why rows lack a target, as a message for the user."""

    message: str
    is_grave: bool
    """Whether a model of the other rows is more likely wrong than right."""


class _KeyMerit(NamedTuple):
    """How well a column would serve as the key of a join. A greater tuple is a better key."""

    common: int
    """The labelled rows' distinct values that the unlabelled rows have too."""
    distinct: int
    """The labelled rows' distinct values in all."""


class MissingTargets:
    """Watches the rows that lack a target, and says in `doubt` what the cause may be."""

    def __init__(self) -> None:
        self._rows = 0
        self._spellings = Counter[tuple[str, str]]()
        """Rows whose target is missing, by column and by how it is spelled."""
        self._has_texts = False
        """Whether other rows have a text as their target."""
        self._unjoined: Doubt | None = None

    def see(self, batch: Batch, faults: Mapping[int, Fault]) -> None:
        """Take note of a batch. `faults` has all of its rows that cannot be learned."""
        self._rows += len(batch)
        lacking = [row for row, fault in faults.items() if fault.reason == Reason.NO_TARGET]
        if not lacking:
            return
        unlabelled = np.array(lacking)
        labelled = np.setdiff1d(batch.valid_rows(), unlabelled)
        learned = np.setdiff1d(labelled, list(faults))
        self._count_spellings(batch, unlabelled, learned)
        has_enough_of_both = min(len(unlabelled), len(labelled)) >= _FEWEST_ROWS / 2
        if self._unjoined is None and has_enough_of_both:
            self._unjoined = _unjoined_doubt(batch, unlabelled, labelled)

    def doubt(self) -> Doubt | None:
        """The likely cause, from all rows so far, or None if neither cause fits."""
        if self._unjoined is not None:
            return self._unjoined
        if self._spellings:
            return self._spelling_doubt()
        return None

    def _spelling_doubt(self) -> Doubt:
        """The doubt that the commonest spelling of a missing target is really a class."""
        (column, text), count = self._spellings.most_common(1)[0]
        share = count / self._rows
        is_common = share >= _GRAVE_SHARE and count >= _FEWEST_ROWS
        may_be_class = self._has_texts and text.lower() not in _MOSTLY_MISSING
        percent = f"{share:.0%}" if share > 0.01 else f"{share:.2%}"
        return Doubt(
            f'The target "{clip(column)}" is "{text}" in {count:,} of {self._rows:,} rows '
            f"({percent}), which is read as a missing value, so those "
            f"rows are not learned. If it is a class, pass --not-na '{text}' and use a new store.",
            is_grave=is_common and may_be_class,
        )

    def _count_spellings(
        self, batch: Batch, unlabelled: NDArray[np.intp], learned: NDArray[np.intp]
    ) -> None:
        """Count how the missing targets are spelled, if the other targets look like classes."""
        spellings = spelling_indices(batch.numbers[unlabelled])
        has_spelling = (spellings >= 0).any(axis=0)
        for at in np.flatnonzero(has_spelling).tolist():
            name = batch.names[at]
            cells = Cells.of(batch, name)
            has_text = cells.has_text()
            is_filled = has_text | ~np.isnan(cells.numbers)
            # The target is the column that is empty in just the rows that lack a target.
            if is_filled[unlabelled].any() or not is_filled[learned].all():
                continue
            numbers = np.unique(cells.numbers[learned][~has_text[learned]])
            is_continuous = len(numbers) > _FEW_CLASSES or (numbers % 1).any()
            if is_continuous:
                continue
            if has_text[learned].any():
                self._has_texts = True
            own = spellings[:, at]
            counts = np.bincount(own[own >= 0]).tolist()
            for text, count in zip(MAYBE_CLASSES, counts, strict=False):
                if count:
                    self._spellings[name, text] += count


def grave_doubt(head: Batch, labelled: NDArray[np.intp]) -> str | None:
    """For the warm-up: why a model of only the `labelled` rows would be wrong, if it would."""
    lacking = np.setdiff1d(head.valid_rows(), labelled).tolist()
    no_target = dict.fromkeys(lacking, Fault(Reason.NO_TARGET, ""))
    targets = MissingTargets()
    targets.see(head, {**head.faults, **no_target})
    doubt = targets.doubt()
    if doubt is None or not doubt.is_grave:
        return None
    return doubt.message


def _unjoined_doubt(
    batch: Batch, unlabelled: NDArray[np.intp], labelled: NDArray[np.intp]
) -> Doubt | None:
    """The doubt that features and labels come in separate rows, if the batch looks like that.

    The sign is that some rows have the features and no label, others have a label and little else,
    and both kinds have a column that could be a key.
    """
    in_unlabelled = _filled_shares(batch, unlabelled)
    in_labelled = _filled_shares(batch, labelled)
    features = [
        name
        for name, share in in_unlabelled.items()
        if share > _FEATURE_FILLED_SHARE and in_labelled[name] == 0
    ]
    shared = [
        name
        for name, share in in_unlabelled.items()
        if min(share, in_labelled[name]) > _KEY_FILLED_SHARE
    ]
    if not features or not 0 < len(shared) <= _MOST_SHARED_COLUMNS:
        return None

    merits = {name: _merit_as_key(batch, name, unlabelled, labelled) for name in shared}
    key = max(shared, key=lambda name: merits[name])
    merit = merits[key]
    mostly_repeats = merit.distinct < len(labelled) / 2
    mostly_unmatched = 2 * merit.common < merit.distinct
    if mostly_repeats or (len(shared) > 1 and mostly_unmatched):
        return None
    return Doubt(
        f"This looks like features and their labels in separate rows: {len(unlabelled):,} of "
        f"{len(batch):,} rows have {listing(features, 3)} but no target, and the rows with a "
        f'target lack them. To join them by "{clip(key)}", pass --join-on {clip(key)} and use a '
        "new store.",
        is_grave=True,
    )


def _filled_shares(batch: Batch, rows: NDArray[np.intp]) -> dict[str, float]:
    """For each dense column, the share of these rows that hold a number or a text."""
    shares = dict.fromkeys(batch.dense_columns, 0.0)
    has_number = ~np.isnan(batch.numbers[rows])
    for name, share in zip(batch.names, has_number.mean(axis=0).tolist(), strict=True):
        shares[name] += share
    for name, texts in batch.texts.items():
        shares[name] += 1 - texts.take(rows).null_count / len(rows)
    return shares


def _merit_as_key(
    batch: Batch, name: str, unlabelled: NDArray[np.intp], labelled: NDArray[np.intp]
) -> _KeyMerit:
    values = Cells.of(batch, name).as_categories()
    of_labelled = set(values.take(labelled).to_pylist())
    of_unlabelled = set(values.take(unlabelled).to_pylist())
    return _KeyMerit(common=len(of_labelled & of_unlabelled), distinct=len(of_labelled))
