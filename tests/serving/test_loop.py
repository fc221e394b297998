"""The loop as a newcomer first meets it: three lines of curl, and the demo."""

import json
import re
import shlex
import signal
import subprocess

import pytest

from tests.serving.models import rows_in
from tests.serving.running import COMMAND, client_of, eventually, running, samples
from tests.support import needs


def loops_in_the_manual():
    """The distinct pairs of a command that starts a server and the curl lines that follow it."""
    found = set()
    for page in ("docs/closing-the-loop.md", "README.md"):
        text = (needs.ROOT / page).read_text()
        if calls := re.search(r"^curl .*/predict.*\ncurl .*/learn.*\ncurl .*", text, re.M):
            *_, start = re.findall(r"online-sqn (serve .*--learn[^&#\n]*)", text[: calls.start()])
            lines = (start, *calls[0].splitlines())
            found.add(tuple(tuple(shlex.split(line, comments=True)) for line in lines))
        else:
            assert page == "README.md"
    return found


@pytest.mark.slow
def test_the_three_curl_lines_close_the_loop(tmp_path_factory):
    needs.program("curl")
    for start, *calls in loops_in_the_manual():
        quick = {"ONLINE_SQN_PORT": "0", "ONLINE_SQN_SNAPSHOT_EVERY": "0.1"}
        with running(COMMAND, *start, env=quick, cwd=tmp_path_factory.mktemp("loop")) as server:
            replies = []
            for call in calls:
                line = [word.replace("localhost:8000", server.url) for word in call]
                printed = subprocess.check_output([*line, "--silent", "--noproxy", "*"], text=True)
                # curl also prints the replies that made it retry.
                replies.append(json.loads(printed[printed.rfind("}{") + 1 :]))
        first, second, third = replies
        assert (first["error"][:21], first["recorded"]) == ("There is no model yet", 1)
        assert second == {"accepted": 1}
        assert (third["predictions"], third["recorded"]) == ([pytest.approx(31)], 1)


@pytest.mark.slow
def test_the_demo_predicts_and_learns_from_late_labels(tmp_path):
    with (
        running(COMMAND, "demo", "--serve", "--port", 0, "--folder", tmp_path) as demo,
        client_of(demo.url) as client,
    ):
        # It first sends 1,100 past rows, so any more have been joined.
        eventually(lambda: rows_in(tmp_path / "live-store") > 1100, 120)
        assert samples(client)["http_requests_total", "503", "predict"] == 0
        demo.process.send_signal(signal.SIGINT)
        assert demo.process.wait(60) == 0, demo.log
        printed = demo.log
    assert "rows joined" in printed
