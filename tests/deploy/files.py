"""The files under deploy/, parsed."""

import json

import yaml

from tests.support import needs

DEPLOY = needs.ROOT / "deploy"


def documents(name):
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


def document(name):
    [only] = documents(name)
    return only


def pod_of(component):
    """The labels and the spec of that Deployment's pods, with the kustomization's labels."""
    template = documents(f"kubernetes/{component}.yaml")[0]["spec"]["template"]
    [added] = document("kubernetes/kustomization.yaml")["labels"]
    return template["metadata"]["labels"] | added["pairs"], template["spec"]


def dashboard():
    return json.loads((DEPLOY / "grafana/dashboard.json").read_text())


def rules():
    return [
        rule for group in document("prometheus/alerts.yml")["groups"] for rule in group["rules"]
    ]
