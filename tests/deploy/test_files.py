"""What can be checked of deploy/ without starting anything."""

import re
import subprocess
import sys
import tomllib

import kubernetes_validate
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from online_sqn import limits
from online_sqn.cli.root import root
from online_sqn.model.growth.budget import most_rows
from online_sqn.pipeline.rejects import dead_letters
from online_sqn.serving.processes.worker import GRACE_SECONDS
from online_sqn.store.reading import load_model
from tests.deploy.files import DEPLOY, dashboard, document, documents, pod_of, rules
from tests.support import needs
from tests.support.cli import learn

DOCKERFILE = (DEPLOY / "Dockerfile").read_text()


def assert_succeeds(*command):
    done = subprocess.run(command, capture_output=True, text=True, cwd=DEPLOY / "prometheus")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.external
def test_each_alert_fires_and_stays_quiet_when_it_should():
    assert_succeeds(needs.program("promtool"), "check", "config", "--lint-fatal", "prometheus.yml")
    assert_succeeds(needs.program("promtool"), "test", "rules", "alerts_test.yml")


def test_each_alert_is_tested_and_documented_and_says_what_to_do():
    cases = {case["name"]: case for case in document("prometheus/alerts_test.yml")["tests"]}
    manual = (needs.ROOT / "docs/monitoring.md").read_text()
    for rule in (rule for rule in rules() if "alert" in rule):
        quiet, firing = cases[rule["alert"]]["promql_expr_test"]
        assert not quiet["exp_samples"]
        assert rule["alert"] in firing["exp_samples"][0]["labels"]
        assert rule["annotations"].keys() == {"summary", "action"}
        assert f"`{rule['alert']}`" in manual


def test_the_compose_file_follows_the_specification_and_opens_only_loopback():
    check = (sys.executable, "-m", "check_jsonschema", "--builtin-schema", "compose-spec")
    assert_succeeds(*check, DEPLOY / "compose.yaml")
    compose = document("compose.yaml")
    for service in compose["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert service.get("depends_on", {}).keys() <= compose["services"].keys()
        for source, *_ in (volume.split(":") for volume in service.get("volumes", [])):
            assert source in compose["volumes"] or (DEPLOY / source).exists()


def test_grafana_is_provisioned_with_what_compose_mounts():
    [provider] = document("grafana/provisioning/dashboards/online-sqn.yaml")["providers"]
    mounts = document("compose.yaml")["services"]["grafana"]["volumes"]
    assert any(f"dashboard.json:{provider['options']['path']}/" in mount for mount in mounts)
    cells = [
        (box["x"] + across, box["y"] + down)
        for box in (panel["gridPos"] for panel in dashboard()["panels"])
        for across in range(box["w"])
        for down in range(box["h"])
    ]
    assert len(cells) == len(set(cells)), "panels overlap"


def test_the_manifests_follow_the_kubernetes_schema():
    for name in document("kubernetes/kustomization.yaml")["resources"]:
        for resource in documents(f"kubernetes/{name}"):
            kubernetes_validate.validate(
                resource, kubernetes_validate.latest_version(), strict=True
            )


@pytest.mark.parametrize("component", ["learner", "server"])
def test_pods_run_as_the_images_user_with_limits_and_time_to_stop(component):
    _, pod = pod_of(component)
    [container] = pod["containers"]
    assert (
        pod["securityContext"]["runAsUser"] == int(re.findall(r"\nUSER (\d+)", DOCKERFILE)[-1]) > 0
    )
    assert container["resources"]["limits"].keys() == {"cpu", "memory"}
    pause = container["lifecycle"]["preStop"]["sleep"]["seconds"] if component == "server" else 0
    assert pod["terminationGracePeriodSeconds"] > pause + GRACE_SECONDS


def test_the_image_is_given_what_the_package_needs_to_build():
    project = tomllib.loads((needs.ROOT / "pyproject.toml").read_text())["project"]
    first_stage = DOCKERFILE.split("\nFROM ")[1]
    copied = {name for line in re.findall(r"COPY (.+) \S+", first_stage) for name in line.split()}
    assert copied == set(re.findall(r"^!(.+)", (needs.ROOT / ".dockerignore").read_text(), re.M))
    assert copied >= {"pyproject.toml", "online_sqn", project["readme"]}
    extras = re.search(r'"\.\[(.+)\]"', first_stage)[1].split(",")
    assert set(extras) <= project["optional-dependencies"].keys()
    assert "--constraint constraints.txt" in first_stage
    pins = (needs.ROOT / "constraints.txt").read_text().split()
    pinned = {canonicalize_name(pin.partition("==")[0]) for pin in pins}
    optional = (line for extra in extras for line in project["optional-dependencies"][extra])
    for line in (*project["dependencies"], *optional):
        assert canonicalize_name(Requirement(line).name) in pinned
    name, *arguments = re.findall(r'"(.+?)"', DOCKERFILE.partition("\nCMD ")[2])
    root.commands[name].make_context(name, arguments)


@pytest.mark.slow
def test_the_volume_holds_the_versions_that_are_kept(tmp_path):
    text = (DEPLOY / "kubernetes/store.yaml").read_text()
    columns, partitions = map(int, re.search(r"(\d+) columns and (\d+) partitions", text).groups())
    claimed = document("kubernetes/store.yaml")["spec"]["resources"]["requests"]["storage"]
    [settings] = document("kubernetes/kustomization.yaml")["configMapGenerator"]
    keep = int(dict(line.split("=") for line in settings["literals"])["ONLINE_SQN_KEEP"])

    learn(f"generator:classification?rows=2048&features={columns}", tmp_path)
    snapshot, shard = (
        max(file.stat().st_size for file in (tmp_path / folder).iterdir())
        for folder in ("snapshots", "shards")
    )
    # A sample and as many stand-ins, each row with a target, a weight, a stamp and a chance.
    retained = 2 * most_rows(load_model(tmp_path)) * 8 * (columns + 4)
    # At worst one learner has every partition, and the stream is too slow to finish the layer.
    version = snapshot + partitions * shard + retained
    pinned_and_unpublished = 2
    needed = (keep + pinned_and_unpublished) * version + dead_letters.MOST_BYTES
    needed += limits.OLDER_VERSIONS_BYTES
    assert needed < 0.9 * int(claimed.removesuffix("Gi")) * 2**30
