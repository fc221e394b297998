"""SQLite's WAL-reset race needs a commit during another's checkpoint. The log lets none in."""

import sqlite3
from contextlib import closing, nullcontext
from functools import partial

import pytest

from online_sqn.errors import SourceError
from online_sqn.sources.local_log import log as local_log
from online_sqn.sources.local_log.log import Entry, LocalLog
from online_sqn.sources.local_log.write_lock import WriteLock

ROW = [Entry([b"{}"])]
STEPS = {
    "append": lambda log: log.append(ROW),
    "mark_read": lambda log: log.mark_read(1),
    "trim": lambda log: log.trim(1),
    "rewrite": lambda log: log.rewrite(log.read(0, 1, 1)[0]),
    "erase": lambda log: log.erase_old_pages(),
    "open": lambda log: LocalLog(log.folder.parent).close(),
}


def commits_let_in(step, store, monkeypatch):
    """Whether a rival could commit, at each moment of the step when a checkpoint may run."""
    monkeypatch.setattr(local_log, "_BUSY_SECONDS", 0)
    rival = LocalLog(store)
    rival.append(ROW)
    outcomes = []

    def try_rival():
        try:
            rival.append(ROW)
        except SourceError:
            outcomes.append(False)
        else:
            outcomes.append(True)

    class Watched(sqlite3.Connection):
        """By the end of these calls, SQLite has released its own write lock."""

        def __exit__(self, *error):
            super().__exit__(*error)
            try_rival()

        def execute(self, statement, *values):
            cursor = super().execute(statement, *values)
            if "wal_checkpoint" in statement or "auto_vacuum" in statement:
                try_rival()
            return cursor

    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=Watched))
    with closing(rival), closing(LocalLog(store)) as log:
        outcomes.clear()
        step(log)
        rival.append(ROW)  # The lock is free again.
    return set(outcomes)


@pytest.mark.parametrize("step", STEPS)
def test_no_one_commits_until_a_checkpoint_is_over(step, tmp_path, monkeypatch):
    assert commits_let_in(STEPS[step], tmp_path, monkeypatch) == {False}


@pytest.mark.parametrize("step", STEPS)
def test_sqlite_s_own_lock_would_let_a_commit_in(step, tmp_path, monkeypatch):
    monkeypatch.setattr(WriteLock, "held", lambda _: nullcontext())
    assert commits_let_in(STEPS[step], tmp_path, monkeypatch) == {True}
