import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest

import online_sqn
from tests.support import needs


def loaded_by(code):
    report = f"{code}\nimport sys; print(*sys.modules, file=sys.stderr)"
    done = subprocess.run(
        [sys.executable, "-c", report], capture_output=True, text=True, check=True
    )
    return {name.partition(".")[0] for name in done.stderr.split()}


def test_the_public_names_are_these():
    assert online_sqn.__all__ == [
        "SQN",
        "ELMClassifier",
        "ELMRegressor",
        "OnlineSQNError",
        "SQNClassifier",
        "SQNRegressor",
        "load",
        "sketches",
        "solve",
    ]
    assert all(getattr(online_sqn, name) for name in online_sqn.__all__)


@pytest.mark.slow
def test_the_library_loads_no_kafka_http_or_plotting_code():
    heavy = {"kafka", "confluent_kafka", "starlette", "uvicorn", "prometheus_client", "matplotlib"}
    assert not loaded_by("from online_sqn import *") & heavy


def test_help_loads_no_numerical_code():
    code = "from online_sqn.cli.root import root; root(['learn', '-h'], standalone_mode=False)"
    assert not loaded_by(code) & {"numpy", "scipy", "pyarrow", "river"}


@pytest.mark.slow
def test_a_missing_extra_names_its_install_command():
    code = (
        "import sys; sys.modules['obstore'] = None; import online_sqn; online_sqn.load('s3://b/m')"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[s3]"' in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_demo_runs_once_installed_outside_the_checkout(route, tmp_path, monkeypatch):
    def call(*command, **options):
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    monkeypatch.delenv("PYTHONPATH", raising=False)
    source = tmp_path / "source"
    shutil.copytree(needs.ROOT / "online_sqn", source / "online_sqn")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(needs.ROOT / name, source)
    if route == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
        (package,) = (source / "dist").iterdir()
        assert "online_sqn/py.typed" in zipfile.ZipFile(package).namelist()
    else:
        git = (needs.program("git"), "-c", "user.name=test", "-c", "user.email=test@example.com")
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
            call(*git, *step, cwd=source)
        package = f"git+{source.as_uri()}"

    # The dependencies are borrowed from this environment, so that nothing is downloaded.
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env" / "bin" / "python"
    site = call(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
    with open(os.path.join(site, "borrowed.pth"), "w") as file:
        file.write(sysconfig.get_path("purelib"))
    flags = ("--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed")
    call(python, "-m", "pip", "install", *flags, package, cwd=tmp_path)
    shutil.rmtree(source)

    assert site in call(python, "-c", "import online_sqn; print(online_sqn)", cwd=tmp_path)
    assert "accuracy 9" in call(python.with_name("online-sqn"), "demo", cwd=tmp_path)
