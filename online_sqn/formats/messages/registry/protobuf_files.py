"""A registered Protobuf schema and its imports, linked into message types."""

from __future__ import annotations

import base64
import importlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from online_sqn.errors import DataError, MissingExtraError
from online_sqn.formats.messages.registry.client import RegisteredSchema
from online_sqn.formats.messages.registry.protobuf_text import parse_proto

_MAIN = "(message).proto"
_BASE64 = re.compile(r"[A-Za-z0-9+/]+=*")
# Serializers register no reference for Google's and Confluent's own files.
_GOOGLES = re.compile(r"(google/(?:protobuf|type)/[a-z_]+)\.proto")
_CONFLUENTS = {
    "confluent/type/decimal.proto": """
        syntax = "proto3";
        package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }
    """,
    "confluent/type/variant.proto": """
        syntax = "proto3";
        package confluent.type;
        message Variant { bytes metadata = 1; bytes value = 2; }
    """,
    "confluent/types/decimal.proto": 'import public "confluent/type/decimal.proto";',
}


def message_types(schema: RegisteredSchema) -> dict[tuple[int, ...], Any]:
    """The descriptor of each message in the schema's own file, by its message indexes."""
    pool, files = DescriptorPool(), dict[str, FileDescriptorProto]()
    try:
        _add(_MAIN, {**_CONFLUENTS, **schema.references, _MAIN: schema.text}, pool, files)
        main = _exported(files[_MAIN], files)
        names = dict(_names(main.message_type, (), main.package))
        return {path: pool.FindMessageTypeByName(name) for path, name in names.items()}
    except (DecodeError, ValueError, TypeError, LookupError, RecursionError) as error:
        raise DataError(f"is not valid Protobuf ({ascii(str(error)[:200])[1:-1]}).") from None


def _exported(
    file: FileDescriptorProto, files: Mapping[str, FileDescriptorProto]
) -> FileDescriptorProto:
    """A file with no messages of its own stands for the one file that it imports publicly."""
    while not file.message_type and file.public_dependency:
        if len(file.public_dependency) > 1:
            raise ValueError("it has no message, and several public imports to choose from")
        file = files[file.dependency[file.public_dependency[0]]]
    return file


def _add(
    name: str, texts: Mapping[str, str], pool: Any, files: dict[str, FileDescriptorProto]
) -> None:
    if name not in files:
        files[name] = file = _load(name, texts)
        file.name = name
        for imported in file.dependency:
            _add(imported, texts, pool, files)
        pool.AddSerializedFile(file.SerializeToString())


def _load(name: str, texts: Mapping[str, str]) -> FileDescriptorProto:
    if (text := texts.get(name)) is not None:
        # A registry that does not know `format=serialized` sends the source text.
        if _BASE64.fullmatch(text):
            return FileDescriptorProto.FromString(base64.b64decode(text))
        return parse_proto(text)
    if match := _GOOGLES.fullmatch(name):
        package, _, module = match[1].replace("/", ".").rpartition(".")
        try:
            importlib.import_module(package)
        except ImportError:
            raise MissingExtraError.of(f"Reading {name}", "registry") from None
        try:
            descriptor = importlib.import_module(f"{package}.{module}_pb2").DESCRIPTOR
        except ImportError:
            return FileDescriptorProto()
        return FileDescriptorProto.FromString(descriptor.serialized_pb)
    # Files such as confluent/meta.proto only declare options. A type that is missed fails later.
    return FileDescriptorProto()


def _names(
    messages: Any, path: tuple[int, ...], scope: str
) -> Iterator[tuple[tuple[int, ...], str]]:
    for index, message in enumerate(messages):
        if not message.options.map_entry:
            name = f"{scope}.{message.name}" if scope else message.name
            yield (*path, index), name
            yield from _names(message.nested_type, (*path, index), name)
