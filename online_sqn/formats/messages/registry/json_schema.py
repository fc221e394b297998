"""JSON payloads. The schema is not validated against, and only says where Connect's types lie."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import unquote

from online_sqn.errors import DataError
from online_sqn.formats.json.values import parse_json
from online_sqn.formats.messages.connect_types import LOGICAL_TYPES, with_logical_types
from online_sqn.formats.messages.registry.client import RegisteredSchema


def json_reader(registered: RegisteredSchema) -> Callable[[bytes], Any]:
    try:
        texts = {**registered.references, "": registered.text}
        documents = {name: json.loads(text) for name, text in texts.items()}
        schema = _Translator(documents).translate(documents[""], "")
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise DataError("is not a valid JSON Schema.") from None
    if schema is None:
        return parse_json
    return lambda payload: with_logical_types(parse_json(payload), schema)


class _Translator:
    """To a Connect schema of only the parts that lead to a logical type, or None."""

    def __init__(self, documents: Mapping[str, Any]) -> None:
        self._documents = documents
        self._targets: dict[tuple[str, str], Any] = {}

    def translate(self, node: Any, document: str) -> Any:
        if not isinstance(node, dict):
            return None
        if "$ref" in node:
            return self._resolve(node["$ref"], document)
        if node.get("title") in LOGICAL_TYPES:
            return {"name": node["title"], "parameters": node.get("connect.parameters")}
        if branches := node.get("oneOf") or node.get("anyOf"):
            # An optional field is a choice with null. In a wider choice, a value names no branch.
            others = [b for b in branches if not (isinstance(b, dict) and b.get("type") == "null")]
            return self.translate(others[0], document) if len(others) == 1 else None
        if items := self.translate(node.get("items"), document):
            return {"type": "array", "items": items}
        if properties := node.get("properties"):
            fields = {key: self.translate(child, document) for key, child in properties.items()}
            typed = [field | {"field": key} for key, field in fields.items() if field]
            return {"type": "struct", "fields": typed} if typed else None
        values = self.translate(node.get("additionalProperties"), document)
        return values and {"type": "map", "values": values}

    def _resolve(self, reference: str, document: str) -> Any:
        name, _, pointer = reference.partition("#")
        if (target := (name or document, pointer)) not in self._targets:
            self._targets[target] = None  # ends a schema that contains itself
            node = self._documents.get(target[0])
            for step in unquote(pointer).split("/")[1:]:
                key = step.replace("~1", "/").replace("~0", "~")
                node = node.get(key) if isinstance(node, dict) else None
            self._targets[target] = self.translate(node, target[0])
        return self._targets[target]
