"""Long lists of ids and words, which as JSON in a header would take most of a file's reading."""

from __future__ import annotations

import json
from collections.abc import Sequence
from itertools import repeat
from operator import add, itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.inputs.item import Input
from online_sqn.features.inputs.sparse_rows import looked_up, positions

_FEWEST_TERMS = 1024


def is_long_list_of_terms(value: Any) -> bool:
    is_long = type(value) in (list, tuple) and len(value) >= _FEWEST_TERMS
    return is_long and type(value[0]) is Input


def packed_terms(terms: Sequence[Input]) -> tuple[NDArray[np.uint8], NDArray[np.uint32]]:
    """JSON of the distinct [column, role] pairs and of the values, and each term's pair."""
    pairs = list(map(itemgetter(0, 1), terms))
    index = positions(pairs)
    text = json.dumps([list(index), list(map(itemgetter(2), terms))], separators=(",", ":"))
    return np.frombuffer(text.encode(), np.uint8), looked_up(index, pairs).astype(np.uint32)


def unpacked_terms(text: NDArray[np.uint8], codes: NDArray[np.uint32]) -> list[Input]:
    distinct, values = json.loads(text.tobytes())
    pairs = map(list(map(tuple, distinct)).__getitem__, codes.tolist())
    return list(map(tuple.__new__, repeat(Input), map(add, pairs, zip(values, strict=True))))
