"""Run one Apache Kafka node on loopback until SIGINT or SIGTERM. Needs Java 17+ and Maven."""

import argparse
import base64
import hashlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

HOST = "127.0.0.1"
POM = Path(__file__).with_name("pom.xml")
JVM_OPTIONS = [
    "-Xmx512m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=error",
]
ONE_SMALL_NODE = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "log.cleaner.dedupe.buffer.size": 8 * 2**20,
    "num.network.threads": 2,
    "num.io.threads": 2,
}


def program(name: str) -> str:
    return shutil.which(name) or sys.exit(
        f"{name} is not installed. Kafka needs Java 17 or later, and Maven to fetch it."
    )


def jars() -> Path:
    """The folder of Kafka's jars, fetched on first use."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "online-sqn"
    folder = cache / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    if folder.is_dir():
        return folder
    print(f"Fetching Apache Kafka into {folder}", file=sys.stderr)
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        fetched = Path(scratch, "jars")
        command = [program("mvn"), "--batch-mode", "--quiet", "--file", shutil.copy(POM, scratch)]
        command += ["dependency:copy-dependencies", f"-DoutputDirectory={fetched}"]
        if subprocess.run(command, stdout=sys.stderr).returncode:
            sys.exit("Maven could not fetch Kafka. Its output is above.")
        # The folder appears whole or not at all, and another launcher may get there first.
        try:
            fetched.rename(folder)
        except OSError:
            if not folder.is_dir():
                raise
    return folder


def free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def configure(data: Path, ports: dict[str, int], overrides: list[str]) -> Path:
    controller = f"{HOST}:{free_port()}"
    listeners = ",".join(f"{protocol}://{HOST}:{port}" for protocol, port in ports.items())
    settings = ONE_SMALL_NODE | {
        "log.dirs": (data / "log").as_posix(),
        "listeners": f"{listeners},CONTROLLER://{controller}",
        "advertised.listeners": listeners,
        "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,"
        + ",".join(f"{protocol}:{protocol}" for protocol in ports),
        "controller.quorum.voters": f"1@{controller}",
    }
    lines = [f"{key}={value}" for key, value in settings.items()]
    path = data / "server.properties"
    path.write_text("\n".join([*lines, *overrides, ""]))
    return path


def run(data: Path, ports: dict[str, int], overrides: list[str]) -> int:
    java = [program("java"), *JVM_OPTIONS, "-cp", str(jars() / "*")]
    config = str(configure(data, ports, overrides))
    if not (data / "log" / "meta.properties").exists():
        cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        command = [*java, "kafka.tools.StorageTool", "format", f"--cluster-id={cluster}"]
        if subprocess.run([*command, "--config", config], stdout=subprocess.DEVNULL).returncode:
            sys.exit(f"Kafka could not format {data}. Its output is above.")
    broker = subprocess.Popen([*java, "kafka.Kafka", config])
    try:
        while broker.poll() is None and not is_listening(ports["PLAINTEXT"]):
            time.sleep(0.1)
        if broker.poll() is None:
            print(f"Kafka is at kafka://{HOST}:{ports['PLAINTEXT']}. Ctrl-C stops it.", flush=True)
        return broker.wait()
    finally:
        stop(broker)


def stop(broker: subprocess.Popen[bytes]) -> None:
    broker.terminate()
    try:
        broker.wait(30)
    except (subprocess.TimeoutExpired, KeyboardInterrupt):
        broker.kill()
        broker.wait()


def listener(text: str) -> tuple[str, int]:
    protocol, port = text.split("=")
    return protocol, int(port)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9092)
    parser.add_argument("--data", type=Path, help="keep topics here (default: discard them)")
    parser.add_argument(
        "--listener",
        type=listener,
        action="append",
        default=[],
        metavar="PROTOCOL=PORT",
        help="a further listener: SSL, SASL_PLAINTEXT or SASL_SSL",
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="a broker setting"
    )
    options = parser.parse_args()
    ports = {"PLAINTEXT": options.port, **dict(options.listener)}
    for port in filter(is_listening, ports.values()):
        sys.exit(f"Port {port} is in use. Stop what is listening there, or choose another port.")
    # A shell starts background jobs with SIGINT ignored, so it is set here too.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="online-sqn-kafka-") as scratch:
            data = (options.data or Path(scratch)).resolve()
            data.mkdir(parents=True, exist_ok=True)
            return run(data, ports, options.set)
    except KeyboardInterrupt:
        return 0


if __name__ == "__main__":
    sys.exit(main())
