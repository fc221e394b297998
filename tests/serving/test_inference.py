"""The Open Inference Protocol, through the clients that people already have."""

import json
import uuid
from contextlib import contextmanager

import ml_dtypes
import numpy as np
import pyarrow as pa
import pytest
import tritonclient.http as triton
from hypothesis import given
from hypothesis import strategies as st
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from online_sqn import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor, load
from tests.serving.models import saved, trips
from tests.serving.running import serving

ROWS = trips(40, seed=1)
COLUMNS = {
    name: np.array([row[name] for row in ROWS], object if name == "colour" else None)
    for name in ROWS[0]
}


@contextmanager
def triton_client(client):
    with triton.InferenceServerClient(client.base_url.netloc.decode()) as connected:
        yield connected


def infer(client, arrays, *, binary=True, **options):
    inputs = [
        triton.InferInput(name, array.shape, np_to_triton_dtype(array.dtype)).set_data_from_numpy(
            array, binary
        )
        for name, array in arrays.items()
    ]
    with triton_client(client) as connected:
        return connected.infer("default", inputs, **options)


def expected(store, rows=ROWS):
    return list(map(load(store).predict_one, rows))


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_a_tensor_for_each_column_predicts_as_load_does(regression, fare_store, binary, shape):
    arrays = {name: array.reshape(shape) for name, array in reversed(COLUMNS.items())}
    result = infer(regression, arrays, binary=binary, request_id="r1")
    np.testing.assert_allclose(result.as_numpy("prediction"), expected(fare_store), rtol=1e-10)
    assert result.get_output("prediction")["parameters"] == {"binary_data_size": 8 * len(ROWS)}
    assert result.get_response().items() >= {"id": "r1", "model_version": "1"}.items()


@pytest.mark.slow
def test_a_classifier_gives_labels_probabilities_and_their_order(classifier, band_store):
    result, model = infer(classifier, COLUMNS), load(band_store)
    assert [label.decode() for label in result.as_numpy("prediction")] == expected(band_store)
    classes = [label.decode() for label in result.as_numpy("classes")]
    shares = [[model.predict_proba_one(row)[label] for label in classes] for row in ROWS]
    np.testing.assert_allclose(result.as_numpy("probabilities"), shares, atol=1e-10)


def test_one_matrix_of_texts_follows_the_order_of_the_metadata(regression, fare_store):
    with triton_client(regression) as connected:
        order = [each["name"] for each in connected.get_model_metadata("default")["inputs"]]
    matrix = np.array([[str(row[name]) for name in order] for row in ROWS], object)
    found = infer(regression, {"input": matrix}).as_numpy("prediction")
    np.testing.assert_allclose(found, expected(fare_store), rtol=1e-10)


@pytest.fixture(scope="module", params=["array", "frame"])
def images(request, tmp_path_factory):
    """An ELM whose first column is constant, and so is not first among its inputs."""
    x = np.random.default_rng(0).integers(0, 100, (200, 12)).astype(np.float64)
    x[:, 0] = 0

    def table(values):
        named = pa.table({f"c{at}": column for at, column in enumerate(values.T)})
        return values if request.param == "array" else named

    path = tmp_path_factory.mktemp("images") / "model"
    saved(ELMRegressor(hidden=16), table(x), x @ np.arange(12.0), path)
    with serving(path) as client:
        yield client, x, np.asarray(load(path).predict_many(table(x)))


@pytest.mark.parametrize("dtype", ["u1", "i2", "u8", "i8", "f2", "f4", "f8", ml_dtypes.bfloat16])
def test_one_matrix_of_any_datatype_predicts_as_load_does(images, dtype):
    client, x, wanted = images
    found = infer(client, {"INPUT__0": x.astype(dtype)}).as_numpy("prediction")
    np.testing.assert_allclose(found, wanted, rtol=1e-10)


def test_a_matrix_may_be_one_row_or_have_more_dimensions(images):
    client, x, wanted = images
    for values, rows in ((x[0], 1), (x.reshape(-1, 3, 4), len(x)), (x[:0], 0)):
        found = infer(client, {"x": values}).as_numpy("prediction")
        np.testing.assert_allclose(found, wanted[:rows], rtol=1e-10)


def test_a_tensor_may_stand_for_an_array_column(tmp_path):
    rows = [{"at": [x, x * x], "z": x % 3} for x in range(20)]
    path = saved(SQNRegressor(l2=0), rows, [sum(row["at"]) for row in rows], tmp_path / "m")
    with serving(path) as client:
        result = infer(client, {"z": np.array([1, 2]), "at": np.array([[2.0, 5], [1, 3]])})
    np.testing.assert_allclose(result.as_numpy("prediction"), [7, 4])


@pytest.mark.parametrize("binary", [True, False])
def test_nan_and_empty_text_are_missing_values(regression, fare_store, binary):
    arrays = COLUMNS | {"km": np.full(len(ROWS), np.nan), "colour": np.full(len(ROWS), "", object)}
    wanted = expected(fare_store, [row | {"km": None, "colour": None} for row in ROWS])
    np.testing.assert_allclose(
        infer(regression, arrays, binary=binary).as_numpy("prediction"), wanted
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SQNClassifier, ELMClassifier])
@pytest.mark.parametrize(
    ("labels", "datatype"), [((3, 7), "INT64"), ((False, True), "BOOL"), ((0.5, 2.5), "FP64")]
)
def test_labels_come_in_the_datatype_that_the_metadata_promise(tmp_path, kind, labels, datatype):
    x = np.linspace(-1, 1, 50)[:, None]
    with serving(saved(kind(), x, [labels[int(v > 0)] for v in x[:, 0]], tmp_path / "m")) as client:
        result = infer(client, {"x": np.array([-0.9, 0.9])})
        promised = client.get("/v2/models/default").json()["outputs"][0]
    assert promised["datatype"] == result.get_output("prediction")["datatype"] == datatype
    assert result.as_numpy("prediction").tolist() == list(labels)


def test_outputs_are_chosen_and_each_may_be_binary_or_not(regression):
    outputs = [
        triton.InferRequestedOutput("interval"),
        triton.InferRequestedOutput("prediction", False),
    ]
    for level, parameters in ((0.95, None), (0.5, {"interval": 0.5})):
        result = infer(regression, COLUMNS, outputs=outputs, parameters=parameters)
        wanted = regression.post(f"/predict?interval={level}", json=ROWS).json()
        np.testing.assert_allclose(result.as_numpy("interval"), wanted["intervals"])
        np.testing.assert_allclose(result.get_output("prediction")["data"], wanted["predictions"])


@pytest.mark.parametrize("algorithm", ["gzip", "deflate"])
def test_the_client_may_compress(regression, fare_store, algorithm):
    both = {f"{side}_compression_algorithm": algorithm for side in ("request", "response")}
    found = infer(regression, COLUMNS, **both).as_numpy("prediction")
    np.testing.assert_allclose(found, expected(fare_store))


def test_health_metadata_and_versions(numbered):
    numbered.publish(1)
    numbered.publish(2)
    with serving(numbered.location) as client, triton_client(client) as connected:
        assert connected.is_server_live()
        assert connected.is_server_ready()
        assert connected.get_server_metadata()["extensions"] == ["binary_tensor_data"]
        ready = [connected.is_model_ready("default", version) for version in ("", "1", "2", "3")]
        assert ready == [True, True, True, False]
        assert not connected.is_model_ready("other")
        metadata = connected.get_model_metadata("default", "1")
        assert metadata["versions"] == ["1", "2"]
        assert metadata["inputs"] == [{"name": "x", "datatype": "FP64", "shape": [-1]}]
        shapes = {output["name"]: output["shape"] for output in metadata["outputs"]}
        assert shapes == {"prediction": [-1], "interval": [-1, 2], "quantile": [-1, -1]}
        for version, value in (("", 8), ("1", 4)):
            result = infer(client, {"x": np.array([3.0])}, model_version=version)
            assert result.as_numpy("prediction") == pytest.approx([value])
        with pytest.raises(InferenceServerException, match=r"404.*no version 3"):
            infer(client, {"x": np.array([3.0])}, model_version="3")


def tensor(name="km", shape=(1,), datatype="FP64", **rest):
    return {"name": name, "shape": shape, "datatype": datatype} | (rest or {"data": [1]})


def binary(size, **rest):
    return tensor(parameters={"binary_data_size": size}, **rest)


OTHERS = [tensor("stops"), tensor("colour", datatype="BYTES", data=["red"]), tensor("night")]


@pytest.mark.parametrize(
    ("asked", "raw", "said"),
    [
        ({}, b"", "`inputs`"),
        ({"inputs": []}, b"", '"inputs" is empty'),
        ({"inputs": [tensor(shape=[-1])]}, b"", "inputs[0].shape[0]"),
        ({"inputs": [tensor(datatype="FLOAT")]}, b"", '"datatype" is "FLOAT"'),
        ({"inputs": [tensor(shape=[2])]}, b"", '"shape" needs 2 values'),
        ({"inputs": [tensor(data=["1"])]}, b"", "which is not FP64"),
        ({"inputs": [tensor(data=[[1], [2, 3]], shape=[3])]}, b"", "differ in length"),
        ({"inputs": [tensor(datatype="INT8", data=[300])]}, b"", "out of range for INT8"),
        ({"inputs": [tensor(datatype="FP32", data=[1e60])]}, b"", "out of range for FP32"),
        ({"inputs": [tensor(parameters={})]}, b"", 'neither "data" nor'),
        ({"inputs": [binary(8)]}, bytes(4), "4 bytes are left"),
        ({"inputs": [binary(4)]}, bytes(4), '"shape" needs 8 bytes'),
        ({"inputs": [binary(8)]}, bytes(9), "1 bytes follow"),
        ({"inputs": [binary(5, datatype="BYTES")]}, b"\xff\0\0\0a", "4-byte length"),
        ({"inputs": [tensor(), tensor()]}, b"", '"km": it is given twice'),
        ({"inputs": OTHERS}, b"", 'lacks "km"'),
        ({"inputs": [*OTHERS, tensor(), tensor("kms")]}, b"", 'no input "kms"'),
        ({"inputs": [*OTHERS, tensor(shape=[2], data=[1, 2])]}, b"", '"km" has 2 rows'),
        ({"inputs": [tensor("x", [1, 2], data=[1, 2])]}, b"", "2 values a row where 4"),
        ({"inputs": [*OTHERS, tensor(datatype="BYTES", data=["far"])]}, b"", '"km" holds "far"'),
        ({"inputs": [tensor()], "outputs": [{"name": "z"}]}, b"", 'no output "z"'),
        ({"inputs": [tensor()], "parameters": {"interval": 2}}, b"", '"interval" must be'),
    ],
)
def test_a_bad_request_gets_a_400_that_names_the_field(regression, asked, raw, said):
    head = json.dumps(asked).encode()
    headers = {"Inference-Header-Content-Length": str(len(head))}
    reply = regression.post("/v2/models/default/infer", content=head + raw, headers=headers)
    assert reply.status_code == 400
    assert said in reply.json()["error"]


@pytest.mark.parametrize("length", ["-1", "3", "many"])
def test_a_wrong_header_length_gets_a_400(regression, length):
    headers = {"Inference-Header-Content-Length": length}
    reply = regression.post("/v2/models/default/infer", content="{}", headers=headers)
    assert (reply.status_code, "Inference-Header" in reply.text) == (400, True)


@pytest.mark.parametrize("shape", [[2**40], [0, 2**40], [2**40, 0], [0, 30_000]])
def test_a_vast_shape_gets_a_413_though_it_has_no_data(regression, shape):
    asked = {"inputs": [tensor(shape=shape, data=[]), *OTHERS]}
    assert regression.post("/v2/models/default/infer", json=asked).status_code == 413


@st.composite
def odd_tensors(draw):
    shape = draw(st.lists(st.sampled_from([0, 1, 1, 2, 4]), max_size=3))
    datatype, values = draw(
        st.sampled_from(
            [
                ("FP16", st.floats()),
                ("FP64", st.floats() | st.none()),
                ("UINT64", st.integers(-1, 2**64)),
                ("BOOL", st.booleans()),
                ("BYTES", st.sampled_from(["", "1", "red", "\ud800", None])),
            ]
        )
    )
    name = draw(st.sampled_from([*COLUMNS, "y", "", "x", "\ud800", " km"]))
    return tensor(name, shape, datatype, data=[draw(values) for _ in range(int(np.prod(shape)))])


@given(odd=st.lists(odd_tensors(), min_size=1, max_size=2), alone=st.booleans())
def test_no_odd_tensor_makes_the_server_fail(classifier, odd, alone):
    names = {each["name"] for each in odd}
    usual = [] if alone else [each for each in [tensor(), *OTHERS] if each["name"] not in names]
    reply = classifier.post("/v2/models/default/infer", content=json.dumps({"inputs": odd + usual}))
    assert reply.status_code in (200, 400), reply.text


@pytest.mark.parametrize(
    "odd",
    [
        {"inputs": [tensor("\ud800", [1], "BOOL", data=[True]), tensor(), *OTHERS]},
        {"outputs": [{"name": "\ud800"}]},
    ],
)
def test_half_a_surrogate_pair_is_the_clients_fault(classifier, odd):
    body = json.dumps({"inputs": [tensor(), *OTHERS]} | odd)
    assert classifier.post("/v2/models/default/infer", content=body).status_code == 400


def test_a_reply_has_an_id_of_its_own_when_the_request_has_none(regression):
    first, second = (infer(regression, COLUMNS).get_response()["id"] for _ in range(2))
    assert uuid.UUID(first) != uuid.UUID(second)


@pytest.mark.parametrize(
    ("codec", "text"), [("base64", "red!"), ("pd_json", "[1]"), ("pd_json", "{")]
)
def test_a_text_that_its_codec_cannot_have_written_gets_a_400(regression, codec, text):
    colour = tensor("colour", datatype="BYTES", data=[text], parameters={"content_type": codec})
    reply = regression.post("/v2/models/default/infer", json={"inputs": [colour]})
    assert (reply.status_code, f"encoded as {codec}" in reply.text) == (400, True)


def test_v1_takes_instances_as_objects_or_as_arrays(classifier, images):
    wanted = classifier.post("/predict", json=ROWS).json()
    order = [each["name"] for each in classifier.get("/v2/models/default").json()["inputs"]]
    arrays = [[row[name] for name in order] for row in ROWS]
    for body in ({"instances": ROWS}, {"instances": arrays}, {"inputs": arrays}):
        assert classifier.post("/v1/models/default:predict", json=body).json() == wanted
    client, x, values = images
    body = {"instances": x.reshape(-1, 3, 4).tolist()}
    found = client.post("/v1/models/default:predict", json=body).json()["predictions"]
    np.testing.assert_allclose(found, values, rtol=1e-10)


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ([], '{"instances"'),
        ({"instances": {"km": 1}}, '{"instances"'),
        ({"instances": [[1, 2, "red", True], [1, 2]]}, "Row 1: it has 2 values where 4"),
        ({"instances": [[1, [2, 3], 4, 5]]}, "Row 0: it must be an object"),
        ({"instances": [json.loads("[" * 200 + "]" * 200)]}, "Row 0: it must be an object"),
        ({"instances": [{"km": 1}, {"km": "far"}]}, 'Row 1: column "km" holds "far"'),
    ],
)
def test_a_bad_v1_request_gets_a_400_that_names_the_row(regression, body, said):
    reply = regression.post("/v1/models/default:predict", json=body)
    assert (reply.status_code, said in reply.json()["error"]) == (400, True), reply.text
