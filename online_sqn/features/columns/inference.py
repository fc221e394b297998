"""Inferring each column's kind, and the task, from the warm-up rows."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import LimitError, OptionError
from online_sqn.features.columns import dates, times
from online_sqn.features.columns.cells import FLAG_SPELLINGS, Cells
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.schema import Column, find_column
from online_sqn.features.columns.zones import Zone, zone_of
from online_sqn.features.inputs.words import length_in_words
from online_sqn.features.settings import Task

log = logging.getLogger(__name__)

_FEW_VALUES = 20
_SENTENCE_WORDS = 3
_STRAY_SHARE = 0.1
"""A numeric column may hold this share of texts, which are taken for mistakes."""
_STRAY_TEXTS = 2
"""Or this many, in a small sample."""
_FEW_LEVELS = 3
"""Up to this many distinct texts among many numbers are levels of a mixed column."""
_LEVEL_ROWS = 3
"""A word that is in this many rows of a numeric column is a level."""
_TAG_SEPARATOR = re.compile(r"[|,;]")
_NUMBERED = re.compile(r"column_\d+")
_IDENTIFIER_SHARE = 0.95
_BOUND = re.compile(r"[<>≤≥]=? ?-?[\d.,]+|[\d.,]+\+")
_PADDED = re.compile(r"0[0-9]{2,}")
_WITH_UNIT = re.compile(r"(?:[A-Z]{3} |[A-Z]+\$ ?)-?\d[\d.,]*|-?\d[\d.,]* ?[^\d\s.,]{1,5}")


def require_column(option: str, name: str, columns: Collection[str]) -> str:
    """The column that an option names, spelled as the data spell it."""
    found = find_column(name, columns)
    if found is not None:
        return found
    close = get_close_matches(name, columns, n=1)
    hint = f'Did you mean "{clip(close[0])}"?' if close else f"The columns are {listing(columns)}."
    raise OptionError(f'{option}: there is no column "{clip(name)}". {hint}')


def columns_named(option: str, name: str, columns: Collection[str]) -> list[str]:
    """The columns that an option names: one, or all those of a flattened object or array."""
    nested = [column for column in columns if column.startswith(f"{name}.")]
    if nested and find_column(name, columns) is None:
        return nested
    return [require_column(option, name, columns)]


def infer_column(batch: Batch, name: str, day_first: bool | None) -> Column:
    """The kind and style of a column, judged by its cells in this batch."""
    if name in batch.categorical:
        return Column("category")
    raw = Cells.of(batch, name)
    if raw.texts.null_count == len(batch):
        # An empty column may turn out to hold anything.
        return Column("mixed", "words") if np.isnan(raw.numbers).all() else _of_numbers(name, raw)

    spellings = {text.casefold() for text in _distinct_texts(raw)} - {"none"}
    for flag_style, flags in FLAG_SPELLINGS.items():
        if spellings <= flags.keys():
            return Column("mixed", flag_style)
    if _are_codes(raw):
        return Column("category")

    cells = raw.reading_numbers({})
    if _is_numeric(cells):
        # "3+" and "<0.5" are levels of their own, while any other text is a mistake.
        is_bounded = any(map(_BOUND.fullmatch, _distinct_texts(cells)))
        if is_bounded:
            return Column("mixed")
        return Column("mixed", "words") if _has_a_level(cells) else _of_numbers(name, cells)
    time_style = dates.detect(name, cells.texts, day_first)
    if time_style:
        return Column("time", time_style)
    if len(spellings) <= _FEW_LEVELS and _distinct_numbers(cells) > _FEW_VALUES:
        return Column("mixed")
    _warn_of_units(name, cells)
    return Column("text" if _are_sentences(cells) or _are_tags(cells) else "category")


def zones_in(batch: Batch, columns: Mapping[str, Column]) -> dict[str, Zone]:
    """What the time columns among these have in this batch."""
    zones = {
        name: zone_of(times.moments_of(Cells.of(batch, name), style))
        for name, (kind, style) in columns.items()
        if kind == "time" and style != "duration"
    }
    return {name: zone for name, zone in zones.items() if zone is not None}


def is_usual(batch: Batch, name: str) -> bool:
    """Whether most rows have the column. Only LIBSVM leaves out a numbered one, for a 0."""
    if _NUMBERED.fullmatch(name):
        return False
    return batch.absent is None or bool(2 * Cells.of(batch, name).absent.sum() < len(batch))


def infer_task(batch: Batch, target: str) -> Task:
    """Classification if the target holds texts, or a few whole numbers that repeat."""
    if target in batch.categorical:
        return "classification"
    cells = Cells.of(batch, target).reading_numbers({})
    distinct = _distinct_numbers(cells)
    if not _is_numeric(cells) and distinct <= _FEW_VALUES:
        return "classification"

    numbers = cells.numbers[np.isfinite(cells.numbers)]
    are_few = distinct <= min(_FEW_VALUES, max(2, len(numbers) // 4))
    # If many values occur only once, more will come, as with a quantity that is mostly 0.
    _, counts = np.unique(numbers, return_counts=True)
    do_repeat = np.count_nonzero(counts == 1) < max(3, distinct / 2)
    are_whole = (numbers == np.rint(numbers)).all()
    return "classification" if are_few and do_repeat and are_whole else "regression"


def look_continuous(classes: Collection[object]) -> bool:
    """Whether a target that began as a few whole numbers now looks like a regression's."""
    numbers = [label for label in classes if isinstance(label, int | float)]
    if len(numbers) < len(classes):
        return False
    return len(numbers) > _FEW_VALUES or any(number % 1 for number in numbers)


def refuse_identifier_target(batch: Batch, target: str) -> None:
    """Raise if nearly every row of a large batch would be a class of its own."""
    cells = Cells.of(batch, target)
    if len(batch) >= limits.CLASSES and all_differ(cells):
        raise LimitError(
            f'The target "{clip(target)}" has a different value in nearly every row, so it would '
            f"pass the limit of {limits.CLASSES:,} classes. Check --target and --task."
        )


def all_differ(cells: Cells) -> bool:
    """Whether nearly every filled cell has its own value, as in a column of identifiers."""
    filled = int(cells.is_filled().sum())
    distinct = len(_distinct_texts(cells)) + _distinct_numbers(cells)
    return filled >= _FEW_VALUES and distinct >= _IDENTIFIER_SHARE * filled


def _of_numbers(name: str, cells: Cells) -> Column:
    """Telephone numbers and ids can be as large as Unix times, so the name must agree."""
    is_time = times.is_named_as_a_time(name) and times.look_like_unix_times(cells)
    return Column("time", times.UNIX) if is_time else Column("number")


def _has_a_level(cells: Cells) -> bool:
    """Whether a word such as "unrated" recurs among the numbers. "12 EUR" is a mistake."""
    texts, codes = cells.distinct_texts()
    counts = np.bincount(codes[codes >= 0], minlength=len(texts))
    words = (texts[at] for at in np.flatnonzero(counts >= _LEVEL_ROWS).tolist())
    return any(not re.search(r"\d", word) for word in words)


def _are_tags(cells: Cells) -> bool:
    """Whether the texts are lists, such as "comedy|drama", with far more lists than items.

    Lists of one length, such as the routes "A,B" and "B,A", are not.
    """
    lists = [_TAG_SEPARATOR.split(text) for text in _distinct_texts(cells)]
    tags = {tag.strip() for items in lists for tag in items}
    return len(lists) > max(_FEW_VALUES, 2 * len(tags)) and len(set(map(len, lists))) > 1


def _is_numeric(cells: Cells) -> bool:
    """Whether any texts among the numbers are few enough to be mistakes."""
    texts = int(cells.has_text().sum())
    numbers = int((~np.isnan(cells.numbers)).sum())
    if texts <= _STRAY_SHARE * (texts + numbers):
        return True
    return texts <= _STRAY_TEXTS and numbers > texts


def _are_sentences(cells: Cells) -> bool:
    """Whether the texts have several words and seldom repeat. A few long labels do not count."""
    texts = _distinct_texts(cells)
    filled = int(cells.has_text().sum())
    is_varied = len(texts) > min(_FEW_VALUES, filled / 2) and len(texts) >= filled / 4
    return is_varied and sum(map(length_in_words, texts)) >= _SENTENCE_WORDS * len(texts)


def _are_codes(raw: Cells) -> bool:
    """Whether the values are codes such as "007": they have leading zeros, and they repeat.

    Padded quantities seldom repeat. Two digits are too few, since 07 may be an hour.
    """
    texts = _distinct_texts(raw)
    distinct = len(texts) + _distinct_numbers(raw)
    if 2 * distinct > len(raw.numbers):
        return False
    padded = sum(1 for text in texts if _PADDED.fullmatch(text))
    return padded > 1


def _warn_of_units(name: str, cells: Cells) -> None:
    """Warn if there are many texts, and all are like "70.3 kg"."""
    texts = _distinct_texts(cells)
    if len(texts) > _FEW_VALUES and all(map(_WITH_UNIT.fullmatch, texts)):
        log.warning(
            'Column "%s" holds texts such as "%s". If they are quantities, take the unit out.',
            clip(name),
            clip(texts[0]),
        )


def _distinct_texts(cells: Cells) -> list[str]:
    texts, _ = cells.distinct_texts()
    return texts


def _distinct_numbers(cells: Cells) -> int:
    """How many different numbers there are."""
    return len(np.unique(cells.numbers[~np.isnan(cells.numbers)]))
