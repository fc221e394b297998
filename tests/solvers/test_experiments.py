import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from benchmarks import solvers
from benchmarks.paper import experiment1, experiment2, mnist
from tests.support.needs import ROOT, shared_data


@pytest.fixture
def docs(tmp_path):
    shutil.copy(ROOT / "docs" / "paper.md", tmp_path)
    return tmp_path


def section(page, name):
    return page.split(f"<!-- {name} -->")[1].split(f"<!-- /{name} -->")[0]


@pytest.mark.slow
def test_a_small_experiment_1_shows_sqn_ahead_of_newton(docs):
    size = experiment1.Size(m=2500, n=50, block=32, seeds=3, newton_iterations=1000, psi=4e-4)
    results = experiment1.run(size)
    assert results.sqn_errors[:, -1].max() < 0.02
    assert results.newton_errors[-1] < results.newton_errors[199]
    assert results.newton_errors[199] > 2 * results.sqn_errors[0, -1]
    assert results.gap > 0.005
    assert all(1 < curve[-1, 1] < 1.1 for curve in results.sketch_curves.values())
    before = (docs / "paper.md").read_text()
    experiment1.write(size, results, docs)
    page = (docs / "paper.md").read_text()
    assert "over 3 seeds" in page
    assert section(page, "experiment2") == section(before, "experiment2")
    assert len(list(docs.glob("images/*.png"))) == 2


@pytest.mark.slow
def test_the_benchmark_finds_every_contender_at_the_same_solution(monkeypatch):
    monkeypatch.setattr(solvers, "REPEATS", 1)
    result = solvers.run(experiment1.Size(m=2500, n=50, block=32))
    assert [comparison.target for comparison in result.comparisons] == [8, 3, 1 / 8]


def test_the_whitened_problem_has_newtons_limit_as_its_solution():
    A, b, _ = experiment1.problem(experiment1.Size(m=100, n=10), seed=0)
    P = np.hstack([np.linalg.pinv(A[start : start + 6]) for start in range(0, 100, 6)])
    limit = experiment1.least_squares(*experiment1.whitened(A, b, 6))
    assert_allclose(limit, np.linalg.solve(P @ A, P @ b))


@pytest.mark.slow
def test_a_small_experiment_2_shows_sqn_near_and_one_pass_at_the_pseudoinverse(docs):
    size = experiment2.Size(images=3000, rotations=(1, 2), hidden=100, seeds=1)
    results = experiment2.run(size, shared_data("mnist").parent)
    for runs in results.methods.values():
        exact = runs["Pseudoinverse"][0].accuracy
        assert exact > 0.75
        assert runs["One pass"][0].error < 1e-5
        assert runs["LSQR"][0].error < 0.01
        assert all(run.error < 0.4 and run.accuracy > exact - 0.03 for run in runs["SQN"])
    experiment2.write(size, results, docs)
    assert "| 6,000 |" in section((docs / "paper.md").read_text(), "experiment2")


def test_the_rotation_matrix_turns_an_image_as_scipy_does():
    image = np.random.default_rng(0).random((28, 28))
    expected = ndimage.rotate(image, 7.3, reshape=False, order=1, mode="grid-constant")
    assert_allclose(mnist.rotation(7.3) @ image.ravel(), expected.ravel(), atol=1e-12)
