"""An S3 server on loopback."""

import io
import logging
import threading
from contextlib import contextmanager

BUCKET = "models"


@contextmanager
def s3_server(intercept=lambda environ, forward: None):
    """Yields the variables that point a client at it. It has one bucket.

    `intercept` sees each request. It may change it, or return a status and an error code to answer
    with, having called `forward()` if the request is to take effect all the same.
    """
    import boto3
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto, turn = DomainDispatcherApplication(create_backend_app), threading.Lock()

    def one_at_a_time(environ, start_response):
        # S3's conditional put is atomic. Moto's is a look and then a write.
        body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        environ["wsgi.input"] = io.BytesIO(body)
        with turn:
            answer = intercept(environ, lambda: list(moto(environ, lambda *_: None)))
            if answer is None:
                return list(moto(environ, start_response))
            start_response(f"{answer[0]} Error", [])
            return [f"<Error><Code>{answer[1]}</Code><Message>No.</Message></Error>".encode()]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, one_at_a_time, threaded=True)
    thread = threading.Thread(target=server.serve_forever, args=[0.05], daemon=True)
    thread.start()
    endpoint = f"http://127.0.0.1:{server.server_port}"
    try:
        boto3.client(
            "s3",
            endpoint_url=endpoint,
            region_name="us-east-1",
            aws_access_key_id="dummy",
            aws_secret_access_key="dummy",
        ).create_bucket(Bucket=BUCKET)
        yield {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_METADATA_ENDPOINT": endpoint,
            "NO_PROXY": "127.0.0.1",
        }
    finally:
        server.shutdown()
        thread.join()
