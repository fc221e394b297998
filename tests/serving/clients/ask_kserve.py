"""Asks a server through KServe's client. It runs in its own environment, for its pins."""

import asyncio
import json
import sys

import numpy as np


async def ask(url, rows):
    from kserve import InferenceRESTClient, InferInput, InferRequest, RESTConfig

    def request(binary_inputs, binary_outputs):
        inputs = []
        for name, datatype, dtype in (
            ("km", "FP64", float),
            ("stops", "INT64", int),
            ("colour", "BYTES", object),
            ("night", "BOOL", bool),
        ):
            inputs.append(InferInput(name, [len(rows)], datatype))
            inputs[-1].set_data_from_numpy(
                np.array([row[name] for row in rows], dtype), binary_inputs
            )
        parameters = {"binary_data_output": True} if binary_outputs else None
        return InferRequest("default", inputs, parameters=parameters)

    async with InferenceRESTClient(RESTConfig(protocol="v2")) as client:
        health = [
            await client.is_server_live(url),
            await client.is_server_ready(url),
            await client.is_model_ready(url, "default"),
        ]
        predictions = []
        for forms in ((True, False), (False, False), (True, True)):
            reply = await client.infer(url, request(*forms), model_name="default")
            predictions.append(reply.get_output_by_name("prediction").as_numpy().tolist())
    async with InferenceRESTClient() as client:
        health += [
            await client.is_server_live(url, headers={"Accept": "application/json"}),
            await client.is_model_ready(url, "default"),
        ]
        for data in ({"instances": rows}, request(True, False), request(False, False)):
            reply = await client.infer(url, data, model_name="default")
            predictions.append(reply["predictions"])
    return {"health": health, "predictions": predictions}


if __name__ == "__main__":
    print(json.dumps(asyncio.run(ask(sys.argv[1], json.loads(sys.argv[2])))))
