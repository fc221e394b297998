"""Tensors of the Open Inference Protocol, as JSON data and as raw bytes."""

from __future__ import annotations

import base64
import math
from collections.abc import Callable
from itertools import chain
from typing import Annotated, Any, TypeAlias

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.errors import DataError, LimitError
from online_sqn.features.columns.faults import clip
from online_sqn.formats.flatten import bytes_as_text
from online_sqn.formats.json.values import parse_json

Tensor: TypeAlias = NDArray[Any]
"""Numbers, bools, or for BYTES objects that are each a string or None."""

_Count = Annotated[int, Meta(ge=0, le=2**62)]
_LENGTH_BYTES = 4
_MOST_DIMENSIONS = 8

DATATYPES: dict[str, np.dtype[Any]] = {
    "BOOL": np.dtype(bool),
    **{f"UINT{8 * size}": np.dtype(f"<u{size}") for size in (1, 2, 4, 8)},
    **{f"INT{8 * size}": np.dtype(f"<i{size}") for size in (1, 2, 4, 8)},
    **{f"FP{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
    "BF16": np.dtype("<f4"),
    "BYTES": np.dtype(object),
}
_JSON_TYPES: dict[str, set[type]] = {
    "b": {bool},
    "u": {int},
    "i": {int},
    "f": {int, float, type(None)},
    "O": {str, type(None)},
}


class InputParameters(Struct):
    binary_data_size: _Count | None = None
    content_type: str | None = None
    """MLServer's name for the codec that wrote the data."""


class InputTensor(Struct):
    name: str
    shape: Annotated[list[_Count], Meta(max_length=_MOST_DIMENSIONS)]
    datatype: str
    parameters: InputParameters | None = None
    data: list[Any] | None = None

    def fault(self, problem: str) -> DataError:
        return DataError(f'Input "{clip(self.name)}": {problem}')


def read_tensors(inputs: list[InputTensor], raw: memoryview) -> dict[str, Tensor]:
    """`raw` is what follows the JSON: the bytes of each binary input in turn."""
    _check_sizes(inputs)
    tensors = {}
    for given in inputs:
        if given.name in tensors:
            raise given.fault("it is given twice.")
        if given.name.encode(errors="replace").decode() != given.name:
            raise given.fault('"name" is not valid Unicode.')
        if given.datatype not in DATATYPES:
            known = ", ".join(DATATYPES)
            raise given.fault(f'"datatype" is "{clip(given.datatype)}". Use one of {known}.')
        parameters = given.parameters or InputParameters()
        if (size := parameters.binary_data_size) is None:
            values = _from_json(given)
        elif size > len(raw):
            raise given.fault(f'"binary_data_size" is {size:,}, but {len(raw):,} bytes are left.')
        else:
            values, raw = _from_bytes(given, raw[:size]), raw[size:]
        if given.datatype == "BYTES" and parameters.content_type in _CODECS:
            values = _decoded(given, values, parameters.content_type)
        tensors[given.name] = values.reshape(given.shape)
    if raw:
        raise DataError(f'{len(raw):,} bytes follow the last input. Check "binary_data_size".')
    return tensors


def datatype_of(tensor: Tensor) -> str:
    return next(name for name, dtype in DATATYPES.items() if dtype == tensor.dtype)


def to_bytes(tensor: Tensor) -> bytes:
    if tensor.dtype != object:
        return tensor.tobytes()
    texts = (text.encode() for text in tensor.flat)
    return b"".join(len(text).to_bytes(_LENGTH_BYTES, "little") + text for text in texts)


def _check_sizes(inputs: list[InputTensor]) -> None:
    # A dimension of 0 must not excuse the others, from which names and rows are made.
    sizes = [math.prod(max(length, 1) for length in given.shape) for given in inputs]
    texts = sum(size for size, i in zip(sizes, inputs, strict=True) if i.datatype == "BYTES")
    if sum(sizes) > limits.CELLS or texts > limits.JSON_VALUES:
        raise LimitError(
            f'By their "shape" the inputs are past the limit of {limits.CELLS:,} values, or of '
            f"{limits.JSON_VALUES:,} texts. Send the rows in several requests."
        )


def _from_json(given: InputTensor) -> Tensor:
    if (data := given.data) is None:
        raise given.fault('it has neither "data" nor "binary_data_size".')
    while (types := set(map(type, data))) == {list}:
        if len(set(map(len, data))) > 1:
            raise given.fault('the lists in "data" differ in length.')
        data = list(chain.from_iterable(data))
    dtype, count = DATATYPES[given.datatype], math.prod(given.shape)
    if strangers := types - _JSON_TYPES[dtype.kind]:
        stranger = next(value for value in data if type(value) in strangers)
        raise given.fault(f'"data" holds {clip(repr(stranger))}, which is not {given.datatype}.')
    if len(data) != count:
        raise given.fault(f'"shape" needs {count:,} values, but "data" has {len(data):,}.')
    try:
        with np.errstate(over="raise"):
            return np.array(data, dtype)
    except (OverflowError, FloatingPointError):
        raise given.fault(f'"data" holds a number out of range for {given.datatype}.') from None


def _decoded(given: InputTensor, texts: Tensor, codec: str) -> Tensor:
    """Read as they stand, encoded texts would pass for categories that the model has not seen."""
    try:
        return np.array([text and _CODECS[codec](text) for text in texts], object)
    except ValueError:
        raise given.fault(f'"data" does not hold single values encoded as {codec}.') from None


def _from_json_text(text: str) -> str | None:
    value = parse_json(text.encode())
    if isinstance(value, list | dict):
        raise ValueError
    return value if value is None or isinstance(value, str) else text


_CODECS: dict[str, Callable[[str], str | None]] = {
    "pd_json": _from_json_text,
    "base64": lambda text: bytes_as_text(base64.b64decode(text, validate=True)),
}


def _from_bytes(given: InputTensor, raw: memoryview) -> Tensor:
    count = math.prod(given.shape)
    if given.datatype == "BYTES":
        return _texts_from_bytes(given, raw, count)
    dtype = np.dtype("<u2") if given.datatype == "BF16" else DATATYPES[given.datatype]
    if len(raw) != (needed := count * dtype.itemsize):
        raise given.fault(
            f'"shape" needs {needed:,} bytes, but "binary_data_size" is {len(raw):,}.'
        )
    values: Tensor = np.frombuffer(raw, dtype)
    if given.datatype == "BF16":  # The upper half of a float32.
        values = (values.astype("<u4") << 16).view("<f4")
    return values if values.flags.aligned else values.copy()


def _texts_from_bytes(given: InputTensor, raw: memoryview, count: int) -> Tensor:
    texts: list[str] = []
    end = 0
    while end < len(raw) and len(texts) < count:
        start = end + _LENGTH_BYTES
        end = start + int.from_bytes(raw[end:start], "little")
        texts.append(bytes_as_text(bytes(raw[start:end])))
    if end != len(raw) or len(texts) != count:
        raise given.fault(
            f'its bytes are not the {count:,} texts that "shape" needs, each after a 4-byte length.'
        )
    return np.array(texts, object)
