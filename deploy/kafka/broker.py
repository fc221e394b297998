"""Run Apache Kafka on loopback until SIGINT or SIGTERM. Needs Java 17+ and Maven."""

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
from contextlib import suppress
from pathlib import Path

HOST = "127.0.0.1"
POM = Path(__file__).with_name("pom.xml")
JVM_OPTIONS = [
    "-Xmx512m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=error",
]
REPLICATION_FACTORS = [
    "default.replication.factor",
    "offsets.topic.replication.factor",
    "transaction.state.log.replication.factor",
    "share.coordinator.state.topic.replication.factor",
]
IN_SYNC_MINIMUMS = [
    "min.insync.replicas",
    "transaction.state.log.min.isr",
    "share.coordinator.state.topic.min.isr",
]
SMALL_NODE = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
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


def configure(data: Path, node: int, options: argparse.Namespace) -> Path:
    """Node n of N has the nth port from --port on, and its controller the (N + n)th."""
    count = options.nodes
    first = options.port + count if count > 1 else free_port()
    controllers = {n: f"{HOST}:{first + n - 1}" for n in range(1, count + 1)}
    ports = {"PLAINTEXT": options.port, **dict(options.listener)}
    listeners = ",".join(f"{name}://{HOST}:{port + node - 1}" for name, port in ports.items())
    settings = SMALL_NODE | {
        "node.id": node,
        "log.dirs": (data / "log").as_posix(),
        "listeners": f"{listeners},CONTROLLER://{controllers[node]}",
        "advertised.listeners": listeners,
        "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,"
        + ",".join(f"{protocol}:{protocol}" for protocol in ports),
        "controller.quorum.voters": ",".join(f"{n}@{at}" for n, at in controllers.items()),
    }
    settings |= dict.fromkeys(REPLICATION_FACTORS, count)
    settings |= dict.fromkeys(IN_SYNC_MINIMUMS, count // 2 + 1)
    lines = [f"{key}={value}" for key, value in settings.items()]
    data.mkdir(parents=True, exist_ok=True)
    path = data / "server.properties"
    path.write_text("\n".join([*lines, *options.set, ""]))
    return path


def run(data: Path, nodes: list[int], options: argparse.Namespace) -> int:
    java = [program("java"), *JVM_OPTIONS, "-cp", str(jars() / "*")]
    folders = {n: data / f"node-{n}" if options.nodes > 1 else data for n in nodes}
    configs = [configure(folder, node, options) for node, folder in folders.items()]
    # From the folder, so that nodes that are started one at a time agree on it.
    cluster = base64.urlsafe_b64encode(hashlib.sha256(bytes(data)).digest()[:16]).decode()[:22]
    command = [*java, "kafka.tools.StorageTool", "format", f"--cluster-id={cluster}", "--config"]
    for config in configs:
        if (config.parent / "log" / "meta.properties").exists():
            continue
        if subprocess.run([*command, config], stdout=subprocess.DEVNULL).returncode:
            sys.exit(f"Kafka could not format {config.parent}. Its output is above.")
    brokers = [subprocess.Popen([*java, "kafka.Kafka", config]) for config in configs]
    starting = [options.port + node - 1 for node in nodes]
    servers = ",".join(f"{HOST}:{port}" for port in starting)
    try:
        # The others go on if one node of a cluster is stopped or killed.
        while None in (statuses := [broker.poll() for broker in brokers]):
            if starting and any(statuses):
                break
            if starting and all(map(is_listening, starting)):
                print(f"Kafka is at kafka://{servers}. Ctrl-C stops it.", flush=True)
                starting = []
            time.sleep(0.1)
        return next(filter(None, statuses), 0)
    finally:
        stop(brokers)


def stop(brokers: list[subprocess.Popen[bytes]]) -> None:
    """The last nodes of a cluster have no quorum to hand over to, and would wait for one."""
    for broker in brokers:
        broker.terminate()
    deadline = time.monotonic() + (30 if len(brokers) == 1 else 10)
    with suppress(subprocess.TimeoutExpired, KeyboardInterrupt):
        for broker in brokers:
            broker.wait(deadline - time.monotonic())
    for broker in brokers:
        broker.kill()
        broker.wait()


def listener(text: str) -> tuple[str, int]:
    protocol, port = text.split("=")
    return protocol, int(port)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9092)
    parser.add_argument(
        "--nodes", type=int, choices=[1, 3], default=1, help="three take six ports from --port on"
    )
    parser.add_argument(
        "--only", type=int, choices=[1, 2, 3], help="run just this node of the cluster in --data"
    )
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
    if options.only and (options.nodes == 1 or not options.data):
        parser.error("--only needs --nodes 3 and --data.")
    nodes = [options.only] if options.only else list(range(1, options.nodes + 1))
    firsts = [options.port, *dict(options.listener).values()]
    firsts += [options.port + options.nodes] * (options.nodes > 1)
    for port in filter(is_listening, (first + node - 1 for first in firsts for node in nodes)):
        sys.exit(f"Port {port} is in use. Stop what is listening there, or choose another port.")
    # A shell starts background jobs with SIGINT ignored, so it is set here too.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="online-sqn-kafka-") as scratch:
            return run((options.data or Path(scratch)).resolve(), nodes, options)
    except KeyboardInterrupt:
        return 0


if __name__ == "__main__":
    sys.exit(main())
