"""An S3 server on loopback."""

import io
import logging
import os
import threading
from contextlib import contextmanager, nullcontext, suppress

BUCKET = "models"


@contextmanager
def s3_server(intercept=lambda environ, forward: None, backend=None, tls=None):
    """Yields the variables that point a client at it. It has one bucket.

    `intercept` sees each request. It may change it, or return a status and an error code to answer
    with, having called `forward()` if the request is to take effect all the same.
    `backend` is the WSGI application that answers in moto's place. `tls` is the paths of a
    certificate and its key.
    """
    import boto3
    from werkzeug.serving import make_server

    # S3's conditional put is atomic. Moto's is a look and then a write.
    turn = nullcontext() if backend else threading.Lock()
    backend = backend or _moto()

    def application(environ, start_response):
        body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        environ["wsgi.input"] = io.BytesIO(body)
        with turn:
            answer = intercept(environ, lambda: list(backend(environ, lambda *_: None)))
            if answer is None:
                return list(backend(environ, start_response))
            start_response(f"{answer[0]} Error", [])
            return [f"<Error><Code>{answer[1]}</Code><Message>No.</Message></Error>".encode()]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True, ssl_context=tls)
    thread = threading.Thread(target=server.serve_forever, args=[0.05], daemon=True)
    thread.start()
    scheme = "https" if tls else "http"
    endpoint = f"{scheme}://127.0.0.1:{server.server_port}"
    try:
        client = boto3.client(
            "s3",
            endpoint_url=endpoint,
            verify=tls[0] if tls else None,
            region_name="us-east-1",
            aws_access_key_id="dummy",
            aws_secret_access_key="dummy",
        )
        with suppress(client.exceptions.BucketAlreadyExists):  # A real server outlives this one.
            client.create_bucket(Bucket=BUCKET)
        yield {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_METADATA_ENDPOINT": endpoint,
            "NO_PROXY": "127.0.0.1",
        }
    finally:
        server.shutdown()
        thread.join()


def _moto():
    from moto.server import DomainDispatcherApplication, create_backend_app

    return DomainDispatcherApplication(create_backend_app)


def set_only(variables, patch):
    """Put these in the place of all the machine's own AWS variables."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        patch.delenv(name)
    for name, value in variables.items():
        patch.setenv(name, value)
