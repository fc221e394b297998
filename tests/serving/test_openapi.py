import jsonschema
import openapi_spec_validator
import pytest

from online_sqn.monitoring.server import CODES, ROUTES, ServerMetrics, TrafficWindow
from online_sqn.serving import app
from online_sqn.serving.catalog import Catalog
from online_sqn.serving.context import Context
from online_sqn.serving.recent_rows import RecentRows
from online_sqn.serving.routes.openapi import document
from tests.serving.models import trips

INFER = {"inputs": [{"name": "x", "datatype": "FP64", "shape": [1, 4], "data": [1, 2, 3, 0]}]}


@pytest.mark.slow
@pytest.mark.parametrize("needs_token", [False, True])
def test_the_document_is_valid_and_each_of_its_codes_is_counted(needs_token):
    described = document("default", needs_token=needs_token)
    openapi_spec_validator.validate(described)
    operations = (each for path in described["paths"].values() for each in path.values())
    assert {int(code) for each in operations for code in each["responses"]} <= set(CODES)


def test_the_document_has_exactly_the_routes_of_the_server(tmp_path):
    metrics = ServerMetrics(1)
    recorder = metrics.recorder(0)
    catalog = Catalog(str(tmp_path), recorder)
    recent = RecentRows(catalog, metrics.moved, 0)
    context = Context(catalog, recorder, TrafficWindow(metrics), recent)
    table = app.route_table(context, metrics, "default", None, needs_token=False)
    paths = document("default", needs_token=False)["paths"]
    documented = {(method.upper(), path) for path in paths for method in paths[path]}
    assert {(method, path) for _, method, path, _ in table} == documented
    assert {label for label, *_ in table} == set(ROUTES) - {"other"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "query"),
    [("regression", "?interval=0.9&quantile=0.1&quantile=0.5"), ("classifier", "")],
)
def test_replies_are_as_the_document_says(request, model, query):
    client = request.getfixturevalue(model)
    described = client.get("/openapi.json").json()

    def check(value, content):
        schema = content["application/json"]["schema"] | {"components": described["components"]}
        jsonschema.validate(value, schema)

    for template, operations in described["paths"].items():
        [(method, operation)] = operations.items()
        bodies = {"/predict": trips(2), "/v1/models/{name}:predict": {"instances": trips(2)}}
        body = INFER if template.endswith("infer") else bodies.get(template)
        if body is not None:
            check(body, operation["requestBody"]["content"])
        for version in (1, 99):
            path = template.format(name="default", version=version)
            reply = client.request(method, path + query * (path == "/predict"), json=body)
            assert reply.status_code == (404 if "99" in path or path == "/learn" else 200)
            content = operation["responses"][str(reply.status_code)]["content"]
            assert reply.headers["content-type"].partition(";")[0] in content
            if "application/json" in content:
                check(reply.json(), content)
