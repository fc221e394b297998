"""The sample that a warm-up takes, and how often a file is decoded for it."""

import pytest

from online_sqn.errors import DataError
from online_sqn.formats.options import DEFAULTS
from online_sqn.sources.files import preview, survey
from online_sqn.sources.files.source import FileSource
from tests.formats.test_folders import column, put
from tests.support import tables
from tests.support.cli import learn


def sample(address, rows):
    return FileSource(str(address), DEFAULTS, 10, resumes=False).survey(rows).numbers[:, 0].tolist()


def test_a_short_file_is_surveyed_whole_without_its_bad_rows(tmp_path, small_chunks):
    small_chunks(64)
    put(tmp_path, {"a.csv": "x,y\n" + "".join(f"{n},1\n" for n in range(300)) + "7\n300,1\n"})
    assert sample(tmp_path / "a.csv", 301) == list(range(301))


def test_a_sample_is_in_order_and_the_same_however_the_table_is_cut(tmp_path, small_chunks):
    put(tmp_path, {"whole.csv": column(*range(5_000))})
    put(tmp_path / "t", {f"{n}.csv": column(*range(500 * n, 500 * n + 500)) for n in range(10)})
    found = sample(tmp_path / "whole.csv", 200)
    assert found == sorted({*found})
    assert (len(found), {value // 500 for value in found}) == (200, {*range(10)})
    small_chunks(256)
    assert sample(tmp_path / "t", 200) == found


def test_a_huge_table_is_sampled_from_the_start_of_every_part(tmp_path, small_chunks, monkeypatch):
    small_chunks(256)
    monkeypatch.setattr(survey, "SCANNED_CELLS", 1_000)
    put(tmp_path, {f"{n}.csv": column(*range(1_000 * n, 1_000 * n + 1_000)) for n in range(1, 6)})
    found = sample(tmp_path, 100)
    assert {value // 1_000 for value in found} == {1, 2, 3, 4, 5}
    assert max(value % 1_000 for value in found) < 300


@pytest.mark.slow
@pytest.mark.parametrize(("room", "passes"), [(2**20, 1), (20_000, 2)])
def test_a_file_is_decoded_once_if_it_fits(tmp_path, monkeypatch, small_chunks, room, passes):
    small_chunks(4_096)
    monkeypatch.setattr(preview, "KEPT_BYTES", room)
    read, rows = preview.read_file, []
    counted = lambda *args: (rows.append(len(batch)) or batch for batch in read(*args))  # noqa: E731
    monkeypatch.setattr(preview, "read_file", counted)
    path = tables.saved(tables.regression(10_000), tmp_path / "a.csv")
    options = "--target", "y", "--hidden", 4, "--layer", "sampled"
    assert learn(path, tmp_path / "store", *options).json["rows"] == 10_000
    assert sum(rows) // 10_000 == passes


def test_damage_that_a_survey_meets_is_reported_by_the_reading(tmp_path):
    put(tmp_path, {"a.json": '[{"x": 1}, {"x": 2}, {"x"'})
    source = FileSource(str(tmp_path / "a.json"), DEFAULTS, 10, resumes=False)
    assert len(source.survey(10)) == 2
    with pytest.raises(DataError, match="cut short"):
        source.head(10, lambda rows: False)
