"""The status page as a file."""

from __future__ import annotations

import logging
import os
import sys
from pathlib import Path

from online_sqn.errors import OnlineSQNError, OptionError
from online_sqn.monitoring.page.render import render_page
from online_sqn.monitoring.page.versions import VersionLog
from online_sqn.store.reading import is_file, load_snapshot
from online_sqn.store.store import Store

log = logging.getLogger(__name__)


def write_report(location: str, output: str) -> None:
    """`output` is a path, or "-" for standard output."""
    snapshot = load_snapshot(location)
    versions, pinned = [], None
    if not is_file(location):
        store = Store(location)
        versions, pinned = VersionLog(store).lines(snapshot), store.pinned()
    elif os.path.realpath(location) == os.path.realpath(output):
        raise OptionError(f"--output would overwrite the model {location}. Name another file.")
    html = render_page(location, snapshot, versions, pinned=pinned, live=False)
    if output == "-":
        sys.stdout.buffer.write(html)
        return
    try:
        Path(output).write_bytes(html)
    except OSError as error:
        raise OnlineSQNError(f"Cannot write {output}: {error.strerror}.") from error
    log.info("Wrote the report of version %d to %s", snapshot.version, output)
