"""The log inside a store, and the source that reads it."""

import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_sqn import limits
from online_sqn.errors import SourceError
from online_sqn.formats.options import DEFAULTS
from online_sqn.sources.local_log.log import KEY_SECONDS, Entry, LocalLog, Outcome
from online_sqn.sources.local_log.source import LocalLogSource
from online_sqn.sources.local_log.trimming import first_needed, trim_for_versions
from online_sqn.store.cursor import Cursor, SourceCursor


def lines(*numbers):
    return [b'{"n": %d}' % number for number in numbers]


@pytest.fixture
def log(tmp_path):
    with closing(LocalLog(tmp_path)) as opened:
        yield opened


def read_from(log, offset, **options):
    """The numbers in the log from that offset on."""
    source, found = LocalLogSource(log, DEFAULTS, **options), []
    ledger = SimpleNamespace(claim=lambda _: {source.partition: Cursor(offset)})
    while source.lag().get(source.partition) != 0:
        for chunk in source.poll(ledger):
            assert chunk.batch.positions[-1] + 1 == chunk.cursor.offset
            assert len(chunk.times) == len(chunk.batch)
            found += chunk.batch.numbers[:, 0].tolist()
    return found


@settings(max_examples=15)
@given(sizes=st.lists(st.sampled_from([0, 1, 2, 1023, 1024, 2500]), max_size=4), data=st.data())
def test_reading_resumes_at_any_row_that_trimming_was_told_to_keep(tmp_path_factory, sizes, data):
    with closing(LocalLog(tmp_path_factory.mktemp("store"))) as log:
        end = 0
        for size in sizes:
            log.append([Entry(lines(*range(end, end + size)))])
            end += size
        offset = data.draw(st.integers(0, end))
        log.trim(offset)
        assert offset - 1024 < log.extent().start <= offset
        assert read_from(log, offset) == list(range(offset, end))


def test_writers_side_by_side_agree_on_which_of_them_wrote_a_key(log, tmp_path):
    def write(_):
        with closing(LocalLog(tmp_path)) as own:
            return [own.append([Entry(lines(n), f"key-{n}")])[0].outcome for n in range(30)]

    with ThreadPoolExecutor(4) as threads:
        for outcomes in zip(*threads.map(write, range(4)), strict=True):
            assert (outcomes.count(Outcome.WRITTEN), outcomes.count(Outcome.DUPLICATE)) == (1, 3)
    assert read_from(log, 0) == list(range(30))


def test_a_key_outlives_its_rows_for_a_day(log, monkeypatch):
    entry, start = Entry(lines(1, 2), "key", b"digest"), time.time()
    assert log.append([entry, entry]) == [(Outcome.WRITTEN, 2), (Outcome.DUPLICATE, 2)]
    log.trim(2)
    assert log.extent() == range(2, 2)
    monkeypatch.setattr(time, "time", lambda: start + KEY_SECONDS - 1)
    assert log.append([entry]) == [(Outcome.DUPLICATE, 2)]
    monkeypatch.setattr(time, "time", lambda: start + 2 * KEY_SECONDS)
    assert log.append([entry]) == [(Outcome.WRITTEN, 2)]


def test_rows_stay_until_every_retained_snapshot_covers_them(log):
    source = LocalLogSource(log, DEFAULTS)
    for number in range(6):
        log.append([Entry(lines(number))])
    starts = []
    for kept in ([1], [1, 2, 4], [2, 4, 6], [6]):
        source.retain([{source.partition: Cursor(offset)} for offset in kept], 0)
        starts.append(log.extent().start)
    assert starts == [1, 1, 2, 6]


def test_rows_stay_for_a_refit_until_they_are_old(log, monkeypatch):
    start = time.time()
    for hour in range(4):
        monkeypatch.setattr(time, "time", lambda hour=hour: start + 3600 * hour)
        log.append([Entry(lines(hour))])
    trim_for_versions(log, [{log.partition: Cursor(4)}], 1.5 * 3600)
    assert log.extent() == range(2, 4)


@pytest.mark.parametrize(("newest", "start"), [(10, 7), (5, 5)])
def test_past_its_size_the_log_keeps_only_what_the_newest_version_needs(
    log, monkeypatch, newest, start
):
    monkeypatch.setattr(limits, "LOG_BYTES", 3000)
    for _ in range(10):
        log.append([Entry([b"x" * 1000])])
    trim_for_versions(log, [{}, {log.partition: Cursor(newest)}], 3600)
    assert log.extent() == range(start, 10)


def test_a_join_keeps_the_rows_that_it_would_read_again():
    joined = Cursor(99, sources=(SourceCursor("log", read=Cursor(50), replay=Cursor(20)),))
    assert first_needed("log", {"log": joined}) == 20


def test_trimming_gives_the_space_back(tmp_path):
    with closing(LocalLog(tmp_path)) as log:
        log.append([Entry([b"x" * 1000] * 5000)])
        log.trim(5000)
    assert sum(file.stat().st_size for file in log.folder.iterdir()) < 100_000


def test_a_cursor_outside_the_log_is_refused(log, caplog):
    for number in range(3):
        log.append([Entry(lines(number))])
    log.trim(2)
    with pytest.raises(SourceError, match=r"rows 1 to 1 .* trimmed.*--on-gap continue"):
        read_from(log, 1)
    assert read_from(log, 1, passes_gaps=True) == [2]
    assert "Going on without them" in caplog.text
    with pytest.raises(SourceError, match="older backup"):
        read_from(log, 4, passes_gaps=True)


def test_a_changed_byte_is_found(tmp_path):
    with closing(LocalLog(tmp_path)) as log:
        log.append([Entry(lines(12345))])
    file = log.folder / "rows.sqlite"
    file.write_bytes(file.read_bytes().replace(b"12345", b"12346"))
    with closing(LocalLog(tmp_path)) as log, pytest.raises(SourceError, match=r"damaged.*checksum"):
        read_from(log, 0)


def test_a_log_that_is_no_database_or_is_newer_is_refused(log, tmp_path):
    with closing(sqlite3.connect(log.folder / "rows.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(SourceError, match="newer"):
        LocalLog(tmp_path)
    (tmp_path / "other/log").mkdir(parents=True)
    (tmp_path / "other/log/rows.sqlite").write_bytes(b"rubbish" * 1000)
    with pytest.raises(SourceError, match=r"damaged.*Move that folder"):
        LocalLog(tmp_path / "other")
