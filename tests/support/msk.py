"""A loopback gateway that checks MSK's IAM tokens, and passes the rest on to a real broker."""

import base64
import hashlib
import hmac
import socket
import struct
import threading
from contextlib import suppress
from socketserver import StreamRequestHandler, ThreadingTCPServer
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

_SASL_HANDSHAKE, _API_VERSIONS, _SASL_AUTHENTICATE = 17, 18, 36
_AUTHENTICATION_FAILED = 58


def is_signed(token, region, key_id, secret):
    """Signature Version 4 of a presigned URL, worked out without AWS's libraries."""
    url = urlsplit(base64.urlsafe_b64decode(token + b"==").decode())
    query = dict(parse_qsl(url.query))
    signature, _ = query.pop("X-Amz-Signature"), query.pop("User-Agent")
    scope = [query["X-Amz-Date"][:8], region, "kafka-cluster", "aws4_request"]
    request = ["GET", "/", urlencode(sorted(query.items()), quote_via=quote)]
    request += [f"host:{url.netloc}\n", "host", hashlib.sha256(b"").hexdigest()]
    digest = hashlib.sha256("\n".join(request).encode()).hexdigest()
    text = "\n".join(["AWS4-HMAC-SHA256", query["X-Amz-Date"], "/".join(scope), digest])
    key = f"AWS4{secret}".encode()
    for part in (*scope, text):
        key = hmac.digest(key, part.encode(), "sha256")
    named = query["Action"], query["X-Amz-Credential"]
    return named == ("kafka-cluster:Connect", "/".join([key_id, *scope])) and key.hex() == signature


class IamGateway(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, broker, *account):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.broker, self.account, self.port = broker, account, self.server_address[1]
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Connection(StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        server, signed_in = self.server, False
        with (
            suppress(OSError),
            socket.create_connection(("127.0.0.1", server.broker.port)) as broker,
        ):
            threading.Thread(target=self._pass_back, args=[broker], daemon=True).start()
            for request in _frames(self.rfile):
                api, version = struct.unpack_from(">hh", request)
                if api == _SASL_HANDSHAKE:
                    error = 0 if request.endswith(b"OAUTHBEARER") else 33
                    self._send(request[4:8] + struct.pack(">hih", error, 1, 11) + b"OAUTHBEARER")
                elif api == _SASL_AUTHENTICATE:
                    token = request.partition(b"auth=Bearer ")[2].partition(b"\x01")[0]
                    signed_in = is_signed(token, *server.account)
                    self._send(request[4:8] + _sign_in_reply(version, signed_in))
                elif signed_in or api == _API_VERSIONS:
                    broker.sendall(len(request).to_bytes(4) + request)
                else:
                    break
            broker.shutdown(socket.SHUT_RDWR)

    def _pass_back(self, broker):
        """The broker names itself in its answers, and clients must come back here instead."""
        ports = self.server.broker.port, self.server.port
        with suppress(OSError, ValueError), broker.makefile("rb") as answers:
            for answer in _frames(answers):
                self._send(answer.replace(*(b"127.0.0.1" + port.to_bytes(4) for port in ports)))

    def _send(self, frame):
        self.wfile.write(len(frame).to_bytes(4) + frame)


def _sign_in_reply(version, signed_in):
    error, text = (0, b"") if signed_in else (_AUTHENTICATION_FAILED, b"Access denied")
    if version >= 2:
        return struct.pack(">bhb", 0, error, len(text) + 1) + text + b"\x01" + bytes(9)
    return struct.pack(">hh", error, len(text)) + text + bytes(4 + 8 * version)


def _frames(file):
    while size := file.read(4):
        yield file.read(int.from_bytes(size))
