"""The manual's code runs, its commands exist, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys

import click
import pytest

from docs.reference import generate
from online_sqn.cli.root import root
from tests.support import needs
from tests.support.cli import run

PAGES = [needs.ROOT / "README.md", *sorted((needs.ROOT / "docs").rglob("*.md"))]


def path_of(page):
    return page.relative_to(needs.ROOT).as_posix()


each_page = pytest.mark.parametrize("page", PAGES, ids=path_of)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = (re.search(r"(?:^|[/| ])online-sqn (.*?)(?: [&|>].*)?$", line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match]


def parse(arguments):
    command = root
    while isinstance(command, click.Group):
        command, arguments = command.commands[arguments[0]], arguments[1:]
    command.make_context("online-sqn", list(arguments))


@each_page
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


@each_page
def test_commands_parse_and_the_self_contained_ones_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments in commands(page):
        parse(arguments)
        text = " ".join(arguments)
        makes_its_input = arguments[0] == "demo" or "generator:" in text
        has_its_input = any((tmp_path / argument).exists() for argument in arguments[1:3])
        if (makes_its_input or has_its_input) and not re.search("serve|://|rows=inf", text):
            run(*arguments)


@each_page
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_option_and_page_is_in_the_manual():
    # The reference lists every option by construction, and so proves nothing.
    manual = "\n".join(page.read_text() for page in PAGES if page.parent != generate.FOLDER)
    flags = {param.opts[0] for command in root.commands.values() for param in command.params}
    assert {flag for flag in flags if flag.startswith("--") and flag not in manual} == set()
    assert [path for path in map(path_of, PAGES[1:]) if path not in PAGES[0].read_text()] == []


def test_the_reference_is_current():
    for page, text in generate.pages().items():
        assert page.read_text(encoding="utf-8") == text, "Run python docs/reference/generate.py"


def undocumented(value):
    """The parameters that the docstring does not describe."""
    sections = generate.sections(value)
    listed = "\n".join(sections.get(heading, "") for heading in ("Parameters", "Attributes"))
    headings = [heading for heading, text in generate.entries(listed) if text]
    names = re.findall(r"\w+", " ".join(headings))
    return [
        parameter.name for parameter in generate.parameters(value) if parameter.name not in names
    ]


@pytest.mark.parametrize("name", generate.public())
def test_a_public_name_documents_each_parameter_and_has_an_example(name):
    """pytest runs the examples, as doctests."""
    value = generate.public()[name]
    assert ">>> " in generate.sections(value).get("Examples", "")
    parts = {name: value} | generate.members(value)
    assert [part for part, item in parts.items() if not generate.sections(item)[""]] == []
    assert {part: gaps for part, item in parts.items() if (gaps := undocumented(item))} == {}


def test_a_parameter_without_a_description_is_found():
    def example(a, b, c, *, d, e):
        """Mentions d.

        Parameters
        ----------
        a, b
            Described.
        c
        """

    assert undocumented(example) == ["c", "d", "e"]


@pytest.mark.parametrize(
    ("script", "printed"),
    [("river_estimators.py", "After 1001 rows"), ("spark_backfill.py", "rows        300000")],
)
def test_examples_run(script, printed, tmp_path):
    if "spark" in script:
        needs.program("java")
    command = [sys.executable, needs.ROOT / "examples" / script]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert printed in done.stdout
