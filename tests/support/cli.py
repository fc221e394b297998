"""The command, run in this process, which spares each test its start-up."""

import gc
import io
import json
import logging
import signal
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from unittest import mock

from online_sqn.cli import main


@dataclass
class Outcome:
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def run(*arguments, status=0):
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    logger = logging.getLogger("online_sqn")
    try:
        with (
            mock.patch.object(sys, "argv", ["online-sqn", *map(str, arguments)]),
            mock.patch.dict("os.environ", ONLINE_SQN_DEBUG="1"),
            warnings.catch_warnings(),
            redirect_stdout(out),
            redirect_stderr(err),
        ):
            main()
    except SystemExit as end:
        code = end.code
    finally:
        gc.unfreeze()
        logger.handlers, logger.propagate = [], True
        for number, handler in handlers.items():
            signal.signal(number, handler)
    outcome = Outcome(out.buffer.getvalue().decode(), err.buffer.getvalue().decode())
    assert code == status, outcome.err
    return outcome


def learn(source, store, *options, status=0):
    return run("learn", source, "--store", store, "--json", *options, status=status)


def inspect(store, *options):
    return run("inspect", store, "--json", *options).json
