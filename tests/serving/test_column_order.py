"""A matrix over /v2 has its columns in the order of the table that was learned."""

import numpy as np
import pandas as pd
import pytest

from tests.serving.running import learn_from, serving

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "json": lambda frame, path: frame.to_json(path, orient="records"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "arrow": lambda frame, path: frame.to_feather(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@pytest.mark.slow
@pytest.mark.parametrize("format", WRITERS)
def test_a_flag_or_a_text_before_numbers_keeps_its_position(tmp_path, format):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "open": random.random(200) < 0.5,
            "price": random.uniform(1, 9, 200).round(2),
            "city": random.choice(["Ghent", "Lille"], 200),
            "temp": random.integers(0, 30, 200),
        }
    )
    frame["y"] = 100 + 30 * frame["open"] - 3 * frame["price"] + frame["temp"] / 2
    WRITERS[format](frame, source := tmp_path / f"rows.{format}")
    store = learn_from(source, tmp_path / "store", "--target", "y", "--hidden", 0, "--l2", 0)
    matrix = {"name": "x", "shape": [1, 4], "datatype": "BYTES", "data": ["1", "5", "Ghent", "20"]}
    with serving(store) as client:
        inputs = client.get("/v2/models/default").json()["inputs"]
        reply = client.post("/v2/models/default/infer", json={"inputs": [matrix]})
    assert [each["name"] for each in inputs] == ["open", "price", "city", "temp"]
    assert reply.json()["outputs"][0]["data"] == [pytest.approx(125)]
