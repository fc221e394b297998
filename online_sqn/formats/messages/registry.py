"""Messages framed for a Schema Registry: Avro and JSON Schema."""

from __future__ import annotations

import base64
import io
import json
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias
from urllib.parse import quote, unquote, urlsplit
from uuid import UUID

from online_sqn import limits
from online_sqn.errors import DataError, MissingExtraError, OptionError, SourceError
from online_sqn.formats.json.values import parse_json
from online_sqn.formats.messages.envelopes import with_logical_types

Headers: TypeAlias = Sequence[tuple[str, bytes]]
Reader: TypeAlias = Callable[[bytes], Any]

_ID_HEADER = "__value_schema_id"
_ID_BYTES = {b"\0": 5, b"\1": 17}
_UNKNOWN_SCHEMA = 40403
_TIMEOUT_SECONDS = 5
_PAUSES = (0, 0.5, 2)
_CACHED = 1_000


def unframe(value: bytes, headers: Headers | None) -> tuple[bytes, bytes] | None:
    """The schema id, with its version byte, and the payload. None if there is no such framing."""
    for key, schema_id in reversed(headers or ()):
        if key == _ID_HEADER and schema_id and len(schema_id) == _ID_BYTES.get(schema_id[:1]):
            return schema_id, value
    length = _ID_BYTES.get(value[:1])
    return (value[:length], value[length:]) if length and len(value) >= length else None


def read_without_registry(payload: bytes) -> Any:
    """JSON says what it holds, so only Avro needs the schema."""
    try:
        if type(value := parse_json(payload)) in (dict, list):
            return value
    except DataError as error:
        if type(error) is not DataError:
            raise
    raise DataError("this is not JSON, and looks like Avro. Pass --schema-registry URL.")


class Registry:
    """Raises DataError for what is wrong with a message, and SourceError for all else."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url if "://" in url else f"http://{url}")
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_valid = False
        # An unescaped / ? or # in a password would leave the rest of it in what is shown.
        if not is_valid or "@" in parts.path or parts.query or parts.fragment:
            raise OptionError(
                "--schema-registry must look like https://HOST:PORT or "
                "https://USER:PASSWORD@HOST:PORT, with the password percent-encoded."
            )
        self._url = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
        self._login = None
        if parts.username is not None:
            self._login = f"{unquote(parts.username)}:{unquote(parts.password or '')}".encode()
        self._readers: dict[bytes, Reader | str] = {}

    def read(self, schema_id: bytes, payload: bytes) -> Any:
        if schema_id not in self._readers:
            if len(self._readers) >= _CACHED:
                self._readers.clear()
            self._readers[schema_id] = self._reader(schema_id)
        reader = self._readers[schema_id]
        if isinstance(reader, str):
            raise DataError(reader)
        return reader(payload)

    def _reader(self, schema_id: bytes) -> Reader | str:
        """How to read the payloads of a schema, or why they cannot be read."""
        is_guid = schema_id[0] == 1
        name = UUID(bytes=schema_id[1:]) if is_guid else int.from_bytes(schema_id[1:])
        entry = self._get(f"/schemas/{'guids' if is_guid else 'ids'}/{name}")
        if entry is None:
            return f"the registry at {self._url} has no schema {name}."
        kind = entry.get("schemaType") or "AVRO"
        if kind == "JSON":
            return parse_json
        if kind != "AVRO":
            return f"schema {name} is {str(kind)[:20]!r}. Send Avro, JSON or Arrow."
        return _avro_reader([*self._references(entry, set()), entry["schema"]], str(name))

    def _references(self, entry: dict[str, Any], seen: set[str]) -> list[str]:
        """The schemas that an entry refers to, each after those that it needs."""
        schemas = []
        for reference in entry.get("references") or ():
            subject = quote(str(reference.get("subject")), safe="")
            path = f"/subjects/{subject}/versions/{quote(str(reference.get('version')), safe='')}"
            if path not in seen:
                seen.add(path)
                if (other := self._get(f"{path}?deleted=true")) is None:
                    raise SourceError(f"The schema registry at {self._url} lacks {path}.")
                schemas += [*self._references(other, seen), other["schema"]]
        return schemas

    def _get(self, path: str) -> dict[str, Any] | None:
        for pause in _PAUSES:
            time.sleep(pause)
            status, body = self._request(path)
            if status and status < 500 and status != 429:
                break
        if not status:
            raise SourceError(
                f"Cannot reach the schema registry at {self._url}: {body.decode()}. "
                "Check --schema-registry."
            )
        try:
            answer = dict(json.loads(body))
        except (ValueError, TypeError, RecursionError):
            answer = {}
        if status == 200 and isinstance(answer.get("schema"), str):
            return answer
        # Any other 404 means a wrong address, for which no message is to blame.
        if status == 404 and answer.get("error_code") == _UNKNOWN_SCHEMA:
            return None
        remedy = "the USER:PASSWORD@ in " if status in (401, 403) else ""
        raise SourceError(
            f"The schema registry at {self._url} answered {path} with HTTP {status} and no "
            f"schema. Check {remedy}--schema-registry."
        )

    def _request(self, path: str) -> tuple[int, bytes]:
        """The status and the body, or 0 and the cause."""
        from http.client import HTTPException
        from urllib.error import HTTPError
        from urllib.request import Request, urlopen

        request = Request(self._url + path)
        if self._login is not None:
            token = base64.b64encode(self._login).decode()
            request.add_unredirected_header("Authorization", f"Basic {token}")
        try:
            try:
                response = urlopen(request, timeout=_TIMEOUT_SECONDS)
            except HTTPError as refusal:
                response = refusal
            with response:
                return response.status, response.read(limits.MESSAGE_BYTES)
        except (OSError, HTTPException, ValueError) as error:
            return 0, str(getattr(error, "reason", error)).encode(errors="replace")


def _avro_reader(texts: Sequence[str], name: str) -> Reader | str:
    try:
        import fastavro
    except ImportError:
        raise MissingExtraError.of("Reading Avro", "registry") from None
    named: dict[str, Any] = {}
    try:
        for text in texts:
            schema = fastavro.parse_schema(json.loads(text), named)
        logical = _as_connect(schema, named, ())
    except DataError as error:
        return f"schema {name} {error}"
    except Exception:  # fastavro's errors have no common base
        return f"schema {name} is not valid Avro."

    def read(payload: bytes) -> Any:
        stream = io.BytesIO(payload)
        try:
            value = fastavro.schemaless_reader(stream, schema)
        except Exception:
            raise DataError(f"this does not fit its Avro schema, {name}.") from None
        if stream.tell() != len(payload):
            raise DataError(f"this is longer than its Avro schema, {name}, describes.")
        return with_logical_types(value, logical)

    return read


def _as_connect(schema: Any, named: dict[str, Any], within: tuple[str, ...]) -> Any:
    """The Connect schema of the fields that have a Connect type, which Avro knows nothing of."""
    if isinstance(schema, list):
        branches = [_as_connect(branch, named, within) for branch in schema if branch != "null"]
        return branches[0] if len(branches) == 1 else None
    if isinstance(schema, str):
        if schema in within:  # fastavro would follow it as deep as a message goes
            raise DataError("contains itself, so its rows have no fixed columns. Flatten it.")
        return _as_connect(named[schema], named, within) if schema in named else None
    connect = {"type": schema["type"]}
    if "connect.name" in schema:
        connect |= {"name": schema["connect.name"], "parameters": schema.get("connect.parameters")}
    if schema["type"] == "record":
        inside = (*within, schema["name"])
        fields = {f["name"]: _as_connect(f["type"], named, inside) for f in schema["fields"]}
        typed = [field | {"field": key} for key, field in fields.items() if field]
        connect |= {"type": "struct", "fields": typed} if typed else {}
    elif schema["type"] in ("array", "map"):
        items = _as_connect(schema.get("items") or schema["values"], named, within)
        connect |= {"items": items} if items else {}
    return connect if len(connect) > 1 else None
