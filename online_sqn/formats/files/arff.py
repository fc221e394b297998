"""Weka's ARFF files, with dense or sparse rows, to batches."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from online_sqn.batch import Batch, Fault, SparseColumns
from online_sqn.errors import DataError
from online_sqn.formats.cells import rules_for
from online_sqn.formats.columns import (
    batch_rows,
    check_width,
    fault_from,
    overfull_rows,
    stays_sparse,
)
from online_sqn.formats.files.arff_header import (
    AttributeType,
    read_attributes,
    split_at_commas,
    split_at_commas_and_spaces,
    unquote,
    without_comment,
)
from online_sqn.formats.files.stream import Stream
from online_sqn.formats.files.text import TOO_LONG, TOO_LONG_FAULT, line_blocks
from online_sqn.formats.options import ReadOptions
from online_sqn.formats.records import tabulate

_WEIGHT = re.compile(r",\s*+\{[^{}]*+\}$")
_TOO_LONG = TOO_LONG.decode(errors="surrogateescape")


class _ArffRow(NamedTuple):
    indices: list[int] | None
    """Of the attributes that a sparse row gives."""
    cells: list[str | None]


def read_arff(stream: Stream, options: ReadOptions) -> Iterator[Batch]:
    blocks = _numbered_lines(stream)
    block: Iterator[tuple[int, str]] = iter(())

    def header_lines() -> Iterator[tuple[int, str]]:
        nonlocal block
        for lines in blocks:
            yield from (block := iter(lines))

    attributes, table = read_attributes(header_lines()), None
    for lines in filter(None, chain([list(block)], blocks)):
        table = table or _ArffTable(attributes, options, [line for _, line in lines])
        for start in range(0, len(lines), table.step):
            yield table.read(lines[start : start + table.step])


def _numbered_lines(stream: Stream) -> Iterator[list[tuple[int, str]]]:
    """For each block, the lines that hold more than a comment."""
    first = 1
    for block in line_blocks(stream.chunks()):
        lines = map(without_comment, block.decode(errors="surrogateescape").split("\n"))
        yield [(number, line) for number, line in enumerate(lines, first) if line]
        first += block.count(b"\n")


class _ArffTable:
    def __init__(
        self, attributes: dict[str, AttributeType], options: ReadOptions, first_lines: list[str]
    ) -> None:
        self._names, types = tuple(attributes), list(attributes.values())
        width = len(types)
        dense: Sequence[int] = range(width)
        given = sum(line.count(",") + 1 for line in first_lines)
        if first_lines[0].startswith("{") and stays_sparse(width, len(first_lines), given):
            # The target is the last attribute by custom, and sometimes the first.
            wanted = {0, width - 1, *rules_for(options).kept(self._names)}
            dense = [at for at, kind in enumerate(types) if at in wanted or not kind.is_numeric]
        check_width(len(dense))
        self.step = batch_rows(len(dense))
        self._dense = {at: column for column, at in enumerate(dense)}
        self._dense_names = tuple(self._names[at] for at in dense)
        self._types = [types[at] for at in dense]
        self._omitted = [kind.omitted for kind in self._types]

        plain = rules_for(replace(options, decimal="."))
        declared = {v: plain.read(v) for kind in {*self._types} for v in kind.nominal_values if v}
        # A declared value is a real one, even if it is spelled NA.
        real = [value for value, cell in declared.items() if cell != cell]
        self._rules = rules_for(replace(options, decimal=".", not_na=(*options.not_na, *real)))
        numbers = {v for v, cell in declared.items() if isinstance(cell, float)} - {*real}
        self._categorical = frozenset(
            name
            for name, kind in zip(self._dense_names, self._types, strict=True)
            if not kind.is_numeric and numbers.intersection(kind.nominal_values)
        )

    def read(self, lines: Sequence[tuple[int, str]]) -> Batch:
        cells: list[str | None] = []
        stored: list[tuple[int, int, float]] = []
        faults: dict[int, Fault] = {}
        for row, (_, line) in enumerate(lines):
            try:
                dense, sparse = self._laid_out(_split(line, len(self._names)))
            except DataError as error:
                dense, sparse = self._omitted, []
                raw = line.encode(errors="surrogateescape")
                faults[row] = TOO_LONG_FAULT if line == _TOO_LONG else fault_from(error, raw)
            cells += dense
            stored += [(row, at, value) for at, value in sparse]
        for column, kind in enumerate(self._types):
            if kind.date_format:
                dates = slice(column, None, len(self._types))
                cells[dates] = [cell and kind.iso_date(cell) for cell in cells[dates]]
        batch = tabulate(self._dense_names, len(lines), cells, self._rules)
        if len(self._dense) < len(self._names):
            rows, columns, values = np.array(stored).reshape(-1, 3).T
            block = SparseColumns.of(self._names, len(lines), rows, columns.astype(np.intp), values)
            batch, faults = replace(batch, sparse=block), overfull_rows(block) | faults
        positions = np.array([number for number, _ in lines], np.int64)
        return replace(batch, positions=positions, faults=faults, categorical=self._categorical)

    def _laid_out(self, row: _ArffRow) -> tuple[list[str | None], list[tuple[int, float]]]:
        """A cell for each dense column, and the index and the value of the others."""
        if row.indices is None and len(self._dense) == len(self._names):
            return row.cells, []
        dense, sparse = self._omitted.copy(), []
        indices = range(len(row.cells)) if row.indices is None else row.indices
        for at, cell in zip(indices, row.cells, strict=True):
            if at in self._dense:
                dense[self._dense[at]] = cell
                continue
            try:
                sparse.append((at, math.nan if cell is None else float(cell)))
            except ValueError:
                name, text = self._names[at], str(cell)[:40]
                raise DataError(f"{name!r} is declared numeric, but holds {text!r}.") from None
        return dense, sparse


def _split(line: str, width: int) -> _ArffRow:
    if line == _TOO_LONG:
        raise DataError(TOO_LONG_FAULT.message)
    if line.endswith("}") and _WEIGHT.search(line):
        raise DataError("the row has a weight in braces. Make it an attribute, and pass --weight.")
    indices = None
    if line.startswith("{"):
        tokens = split_at_commas_and_spaces(line[1:-1])
        keys, cells = tokens[::2], tokens[1::2]
        indices = [int(key) for key in keys if key.isdecimal() and len(key) < 10]
        is_whole = line.endswith("}") and len(indices) == len(keys) == len(cells)
        if not is_whole or max(indices, default=0) >= width:
            raise DataError(f"this is not {{INDEX VALUE, …}} with indices below {width:,}.")
    elif len(cells := split_at_commas(line)) != width:
        count, cells = len(cells), split_at_commas_and_spaces(line)
        if len(cells) != width or 1 < count < width:
            raise DataError(f"the row has {count:,} values, but there are {width:,} attributes.")
    if "?" in line or "'" in line or '"' in line:
        return _ArffRow(indices, [None if cell == "?" else unquote(cell) for cell in cells])
    return _ArffRow(indices, [*cells])
