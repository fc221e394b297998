"""MNIST from end to end: files to a Kafka topic, the topic to a model, the model over HTTP.

Start a broker with `make kafka`, then pass the folder that holds MNIST's four gzipped IDX files:

    python examples/mnist_kafka.py FOLDER
"""

import argparse
import gzip
import json
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
import uuid
from contextlib import contextmanager
from pathlib import Path

import numpy as np

ONLINE_SQN = [sys.executable, "-m", "online_sqn"]
# A proxy named in the environment has no business with a server on this machine.
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def online_sqn(*arguments):
    print("$ online-sqn", *arguments, file=sys.stderr)
    done = subprocess.run([*ONLINE_SQN, *map(str, arguments)], stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(done.returncode)
    return done.stdout


@contextmanager
def serving(store):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    with subprocess.Popen([*ONLINE_SQN, "serve", store, "--port", str(port)]) as server:
        try:
            while not is_ready(url):
                if server.poll() is not None:
                    sys.exit("The server stopped before it was ready.")
                time.sleep(0.2)
            yield url
        finally:
            server.terminate()


def is_ready(url):
    try:
        HTTP.open(f"{url}/v2/health/ready").close()
    except OSError:
        return False
    return True


def classify(url, images):
    body = json.dumps([{"pixel": image} for image in images.tolist()]).encode()
    request = urllib.request.Request(f"{url}/predict", body, {"Content-Type": "application/json"})
    with HTTP.open(request) as reply:
        return [int(label) for label in json.load(reply)["predictions"]]


def read_idx(path, header_bytes):
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header_bytes)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--broker", default="127.0.0.1:9092", metavar="HOST:PORT")
    options = parser.parse_args()
    folder = options.folder
    name = f"mnist-{uuid.uuid4().hex[:8]}"
    topic = f"kafka://{options.broker}/{name}"

    online_sqn(
        *("produce", folder / "train-images-idx3-ubyte.gz", topic),
        *("--labels", folder / "train-labels-idx1-ubyte.gz"),
        *("--partitions", 4, "--format", "arrow", "--rows-per-message", 500),
    )
    with tempfile.TemporaryDirectory() as store:
        online_sqn(
            *("learn", topic, "--store", store, "--group", name, "--until-end"),
            *("--target", "label", "--task", "classification", "--hidden", 1000),
            "--layer=sampled",
        )
        rows = json.loads(online_sqn("inspect", store, "--json"))["rows"]
        images = read_idx(folder / "t10k-images-idx3-ubyte.gz", 16).reshape(-1, 28 * 28)
        with serving(store) as url:
            guesses = np.concatenate([classify(url, part) for part in np.array_split(images, 20)])

    labels = read_idx(folder / "t10k-labels-idx1-ubyte.gz", 8)
    accuracy = float(np.mean(guesses == labels))
    print(json.dumps({"rows": rows, "test_images": len(labels), "accuracy": accuracy}))


if __name__ == "__main__":
    main()
