"""A Schema Registry on loopback that holds what is registered with it."""

import base64
import json
import re
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class SchemaRegistry:
    """Enough of the REST API for Confluent's own serializers to register and look up schemas."""

    def __init__(self, login=None):
        self.entries = []
        self.requests = []
        self.failures = []
        """HTTP statuses with which to answer the next requests."""
        self._token = login and f"Basic {base64.b64encode(login.encode()).decode()}"
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def register(self, schema, subject="rows-value", **fields):
        """Add a schema, and return its entry."""
        number = len(self.entries) + 1
        entry = {
            "schema": schema if isinstance(schema, str) else json.dumps(schema),
            "id": number,
            "guid": str(uuid.UUID(int=number)),
            "subject": subject,
            "version": 1 + sum(entry["subject"] == subject for entry in self.entries),
            **fields,
        }
        self.entries.append(entry)
        return entry

    def answer(self, path, token, body):
        self.requests.append(path)
        if self.failures:
            return self.failures.pop(0), {"error_code": 50001}
        if self._token and token != self._token:
            return 401, {"error_code": 40101}
        if body and (match := re.fullmatch(r"/subjects/([^/]+)/versions", path)):
            return 200, self.register(subject=match[1], **json.loads(body))
        for entry in self.entries:
            places = (
                "/schemas/ids/{id} /schemas/guids/{guid} /subjects/{subject}/versions/{version}"
            )
            if path in places.format(**entry).split():
                return 200, entry
        return 404, {"error_code": 40403 if path.startswith("/schemas/") else 404}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        path = unquote(urlsplit(self.path).path)
        status, answer = self.server.registry.answer(path, self.headers["Authorization"], body)
        content = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_GET

    def log_message(self, *_):
        pass
