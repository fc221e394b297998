"""KServe's client and MLServer's codecs, each run in the environment that `make test` builds."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from online_sqn import load
from tests.serving.models import trips
from tests.support import needs

pytestmark = pytest.mark.external

ROWS = trips(40, seed=1)


def ask(client, *arguments):
    python = needs.client_python(client)
    line = [python, Path(__file__).with_name("clients") / f"ask_{client}.py", *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_kserves_client_works_with_its_default_protocol_and_with_v2(classifier, band_store):
    wanted = list(map(load(band_store).predict_one, ROWS))
    found = ask("kserve", classifier.base_url, json.dumps(ROWS))
    assert found == {"health": [True] * 5, "predictions": [wanted] * 6}


def test_mlservers_codecs_write_the_requests_and_read_the_replies(
    regression, fare_store, classifier, band_store
):
    fares, bands = ask("mlserver", json.dumps(ROWS), regression.base_url, classifier.base_url)
    wanted = list(map(load(fare_store).predict_one, ROWS))
    np.testing.assert_allclose(fares["predictions"], [wanted] * 5, rtol=1e-10)
    model = load(band_store)
    assert bands["predictions"] == [list(map(model.predict_one, ROWS))] * 5
    classes = bands["outputs"]["classes"]
    shares = [[model.predict_proba_one(row)[label] for label in classes] for row in ROWS]
    np.testing.assert_allclose(bands["outputs"]["probabilities"], shares, atol=1e-10)
