"""Asks a server through MLServer's codecs. It runs in its own environment, for its pins."""

import json
import sys
from urllib.request import ProxyHandler, build_opener

import numpy as np


def ask(url, rows):
    import pandas as pd
    from mlserver import codecs, types

    def call(path, body=None):
        with build_opener(ProxyHandler({})).open(f"{url.rstrip('/')}/v2{path}", body) as reply:
            return reply.read()

    def infer(request, *outputs):
        request.outputs = [types.RequestOutput(name=name) for name in outputs] or None
        reply = call("/models/default/infer", request.model_dump_json().encode())
        return types.InferenceResponse.model_validate_json(reply)

    types.MetadataServerResponse.model_validate_json(call(""))
    metadata = types.MetadataModelResponse.model_validate_json(call("/models/default"))

    frame = pd.DataFrame(rows)
    plain = codecs.PandasCodec.encode_request(frame, use_bytes=False)
    # One cell that is not a string makes the codec write its whole column as JSON texts.
    mixed = frame.astype({"night": object, "colour": object})
    mixed.loc[len(mixed)] = [1.0, 1, 7, True]
    as_json = codecs.PandasCodec.encode_request(mixed, use_bytes=False)
    assert as_json.inputs[2].parameters.content_type == "pd_json"
    as_base64 = plain.model_copy(deep=True)
    colours = [colour.encode() for colour in frame["colour"]]
    as_base64.inputs[2] = codecs.Base64Codec.encode_input("colour", colours, use_bytes=False)
    matrix = np.array([[str(row[each.name]) for each in metadata.inputs] for row in rows])
    as_matrix = codecs.NumpyRequestCodec.encode_request(matrix)

    predictions = [
        codecs.NumpyRequestCodec.decode_response(infer(request, "prediction")).tolist()[: len(rows)]
        for request in (plain, as_json, as_base64, as_matrix)
    ]
    table = codecs.PandasCodec.decode_response(infer(plain, "prediction"))
    outputs = {
        output.name: codecs.NumpyCodec.decode_output(output).tolist()
        for output in infer(plain).outputs
    }
    return {"predictions": [*predictions, table["prediction"].tolist()], "outputs": outputs}


if __name__ == "__main__":
    print(json.dumps([ask(url, json.loads(sys.argv[1])) for url in sys.argv[2:]]))
