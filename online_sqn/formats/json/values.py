"""JSON text to Python values, within the limits."""

from __future__ import annotations

import json
from typing import Any

import msgspec

from online_sqn import limits
from online_sqn.errors import DataError, LimitError
from online_sqn.formats.columns import too_deep

_decode = msgspec.json.Decoder().decode


def parse_json(text: bytes) -> Any:
    if len(text) > limits.JSON_VALUES and sum(map(text.count, b",[{")) > limits.JSON_VALUES:
        raise LimitError(
            f"the JSON holds more than {limits.JSON_VALUES:,} values. Send fewer rows at a time."
        )
    try:
        try:
            return _decode(text)
        except ValueError:
            # Slower, but it takes NaN, Infinity, a byte-order mark and UTF-16.
            return json.loads(text, strict=False)
    except RecursionError:
        raise too_deep() from None
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at').lower()} at character {error.pos + 1:,}"
    except UnicodeDecodeError:
        cause = "it is not UTF-8 text"
    except ValueError:
        cause = "a number has thousands of digits"
    raise DataError(f"this is not valid JSON: {cause}.")


def describe(value: Any) -> str:
    names = {list: "an array", str: "a string", bool: "true or false", type(None): "null"}
    return names.get(type(value), "a number")
