"""The fast path for JSON: flat objects with much the same keys, decoded into structs and not dicts.

It gives the cells that `RowCollector` would, and leaves to it whatever does not fit.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import islice, starmap
from operator import attrgetter
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import LONG, Batch, Texts
from online_sqn.formats.cells import CellRules, rules_for, text_array
from online_sqn.formats.columns import build, placed
from online_sqn.formats.flatten import column_names
from online_sqn.formats.options import ReadOptions

_MOST_KEYS = 2_048
"""msgspec searches a struct's fields in turn, which is slow for many keys in another order."""
_WORTHWHILE_BYTES = 4_096
"""A smaller message costs less as dicts, which are tabulated together with its neighbours'."""
_BLOCK_CELLS = 4_096
"""Python's floats for this many cells stay in the cache, which halves the time to decode them."""
_FEW_WORDS = 100
_SAMPLES = 8
_SAMPLED_BYTES = 2**18
_INNERMOST_OBJECT = re.compile(rb"\{[^{}]*\}")
_decode_flat = msgspec.json.Decoder(dict[str, float | str | bool | None]).decode

_ABSENT = msgspec.UNSET
# A row with a long integer where none was expected does not fit, and so keeps its digits.
_NUMBER: Any = Annotated[float, msgspec.Meta(gt=-LONG, lt=LONG)] | None
_LONG_NUMBER: Any = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)] | float | None

_Item = TypeVar("_Item")


def uniform_rows(texts: Sequence[bytes | None], options: ReadOptions) -> tuple[Batch, list[int]]:
    """The texts that are one such object each, with indices as positions, and the other indices."""
    layout = _layout_of(filter(None, texts[:_SAMPLES]), options)
    if (
        layout is None
        or len(texts) * layout.width > limits.CELLS
        or max(map(len, filter(None, texts))) > limits.MESSAGE_BYTES
    ):
        return placed(Batch((), np.empty((0, 0))), []), list(range(len(texts)))
    others: list[int] = []

    def blocks() -> Iterator[list[Any]]:
        for start in range(0, len(texts), layout.block_rows):
            rows: list[Any] = []
            decoded = map(layout.decode_one, texts[start : start + layout.block_rows])
            failed = 0
            while not _drain(decoded, rows, (ValueError, TypeError)):
                others.append(start + len(rows) + failed)
                failed += 1
            yield rows

    batch = layout.batch(blocks(), options)
    return placed(batch, np.delete(np.arange(len(texts)), others)), others


def uniform_message(text: bytes, options: ReadOptions) -> Batch | None:
    """The rows of an array of such objects, or of lines of them. None for anything else."""
    if len(text) < _WORTHWHILE_BYTES:
        return None
    is_array = text[:64].lstrip().startswith(b"[")
    if not is_array and not (text.startswith(b"{") and b"\n{" in text):
        return None
    if len(text) > limits.MESSAGE_ROWS and (
        text.count(b"\n") + text.count(b"{") > limits.MESSAGE_ROWS
        or sum(map(text.count, b",[{")) > limits.JSON_VALUES
    ):
        return None
    samples = islice(_INNERMOST_OBJECT.finditer(text, 0, _SAMPLED_BYTES), _SAMPLES)
    if (layout := _layout_of((sample[0] for sample in samples), options)) is None:
        return None
    # Absent cells take memory and no bytes, so rows such as {} must not be many.
    is_large = len(text) * layout.width > 3 * limits.CELLS
    if is_large and text.count(b"{") * layout.width > limits.CELLS:
        return None
    try:
        if is_array:
            return layout.batch([layout.decode_array(text)], options)
        rows = map(layout.decode_one, filter(None, text.splitlines()))
        return layout.batch(iter(lambda: list(islice(rows, layout.block_rows)), []), options)
    except ValueError:
        return None


def _layout_of(samples: Iterable[bytes], options: ReadOptions) -> _Layout | None:
    """The keys of the widest sample. Those with a string or a boolean in any sample hold text."""
    rows = []
    for sample in samples:
        with suppress(ValueError):
            if len(sample) <= _SAMPLED_BYTES and (row := _decode_flat(sample)):
                rows.append(row)
    if not rows:
        return None
    widest = max(rows, key=len)
    keys = tuple(widest)
    if len(keys) > min(_MOST_KEYS, 2 * min(map(len, rows))):
        return None
    worded = {key for row in rows for key, value in row.items() if type(value) in (str, bool)}
    cells = (cell for row in rows for cell in row.items())
    long = {key for key, value in cells if type(value) is float and abs(value) >= LONG}
    return _layout(keys, frozenset(worded), frozenset(long), rules_for(options))


@lru_cache(maxsize=16)
def _layout(
    keys: tuple[str, ...], worded: frozenset[str], long: frozenset[str], rules: CellRules
) -> _Layout | None:
    if "payload" in keys or any(key.startswith("__") for key in keys):
        return None  # it may be an envelope
    try:
        return _Layout(keys, worded, long, rules)
    except ValueError:  # names that clash, or that msgspec cannot match
        return None


class _Layout:
    def __init__(
        self, keys: tuple[str, ...], worded: frozenset[str], long: frozenset[str], rules: CellRules
    ) -> None:
        self._names = column_names(keys, False)
        self.width, self.block_rows = len(keys), _BLOCK_CELLS // len(keys)
        self._kept = rules.kept(self._names)
        self._worded = [at for at, key in enumerate(keys) if key in worded and at not in self._kept]
        kinds: dict[int, Any] = dict.fromkeys(self._worded, str | bool | None)
        kinds |= dict.fromkeys(self._kept, str | int | None)
        self._long = [at for at, key in enumerate(keys) if key in long and at not in kinds]
        all_kinds = dict.fromkeys(self._long, _LONG_NUMBER) | kinds
        types: Any = [(f"f{at}", all_kinds.get(at, _NUMBER), _ABSENT) for at in range(len(keys))]
        rename = {f"f{at}": key for at, key in enumerate(keys)}
        row: Any = msgspec.defstruct(
            "Row", types, rename=rename, forbid_unknown_fields=True, gc=False
        )
        self.decode_one: Callable[[Any], Any] = msgspec.json.Decoder(row).decode
        self.decode_array: Callable[[bytes], list[Any]] = msgspec.json.Decoder(list[row]).decode
        # "?" takes any object, so a whole row packs in one call, with 8 bytes for each cell.
        codes = ("?7x" if at in kinds else "d" for at in range(len(keys)))
        self._pack = struct.Struct("=" + "".join(codes)).pack

    def batch(self, blocks: Iterable[list[Any]], options: ReadOptions) -> Batch:
        """From decoded rows, of which only one block is held at a time."""
        cells, gaps = bytearray(), list[tuple[int, list[bool]]]()
        columns: dict[int, list[Any]] = {at: [] for at in (*self._worded, *self._kept, *self._long)}
        for rows in blocks:
            cells += self._packed(rows, len(cells) // (8 * self.width), gaps)
            for at, column in columns.items():
                column += map(attrgetter(f"f{at}"), rows)
        numbers = np.frombuffer(cells).reshape(-1, self.width)
        absent, texts = np.zeros(numbers.shape, bool), {}
        for row, flags in gaps:
            absent[row] = flags
        written = {}
        for at, column in columns.items() if cells else ():
            name = self._names[at]
            if at in self._long:
                written[name] = text_array([str(c) if type(c) is int else None for c in column])
                continue
            if at in self._kept:
                numbers[:, at], absent[:, at] = math.nan, [cell is _ABSENT for cell in column]
                words = text_array([None if c is None or c is _ABSENT else str(c) for c in column])
            else:
                numbers[:, at], words, absent[:, at] = _read_words(column, rules_for(options))
                if not np.isnan(numbers[:, at]).all():
                    written[name] = text_array([c if type(c) is str else None for c in column])
            if words.null_count < len(words):
                texts[name] = words
        return build(self._names, numbers, texts, absent, written)

    def _packed(self, rows: list[Any], first: int, gaps: list[tuple[int, list[bool]]]) -> bytes:
        """The rows as doubles. Those that lack a key are added to `gaps`, counted from `first`."""
        packed: list[bytes] = []
        packing = starmap(self._pack, map(astuple, rows))
        while not _drain(packing, packed, struct.error):
            cells = astuple(rows[len(packed)])
            if _ABSENT in cells:
                gaps.append((first + len(packed), [cell is _ABSENT for cell in cells]))
            packed.append(
                self._pack(*[math.nan if c is None or c is _ABSENT else c for c in cells])
            )
        return b"".join(packed)


def _read_words(
    cells: list[Any], rules: CellRules
) -> tuple[NDArray[np.float64], Texts, NDArray[np.bool_]]:
    """The cells' numbers and texts, and which are absent. Each distinct cell is read once."""
    index = {cell: at for at, cell in enumerate(dict.fromkeys(cells))}
    spelled = [None if cell is None or cell is _ABSENT else str(cell) for cell in index]
    if len(spelled) > _FEW_WORDS:
        numbers, words = rules.read_many(text_array(spelled))
    else:
        read = [math.nan if text is None else rules.read(text) for text in spelled]
        numbers = np.array([math.nan if isinstance(cell, str) else cell for cell in read])
        words = text_array([cell if isinstance(cell, str) else None for cell in read])
    which = np.fromiter(map(index.__getitem__, cells), np.intp, len(cells))
    return numbers[which], words.take(which), which == index.get(_ABSENT, -1)


def _drain(items: Iterator[_Item], into: list[_Item], errors: Any) -> bool:
    """Append up to the next item that fails, with no loop in Python. Returns whether none did."""
    try:
        into.extend(items)
    except errors:
        return False
    return True
