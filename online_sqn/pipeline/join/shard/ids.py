"""Reading each record's id, from its cell or else from its message key."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeAlias

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_sqn.batch import LONG
from online_sqn.features.columns.cells import WHOLE_WITH_POINT, Cells
from online_sqn.sources.base import Chunk

Ids: TypeAlias = Any
"""A `pyarrow.BinaryArray`, null where a record has no id."""

LONGEST_ID = 1_024
_NO_ID = pa.array([b"", b"NA", b"N/A", b"NaN", b"nan", b"null", b"NULL", b"None"])
_NOT_PLAIN_TEXT = r'^["{]|[^ -~]'


def read_ids(cells: Cells, chunk: Chunk) -> Ids:
    """Ids are compared as text, so 17, 17.0, "17" and the message key 17 are one id."""
    texts = cells.texts
    if not np.isnan(cells.numbers).all():
        # A decoder that has made a float of a long integer has lost its last digits.
        exact = np.where(np.abs(cells.numbers) < LONG, cells.numbers, np.nan)
        texts = replace(cells, numbers=exact).as_categories()
    ids = pc.ascii_trim_whitespace(texts).cast(pa.binary())
    if pc.any(pc.ends_with(ids, ".0")).as_py():
        ids = pc.replace_substring_regex(ids, WHOLE_WITH_POINT, r"\1")
    ids = pc.if_else(pc.is_in(ids, _NO_ID), None, ids)
    if ids.null_count and chunk.keys is not None:
        ids = pc.coalesce(ids, _message_keys(chunk))
    lengths = pc.binary_length(ids)
    is_usable = pc.and_(pc.greater(lengths, 0), pc.less_equal(lengths, LONGEST_ID))
    return pc.if_else(is_usable, ids, None)


def _message_keys(chunk: Chunk) -> Ids:
    """Each row's message key. Null if the message holds several rows, since they share its key."""
    keys = pa.array(chunk.keys, pa.binary())
    if pc.any(pc.match_substring_regex(keys, _NOT_PLAIN_TEXT)).as_py():
        keys = pa.array([key and key_as_text(key) for key in chunk.keys or ()], pa.binary())
    positions = chunk.batch.positions
    if positions is None:
        return keys
    same_message = positions[1:] == positions[:-1]
    shares_with_next = np.append(same_message, False)
    shares_with_previous = np.append(False, same_message)
    return pc.if_else(pa.array(shares_with_next | shares_with_previous), None, keys)


def key_as_text(key: bytes) -> bytes:
    r"""A key as Java's integer serializers or Connect's JSON converter write it, spelled as an id.

    >>> keys = [b"\0\0\0\0\0\0\0\x11", b'"17"', b'{"schema": null, "payload": {"id": 17}}', b"17"]
    >>> {key_as_text(key) for key in keys}
    {b'17'}
    """
    if len(key) in (4, 8) and not _is_text(key):
        return b"%d" % int.from_bytes(key, "big", signed=True)
    if not key.startswith((b'"', b"{")) or len(key) > 4 * LONGEST_ID:
        return key
    try:
        value = msgspec.json.decode(key)
    except (ValueError, RecursionError):
        return key
    if isinstance(value, dict) and value.keys() == {"schema", "payload"}:
        value = value["payload"]
    if isinstance(value, dict) and len(value) == 1:
        (value,) = value.values()
    return str(value).strip().encode() if type(value) in (str, int) else key


def _is_text(key: bytes) -> bool:
    try:
        return key.decode().isprintable()
    except UnicodeDecodeError:
        return False
