"""Deciding how an estimator reads a column: by `kinds`, by its dtype, or as `learn` would."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np

from online_sqn.batch import Batch
from online_sqn.errors import OptionError
from online_sqn.estimators.frames import Table, column_name
from online_sqn.features.columns import dates, inference, keys, times
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.date_shapes import ISO_DATE
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.schema import Column, Schema
from online_sqn.features.inputs.words import is_sentence
from online_sqn.features.settings import WARM_UP_ROWS, Settings

log = logging.getLogger(__name__)

KindName: TypeAlias = Literal["numeric", "categorical", "text", "date", "unix time", "drop"]
Kinds: TypeAlias = Mapping[Any, KindName]

_COLUMNS: dict[KindName, Column] = {
    "numeric": Column("number"),
    "categorical": Column("category"),
    "text": Column("text"),
    "date": Column("time", "ymd"),
    "unix time": Column("time", times.UNIX),
    "drop": Column("ignored"),
}
_FEWEST_TO_JUDGE = 20
_MOST_COLUMNS_TO_JUDGE = 512
"""A wider table holds pixels or an embedding, and no keys."""


def told_schema(kinds: Kinds | None, settings: Settings) -> Schema:
    """The schema of an estimator that has met no row."""
    if kinds is not None and not isinstance(kinds, Mapping):
        raise OptionError('kinds must be a dict, such as {"store": "categorical"}.')
    columns = {}
    for key, kind in (kinds or {}).items():
        if not isinstance(kind, str) or kind not in _COLUMNS:
            raise OptionError(f"kinds: {clip(repr(kind))} is none of {listing(_COLUMNS)}.")
        if kind == "text" and not settings.has_sparse_block:
            raise OptionError('kinds: "text" needs the sparse block, which precision="qr" lacks.')
        columns[column_name(key)] = _COLUMNS[kind]
    return Schema(columns, open=True, told=tuple(columns))


def told_kinds(schema: Schema) -> Kinds | None:
    """The argument that a saved estimator was made with."""
    names = {column: name for name, column in _COLUMNS.items()}
    told = {name: schema.columns[name] for name in schema.told}
    return {name: names[column] for name, column in told.items() if column in names} or None


def new_kinds(
    table: Table, schema: Schema, is_new: Callable[[str], bool], *, reads_text: bool
) -> Schema:
    """What these rows tell of the columns that an open schema has yet to decide.

    `is_new` says whether a column has held no value so far.
    """
    batch = table.batch
    columns = table.kinds.other_than(schema).columns
    if schema.reads_as_format_2:
        return Schema(columns)
    guessed = []
    has_few_columns = table.is_table and len(batch.names) <= _MOST_COLUMNS_TO_JUDGE
    for name in batch.dense_columns if has_few_columns else (*batch.texts, *batch.categorical):
        if name in schema.columns or name in columns or not is_new(name):
            continue
        column = (
            _of_table(_first_filled(batch, name), name)
            if table.is_table
            else _of_one_text(batch, name)
        )
        if column == Column("text") and not reads_text:
            column = None
        if column is not None:
            columns[name] = column
            guessed += [name] if column.kind == "time" else []
    # A column that `kinds` has named gets its zone from its first time, too.
    told = {name: kind for name, kind in schema.columns.items() if kind.kind == "time"}
    unzoned = {name: kind for name, kind in told.items() if name not in schema.zones}
    found = Schema(columns, guessed_times=tuple(guessed))
    for name, column in (columns | unzoned).items():
        if column.kind == "time":
            found.zones.update(inference.zones_in(_first_filled(batch, name), {name: column}))
    if table.frame is None or schema.usual:
        return found
    return replace(found, usual=batch.dense_columns)


def _first_filled(batch: Batch, name: str) -> Batch:
    """The column alone, in the first rows that have a value for it."""
    if batch.sparse is None and name not in batch.texts and name in batch.names:
        numbers = batch.numbers[:WARM_UP_ROWS, batch.names.index(name), None]
        return Batch((name,), numbers, categorical=batch.categorical)
    cells = Cells.of(batch, name)
    rows = np.flatnonzero(cells.is_filled())[:WARM_UP_ROWS]
    texts = {name: cells.texts.take(rows)} if cells.has_text().any() else {}
    return Batch((name,), cells.numbers[rows, None], texts, categorical=batch.categorical)


def _of_one_text(row: Batch, name: str) -> Column | None:
    """One row can show only what a single cell proves."""
    first = row.texts[name][:1]
    text = first[0].as_py() or ""
    if ISO_DATE.fullmatch(text) and dates.detect(name, first, None) == "ymd":
        return Column("time", "ymd")
    return Column("text") if is_sentence(text) else None


def _of_table(head: Batch, name: str) -> Column | None:
    """None leaves the column open: a number in it is a number, and a text a category value."""
    if name in head.categorical:
        return Column("category")
    cells = Cells.of(head, name)
    if name not in head.texts:
        _warn_of_numbers(name, cells)
        return None
    if not np.isnan(cells.numbers).all():
        return None
    inferred = _of_texts(head, name) if len(head) >= _FEWEST_TO_JUDGE else _of_one_text(head, name)
    if inferred is not None:
        return inferred
    _warn_of_texts(name, cells)
    # Codes are also asked for as numbers. After words, a number may still be a quantity.
    has_codes = np.isfinite(cells.reading_numbers({}).numbers).any()
    return Column("category") if has_codes else None


def _of_texts(head: Batch, name: str) -> Column | None:
    """Times or words, if `learn` would find those."""
    try:
        inferred = inference.infer_column(head, name, day_first=None)
    except OptionError:
        finding = "holds dates that may have the day or the month first"
        _warn(name, finding, "categories", "convert it")
        return None
    return inferred if inferred.kind in ("time", "text") else None


def _warn_of_numbers(name: str, cells: Cells) -> None:
    if times.look_like_unix_times(cells) and not keys.is_named_as_a_key(name):
        _warn(name, "may hold Unix times", "a number", _passing(name, "unix time"))
    elif keys.counts_rows(name, cells) and keys.is_named_as_a_key(name):
        _warn(name, "only counts the rows", "a number", _passing(name, "drop"))
    elif keys.looks_like_key(name, cells):
        _warn(name, "looks like a key", "a number", _passing(name, "categorical"))


def _warn_of_texts(name: str, cells: Cells) -> None:
    numbers = cells.reading_numbers({}).numbers
    if len(np.unique(numbers[numbers > np.floor(numbers)])) > _FEWEST_TO_JUDGE:
        _warn(name, "holds numbers as texts", "categories", _passing(name, "numeric"))
    elif inference.all_differ(cells):
        _warn(name, "has its own value in nearly every row", "categories", _passing(name, "drop"))


def _passing(name: str, kind: KindName) -> str:
    key = name[1:] if name[0] == "#" else f'"{clip(name)}"'
    return f'pass kinds={{{key}: "{kind}"}}'


def _warn(name: str, finding: str, read_as: str, remedy: str) -> None:
    message = 'Column "%s" %s, and is read as %s. If that is wrong, %s.'
    log.warning(message, clip(name), finding, read_as, remedy)
