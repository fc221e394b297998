"""Everything that a program can depend on, as one line for each name."""

import dataclasses
import inspect
import json
import re
from importlib import import_module

import click

from online_sqn.cli.root import root
from tests.serving import running
from tests.support import tables
from tests.support.cli import learn, run

MODULES = (
    "online_sqn",
    "online_sqn.sketches",
    "online_sqn.errors",
    "online_sqn.sklearn",
    "online_sqn.spark",
)
# Their keys are the user's own names.
OPEN_MAPPINGS = {"columns", "offsets", "coefficients", "rejected", "probabilities", "importance"}


def python_names():
    import online_sqn

    for module in map(import_module, MODULES):
        names = getattr(module, "__all__", None) or [n for n in vars(module) if n[0].isupper()]
        for name in names:
            yield from _described(f"{module.__name__}.{name}", getattr(module, name))
    solution = online_sqn.solve([[1.0]], [1.0], history=True)
    for name, result in (("Solution", solution), ("Iterate", solution.history[0])):
        yield from (f"python {name}.{field.name}" for field in dataclasses.fields(result))


def _described(path, value):
    yield f"python {path}"
    if inspect.isclass(value) and issubclass(value, BaseException):
        yield from (f"python {path} is a {base.__name__}" for base in value.__mro__[1:-2])
        return
    if callable(value):
        yield from _arguments(path, value)
    if inspect.isclass(value):
        ours = [base for base in value.__mro__ if base.__module__.startswith("online_sqn")]
        for name in {name for base in ours for name in vars(base) if name[0] != "_"}:
            yield from _described(f"{path}.{name}", getattr(value, name))


def _arguments(path, function):
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        yield f"python {path}({argument.name})"
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"python {path}({argument.name}) at {position}"
        if argument.default is not argument.empty:
            yield f"python {path}({argument.name}) is optional"


def flags(command=root, path="online-sqn"):
    yield f"command {path}"
    for parameter in command.params:
        for spelling in (*parameter.opts, *parameter.secondary_opts):
            yield f"flag {path} {spelling}"
        for choice in getattr(parameter.type, "choices", ()):
            yield f"flag {path} {parameter.opts[0]} {choice}"
        if parameter.envvar:
            yield f"variable {path} {parameter.envvar}"
    if isinstance(command, click.Group):
        for name, child in command.commands.items():
            yield from flags(child, f"{path} {name}")


def keys(prefix, value):
    if isinstance(value, list):
        for item in value:
            yield from keys(prefix, item)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{prefix} {key}"
            if key not in OPEN_MAPPINGS:
                yield from keys(f"{prefix} {key}", item)


def outputs(folder, task):
    """What the commands and the server give for a linear model of that task."""
    source = tables.saved(getattr(tables, task)(300), folder / f"{task}.csv")
    store = folder / task
    yield from keys("json learn", learn(source, store, "--target", "y", "--hidden", 0).json)
    for command in (["inspect", store], ["evaluate", store, source], ["snapshots", "list", store]):
        yield from keys(f"json {command[0]}", run(*command, "--json").json)
    extra = ["--interval", 0.9] if task == "regression" else ["--probabilities"]
    yield from (f"column {name}" for name in tables.predictions(store, source, *extra))
    with running.serving(store) as client:
        yield from _replies(client, "?interval=0.9" if task == "regression" else "")


def _replies(client, query):
    row = {"a": 1.0, "b": 0.0, "c": 0.0, "city": "Ghent"}
    for path, methods in client.get("/openapi.json").json()["paths"].items():
        yield from (f"route {method.upper()} {path}" for method in methods)
    yield from keys("reply /predict", client.post(f"/predict{query}", json=row | {"z": 1}).json())
    yield from keys("reply /predict", client.post("/predict", content=b"{").json())
    model = "/v2/models/default"
    for path in ("/v2", "/v2/health/live", "/v2/health/ready", model, f"{model}/ready"):
        yield from keys(f"reply {path}", client.get(path).raise_for_status().json())
    inputs = [
        {"name": k, "shape": [1], "datatype": "BYTES" if k == "city" else "FP64", "data": [v]}
        for k, v in row.items()
    ]
    reply = client.post(f"{model}/infer", json={"id": "1", "inputs": inputs}).raise_for_status()
    yield from keys("reply infer", json.loads(reply.text))
    yield from (f"tensor {output['name']}" for output in reply.json()["outputs"])
    yield from _metrics(client.get("/metrics").text)


def learner_metrics(folder, task):
    source = "generator:linear" if task == "regression" else "generator:classification"
    command = [running.COMMAND, "learn", f"{source}?rows=inf&rate=5000", "--hidden", 0]
    options = ["--store", folder / f"live-{task}", "--metrics-port", 0, "--snapshot-every", 0.2]
    with running.running(*command, *options) as learner, running.client_of(learner.url) as client:
        learner.said("Snapshot 3")
        for path in ("/metrics", "/v2/health/live", "/v2/health/ready"):
            if client.get(path).status_code != 404:
                yield f"route learner {path}"
        yield from _metrics(client.get("/metrics").text)


def _metrics(text):
    yield from (f"metric {name}" for name in re.findall(r"^# TYPE (online_sqn.*)", text, re.M))
    for name, labels in re.findall(r"^(online_sqn\w+)\{(.*)\}", text, re.M):
        yield from (f"metric {name} by {label}" for label in re.findall(r'(\w+)="', labels))


def surface(folder):
    lines = {*python_names(), *flags()}
    for task in ("regression", "classification"):
        lines.update(outputs(folder, task), learner_metrics(folder, task))
    return lines
