"""Python mappings to a batch."""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.batch import LONG, Batch, Fault, Reason, Texts
from online_sqn.errors import DataError
from online_sqn.formats.cells import CellRules, rules_for, spread, text_array
from online_sqn.formats.columns import CROWDED_OUT, build, crowded_out, fault_from
from online_sqn.formats.flatten import Plain, UnsupportedValueError, column_names, flatten
from online_sqn.formats.options import DEFAULTS, ReadOptions

_NUMERIC = frozenset({float, int, type(None)})
_NUMBER, _TEXT, _BOOL = range(3)
_KINDS = dict.fromkeys(_NUMERIC, _NUMBER) | {str: _TEXT, bool: _BOOL}
_SHORT_TEXT = 100

_Cells: TypeAlias = tuple[NDArray[np.intp], NDArray[np.intp]]
"""Each value's row and column."""
_Group: TypeAlias = tuple[NDArray[np.intp], Texts]
"""The places of some texts among the values, and those texts."""


def from_records(
    records: Sequence[Mapping[str, Any]], options: ReadOptions = DEFAULTS, *, literal: bool = False
) -> Batch:
    """One row for each record. With `literal`, strings are not interpreted and bools are numbers.

    >>> from_records([{"price": "1,200.5", "tags": ["new", None]}]).row(0)
    {'price': 1200.5, 'tags.1': None, 'tags.0': 'new'}
    """
    rules = rules_for(options, literal)
    if len(records) == 1 and not options.keep_text:
        return _from_record(records[0], rules)
    rows = [_flat(record, literal) for record in records]
    faults = {at: row for at, row in enumerate(rows) if isinstance(row, Fault)}
    flat = [((), []) if isinstance(row, Fault) else row for row in rows]
    counts = Counter(names for names, _ in flat)
    if crowded := crowded_out(counts):
        faults |= {at: CROWDED_OUT for at, (names, _) in enumerate(flat) if names in crowded}
        flat = [((), []) if row[0] in crowded else row for row in flat]
    layouts = [names for names in counts if names not in crowded]
    names = tuple(dict.fromkeys(chain.from_iterable(layouts)))
    values = list(chain.from_iterable(values for _, values in flat))
    cells = None
    if len(counts) > 1:
        place = {name: at for at, name in enumerate(names)}
        places = {keys: np.array([place[k] for k in keys], np.intp) for keys in [(), *layouts]}
        cells = (
            np.repeat(np.arange(len(flat)), [len(keys) for keys, _ in flat]),
            np.concatenate([places[keys] for keys, _ in flat]),
        )
    return replace(tabulate(names, len(flat), values, rules, cells), faults=faults)


def tabulate(
    names: tuple[str, ...],
    length: int,
    values: Sequence[Plain],
    rules: CellRules,
    cells: _Cells | None = None,
) -> Batch:
    """Lay values out row by row, or at the rows and columns in `cells`."""
    shape = (length, len(names))
    kept = rules.kept(names)
    groups: list[_Group] = []
    spellings: list[_Group] = []
    if not kept and _NUMERIC.issuperset(map(type, values)):
        found = _floats(values)
    else:
        columns = cells[1] if cells else np.arange(len(values)) % max(len(names), 1)
        found, groups, spellings = _classify(values, np.isin(columns, kept), rules)
    long = [at for at in np.flatnonzero(np.abs(found) >= LONG).tolist() if _is_long(values[at])]
    if long:
        spellings.append((np.array(long), text_array([str(values[at]) for at in long])))
    texts = _by_column(names, length, groups, cells)
    written = _by_column(names, length, spellings, cells)
    if cells is None:
        return build(names, found.reshape(shape), texts, written=written)
    numbers, absent = np.full(shape, np.nan), np.ones(shape, bool)
    numbers[cells], absent[cells] = found, False
    return build(names, numbers, texts, absent, written)


def _by_column(
    names: tuple[str, ...], length: int, groups: list[_Group], cells: _Cells | None
) -> dict[str, Texts]:
    found: dict[str, Texts] = {}
    for where, words in groups:
        rows, columns = (cells[0][where], cells[1][where]) if cells else divmod(where, len(names))
        order = np.argsort(columns, kind="stable")
        order = order[words.is_valid().to_numpy(zero_copy_only=False)[order]]
        for which in np.split(order, np.flatnonzero(np.diff(columns[order])) + 1):
            if len(which):
                name = names[columns[which[0]]]
                column = spread(words, which, rows[which], length)
                found[name] = pc.coalesce(column, found[name]) if name in found else column
    return found


def _classify(
    values: Sequence[Plain], is_kept: NDArray[np.bool_], rules: CellRules
) -> tuple[NDArray[np.float64], list[_Group], list[_Group]]:
    """Each value's number, the texts, and the spellings of the texts that were numbers."""
    kinds = np.frombuffer(bytes(map(_KINDS.__getitem__, map(type, values))), np.uint8)
    objects = np.fromiter(values, object, len(values))
    if rules.literal:
        is_text = kinds == _TEXT
    else:
        is_text = kinds != _NUMBER
        objects[kinds == _BOOL] = ["true" if v else "false" for v in objects[kinds == _BOOL]]
    numbers = np.full(len(values), np.nan)
    is_number = ~is_text & ~is_kept
    numbers[is_number] = _floats(objects[is_number])
    read, kept = np.flatnonzero(is_text & ~is_kept), np.flatnonzero(is_kept)
    strings = text_array(objects[read].tolist())
    numbers[read], words = rules.read_many(strings)
    as_given = text_array([None if v is None or v != v else str(v) for v in objects[kept]])
    quoted = np.flatnonzero(~np.isnan(numbers[read]))
    spellings = [(read[quoted], strings.take(quoted))] if len(quoted) else []
    return numbers, [(read, words), (kept, as_given)], spellings


def _is_long(value: Plain) -> bool:
    return type(value) is int and LONG <= abs(value) <= sys.float_info.max


def _from_record(record: Mapping[str, Any], rules: CellRules) -> Batch:
    """A row alone, as a request or `predict_one` brings it, without the set-up of a table."""
    if type(record) is dict and _NUMERIC.issuperset(map(type, record.values())):
        try:
            names = column_names(tuple(record), rules.literal)
            values = _floats(list(record.values()))
            if not (np.abs(values) >= LONG).any():
                return Batch(names, values[None])
        except DataError:
            pass  # reported below
    row = _flat(record, rules.literal)
    if isinstance(row, Fault):
        return Batch((), np.empty((1, 0)), faults={0: row})
    numbers: dict[str, Plain] = {}
    texts = {}
    written = {}
    for name, given in zip(*row, strict=True):
        is_text = isinstance(given, str) or (isinstance(given, bool) and not rules.literal)
        value = rules.read(str(given)) if is_text else given
        if isinstance(value, str):
            texts[name] = _one_text(value)
            continue
        numbers[name] = value
        if (is_text and value == value) or _is_long(given):
            written[name] = _one_text(str(given))
    matrix = _floats(list(numbers.values()))[None]
    return Batch(tuple(numbers), matrix, texts, order=row[0], written=written)


def _one_text(text: str) -> Texts:
    return _short_text(text) if len(text) <= _SHORT_TEXT else text_array([text])


@lru_cache(maxsize=4096)
def _short_text(text: str) -> Texts:
    return text_array([text])


def _flat(record: Any, literal: bool) -> tuple[tuple[str, ...], list[Plain]] | Fault:
    if type(record) is not dict and not isinstance(record, Mapping):
        message = f"a row must map column names to values, but this is a {type(record).__name__}."
        return Fault(Reason.MALFORMED, message)
    try:
        return flatten(record, literal)
    except UnsupportedValueError as error:
        return Fault(Reason.BAD_VALUE, str(error))
    except DataError as error:
        return fault_from(error)


def _floats(values: Any) -> NDArray[np.float64]:
    try:
        return np.array(values, np.float64)
    except OverflowError:
        return np.array([_within_range(value) for value in values], np.float64)


def _within_range(value: float | None) -> float | None:
    if value is not None and abs(value) > sys.float_info.max:
        return math.inf if value > 0 else -math.inf
    return value
