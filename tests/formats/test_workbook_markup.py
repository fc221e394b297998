"""Zero-padded codes, and the merges and durations of .ods: what only a workbook's XML says."""

import io
import re
import zipfile

import openpyxl
import pytest

from online_sqn.formats.files.workbook_padding import shown
from online_sqn.formats.files.workbook_xlsx import parse_format
from tests.formats.reading import rows_of
from tests.formats.saving import saved


@pytest.mark.parametrize(
    ("code", "number", "expected"),
    [
        ("00000", 2134.0, "02134"),
        ("00000", 0, "00000"),
        ("00000", 1234567, "1234567"),
        ("00000-0000", 21340001, "02134-0001"),
        (r"000\-00\-0000", 12345678, "012-34-5678"),
        (r"\(000\)\ 000\-0000", 201234567, "(020) 123-4567"),
        ('"A;"000', 7, "A;007"),
        ("[Blue]#0000_);@", 7, "0007"),
        (r"[<=99999]00000;00000\-0000", 2134, "02134"),
        (r"[<=99999]00000;00000\-0000", 21340001, "02134-0001"),
        ("0" * 20, 1.23456789012345e18, "01234567890123450000"),
        ('000;-000;"-"', 0, 0),
        ("00000", 21.5, 21.5),
        ("00000", -21, -21),
        ("00000", True, True),
        ("00000", "21", "21"),
        *((code, 7, 7) for code in ["0", "General", "00.0", "0,000", "00%", '00" kg"', "00E+00"]),
        (r"00\.000", 1234, 1234),
    ],
)
def test_only_a_whole_number_in_a_padding_format_becomes_text(code, number, expected):
    assert shown(number, parse_format(code)) == expected


def padded_xlsx():
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Codes & more")
    for row in [[], [None, "zip", "long", "n"], [None, 2134, 21340001, 7], [], [None, 90210, 5, 8]]:
        sheet.append(row)
    sheet.append([None, 501, 6, 9])
    sheet.append([None, None, 7, 10])
    sheet.merge_cells("B6:B7")
    for number in range(3, 8):
        sheet.cell(number, 2).number_format = "00000"
    sheet["C3"].number_format = "00000-0000"
    return saved(book.save)


def rewritten(content, change):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)))
    return result.getvalue()


def column(batch, name):
    return [row[name] for row in rows_of(batch)]


@pytest.mark.slow
def test_padded_numbers_in_xlsx_read_as_their_csv_does(read):
    text = "zip,long,n\n02134,02134-0001,7\n90210,5,8\n00501,6,9\n00501,7,10\n"
    assert rows_of(read(padded_xlsx())) == rows_of(read(text))
    kept = read(padded_xlsx(), keep_text=["zip"])
    assert column(kept, "zip") == ["02134", "90210", "00501", "00501"]


def test_xlsx_cells_need_not_give_their_place(read):
    content = rewritten(padded_xlsx(), lambda xml: re.sub(rb'<c r="[CD]3"', b"<c", xml))
    assert read(content).row(0) == {"zip": "02134", "long": "02134-0001", "n": 7}


def test_an_older_model_keeps_the_numbers_of_xlsx(read):
    batch = read(padded_xlsx(), as_format_2=True)
    assert column(batch, "zip") == [2134, 90210, 501, 501]
    assert column(batch, "long") == [21340001, 5, 6, 7]


NAMESPACES = " ".join(
    f'xmlns:{prefix}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
    for prefix, name in [("number", "datastyle")]
    + [(name, name) for name in ("office", "table", "text", "style", "manifest")]
)
STYLES = """
<number:number-style style:name="N5">
  <number:number number:decimal-places="0" number:min-integer-digits="5"/>
</number:number-style>
<number:number-style style:name="N9">
  <number:number number:decimal-places="0" number:min-integer-digits="9">
    <number:embedded-text number:position="4">-</number:embedded-text>
  </number:number>
  <style:map style:condition="value()&lt;=99999" style:apply-style-name="N5"/>
</number:number-style>
<number:number-style style:name="N2">
  <number:number number:decimal-places="2" number:min-integer-digits="5"/>
</number:number-style>
<number:time-style style:name="T" number:truncate-on-overflow="false"/>
<style:style style:name="zip" style:family="table-cell" style:data-style-name="N5"/>
<style:style style:name="long" style:family="table-cell" style:data-style-name="N9"/>
<style:style style:name="amount" style:family="table-cell" style:data-style-name="N2"/>
<style:style style:name="elapsed" style:family="table-cell" style:data-style-name="T"/>
"""
HEIR = '<style:style style:name="bold" style:family="table-cell" style:parent-style-name="zip"/>'


def element(name, content="", /, **attributes):
    spelled = (f' table:{key.replace("_", "-")}="{value}"' for key, value in attributes.items())
    return f"<table:{name}{''.join(spelled)}>{content}</table:{name}>"


def cell(value=None, name="table-cell", **attributes):
    if value is None:
        return element(name, **attributes)
    if not isinstance(value, str):
        typed = f'office:value-type="float" office:value="{value}"'
    elif re.match(r"-?P[T\d]", value):
        typed = f'office:value-type="time" office:time-value="{value}"'
    else:
        typed = f'office:value-type="string" office:string-value="{value}"'
    return element(name, **attributes).replace(">", f" {typed}>", 1)


def covered(value=None):
    return cell(value, "covered-table-cell")


def row(*cells, **attributes):
    return element("table-row", "".join(cells), **attributes)


def ods(*rows):
    other = element("table", row(cell(1, number_rows_spanned=9)), name="Cover")
    tables = other + element("table", "".join(rows), name="Data")
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": f"<manifest:manifest {NAMESPACES}/>",
        "styles.xml": f"<office:document-styles {NAMESPACES}>"
        f"<office:styles>{STYLES}</office:styles></office:document-styles>",
        "content.xml": f"<office:document-content {NAMESPACES}>"
        f"<office:automatic-styles>{HEIR}</office:automatic-styles><office:body>"
        f"<office:spreadsheet>{tables}</office:spreadsheet></office:body></office:document-content>",
    }
    result = io.BytesIO()
    with zipfile.ZipFile(result, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return result.getvalue()


PADDED = ods(
    element("table-column", number_columns_repeated=2, default_cell_style_name="zip"),
    element("table-column", number_columns_repeated=16_000, default_cell_style_name="Default"),
    row(cell(number_columns_repeated=16_000), number_rows_repeated=2),
    row(cell(), cell("a"), cell("b")),
    row(cell(), cell(2134), cell(7), number_rows_repeated=2),
    row(cell(), cell(21340001, style_name="long"), cell(501, style_name="long")),
    row(cell(), cell(8, style_name="bold", number_columns_repeated=2)),
    row(cell(), cell(9, style_name="amount"), cell(1.5, style_name="zip")),
    row(cell(number_columns_repeated=16_000), number_rows_repeated=1_000_000),
)
MERGED = ods(
    row(),
    row(cell(), cell("city"), cell("a"), cell("b")),
    row(cell(), cell("Oslo", number_rows_spanned=3), cell(1), cell(2)),
    row(cell(), covered(), cell(3), cell(4), number_rows_repeated=2),
    row(cell(), cell(), cell(5, number_rows_spanned=2, number_columns_spanned=2), covered(99)),
    row(cell(), cell("Bergen"), covered(98), covered()),
)
TIMES = ods(
    row(cell("long"), cell("styled"), cell("clock"), cell("n")),
    row(
        cell("PT22H30M00S"), cell("PT01H00M00S", style_name="elapsed"), cell("PT14H07M00S"), cell(1)
    ),
    row(cell("PT25H30M00.5S"), cell("PT00H01M00S"), cell("PT00H00M00S"), cell(2)),
    row(cell("-PT01H00M00S"), cell("P1DT1H"), cell("PT23H59M59S"), cell(3)),
)


def test_padded_numbers_in_ods_have_the_style_of_their_cell_or_column(read):
    batch = read(PADDED, header=True)
    assert column(batch, "a") == ["02134", "02134", "02134-0001", "00008", 9]
    assert column(batch, "b") == [7, 7, "00501", "00008", 1.5]


def test_merged_cells_in_ods_are_filled_down_and_not_across(read):
    batch = read(MERGED)
    assert column(batch, "city") == ["Oslo", "Oslo", "Oslo", None, "Bergen"]
    assert column(batch, "a") == [1, 3, 3, 5, 5]
    assert column(batch, "b") == [2, 4, 4, None, None]


def test_durations_in_ods_are_seconds_all_down_their_column(read):
    batch = read(TIMES)
    assert column(batch, "long") == [81_000, 91_800.5, -3_600]
    assert column(batch, "styled") == [3_600, 60, 90_000]
    assert column(batch, "clock") == ["14:07:00", "00:00:00", "23:59:59"]


@pytest.mark.slow
def test_an_older_model_keeps_the_cells_of_ods(read):
    assert column(read(PADDED, as_format_2=True), "a") == [2134, 2134, 21340001, 8, 9]
    merged = read(MERGED, as_format_2=True)
    assert column(merged, "city") == ["Oslo", None, None, None, "Bergen"]
    assert column(merged, "b") == [2, 4, 4, 99, None]
    times = read(TIMES, as_format_2=True)
    assert column(times, "long") == ["22:30:00", "PT25H30M00.5S", "-PT01H00M00S"]
