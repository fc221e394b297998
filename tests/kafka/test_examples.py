import json
import re
import shutil
import subprocess
import sys

import pytest

from tests.support import needs
from tests.support.broker import CLIENTS
from tests.support.faults import inspect, kafka_flags, online_sqn
from tests.support.manual import Command, Terminal, commands

EXAMPLES = needs.ROOT / "examples"


def test_mnist_goes_from_a_topic_to_predictions_over_http(broker):
    script = [sys.executable, EXAMPLES / "mnist_kafka.py", needs.shared_data("mnist")]
    done = subprocess.run([*script, "--broker", broker.server], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    print(done.stdout)
    report = json.loads(done.stdout)
    assert (report["rows"], report["test_images"]) == (60_000, 10_000)
    assert report["accuracy"] >= 0.94


def test_the_readmes_topic_is_produced_and_learned(broker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    terminal = Terminal()
    for command in commands(needs.ROOT / "README.md"):
        if command.line == "online-sqn demo" or "kafka://" in command.line:
            line = re.sub(r"kafka://[^/]+", f"kafka://{broker.server}", command.line)
            terminal.run(Command(line))
    assert inspect(tmp_path / "live")["rows"] == 2310


def test_the_java_producer_is_read_in_every_codec(broker, tmp_path):
    folder, topic = shutil.copytree(EXAMPLES / "java-producer", tmp_path / "java"), broker.create(2)

    def run(program, *arguments):
        subprocess.run([needs.program(program), *arguments], cwd=folder, check=True)

    run("mvn", "-q", "dependency:copy-dependencies")
    run("javac", "-cp", "target/dependency/*", "TripProducer.java")
    quick_start = ["-XX:TieredStopAtLevel=1", "-cp", ".:target/dependency/*"]
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        run("java", *quick_start, "TripProducer", broker.server, topic, codec)
    for client in CLIENTS:
        flags = [f"--store={tmp_path / client}", f"--group={topic}", *kafka_flags(client)]
        linear = ["--target=fare", "--hidden=0", "--l2=0"]
        online_sqn("learn", broker.url(topic), "--until-end", *linear, *flags)
        report = inspect(tmp_path / client)
        assert report["rows"] == 4000
        assert report["coefficients"]["km"] == pytest.approx(1.5)
        assert report["coefficients"]["minutes"] == pytest.approx(0.25)
