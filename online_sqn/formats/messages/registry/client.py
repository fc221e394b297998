"""Fetching a schema, and those that it refers to, over the registry's REST API."""

from __future__ import annotations

import base64
import json
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote, urlencode, urlsplit

from online_sqn import limits
from online_sqn.errors import LimitError, OptionError, SourceError
from online_sqn.formats.messages.registry.framing import SchemaKey

MOST_REFERENCES = 200
_NOT_FOUND = (40401, 40402, 40403)
"""The registry's codes for no such subject, version and schema."""
_PASSING_STATUSES = (408, 429)
_TIMEOUT_SECONDS = 10


class DecoderUnavailableError(SourceError):
    """Messages cannot be decoded yet. Nothing was consumed, so pass them again later."""


class SchemaNotFoundError(Exception):
    """This node of the registry does not have the schema now. It may be lagging."""


@dataclass(frozen=True)
class RegisteredSchema:
    kind: str
    text: str
    references: dict[str, str]
    """Texts by the name that they are imported as, each after those that it needs."""


class RegistryClient:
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
        self.url = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
        self._login = None
        if parts.username is not None:
            self._login = f"{unquote(parts.username)}:{unquote(parts.password or '')}".encode()

    def fetch(self, key: SchemaKey) -> RegisteredSchema:
        path = f"/schemas/{'guids' if key.is_guid else 'ids'}/{key}"
        query = {"subject": f"{key.topic}-value"} if key.topic and not key.is_guid else {}
        entry = self._get(path, query, f"schema {key}")
        kind, form = str(entry.get("schemaType") or "AVRO"), {}
        if kind == "PROTOBUF":
            form = {"format": "serialized"}
            entry = self._get(path, query | form, f"schema {key}")
        references: dict[str, str] = {}
        self._follow(entry, _context_of(entry.get("subject")), form, references, set())
        return RegisteredSchema(kind, entry["schema"], references)

    def _follow(
        self,
        entry: dict[str, Any],
        context: str,
        form: dict[str, str],
        texts: dict[str, str],
        seen: set[str],
    ) -> None:
        for reference in entry.get("references") or ():
            name, subject, version = (str(reference.get(k)) for k in ("name", "subject", "version"))
            if name in seen:
                continue
            seen.add(name)
            if len(seen) > MOST_REFERENCES:
                raise LimitError(f"refers to more than {MOST_REFERENCES} other schemas.")
            # A subject with no context of its own is in that of the schema which refers to it.
            subject = subject if _context_of(subject) else context + subject
            path = f"/subjects/{quote(subject, safe='')}/versions/{quote(version, safe='')}"
            what = f"version {version} of the subject {subject!r}"
            other = self._get(path, {"deleted": "true", **form}, what)
            self._follow(other, _context_of(subject), form, texts, seen)
            texts[name] = other["schema"]

    def _get(self, path: str, query: dict[str, str], what: str) -> dict[str, Any]:
        status, body = self._request(f"{path}?{urlencode(query)}" if query else path)
        try:
            answer = dict(json.loads(body))
        except (ValueError, TypeError, RecursionError):
            answer = {}
        if status == 200 and isinstance(answer.get("schema"), str):
            return answer
        # Any other 404 means a wrong address, for which no message is to blame.
        if status == 404 and answer.get("error_code") in _NOT_FOUND:
            raise SchemaNotFoundError(f"registry at {self.url} has no {what}")
        said = f"The schema registry at {self.url} answered {path} with HTTP {status}"
        if status >= 500 or status in _PASSING_STATUSES:
            raise DecoderUnavailableError(f"{said}.")
        remedy = "the USER:PASSWORD@ in " if status in (401, 403) else ""
        raise SourceError(f"{said} and no schema. Check {remedy}--schema-registry.")

    def _request(self, path: str) -> tuple[int, bytes]:
        from http.client import HTTPException
        from ssl import SSLCertVerificationError
        from urllib.error import HTTPError
        from urllib.request import Request, urlopen

        request = Request(self.url + path)
        if self._login is not None:
            token = base64.b64encode(self._login).decode()
            request.add_unredirected_header("Authorization", f"Basic {token}")
        try:
            try:
                response = urlopen(request, timeout=_TIMEOUT_SECONDS)
            except HTTPError as refusal:
                response = refusal
            with response:
                body = response.read(limits.MESSAGE_BYTES)
                if response.length and len(body) < limits.MESSAGE_BYTES:
                    raise ConnectionError("its answer was cut short")
                return response.status, body
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "reason", error)
        said = f"Cannot reach the schema registry at {self.url}: {cause}."
        if isinstance(cause, SSLCertVerificationError):
            raise SourceError(f"{said} Set SSL_CERT_FILE to the certificate of its authority.")
        raise DecoderUnavailableError(f"{said} Check --schema-registry.")


def _context_of(subject: object) -> str:
    """
    >>> _context_of(":.staging:orders-value"), _context_of("orders-value")
    (':.staging:', '')
    """
    if isinstance(subject, str) and subject.startswith(":.") and ":" in subject[2:]:
        return subject[: subject.index(":", 2) + 1]
    return ""
