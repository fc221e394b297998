"""The commands of the Compose file and the manifests, as local processes.

They run on real Kafka under real Prometheus. Only addresses, paths and intervals are changed.
"""

import math
import re
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from itertools import count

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
_TWO_CLASSES = re.compile("roc_auc|precision|recall")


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
    """Yields a function from a query to its series. A rule's minute lasts half a second."""
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    for name in config["rule_files"]:
        text = (DEPLOY / "prometheus" / name).read_text()
        quicker = re.sub(r"(for: |\[)(\d+)m\b", lambda m: f"{m[1]}{500 * int(m[2])}ms", text)
        (folder / name).write_text(quicker)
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


def test_the_compose_stack_fills_the_dashboard_and_notices_labels_that_stop(broker, tmp_path):
    ports = {name: free_port() for name in ("learner-1", "learner-2", "server")}
    config = document("prometheus/prometheus.yml")
    for [group] in (job["static_configs"] for job in config["scrape_configs"]):
        for at, (name, port) in enumerate(target.split(":") for target in group["targets"]):
            assert any(word.endswith(f"port={port}") for word in SERVICES[name]["command"])
            group["targets"][at] = f"127.0.0.1:{ports[name]}"
    # Compose's model has four classes, and its learners are not inside a server.
    other, other_ports = tmp_path / "two-classes", (free_port(), free_port())
    targets = [f"127.0.0.1:{port}" for port in other_ports]
    config["scrape_configs"][0]["static_configs"].append(
        {"targets": targets, "labels": {"model": "other"}}
    )
    with ExitStack() as stack:
        query = stack.enter_context(prometheus(config, tmp_path))
        serve = ("serve", other, "--learn", "--target=y", "--hidden=0", f"--port={other_ports[0]}")
        processes = [
            stack.enter_context(
                running(COMMAND, *serve, f"--metrics-port={other_ports[1]}", env=QUICK)
            )
        ]
        clients, teacher = {}, stack.enter_context(client_of(f"http://{targets[0]}"))
        for name, port in ports.items():
            line = [localised(word, broker, tmp_path, port) for word in SERVICES[name]["command"]]
            processes.append(stack.enter_context(running(COMMAND, *line, env=QUICK)))
            clients[name] = stack.enter_context(client_of(f"http://127.0.0.1:{port}"))
        eventually(lambda: answers(clients["server"], "/v2/health/ready"), WAIT_SECONDS)
        eventually(lambda: answers(teacher, "/v2/health/live"), WAIT_SECONDS)
        rows = [{"x": at % 7, "y": at % 7 > 2} for at in range(2000)]
        teacher.post("/learn", json=rows).raise_for_status()
        send = [
            word.replace("server:8000", f"127.0.0.1:{ports['server']}")
            for word in SERVICES["app"]["command"]
        ]
        app = stack.enter_context(running(COMMAND, *send))

        queries = {
            target["expr"]
            .replace("$model", "other" if _TWO_CLASSES.search(target["expr"]) else "demo")
            .replace("$__rate_interval", "30s")
            for panel in dashboard()["panels"]
            for target in panel.get("targets", [])
        }
        # A misspelled name would keep an alert quiet for ever.
        queries |= set(re.findall(r"[\w:]*online_sqn_[\w:]+", str([r["expr"] for r in rules()])))

        deadline = time.monotonic() + WAIT_SECONDS
        while queries := [expression for expression in queries if not query(expression)]:
            assert time.monotonic() < deadline, f"no data for {queries}"
            assert [each.log for each in processes if each.process.poll() is not None] == []
            time.sleep(0.2)
        learning = 'online_sqn_rows_learned_total{model="demo"} > 0'
        eventually(lambda: len(query(learning)) == 2, WAIT_SECONDS)
        for client in clients.values():
            check = [needs.program("promtool"), "check", "metrics"]
            subprocess.run(check, input=client.get("/metrics").content, check=True)
        _, _, *health = SERVICES["server"]["healthcheck"]["test"]
        health = [localised(word, broker, tmp_path, ports["server"]) for word in health]
        eventually(lambda: subprocess.run([sys.executable, *health]).returncode == 0)

        stopped = 'ALERTS{alertname="OnlineSQNLabelsStopped", alertstate="firing"}'
        eventually(lambda: not query(stopped))
        app.process.terminate()
        ids = count()

        def predict_and_report_nothing():
            rows = [{"id": f"unlabelled-{next(ids)}", "x0": 1} for _ in range(20)]
            clients["server"].post("/predict", json=rows).raise_for_status()
            time.sleep(0.2)
            return query(stopped)

        assert eventually(predict_and_report_nothing, WAIT_SECONDS)[0]["model"] == "demo"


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
