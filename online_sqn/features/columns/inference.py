"""Telling from the warm-up rows what kind each column is, and what the task is."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection
from difflib import get_close_matches

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import LimitError, OptionError
from online_sqn.features.columns import dates
from online_sqn.features.columns.cells import FLAG_SPELLINGS, Cells
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.schema import Column, find_column
from online_sqn.features.inputs.words import length_in_words
from online_sqn.features.settings import Task

log = logging.getLogger(__name__)

_FEW_VALUES = 20
_SENTENCE_WORDS = 3
_STRAY_SHARE = 0.1
_IDENTIFIER_SHARE = 0.95
_BOUND = re.compile(r"[<>≤≥]=? ?-?[\d.,]+|[\d.,]+\+")
_PADDED = re.compile(r"0[0-9]{2,}")
_WITH_UNIT = re.compile(r"(?:[A-Z]{3} |[A-Z]+\$ ?)-?\d[\d.,]*|-?\d[\d.,]* ?[^\d\s.,]{1,5}")


def require_column(option: str, name: str, columns: Collection[str]) -> str:
    """The column that an option names, spelled as the data spell it."""
    if (found := find_column(name, columns)) is not None:
        return found
    close = get_close_matches(name, columns, n=1)
    hint = f'Did you mean "{clip(close[0])}"?' if close else f"The columns are {listing(columns)}."
    raise OptionError(f'{option}: there is no column "{clip(name)}". {hint}')


def columns_named(option: str, name: str, columns: Collection[str]) -> list[str]:
    """One column, or all that a nested object or array of that name was flattened to."""
    nested = [column for column in columns if column.startswith(f"{name}.")]
    if nested and find_column(name, columns) is None:
        return nested
    return [require_column(option, name, columns)]


def infer_column(batch: Batch, name: str, day_first: bool | None) -> Column:
    raw = Cells.of(batch, name)
    if name in batch.categorical:
        return Column("category")
    if raw.texts.null_count == len(batch):
        # An empty column may turn out to hold anything.
        return Column("mixed", "words") if np.isnan(raw.numbers).all() else Column("number")
    spellings = {text.casefold() for text in raw.distinct_texts()[0]} - {"none"}
    for style, flags in FLAG_SPELLINGS.items():
        if spellings <= flags.keys():
            return Column("mixed", style)
    cells = raw.reading_numbers({})
    if _are_codes(raw):
        return Column("category")
    if _is_numeric(cells):
        # "3+" and "<0.5" are levels of their own, where any other text is a mistake.
        is_bounded = any(map(_BOUND.fullmatch, cells.distinct_texts()[0]))
        return Column("mixed" if is_bounded else "number")
    if style := dates.detect(name, cells.texts, day_first) or "":
        return Column("time", style)
    if len(spellings) <= 3 and _distinct_numbers(cells) > _FEW_VALUES:
        return Column("mixed")
    if (example := _with_units(cells)) is not None:
        log.warning(
            'Column "%s" holds texts such as "%s". If they are quantities, take the unit out.',
            clip(name),
            clip(example),
        )
    return Column("text" if _are_sentences(cells) else "category")


def infer_task(batch: Batch, target: str) -> Task:
    """Texts, and a few whole numbers that repeat, are classes. Other numbers are continuous."""
    if target in batch.categorical:
        return "classification"
    cells = Cells.of(batch, target).reading_numbers({})
    distinct = _distinct_numbers(cells)
    numbers = cells.numbers[np.isfinite(cells.numbers)]
    if not _is_numeric(cells) and distinct <= _FEW_VALUES:
        return "classification"
    few = distinct <= min(_FEW_VALUES, max(2, len(numbers) // 4))
    # Many values that are met once promise more, as with a quantity that is mostly 0.
    met_once = np.count_nonzero(np.unique(numbers, return_counts=True)[1] == 1)
    repeat = met_once < max(3, distinct / 2)
    whole = (numbers == np.rint(numbers)).all()
    return "classification" if few and repeat and whole else "regression"


def look_continuous(classes: Collection[object]) -> bool:
    """Whether a target that began as a few whole numbers has since turned out otherwise."""
    numbers = [label for label in classes if isinstance(label, int | float)]
    return len(numbers) == len(classes) and (
        len(numbers) > _FEW_VALUES or any(number % 1 for number in numbers)
    )


def refuse_identifier_target(batch: Batch, target: str) -> None:
    cells = Cells.of(batch, target)
    if len(batch) >= limits.CLASSES and all_differ(cells):
        raise LimitError(
            f'The target "{clip(target)}" has a different value in nearly every row, so it would '
            f"pass the limit of {limits.CLASSES:,} classes. Check --target and --task."
        )


def _is_numeric(cells: Cells) -> bool:
    """Whether any texts among the numbers are few enough to be mistakes."""
    texts, numbers = int(cells.has_text().sum()), int((~np.isnan(cells.numbers)).sum())
    return texts <= _STRAY_SHARE * (texts + numbers) or (texts <= 2 and numbers > texts)


def _are_sentences(cells: Cells) -> bool:
    """Of several words, and seldom repeated. A few long labels are still categories."""
    texts, filled = cells.distinct_texts()[0], int(cells.has_text().sum())
    is_varied = len(texts) > min(_FEW_VALUES, filled / 2) and len(texts) >= filled / 4
    return is_varied and sum(map(length_in_words, texts)) >= _SENTENCE_WORDS * len(texts)


def _are_codes(raw: Cells) -> bool:
    """Leading zeros, in values that repeat. Padded quantities seldom do, and 07 may be an hour."""
    texts = raw.distinct_texts()[0]
    repeat = 2 * (len(texts) + _distinct_numbers(raw)) <= len(raw.numbers)
    return repeat and sum(1 for text in texts if _PADDED.fullmatch(text)) > 1


def _with_units(cells: Cells) -> str | None:
    """One of the texts, if they are many and all like "70.3 kg"."""
    texts = cells.distinct_texts()[0]
    return texts[0] if len(texts) > _FEW_VALUES and all(map(_WITH_UNIT.fullmatch, texts)) else None


def _distinct_numbers(cells: Cells) -> int:
    return len(np.unique(cells.numbers[~np.isnan(cells.numbers)]))


def all_differ(cells: Cells) -> bool:
    filled = int((cells.has_text() | ~np.isnan(cells.numbers)).sum())
    distinct = len(cells.distinct_texts()[0]) + _distinct_numbers(cells)
    return filled >= _FEW_VALUES and distinct >= _IDENTIFIER_SHARE * filled
