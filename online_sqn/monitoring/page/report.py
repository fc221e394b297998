"""The status page as a file."""

from __future__ import annotations

import logging
import os
import sys
from pathlib import Path

from online_sqn.errors import OnlineSQNError, OptionError
from online_sqn.monitoring.control_codes import printable
from online_sqn.monitoring.page.learners import Learners
from online_sqn.monitoring.page.render import render_page
from online_sqn.monitoring.page.state import StoreState
from online_sqn.monitoring.page.versions import VersionLog
from online_sqn.store.reading import is_file, load_snapshot
from online_sqn.store.store import Store

log = logging.getLogger(__name__)


def write_report(location: str, output: str) -> None:
    """`output` is a path, or "-" for standard output."""
    snapshot = load_snapshot(location)
    stored = StoreState(snapshot)
    if not is_file(location):
        store = Store(location)
        stored = StoreState(
            snapshot,
            versions=VersionLog(store).lines(snapshot),
            pinned=store.pinned(),
            learners=Learners.in_store(store),
        )
    elif os.path.realpath(location) == os.path.realpath(output):
        raise OptionError(f"--output would overwrite the model {location}. Name another file.")
    html = render_page(location, stored)
    if output == "-":
        if sys.stdout.isatty():
            html = "\n".join(map(printable, html.decode().split("\n"))).encode()
        sys.stdout.buffer.write(html)
        return
    try:
        Path(output).write_bytes(html)
    except OSError as error:
        raise OnlineSQNError(f"Cannot write {output}: {error.strerror}.") from error
    log.info("Wrote the report of version %d to %s", snapshot.version, output)
