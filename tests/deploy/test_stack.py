"""The commands of the Compose file and the manifests, as local processes.

They run on real Kafka under real Prometheus. Only addresses, paths and intervals are changed.
"""

import math
import re
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import httpx
import pytest
import yaml

from tests.deploy.files import DEPLOY, dashboard, document, pod_of, rules
from tests.serving.running import COMMAND, client_of, eventually, running, samples
from tests.support import needs
from tests.support.broker import Broker, free_port

pytestmark = pytest.mark.xdist_group("deploy")

SERVICES = document("compose.yaml")["services"]
QUICK = {"ONLINE_SQN_SNAPSHOT_EVERY": "1"}
WAIT_SECONDS = 180


def localised(text, broker, folder, port=None):
    text = text.replace("kafka:9092", broker.server).replace("/data", str(folder))
    return re.sub(r"\b(8000|9100)\b", str(port), text.replace("0.0.0.0", "127.0.0.1"))


def answers(client, path):
    with suppress(httpx.TransportError):
        return client.get(path).status_code == 200


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    """Kafka, with the Compose file's topic and producer."""
    broker = Broker(tmp_path_factory.mktemp("kafka"))
    broker.start()
    try:
        *_, topic, _, partitions = SERVICES["topic"]["command"]
        broker.create(int(partitions), name=topic)
        produce = [localised(word, broker, "") for word in SERVICES["producer"]["command"]]
        with running(COMMAND, *produce):
            yield broker
    finally:
        broker.kill()


@contextmanager
def prometheus(config, folder):
    """Yields a function from a query to its series."""
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"
    options = (
        f"--config.file={folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={folder / 'series'}",
        f"--web.listen-address={address}",
    )
    with running(needs.program("prometheus"), *options), client_of(f"http://{address}") as client:
        eventually(lambda: answers(client, "/-/ready"))

        def query(expression):
            reply = client.get("/api/v1/query", params={"query": expression})
            assert reply.status_code == 200, reply.text
            found = reply.json()["data"]["result"]
            return [each["metric"] for each in found if math.isfinite(float(each["value"][1]))]

        yield query


def test_the_compose_stack_fills_every_panel_of_the_dashboard(broker, tmp_path):
    ports = {name: free_port() for name in ("learner-1", "learner-2", "server")}
    config = document("prometheus/prometheus.yml")
    for [group] in (job["static_configs"] for job in config["scrape_configs"]):
        for at, (name, port) in enumerate(target.split(":") for target in group["targets"]):
            assert any(word.endswith(f"port={port}") for word in SERVICES[name]["command"])
            group["targets"][at] = f"127.0.0.1:{ports[name]}"
    with ExitStack() as stack:
        query = stack.enter_context(prometheus(config, tmp_path))
        processes, clients = [], {}
        for name, port in ports.items():
            line = [localised(word, broker, tmp_path, port) for word in SERVICES[name]["command"]]
            processes.append(stack.enter_context(running(COMMAND, *line, env=QUICK)))
            clients[name] = stack.enter_context(client_of(f"http://127.0.0.1:{port}"))
        eventually(lambda: answers(clients["server"], "/v2/health/ready"), WAIT_SECONDS)

        queries = {
            target["expr"].replace("$model", "demo").replace("$__rate_interval", "30s")
            for panel in dashboard()["panels"]
            for target in panel.get("targets", [])
        }
        # A misspelled name would keep an alert quiet for ever.
        queries |= set(re.findall(r"[\w:]*online_sqn_[\w:]+", str([r["expr"] for r in rules()])))

        deadline = time.monotonic() + WAIT_SECONDS
        while queries := [expression for expression in queries if not query(expression)]:
            assert time.monotonic() < deadline, f"no data for {queries}"
            assert [each.log for each in processes if each.process.poll() is not None] == []
            clients["server"].post("/predict", json={"x0": 1})
            time.sleep(0.2)
        eventually(lambda: len(query("online_sqn_rows_learned_total > 0")) == 2, WAIT_SECONDS)
        for client in clients.values():
            check = [needs.program("promtool"), "check", "metrics"]
            subprocess.run(check, input=client.get("/metrics").content, check=True)
        _, _, *health = SERVICES["server"]["healthcheck"]["test"]
        health = [localised(word, broker, tmp_path, ports["server"]) for word in health]
        eventually(lambda: subprocess.run([sys.executable, *health]).returncode == 0)


def test_the_pods_pass_their_probes_are_scraped_and_stop_cleanly(broker, tmp_path):
    [settings] = document("kubernetes/kustomization.yaml")["configMapGenerator"]
    env = dict(localised(line, broker, tmp_path).split("=") for line in settings["literals"])
    config = document("prometheus/kubernetes.yml")
    # Debian's Prometheus has no Kubernetes discovery, so it is handed what that would find.
    [job] = config["scrape_configs"]
    [discovery] = job.pop("kubernetes_sd_configs")
    job |= {"scrape_interval": "1s", "static_configs": []}
    with ExitStack() as stack:
        pods = {}
        for component in ("learner", "server"):
            (labels, pod), port = pod_of(component), free_port()
            [container] = pod["containers"]
            assert tuple(discovery["selectors"][0]["label"].split("=")) in labels.items()
            assert container["args"][-1].endswith(f"port={container['ports'][0]['containerPort']}")
            words = (localised(word, broker, tmp_path, port) for word in container["args"])
            line = [re.sub(r"\$\((\w+)\)", lambda name: env[name[1]], word) for word in words]
            process = stack.enter_context(running(COMMAND, *line, env=env | QUICK)).process
            client = stack.enter_context(client_of(f"http://127.0.0.1:{port}"))
            pods[component] = container, process, client
            meta = {"label_" + re.sub(r"\W", "_", k): v for k, v in labels.items()} | {"name": "p"}
            found = {f"__meta_kubernetes_pod_{key}": value for key, value in meta.items()}
            job["static_configs"].append({"targets": [f"127.0.0.1:{port}"], "labels": found})
        query = stack.enter_context(prometheus(config, tmp_path))
        for container, _, client in pods.values():
            for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
                path = container[probe]["httpGet"]["path"]
                eventually(lambda client=client, path=path: answers(client, path), WAIT_SECONDS)
        assert pods["server"][2].post("/predict", json={"x0": 1}).status_code == 200
        assert samples(pods["learner"][2])["rows_learned_total",] > 0
        for component in pods:
            up = f'up{{job="online-sqn-{component}", model="default", instance="p"}} == 1'
            eventually(lambda up=up: query(up))
        for _, process, _ in pods.values():
            process.terminate()
            assert process.wait(60) == 0
