"""The named types of an Avro schema, found by Java's rules and with any spelling."""

from __future__ import annotations

from typing import Any, NamedTuple

RECORDS = ("record", "error")
NAMED = (*RECORDS, "enum", "fixed")


class Definition(NamedTuple):
    node: dict[str, Any]
    namespace: str


class Names:
    """Collected before any is used, since Java lets a name come before its definition."""

    def __init__(self, schemas: list[Any]) -> None:
        self._definitions: dict[str, Definition] = {}
        for schema in schemas:
            own: dict[str, Definition] = {}
            _collect(schema, "", own)
            self._definitions |= own

    def find(self, name: str, namespace: str) -> Definition:
        for candidate in (_full_name(name, namespace), name):
            if candidate in self._definitions:
                return self._definitions[candidate]
        raise ValueError(f"the type {name[:100]!r} is not defined")


def definition_of(node: dict[str, Any], enclosing: str) -> Definition:
    if "." in node["name"]:
        return Definition(node, node["name"].rpartition(".")[0])
    namespace = node.get("namespace")
    return Definition(node, enclosing if namespace is None else namespace)


def _full_name(name: str, namespace: str) -> str:
    return (name if "." in name else f"{namespace}.{name}").removeprefix(".")


def _collect(node: Any, namespace: str, found: dict[str, Definition]) -> None:
    if isinstance(node, list):
        for branch in node:
            _collect(branch, namespace, found)
    if not isinstance(node, dict):
        return
    kind = node["type"]
    if kind in NAMED:
        definition = definition_of(node, namespace)
        namespace = definition.namespace
        name = _full_name(node["name"], namespace)
        if found.setdefault(name, definition) != definition:
            raise ValueError(f"the type {name[:100]!r} has two definitions")
    if kind in RECORDS:
        for field in node.get("fields", ()):
            _collect(field["type"], namespace, found)
    elif kind == "array":
        _collect(node["items"], namespace, found)
    elif kind == "map":
        _collect(node["values"], namespace, found)
