"""A Schema Registry on loopback that holds what is registered with it."""

import base64
import json
import re
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from online_sqn.errors import SourceError


class SchemaRegistry:
    """Enough of the REST API for Confluent's own serializers to register and look up schemas."""

    def __init__(self, login=None):
        self.entries = []
        self.requests = []
        self.failures = []
        """HTTP statuses with which to answer the next requests."""
        self.responsive = threading.Event()
        """Cleared, it leaves requests hanging."""
        self.responsive.set()
        self._token = login and f"Basic {base64.b64encode(login.encode()).decode()}"
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.responsive.set()
        self._server.shutdown()
        self._server.server_close()

    def register(self, schema, subject="rows-value", **fields):
        """Add a schema, and return its entry. Ids count up within the subject's context."""
        entry = {
            "schema": schema if isinstance(schema, str) else json.dumps(schema),
            "id": 1
            + sum(_context(entry["subject"]) == _context(subject) for entry in self.entries),
            "guid": str(uuid.UUID(int=len(self.entries) + 1)),
            "subject": subject,
            "version": 1 + sum(entry["subject"] == subject for entry in self.entries),
            **fields,
        }
        self.entries.append(entry)
        return entry

    def answer(self, path, query, token, body):
        self.requests.append(path)
        self.responsive.wait()
        if self.failures:
            return self.failures.pop(0), {"error_code": 50001}
        if self._token and token != self._token:
            return 401, {"error_code": 40101}
        if body and (match := re.fullmatch(r"/subjects/(.+?)(/versions)?", path)):
            fields = json.loads(body)
            same = (
                e
                for e in self.entries
                if (e["subject"], e["schema"]) == (match[1], fields["schema"])
            )
            return 200, next(same, None) or self.register(subject=match[1], **fields)
        if (entry := self._find(path, query.get("subject"))) is None:
            codes = {"schemas": 40403, "subjects": 40401}
            return 404, {"error_code": codes.get(path.split("/")[1], 404)}
        is_serialized = entry.get("schemaType") == "PROTOBUF" and " " not in entry["schema"]
        if is_serialized and query.get("format") != "serialized":
            return 200, entry | {"schema": "// The source text would be here."}
        return 200, entry

    def _find(self, path, subject):
        """As Confluent's does: an id under that subject in any context, else in the default one."""
        with_id = [entry for entry in self.entries if path == f"/schemas/ids/{entry['id']}"]
        found = [entry for entry in with_id if entry["subject"].rpartition(":")[2] == subject]
        found += [entry for entry in with_id if not _context(entry["subject"])]
        routes = ("/schemas/guids/{guid}", "/subjects/{subject}/versions/{version}")
        found += [e for e in self.entries if path in (route.format(**e) for route in routes)]
        return found[0] if found else None


def _context(subject):
    return subject.rpartition(":")[0]


def decode_when_ready(decoder, values, headers=None, topic=None):
    """Decode as a source does, but without waiting out a fault: only a slow answer is retried."""
    while True:
        try:
            return decoder.decode(values, headers or [None] * len(values), *filter(None, [topic]))
        except SourceError as error:
            if "has not answered yet" not in str(error):
                raise
            time.sleep(0.01)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        url, token = urlsplit(self.path), self.headers["Authorization"]
        query = dict(parse_qsl(url.query))
        status, answer = self.server.registry.answer(unquote(url.path), query, token, body)
        content = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_GET

    def log_message(self, *_):
        pass
