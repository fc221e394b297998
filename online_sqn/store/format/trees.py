"""Records to JSON trees with their arrays set aside, and back."""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from functools import cache, partial
from types import UnionType
from typing import Any, NamedTuple, TypeAlias, get_args, get_origin, get_type_hints

import msgspec
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn.errors import StoreError
from online_sqn.solvers.information import FORMS, Information
from online_sqn.store.format.names import STORED_NAMES, TYPE_NAMES
from online_sqn.store.format.term_lists import is_long_list_of_terms, packed_terms, unpacked_terms

Arrays: TypeAlias = dict[str, NDArray[Any]]

_LARGE_BYTES = 2**20
_SAMPLE_ROWS = 256
_TYPES = {name: kind for kind, name in TYPE_NAMES.items()}


def to_tree(value: Any, arrays: Arrays) -> Any:
    if type(value) is tuple and value and is_dataclass(value[0]):
        return [to_tree(part, arrays) for part in value]
    if is_long_list_of_terms(value):
        return {"terms": [_set_aside(arrays, part) for part in packed_terms(value)]}
    if not is_dataclass(kind := type(value)):
        return msgspec.to_builtins(value, enc_hook=partial(_set_aside, arrays))
    tree = {key: to_tree(getattr(value, name), arrays) for name, key, _ in _fields(kind)}
    return tree | {"type": TYPE_NAMES[kind]} if kind in TYPE_NAMES else tree


def from_tree(tree: Any, annotation: Any, arrays: Arrays) -> Any:
    """A field that the tree lacks takes its default."""
    shape = _shape_of(annotation)
    if shape.part_record is not None:
        return tuple(from_tree(part, shape.part_record, arrays) for part in tree)
    if shape.sequence is not None and isinstance(tree, dict):
        parts = (arrays[part["array"]] for part in tree["terms"])
        return shape.sequence(unpacked_terms(*parts))
    if shape.record is None:
        return msgspec.convert(tree, annotation, dec_hook=partial(_fetch, arrays))
    if tree is None and shape.is_optional:
        return None
    make: Any = _TYPES[tree["type"]] if "type" in tree else shape.record
    found = ((name, tree[key], hint) for name, key, hint in _fields(make) if key in tree)
    return make(**{name: from_tree(part, hint, arrays) for name, part, hint in found})


# Not closures: a recursive one is a reference cycle, which would keep every array alive.
def _set_aside(arrays: Arrays, value: object) -> object:
    if isinstance(value, Information):
        return {"precision": value.precision, "triangle": _set_aside(arrays, value.packed())}
    if isinstance(value, sparse.csr_array):
        return {
            "csr": [_set_aside(arrays, part) for part in (value.data, value.indices, value.indptr)],
            "shape": list(map(int, value.shape)),
        }
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise StoreError(f"Cannot store {value!r}: labels must be bools, numbers or strings.")
    if _is_mostly_zeros(value):
        filled = np.flatnonzero(value != 0)
        places = filled.astype(np.min_scalar_type(value.size))
        cells = value[np.unravel_index(filled, value.shape)]
        parts = [_set_aside(arrays, places), _set_aside(arrays, cells)]
        return {"filled": parts, "shape": list(value.shape)}
    name = str(len(arrays))
    arrays[name] = np.ascontiguousarray(value)
    return {"array": name}


def _is_mostly_zeros(array: NDArray[Any]) -> bool:
    """Whether it is a large table of one-hot rows, or the like, by a sample of its rows."""
    if array.ndim != 2 or array.nbytes < _LARGE_BYTES:
        return False
    sample = array[:: len(array) // _SAMPLE_ROWS + 1]
    listed_bytes = np.count_nonzero(sample) * (4 + array.itemsize)
    return bool(listed_bytes < sample.nbytes / 4)


def _fetch(arrays: Arrays, wanted: Any, stored: Any) -> object:
    if wanted is Information:
        return FORMS[stored["precision"]].unpacked(arrays[stored["triangle"]["array"]])
    if "csr" in stored:
        parts: Any = tuple(_fetch(arrays, np.ndarray, part) for part in stored["csr"])
        return sparse.csr_array(parts, shape=tuple(stored["shape"]))
    if "filled" in stored:
        places, cells = (arrays[part["array"]] for part in stored["filled"])
        whole = np.zeros(stored["shape"], cells.dtype)
        whole.put(places, cells)
        return whole
    return np.require(arrays[stored["array"]], requirements=["A", "W"])


class _Shape(NamedTuple):
    """What an annotation says. Asking `typing` for each field would be most of a small read."""

    record: Any
    """The dataclass, or None."""
    part_record: Any
    """For a tuple of dataclasses, their class."""
    sequence: Any
    """`list`, `tuple` or None."""
    is_optional: bool


@cache
def _shape_of(annotation: Any) -> _Shape:
    kind: Any = get_args(annotation)[0] if isinstance(annotation, UnionType) else annotation
    origin = get_origin(kind)
    has_records = origin is tuple and is_dataclass(get_args(kind)[0])
    return _Shape(
        record=kind if is_dataclass(kind) else None,
        part_record=get_args(kind)[0] if has_records else None,
        sequence=origin if origin in (list, tuple) else None,
        is_optional=type(None) in get_args(annotation),
    )


@cache
def _fields(kind: Any) -> list[tuple[str, str, Any]]:
    """Each field's name in Python, its name in a file, and its type."""
    hints, stored = get_type_hints(kind), STORED_NAMES.get(kind, {})
    return [(f.name, stored.get(f.name, f.name), hints[f.name]) for f in fields(kind)]
