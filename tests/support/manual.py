"""The commands in the manual, and a terminal that runs them as a reader would."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from tests.serving.running import COMMAND, client_of, eventually, running
from tests.support import needs
from tests.support.cli import run

SERVER = re.compile(r"(localhost|127\.0\.0\.1):8000")
SHELL_OPERATORS = {"|", ">", "<", "&", "&&", ";"}


@dataclass(frozen=True)
class Command:
    line: str
    shown: str = ""
    """The output that the page shows under it, if any."""

    @property
    def words(self):
        return shlex.split(self.line, comments=True)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    """Every command of the page's `sh` and `console` blocks, in order."""
    found = []
    for language, block in blocks(page, "(sh|console)"):
        text = block.replace("\\\n", " ").replace("|\n", "| ")
        if language == "sh":
            found += [Command(line) for line in text.splitlines() if line.strip()]
            continue
        for entry in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
            line, _, shown = entry.partition("\n")
            found.append(Command(line, shown))
    return found


class Terminal:
    """Runs commands in the working directory. A server takes a free port, until the next one."""

    def __init__(self):
        self._server = ExitStack()
        self.url = None

    def close(self):
        self._server.close()
        self.url = None

    def addressed(self, text):
        """The text with our server's address in place of the manual's."""
        if not SERVER.search(text):
            return text
        assert self.url, f"The page has started no server for: {text}"
        return SERVER.sub(self.url.removeprefix("http://"), text)

    def run(self, command):
        """What the command prints to standard output. It must succeed."""
        program, *arguments = command.words
        if program != "online-sqn" or SHELL_OPERATORS & set(arguments):
            return self._in_a_shell(command.line)
        if arguments[0] == "serve" or "--serve" in arguments:
            return self._serve(arguments)
        return run(*arguments).out

    def _in_a_shell(self, line):
        if "curl " in line:
            needs.program("curl")
        line = line.replace("python examples/", f"python {needs.ROOT}/examples/")
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        done = subprocess.run(
            [needs.program("bash"), "-e", "-o", "pipefail", "-c", self.addressed(line)],
            env=os.environ | {"PATH": path, "no_proxy": "*"},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        return done.stdout

    def _serve(self, arguments):
        self.close()
        quick = {"ONLINE_SQN_PORT": "0", "ONLINE_SQN_SNAPSHOT_EVERY": "0.1"}
        server = self._server.enter_context(running(COMMAND, *arguments, env=quick))
        self.url = server.url
        # A server that learns is ready before it has a model, and the demo is run for its model.
        route = "/v2/models/default/ready" if arguments[0] == "demo" else "/v2/health/ready"
        with client_of(self.url) as client:
            eventually(lambda: client.get(route).is_success)
        return server.log
