"""The warning about a last row of totals."""

import numpy as np
import pytest

from tests.formats.saving import workbook

BODY = "".join(f"{'ns'[n % 2]},{n}.5,{10 + n}\n" for n in range(8))
TABLE = f"region,kg,y\n{BODY}"
"""The sums are 32 and 108."""
SUMS = 'it holds the sums of the rows above in "kg", "y"'


@pytest.mark.parametrize("chunk", [16, 2**20])
@pytest.mark.parametrize(
    ("ending", "evidence"),
    [
        ("Total,32,108\n", 'it says "Total"'),
        ("GRAND TOTAL:,4,13.5\n", 'it says "GRAND TOTAL:"'),
        ("Total for 2024,,108\n", 'it says "Total for 2024"'),
        ("合计,32,108\n", 'it says "合计"'),
        (",32,108\n", SUMS),
        ("All,32.01,108\n", SUMS),
        (",,108\n", 'it holds the sums of the rows above in "y"'),
        ("Total,32,108\n\nSource: us,,\nPrinted today\n", 'it says "Total"'),
    ],
)
def test_totals_get_one_warning_and_are_still_read(
    read, caplog, small_chunks, chunk, ending, evidence
):
    small_chunks(chunk)
    for _ in range(2):
        assert 10 in read(TABLE + ending).positions
    (message,) = caplog.messages
    assert f"data, line 10 looks like a row of totals: {evidence}." in message


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        f"{TABLE}Total Recall,3,12\n",
        f"{TABLE}n,32,12\n",
        "sex,y\nMale,1\nFemale,2\nTotal,3\nMale,4\nFemale,5\nTotal,7\n",
        "firm,country,y\nShell,UK,1\nEni,IT,5\nTotal,FR,2\n",
        "x,y\n0,0\n1,2\n2,4\n3,6\n",
        "a,b\n1,1\n" + "0,0\n" * 9 + "1,1\n",
        "a,b\n" + "0,0\n" * 9,
        "a,b\n" + "inf,1e308\n-inf,1e308\n" * 5,
        "a,b\nTotal,1\n",
    ],
)
def test_ordinary_last_rows_get_no_warning(read, caplog, text):
    read(text)
    assert not caplog.messages


def test_sums_run_over_many_batches_with_gaps(read, caplog, small_chunks):
    small_chunks(4096)
    numbers = np.random.default_rng(0).integers(1, 99, (2_000, 2))
    lines = [f"{a},{b if b > 9 else ''}\n" for a, b in numbers]
    numbers[numbers[:, 1] <= 9, 1] = 0
    read("".join(["kg,y\n", *lines, "{},{}\n".format(*numbers.sum(axis=0))]))
    assert f"line 2002 looks like a row of totals: {SUMS}" in caplog.text


def test_a_sheets_totals_are_named_by_their_row(read, caplog):
    read(workbook(Sheet=[["Report"], [], ["k", "y"], ["a", 1], ["b", 2], [], ["Total", 3]]))
    assert 'row 7 looks like a row of totals: it says "Total"' in caplog.text
