"""The source of a .proto file to its descriptor, as far as decoding needs it.

The protobuf package has no parser, and protoc is a separate program. Options, services and
extensions are skipped. The package resolves the type names and checks the result.
"""

from __future__ import annotations

import re
from typing import Any

from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto

_TOKEN = re.compile(
    r"""\s+|//[^\n]*|/\*.*?(?:\*/|\Z)|("(?:[^"\\\n]|\\.)*"?|'(?:[^'\\\n]|\\.)*'?"""
    r"|[-+]?[\d.]+[eE][-+]\d+|[-+]?[\w.]+|.)",
    re.DOTALL,
)
_SCALARS = {
    name.removeprefix("TYPE_").lower(): number
    for name, number in FieldDescriptorProto.Type.items()
    if name not in ("TYPE_GROUP", "TYPE_MESSAGE", "TYPE_ENUM")
}
_LABELS = {k.removeprefix("LABEL_").lower(): v for k, v in FieldDescriptorProto.Label.items()}
_SKIPPED = ("option", "service", "extend", "reserved", "extensions", ";")


def parse_proto(text: str) -> FileDescriptorProto:
    """Raises ValueError for what is not proto2 or proto3."""
    return _Parser(text).file()


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = [token for token in reversed(_TOKEN.findall(text)) if token]
        self._file = FileDescriptorProto()

    def file(self) -> FileDescriptorProto:
        file = self._file
        while self._tokens:
            if self._accept("syntax"):
                self._expect("=")
                file.syntax = self._next()[1:-1]
            elif self._accept("package"):
                file.package = self._next()
            elif self._accept("import"):
                if self._accept("public", "weak", "option") == "public":
                    file.public_dependency.append(len(file.dependency))
                file.dependency.append(self._next()[1:-1])
            elif not self._declaration(file.message_type, file.enum_type):
                raise ValueError(f"{self._next()!r} is not part of proto2 or proto3")
        return file

    def _declaration(self, messages: Any, enums: Any) -> bool:
        if self._accept("message"):
            self._message(messages.add(name=self._next()))
        elif self._accept("enum"):
            self._enum(enums.add(name=self._next()))
        elif self._peek() in _SKIPPED:
            self._skip_statement()
        else:
            return False
        return True

    def _message(self, message: Any) -> None:
        maps: list[tuple[Any, str, str]] = []
        self._expect("{")
        while not self._accept("}"):
            if self._accept_all("option", "map_entry", "=", "true"):
                message.options.map_entry = True
            elif self._accept("oneof"):
                self._oneof(message)
            elif self._accept_all("map", "<"):
                key, _, value, _ = (self._next() for _ in range(4))
                maps.append((self._field(message, "repeated", "map"), key, value))
            elif not self._declaration(message.nested_type, message.enum_type):
                self._field(message, self._accept(*_LABELS), self._next())
        # These come last: message indexes count the declared messages, and so do oneof indexes.
        for field, key, value in maps:
            words = (word[:1].upper() + word[1:] for word in field.name.split("_"))
            field.type_name = f"{''.join(words)}Entry"
            entry = message.nested_type.add(name=field.type_name, options={"map_entry": True})
            _add_field(entry, "optional", key, "key", 1)
            _add_field(entry, "optional", value, "value", 2)
        for field in message.field:
            if field.proto3_optional:
                field.oneof_index = len(message.oneof_decl)
                message.oneof_decl.add(name=f"_optional_{field.number}")

    def _oneof(self, message: Any) -> None:
        message.oneof_decl.add(name=self._next())
        self._expect("{")
        while not self._accept("}"):
            if self._peek() in ("option", ";"):
                self._skip_statement()
            else:
                self._field(message, None, self._next()).oneof_index = len(message.oneof_decl) - 1

    def _field(self, message: Any, label: str | None, kind: str) -> Any:
        name = self._next()
        self._expect("=")
        field = _add_field(message, label or "optional", kind, name, _integer(self._next()))
        if label == "optional" and self._file.syntax == "proto3":
            field.proto3_optional = True
        options = self._skip_statement()
        for at in range(len(options) - 3):
            if options[at] in ("[", ",") and options[at + 1 : at + 3] == ["default", "="]:
                field.default_value = _default(options[at + 3], kind)
        return field

    def _enum(self, enum: Any) -> None:
        self._expect("{")
        while not self._accept("}"):
            if self._peek() not in ("option", "reserved", ";"):
                name = self._next()
                self._expect("=")
                enum.value.add(name=name, number=_integer(self._next()))
            self._skip_statement()
        if len({value.number for value in enum.value}) < len(enum.value):
            enum.options.allow_alias = True

    def _skip_statement(self) -> list[str]:
        """Up to its semicolon or the end of its block. Returns the tokens outside any braces."""
        outside, braces, brackets = [], 0, 0
        while True:
            token = self._next()
            braces += (token == "{") - (token == "}")
            brackets += (token == "[") - (token == "]")
            if not braces:
                outside.append(token)
                if not brackets and token in (";", "}"):
                    return outside

    def _peek(self) -> str:
        if not self._tokens:
            raise ValueError("it ends too early")
        return str(self._tokens[-1])

    def _next(self) -> str:
        token = self._peek()
        self._tokens.pop()
        return token

    def _accept(self, *choices: str) -> str | None:
        return self._next() if self._peek() in choices else None

    def _accept_all(self, *tokens: str) -> bool:
        if found := tuple(self._tokens[: -len(tokens) - 1 : -1]) == tokens:
            del self._tokens[-len(tokens) :]
        return found

    def _expect(self, token: str) -> None:
        if not self._accept(token):
            raise ValueError(f"{token!r} is missing before {self._peek()!r}")


def _add_field(message: Any, label: str, kind: str, name: str, number: int) -> Any:
    if kind == "group":
        raise ValueError("groups are not supported")
    typed = {"type": _SCALARS[kind]} if kind in _SCALARS else {"type_name": kind}
    return message.field.add(name=name, number=number, label=_LABELS[label], **typed)


def _integer(token: str) -> int:
    return int(token, 8 if re.fullmatch(r"[-+]?0\d+", token) else 0)


def _default(token: str, kind: str) -> str:
    if kind == "string":
        escaped = token[1:-1].encode().decode("unicode_escape")
        return escaped.encode("latin-1").decode()
    if kind in _SCALARS and kind[-1].isdigit():
        return str(_integer(token))
    return token[1:-1] if kind == "bytes" else token
