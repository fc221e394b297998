"""The one file format: a checksummed safetensors file that holds a tree of records.

docs/store.md describes it.
"""

from __future__ import annotations

import json
from typing import Any, TypeVar

import crc32c
import msgspec
import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from online_sqn.errors import CorruptError, OptionError, StoreError
from online_sqn.store.format.migrations import migrated
from online_sqn.store.format.trees import from_tree, to_tree
from online_sqn.store.media.base import Parts

FORMAT = 3

_Record = TypeVar("_Record")
_CHECKSUM_KEY = b'"crc32c":"'
_UNSUMMED = b"00000000"


def pack(kind: str, record: object) -> Parts:
    """The file's contents. They share memory with the record, so they are to be written at once."""
    arrays: dict[str, NDArray[Any]] = {}

    tree = json.dumps(to_tree(record, arrays), separators=(",", ":"))
    metadata = {"online_sqn": kind, "format": str(FORMAT), "crc32c": _UNSUMMED.decode()}
    head, contents = _as_safetensors(arrays, {**metadata, "record": tree})
    parts = [memoryview(head), *contents]
    checksum = 0
    for part in parts:
        checksum = crc32c.crc32c(part, checksum)
    at = head.index(_CHECKSUM_KEY) + len(_CHECKSUM_KEY)
    head[at : at + 8] = b"%08x" % checksum
    return parts


def _as_safetensors(
    arrays: dict[str, NDArray[Any]], metadata: dict[str, str]
) -> tuple[bytearray, Parts]:
    """The header and the arrays. `safetensors.numpy.save` would copy those three times."""
    # The widest types come first, so that every array is aligned.
    ordered = sorted(arrays.items(), key=lambda item: -item[1].itemsize)
    header: dict[str, object] = {"__metadata__": metadata}
    start = 0
    for name, array in ordered:
        kind = array.dtype.kind
        dtype = "BOOL" if kind == "b" else f"{kind.upper()}{8 * array.itemsize}"
        offsets = [start, start + array.nbytes]
        header[name] = {"dtype": dtype, "shape": array.shape, "data_offsets": offsets}
        start += array.nbytes
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    little_endian = (
        array.astype(array.dtype.newbyteorder("<"), copy=False) for _, array in ordered
    )
    contents = [array.reshape(-1).view(np.uint8).data for array in little_endian]
    return bytearray(len(text).to_bytes(8, "little") + text), contents


def unpack(data: bytes, name: str, kind: str, record_type: type[_Record]) -> _Record:
    """Read a record, which shares no memory with `data`. `name` is for messages."""
    metadata = read_metadata(data, name)
    if metadata["online_sqn"] != kind:
        raise StoreError(f"{name} holds a {metadata['online_sqn']}, not a {kind}.")
    arrays = safetensors.numpy.load(data)

    try:
        tree = migrated(json.loads(metadata["record"]), kind, int(metadata["format"]))
        record: _Record = from_tree(tree, record_type, arrays)
    except OptionError as error:
        # The checksum has matched, so this is no damage.
        raise StoreError(
            f"{name} has a setting that this release lacks: {error} Upgrade online-sqn."
        ) from error
    except (ValueError, KeyError, TypeError, msgspec.ValidationError) as error:
        raise CorruptError(f"{name} is not a valid {kind}: {error}.") from error
    return record


def read_metadata(data: bytes, name: str) -> dict[str, str]:
    """Check the whole file and return the strings in its header."""
    end = 8 + int.from_bytes(data[:8], "little")
    at = data.find(_CHECKSUM_KEY, 8, min(end, len(data))) + len(_CHECKSUM_KEY)
    if at < len(_CHECKSUM_KEY) or end > len(data):
        raise CorruptError(f"{name} is damaged, or is not a file of online-sqn.")
    view = memoryview(data)
    checksum = crc32c.crc32c(view[at + 8 :], crc32c.crc32c(_UNSUMMED, crc32c.crc32c(view[:at])))
    if b"%08x" % checksum != data[at : at + 8]:
        raise CorruptError(f"{name} is damaged: its checksum does not match.")
    metadata: dict[str, str] = json.loads(data[8:end])["__metadata__"]
    # Only now, so that a flipped bit cannot pass for a newer format.
    if int(metadata["format"]) > FORMAT:
        raise StoreError(
            f"{name} is in format {metadata['format']}, but this release of online-sqn reads up "
            f"to format {FORMAT}. Upgrade online-sqn."
        )
    return metadata
