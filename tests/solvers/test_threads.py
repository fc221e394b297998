"""BLAS's own threads are watched through /proc: one that is woken has a context switch."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from online_sqn.solvers.blas import matmul
from online_sqn.solvers.threads import threads_for

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)

WATCH = """
import json, os, pathlib, re, sys, time
if sys.argv[1] == "command":
    from online_sqn.cli import process
    process.cpu_limit = lambda: None
    process.set_up_threads()
import numpy as np
from online_sqn import SQN, SQNClassifier, sketches, solve
from online_sqn.solvers.blas import matmul
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.solution import Penalty, Ridge

def switches():
    while True:
        tasks = [t for t in pathlib.Path("/proc/self/task").iterdir() if t.name != str(os.getpid())]
        status = "".join((task / "status").read_text() for task in tasks)
        if set(re.findall(r"State:\\s+(\\w)", status)) <= {"S"}:
            time.sleep(0.02)
            if status == "".join((task / "status").read_text() for task in tasks):
                return re.findall(r"ctxt_switches:\\s+(\\d+)", status)

def fit(precision):
    moments = Moments.empty(301, precision)
    moments.add_rows(A[:500, :301].copy(), np.ones(500))
    Ridge(moments, Penalty(None, np.ones(300, bool))).noise()

def adapt(columns):
    model = SQNClassifier(adapt=True)
    for at, row in enumerate(A[:530, :columns].tolist()):
        model.predict_one(x := dict(enumerate(row)))
        model.learn_one(x, at % 20)

A = np.random.default_rng(0).standard_normal((1100, 1100))
narrow, blocks = A[:, :300], sketches.OnePass(100)
work = {
    "small product": lambda: matmul(narrow.T[:200], narrow),
    "fit": lambda: fit("gram"),
    "SQN": lambda: solve(narrow, A[:, :8], sketch=blocks, history=True),
    "recurrence": lambda: solve(narrow, A[:, 0], sketch=blocks, step=0.9),
    "adapting": lambda: (adapt(30), adapt(250)),
    "medium product": lambda: matmul(A, narrow),
    "large product": lambda: matmul(A, A),
    "small product again": lambda: matmul(narrow.T[:200], narrow),
}
woke = []
for name, job in work.items():
    before = switches()
    job()
    woke += [name] * (switches() != before)
print(json.dumps(woke))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "variables", "expected"),
    [
        ("library", {}, ["medium product", "large product"]),
        ("command", {}, ["large product"]),
        ("command", {"OPENBLAS_NUM_THREADS": "2"}, ["medium product", "large product"]),
        ("command", {"OPENBLAS_NUM_THREADS": "1"}, []),
    ],
)
def test_only_large_work_wakes_a_thread(mode, variables, expected):
    environment = {name: value for name, value in os.environ.items() if "THREAD" not in name}
    command = [sys.executable, "-c", WATCH, mode]
    done = subprocess.run(command, env=environment | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == expected


def counts():
    return sorted(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_the_users_setting_comes_back_after_nesting_errors_and_other_threads():
    A = np.ones((60, 60))
    with threadpool_limits(3):
        before = counts()
        with threads_for(1e6):
            assert counts()[0] == 1
            with threads_for(1e12):
                assert counts() == before
            assert counts()[0] == 1
        with pytest.raises(ZeroDivisionError), threads_for(1e6):
            _ = 1 / 0
        with ThreadPoolExecutor(4) as pool:
            assert all(product[0, 0] == 60 for product in pool.map(matmul, [A] * 2000, [A] * 2000))
        assert counts() == before
