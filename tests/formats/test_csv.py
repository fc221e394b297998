import logging

import pyarrow.compute as pc
import pytest

from online_sqn.errors import DataError
from tests.formats.reading import read_path, rows_of
from tests.support.needs import shared_data

CLEAN = "city,size,price\nKöln,12,1234.5\nLyon,7,0.25\nOslo,,-3\n"
ROWS = [
    {"city": "Köln", "size": 12, "price": 1234.5},
    {"city": "Lyon", "size": 7, "price": 0.25},
    {"city": "Oslo", "size": None, "price": -3},
]
BODY = CLEAN.partition("\n")[2]
GERMAN = "city;size;price\nKöln;12;1.234,50\nLyon;7;0,25\nOslo;;-3\n"

SAVED_AS = {
    "clean": CLEAN,
    "no last line ending": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "dos end of file": CLEAN + "\x1a",
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    **{f"delimited by {d!r}": CLEAN.replace(",", d) for d in (";", "\t", "|", ", ", " | ")},
    "german excel": GERMAN.encode("cp1252"),
    "excel unicode text": GERMAN.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
    "french": GERMAN.replace("1.234", "1\u202f234"),
    "swiss": GERMAN.replace("1.234", "1'234").replace(",", "."),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.50"'),
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("0.25", '"0,25"'),
    "accounting": 'city,size,price\nKöln,12," $1,234.50 "\nLyon,7,$0.25\nOslo,#N/A,($3.00)\n',
    "excel hint": "sep=;\n" + GERMAN,
    "title": "Prices by city\n\n" + CLEAN,
    "title with a comma": "Prices, by city\nExported 2024-01-05\n" + CLEAN,
    "title with commas over semicolons": "Prices, by city, 2024\n" + GERMAN,
    "padded title": "Prices by city,,\n,,\n" + CLEAN,
    "notes in pairs": "Source:,survey,\nYear:,2024,\n,,\n" + CLEAN,
    "comments": "# made by a tool, version 2, fast\n# another\n" + CLEAN + "# done\n",
    "powershell": "#TYPE System.Object\n" + CLEAN,
    "empty rows": "\n\n" + CLEAN.replace("\nLyon", "\n\n,,\n  \nLyon") + ",,\n\n",
    "empty trailing columns": CLEAN.replace("\n", ",,\n"),
    "trailing delimiter in rows": "city,size,price\n" + BODY.replace("\n", ",\n"),
    "trailing delimiter in header": "city,size,price,\n" + BODY,
    "empty leading column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "spaces in header": " city , size,price \n" + BODY,
    "all quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "space before quotes": '"city", "size", "price"\n' + BODY,
    "pandas": ",city,size,price\n0,Köln,12.0,1234.5\n1,Lyon,7.0,0.25\n2,Oslo,,-3.0\n",
    "r csv": '"","city","size","price"\n"1","Köln",12,1234.5\n"2","Lyon",7,0.25\n"3","Oslo",NA,-3',
    "r table": '"city" "size" "price"\n"1" "Köln" 12 1234.5\n"2" "Lyon" 7 0.25\n"3" "Oslo" NA -3',
    "mysql": CLEAN.replace(",,", ",\\N,").replace(",", "\t"),
    "sqlcmd": "city,size,price\n----,----,-----\n" + BODY.replace(",,", ",NULL,"),
    "aligned": "city  size   price\nKöln    12  1234.5\nLyon     7    0.25\nOslo    NA      -3\n",
    "markdown": "|city|size|price|\n|---|---|---|\n|Köln|12|1234.5|\n|Lyon|7|0.25|\n|Oslo||-3|\n",
    "psql": " city | size | price\n------+------+---\n" + BODY.replace(",", " | ") + "(3 rows)\n",
    "hive": CLEAN.replace(",,", ",\\N,").replace(",", "\x01"),
    "files joined": CLEAN.replace("Lyon", "\ufeffcity,size,price\nLyon"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(read, form):
    assert rows_of(read(SAVED_AS[form])) == ROWS


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ('"a,b"', "a,b"),
        ('"say ""hi"", ok"', 'say "hi", ok'),
        (r'"say \"hi\", ok"', 'say "hi", ok'),
        ('"C:\\dir\\"', "C:\\dir\\"),
        ('"two\r\nlines, here"', "two\nlines, here"),
        ('"a\n\n1,2,3\nb"', "a\n\n1,2,3\nb"),
        ('5" nail', '5" nail'),
        ('"Big" Store', '"Big" Store'),
        ("a;b;c;d", "a;b;c;d"),
        ("1|2|3|4", "1|2|3|4"),
        ("007", "007"),
        ("12345678901234567890", "12345678901234567890"),
        ("#1", "#1"),
    ],
)
def test_a_cell_keeps_its_text(read, written, meant):
    batch = read("x,note,y\n" + f"1.5,{written},2\n" * 4)
    assert rows_of(batch) == [{"x": 1.5, "note": meant, "y": 2}] * 4


@pytest.mark.parametrize("bad", ["3,4", "3,4,5,6", '3,"4,5', "Total", '3,"a"b,c",4'])
@pytest.mark.parametrize("chunk", [16, 2**20])
def test_a_bad_line_costs_only_itself(read, small_chunks, bad, chunk):
    small_chunks(chunk)
    batch = read(f'a,b,c\n1,2,3\n\n{bad}\n4,5,6\n7,"8",9\n')
    sound = [dict(zip("abc", row, strict=True)) for row in ((1, 2, 3), (4, 5, 6), (7, 8, 9))]
    assert rows_of(batch) == [sound[0], "malformed", *sound[1:]]
    assert batch.positions.tolist() == [2, 4, 5, 6]
    assert batch.faults[1].raw == bad.encode()


def test_positions_count_titles_and_the_lines_inside_cells(read):
    batch = read('Title\n\na,b\n1,"x\ny"\n2,z\n\n3,w\n')
    assert batch.positions.tolist() == [4, 6, 8]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("1,2,3\n4,5,6\n", {"column_1": 1, "column_2": 2, "column_3": 3}),
        ("39, Clerk, ?\n50, Cook, 4\n", {"column_1": 39, "column_2": "Clerk", "column_3": None}),
        ("1,5;2,5\n3,5;4,5\n", {"column_1": 1.5, "column_2": 2.5}),
        ("p,x\ne,x\np,y\ne,y\n", {"column_1": "p", "column_2": "x"}),
        ("2024-01-01,a\n2024-01-02,b\n", {"column_1": "2024-01-01", "column_2": "a"}),
        (" 1.5  2\n 3.5 14\n", {"column_1": 1.5, "column_2": 2}),
        ("Title\n1.5,2\n3.5,4\n", {"column_1": 1.5, "column_2": 2}),
        ("colour,shape\nred,round\nred,flat\n", {"colour": "red", "shape": "round"}),
        ("land,2019,2020\nPeru,1.5,2\nChad,3,4\n", {"land": "Peru", "2019": 1.5, "2020": 2}),
        ("id,2024-01,2024-02\na,1,2\n", {"id": "a", "2024-01": 1, "2024-02": 2}),
        ('1  2\t"a b"\n3  4\t"c d"\n', {"column_1": 1, "column_2": 2, "column_3": "a b"}),
        ("0,1\n0.5,2\n1.5,4\n", {"0": 0.5, "1": 2}),
        ("y,400,410,425\n1,.5,.2,.3\n", {"y": 1, "400": 0.5, "410": 0.2, "425": 0.3}),
        ("# a b\n1.0e+00 2.0e+00\n3.0e+00 4.0e+00\n", {"a": 1, "b": 2}),
        ("# a,b\n1,2\n3,4\n", {"a": 1, "b": 2}),
        ("a,a,,b\n1,2,3,4\n", {"a": 1, "a_2": 2, "column_3": 3, "b": 4}),
        ("price\n1,5\n2,25\n3,5\n", {"price": 1.5}),
        ("full name\nAda King\nAl Bo\n", {"full name": "Ada King"}),
        ("[a],[b]\n1,2\n", {"[a]": 1, "[b]": 2}),
        ("PAR1,PAR2\n1,2\n", {"PAR1": 1, "PAR2": 2}),
        ('"net\nprice",b\n1,2\n', {"net\nprice": 1, "b": 2}),
        ("a;b\n1,5;k.A.\n?;2,5\n3,5;4\n", {"a": 1.5, "b": "k.A."}),
        ("a,b,c,d\nx,,,1\ny,,,2\nz,p,q,3\n", {"a": "x", "b": None, "c": None, "d": 1}),
    ],
)
def test_the_header_is_told_from_the_data(read, text, first):
    assert read(text).row(0) == first


def test_a_doubtful_header_is_asked_about(read):
    text = "k.A.,5,1,7\n1,2,3,4\n2,3,4,5\n"
    with pytest.raises(DataError, match=r"line 1 .* --header or --no-header"):
        read(text)
    assert len(read(text, header=False)) == 3
    assert read(text, header=True).row(0) == {"k.A.": 1, "5": 2, "1": 3, "7": 4}


def test_a_table_of_text_whose_first_row_partly_recurs_is_asked_about(read):
    with pytest.raises(DataError, match="--no-header"):
        read("ham\tGo on\nspam\tFree entry\nham\tOk\n")


def test_quotes_in_unquoted_tab_separated_text_join_no_rows(read):
    batch = read('text\ty\nfine\t0\n"so he\t1\nsaid\t2\nthis"\t3\n')
    assert batch.texts["text"].to_pylist() == ["fine", '"so he', "said", 'this"']


def test_options_overrule_detection(read):
    batch = read("x:y\nu:v\na:b\n1:2\n", delimiter=":", skip_lines=2)
    assert (rows_of(batch), batch.positions.tolist()) == ([{"a": 1, "b": 2}], [4])


@pytest.mark.parametrize("text", ["", "\n\n", "a,b\n", "\ufeff"])
def test_a_file_without_rows_gives_no_batch(read, text):
    assert len(read(text)) == 0


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a;b\n1.234;1\n2;0,5\n", 1234),
        ("a;b\n1.234;1\n2;0.5\n", 1.234),
        ("a;b\n1,234;1\n0,234;5\n", 1.234),
        ("a\tb\n1,234\t1\n1,234,567\t5\n", 1234),
        ('a,b\n"1,234",1\n2,5\n', 1234),
        ('a,b\n"1,234",1\n"2,5",5\n', 1.234),
        ("a;b\n1,234;1.5\n2,5;2.5\n", 1.234),
        ("a;b\n" + "".join(f"1.23{n};1\n95{n};1\n" for n in range(9)), 1230),
    ],
)
def test_other_cells_settle_the_decimal_mark(read, text, value):
    assert read(text).row(0)["a"] == value


def test_a_decimal_mark_that_nothing_settles_is_asked_about(read):
    text = "a;b\n1.234;1\n2.500;2\n"
    with pytest.raises(DataError, match=r'"a" .* "1\.234".* --decimal'):
        read(text)
    assert [read(text, decimal=mark).row(0)["a"] for mark in ".,"] == [1.234, 1234]


@pytest.mark.parametrize(
    ("gap", "late"), [(",", "2.5"), (";", "2,5"), (";", "2.5"), (",", '"2,5"')]
)
def test_a_decimal_after_many_whole_numbers_is_a_number(read, small_chunks, gap, late):
    small_chunks(2**16)
    batch = read(f"a{gap}b\n" + f"1{gap}2\n" * 100_000 + f"{late}{gap}2\n")
    assert not batch.texts
    assert batch.numbers[-2:, 0].tolist() == [1, 2.5]


@pytest.mark.parametrize("cell", ["007", " 007", '"007"', "Nan", "0x1f", "1" * 20, "1_0", "nan(1)"])
def test_text_after_many_numbers_is_not_taken_for_one(read, small_chunks, cell):
    small_chunks(256)
    batch = read("a,b\n" + "1.5,2\n" * 200 + f"{cell},2\n")
    assert batch.row(200) == {"a": cell.strip('" '), "b": 2}


def test_kept_columns_are_delivered_as_written(read):
    batch = read("ID,x\n1.50,1\nNA,2\n", keep_text=("id",))
    assert rows_of(batch) == [{"ID": "1.50", "x": 1}, {"ID": "NA", "x": 2}]


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "Цена"), ("gbk", "价格"), ("cp932", "価格")]
)
def test_other_code_pages_are_asked_for(read, encoding, word):
    content = f"{word},b\n1,{word}\n".encode(encoding)
    with pytest.raises(DataError, match="--encoding"):
        read(content)
    assert rows_of(read(content, encoding=encoding)) == [{word: 1, "b": word}]


def test_a_guessed_code_page_is_announced_once(read, caplog):
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            read(CLEAN.encode("cp1252"))
    assert ["--encoding" in message for message in caplog.messages] == [True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "columns"),
    [("bank.csv", 4_521, 17), ("housing.csv", 20_640, 10), ("AirQualityUCI.csv", 9_357, 15)],
)
def test_real_files_read_as_pandas_reads_them_when_told_how(name, rows, columns):
    import pandas as pd

    path = shared_data(name)
    how = {"housing.csv": {}, "bank.csv": {"sep": ";"}}.get(name, {"sep": ";", "decimal": ","})
    frame = pd.read_csv(path, **how)
    frame = frame.dropna(how="all").dropna(how="all", axis=1)
    assert frame.shape == (rows, columns)
    expected = frame.astype(object).where(frame.notna(), None).to_dict("records")
    assert rows_of(read_path(path)) == expected


def test_a_dated_note_above_the_names_is_no_row(read):
    batch = read("Printed,2024-03-05,\nshop,sales,note\n" + "A,1,x\nB,2,y\n" * 5)
    assert (len(batch), batch.row(0)) == (10, {"shop": "A", "sales": 1, "note": "x"})


@pytest.mark.parametrize("cell", ["007", "1234567890123456", "-0000000000000001", "Nan"])
@pytest.mark.parametrize("line", ["{},1.5", "1.5,{}"])
def test_a_code_among_plain_numbers_stays_text_in_any_block(read, small_chunks, cell, line):
    small_chunks(32)
    for before in range(20, 24):
        batch = read("a,b\n" + "1.5,2.5\n" * before + line.format(cell) + "\n1.5,2.5\n")
        assert cell in batch.row(before).values()


def test_a_wide_table_is_not_searched_column_by_column(read, monkeypatch):
    search, calls = pc.match_substring_regex, []
    counted = lambda *arguments: calls.append(1) or search(*arguments)  # noqa: E731
    monkeypatch.setattr(pc, "match_substring_regex", counted)
    batch = read(";".join(f"c{at}" for at in range(2_000)) + ("\n" + ";".join(["1,5"] * 2_000)) * 3)
    assert (batch.numbers == 1.5).all()
    assert len(calls) < 10
