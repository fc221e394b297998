"""The manual's code runs, its commands exist, and its links lead somewhere."""

import doctest
import json
import re
import subprocess
import sys
from contextlib import closing
from itertools import takewhile

import click
import pytest

from docs.reference import generate
from online_sqn.cli.root import root
from tests.support import needs
from tests.support.manual import SHELL_OPERATORS, Terminal, blocks, commands

PAGES = [needs.ROOT / "README.md", *sorted((needs.ROOT / "docs").rglob("*.md"))]


def path_of(page):
    return page.relative_to(needs.ROOT).as_posix()


each_page = pytest.mark.parametrize("page", PAGES, ids=path_of)


NOT_RUN_HERE = {
    "needs a broker": r"kafka://",
    "is run by tests/operations": r"(snapshots \w+|serve|--store) shop\b",
    "reads the reader's own file": r"learn '?(orders\.csv|export\.txt|train-images|warehouse/)",
    "needs Docker or Kubernetes": r"^(docker|kubectl) ",
    "installs, tests or measures the checkout": r"^make |\bpytest |^python -m benchmarks",
    "is run by tests/deploy": r"^promtool test rules deploy/",
}
"""Any other command is run, so one that lacks its input fails, and is not passed over."""


def is_run(command):
    return not any(re.search(pattern, command.line) for pattern in NOT_RUN_HERE.values())


def shortened(reply):
    """Pages show numbers to four decimals."""
    return json.loads(reply, parse_float=lambda text: round(float(text), 4))


def parse(arguments):
    command = root
    while isinstance(command, click.Group):
        command, arguments = command.commands[arguments[0]], arguments[1:]
    command.make_context("online-sqn", list(arguments))


@pytest.mark.slow
@each_page
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


@each_page
def test_commands_parse(page):
    for command in commands(page):
        if "online-sqn" in command.words:
            start = command.words.index("online-sqn") + 1
            parse(list(takewhile(lambda word: word not in SHELL_OPERATORS, command.words[start:])))


# The tutorial has a test of its own, and the reference's sessions are the docstrings' doctests.
@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.name != "tutorial.md" and page.parent != generate.FOLDER],
    ids=path_of,
)
def test_commands_run_in_order_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with closing(Terminal()) as terminal:
        for command in filter(is_run, commands(page)):
            printed = terminal.run(command)
            if command.shown:
                assert shortened(printed) == shortened(command.shown), command.line
        session = terminal.addressed("\n".join(blocks(page, "pycon")))
        examples = doctest.DocTestParser().get_doctest(session, {}, page.name, str(page), 0)
        assert doctest.DocTestRunner(verbose=False).run(examples).failed == 0


@pytest.mark.parametrize("reason", NOT_RUN_HERE)
def test_each_reason_not_to_run_a_command_is_in_use(reason):
    lines = [command.line for page in PAGES for command in commands(page)]
    assert any(re.search(NOT_RUN_HERE[reason], line) for line in lines)


@each_page
def test_no_block_escapes_these_tests_by_its_language(page):
    languages = re.findall(r"^( *```.*)\n(?s:.*?)^ *```$", page.read_text(), re.MULTILINE)
    tested = {"sh", "console", "python", "pycon"}
    not_code = {"text", "json", "toml", "properties"}
    assert {language.removeprefix("```") for language in languages} <= tested | not_code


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
    [
        pytest.param("river_estimators.py", "After 1001 rows", marks=pytest.mark.slow),
        pytest.param("spark_backfill.py", "rows        300000", marks=pytest.mark.external),
    ],
)
def test_examples_run(script, printed, tmp_path):
    if "spark" in script:
        needs.program("java")
    command = [sys.executable, needs.ROOT / "examples" / script]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert printed in done.stdout
