"""The fast path for JSON: flat objects with the same keys, decoded into structs and not dicts.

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
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch, Texts
from online_sqn.formats.cells import CellRules, rules_for, text_array
from online_sqn.formats.columns import build, placed
from online_sqn.formats.flatten import column_names
from online_sqn.formats.options import ReadOptions

_MOST_KEYS = 2_048
"""msgspec searches a struct's fields in turn, which is slow for many keys in another order."""
_WORTHWHILE_BYTES = 4_096
"""A smaller message costs less as dicts, which are tabulated together with its neighbours'."""
_SAMPLES = 8
_SAMPLED_BYTES = 2**18
_INNERMOST_OBJECT = re.compile(rb"\{[^{}]*\}")
_decode_flat = msgspec.json.Decoder(dict[str, float | str | bool | None]).decode

_Item = TypeVar("_Item")


def uniform_rows(texts: Sequence[bytes | None], options: ReadOptions) -> tuple[Batch, list[int]]:
    """The texts that are one such object each, with indices as positions, and the other indices."""
    layout = _layout_of(filter(None, texts[:_SAMPLES]), options)
    if layout is None or max(map(len, filter(None, texts))) > limits.MESSAGE_BYTES:
        return placed(Batch((), np.empty((0, 0))), []), list(range(len(texts)))
    rows: list[Any] = []
    others: list[int] = []
    decoded = map(layout.decode_one, texts)
    while not _drain(decoded, rows, (ValueError, TypeError)):
        others.append(len(rows) + len(others))
    return placed(layout.batch(rows, options), np.delete(np.arange(len(texts)), others)), others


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
    try:
        if is_array:
            rows = layout.decode_array(text)
        else:
            rows = list(map(layout.decode_one, filter(None, text.splitlines())))
    except ValueError:
        return None
    return layout.batch(rows, options)


def _layout_of(samples: Iterable[bytes], options: ReadOptions) -> _Layout | None:
    """The commonest keys among the samples. Those with a string or a boolean hold text."""
    groups: dict[frozenset[str], list[dict[str, Any]]] = {}
    for sample in samples:
        with suppress(ValueError):
            if len(sample) <= _SAMPLED_BYTES and (row := _decode_flat(sample)):
                groups.setdefault(frozenset(row), []).append(row)
    if not groups or options.keep_text:
        return None
    rows = max(groups.values(), key=len)
    worded = {k for row in rows for k, value in row.items() if type(value) in (str, bool)}
    return _layout(tuple(rows[0]), frozenset(worded)) if len(rows[0]) <= _MOST_KEYS else None


@lru_cache(maxsize=16)
def _layout(keys: tuple[str, ...], worded: frozenset[str]) -> _Layout | None:
    if "payload" in keys or any(key.startswith("__") for key in keys):
        return None  # it may be an envelope
    try:
        return _Layout(keys, worded)
    except ValueError:  # names that clash, or that msgspec cannot match
        return None


class _Layout:
    def __init__(self, keys: tuple[str, ...], worded: frozenset[str]) -> None:
        self._names = column_names(keys, False)
        self._worded = [at for at, key in enumerate(keys) if key in worded]
        types: Any = [
            (f"f{at}", str | bool | None if key in worded else float | None)
            for at, key in enumerate(keys)
        ]
        rename = {f"f{at}": key for at, key in enumerate(keys)}
        row: Any = msgspec.defstruct(
            "Row", types, rename=rename, forbid_unknown_fields=True, gc=False
        )
        self.decode_one: Callable[[Any], Any] = msgspec.json.Decoder(row).decode
        self.decode_array: Callable[[bytes], list[Any]] = msgspec.json.Decoder(list[row]).decode
        # "?" takes any object, so a whole row packs in one call, with 8 bytes for each cell.
        self._pack = struct.Struct("=" + "".join("?7x" if k in worded else "d" for k in keys)).pack

    def batch(self, rows: list[Any], options: ReadOptions) -> Batch:
        packed: list[bytes] = []
        packing = starmap(self._pack, map(astuple, rows))
        while not _drain(packing, packed, struct.error):
            cells = astuple(rows[len(packed)])
            packed.append(self._pack(*[math.nan if cell is None else cell for cell in cells]))
        numbers = np.frombuffer(bytearray().join(packed)).reshape(len(rows), len(self._names))
        texts = {}
        for at in self._worded if rows else ():
            column = list(map(attrgetter(f"f{at}"), rows))
            numbers[:, at], words = _read_words(column, rules_for(options))
            if words.null_count < len(words):
                texts[self._names[at]] = words
        return build(self._names, numbers, texts)


def _read_words(
    cells: list[str | bool | None], rules: CellRules
) -> tuple[NDArray[np.float64], Texts]:
    """Each distinct cell is read once."""
    index = {cell: at for at, cell in enumerate(dict.fromkeys(cells))}
    numbers, words = rules.read_many(text_array([None if c is None else str(c) for c in index]))
    which = np.fromiter(map(index.__getitem__, cells), np.intp, len(cells))
    return numbers[which], words.take(which)


def _drain(items: Iterator[_Item], into: list[_Item], errors: Any) -> bool:
    """Append up to the next item that fails, with no loop in Python. Returns whether none did."""
    try:
        into.extend(items)
    except errors:
        return False
    return True
