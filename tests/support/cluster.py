"""Three real Kafka nodes, each of which can be killed, frozen or cut off from its controller."""

import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, suppress

from confluent_kafka import ElectionType, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient
from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from tests.support.broker import LAUNCHER, Broker, eventually

NODES = (1, 2, 3)
QUICK_FAILOVER = {
    "broker.session.timeout.ms": 4000,
    "broker.heartbeat.interval.ms": 500,
    "replica.lag.time.max.ms": 5000,
    "replica.socket.timeout.ms": 5000,
    "controller.quorum.fetch.timeout.ms": 3000,
    "auto.leader.rebalance.enable": "false",
    "log.cleaner.backoff.ms": 500,
}


def consecutive_ports(count):
    """The first of them. They lie below those that the system hands out."""
    while True:
        first = random.SystemRandom().randrange(10_000, 30_000)
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + count):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return first


class Relay:
    """Stands before one controller, and drops the traffic of nodes that are cut off."""

    def __init__(self, node, port, cut_off):
        self._node, self._port, self._cut_off = node, port, cut_off
        self.server = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                caller = self.server.accept()[0]
                threading.Thread(target=self._connect, args=[caller], daemon=True).start()

    def _connect(self, caller):
        with (
            caller,
            suppress(OSError, ValueError),
            socket.create_connection(("127.0.0.1", self._port)) as controller,
        ):
            # A request's header has the client's id, which ends in its node's number.
            header = caller.recv(256, socket.MSG_PEEK)
            ends = {self._node, int(header[14 : 14 + int.from_bytes(header[12:14])][-1:])}
            back = threading.Thread(target=self._pump, args=[controller, caller, ends], daemon=True)
            back.start()
            self._pump(caller, controller, ends)
            back.join()

    def _pump(self, source, sink, ends):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(2**16)) and not ends & self._cut_off:
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class Cluster(Broker):
    def __init__(self, folder):
        super().__init__(folder)
        self.port = consecutive_ports(6)
        self.servers = {node: f"127.0.0.1:{self.port + node - 1}" for node in NODES}
        self.server = ",".join(self.servers.values())
        self.cut_off = set()
        self._frozen = set()
        self._relays = {node: Relay(node, self.port + 2 + node, self.cut_off) for node in NODES}
        self._processes = {}

    def start(self, *nodes):
        voters = ",".join(f"{node}@{relay.address}" for node, relay in self._relays.items())
        logs = {node: self.folder / f"launcher-{node}.log" for node in nodes or NODES}
        for node, log in logs.items():
            listeners = (
                f"PLAINTEXT://{self.servers[node]},CONTROLLER://{self._relays[node].address}"
            )
            settings = {"controller.quorum.voters": voters, "advertised.listeners": listeners}
            command = [sys.executable, LAUNCHER, f"--port={self.port}", f"--data={self.folder}"]
            command += ["--nodes=3", f"--only={node}"]
            command += [f"--set={k}={v}" for k, v in (QUICK_FAILOVER | settings).items()]
            with log.open("w") as output:
                self._processes[node] = subprocess.Popen(
                    command, stdout=output, stderr=output, start_new_session=True
                )
        for node, log in logs.items():
            process = self._processes[node]
            eventually(lambda p=process, log=log: "Kafka is at" in log.read_text() or p.poll(), 280)
            assert process.poll() is None, log.read_text()
        self._follow()

    def kill(self, node):
        self._kill(node)
        self._follow()

    def freeze(self, node):
        os.killpg(self._processes[node].pid, signal.SIGSTOP)
        self._frozen.add(node)
        self._follow()

    def cut(self, node):
        """It goes on answering clients, as the leader of whatever it led."""
        self.cut_off.add(node)
        self._follow()

    def heal(self):
        for node in self._frozen:
            os.killpg(self._processes[node].pid, signal.SIGCONT)
        self._frozen.clear()
        self.cut_off.clear()
        if stopped := set(NODES) - self._processes.keys():
            self.start(*stopped)
        self._follow()

    def close(self):
        for node in list(self._processes):
            self._kill(node)
        for relay in self._relays.values():
            relay.server.close()

    def partitions(self, topic):
        with suppress(KafkaException):
            return self.admin.list_topics(topic, timeout=3).topics[topic].partitions
        return {}

    def await_state(self, topic, check):
        eventually(
            lambda: (found := self.partitions(topic)) and all(map(check, found.values())), 120
        )

    def elect(self, topic, how=ElectionType.PREFERRED):
        asked = [TopicPartition(topic, number) for number in self.partitions(topic)]
        with suppress(KafkaException):
            self.admin.elect_leaders(how, asked).result(60)

    def members(self, group):
        """Through kafka-python: librdkafka's admin can crash when a coordinator is missing."""
        with suppress(KafkaError), self.python_admin() as admin:
            found = admin.describe_groups([group])[group]
            if found["group_state"] == "Stable":
                return {
                    member["client_id"]: member["member_assignment"]["assigned_partitions"]
                    for member in found["members"]
                }
        return {}

    def committed(self, group):
        with suppress(KafkaError), self.python_admin() as admin:
            offsets = admin.list_group_offsets({group: None})[group]
            return {f"{p.topic}/{p.partition}": at.offset for p, at in offsets.items()}
        return {}

    def python_admin(self):
        time.sleep(0.2)
        servers = self._config["bootstrap.servers"]
        return closing(KafkaAdminClient(bootstrap_servers=servers, request_timeout_ms=5000))

    def _kill(self, node):
        process = self._processes.pop(node)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        eventually(lambda: not self.is_listening(self.port + node - 1))

    def _follow(self):
        """Wait until the healthy nodes know only each other, so that our clients ask only them."""
        healthy = self._processes.keys() - self._frozen - self.cut_off
        if len(healthy) > 1:
            eventually(lambda: all(self._known_to(node) == healthy for node in healthy), 120)
        servers = ",".join(self.servers[node] for node in healthy)
        self._config = self._config | {"bootstrap.servers": servers}
        self.admin = AdminClient(self._config)

    def _known_to(self, node):
        time.sleep(0.1)
        admin = AdminClient(self._config | {"bootstrap.servers": self.servers[node]})
        with suppress(KafkaException):
            return admin.list_topics(timeout=3).brokers.keys()
        return None
