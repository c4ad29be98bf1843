"""What a workbook holds besides its values."""

import datetime
import io
import struct
import zipfile

import numpy as np
import openpyxl
import pytest

from tfd_fenicsx.errors import InputError


def workbook(rows, prepare=lambda page: None, edit=lambda xml: xml):
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    prepare(book.active)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            xml = old.read(name).decode().replace("<v></v>", "<v/>").replace("<v />", "<v/>")
            new.writestr(name, edit(xml))
    return edited.getvalue()


def test_hidden_rows_and_columns(read):
    def hide(page):
        page.row_dimensions[3].hidden = page.column_dimensions["C"].hidden = True

    content = workbook([["t", "u", "v"], [0, 1, 1], [1, 999, 2], [2, 3, 3]], hide)
    record = read(content)
    assert record.readings.tolist() == [[1, 1], [999, 2], [3, 3]]
    assert "line 3: this row is hidden" in record.notes[0]


FORMULAS = [["t", "raw", "u"], *([n, 5 + n, f"=B{n + 2}*2"] for n in range(3))]


@pytest.mark.parametrize("stored", ["<v/>", "<v>0</v>"])
def test_formulas_that_were_never_computed(read, stored):
    content = workbook(FORMULAS, edit=lambda xml: xml.replace("<v/>", stored))
    for options in ({"sensors": 1}, {}, {"columns": ["t", "u"]}):
        with pytest.raises(InputError, match=r"line 2: column 'u' .*never computed"):
            read(content, **options)
    assert read(content, columns=["t", "raw"]).readings.tolist() == [[5], [6], [7]]


@pytest.mark.parametrize(
    "rows", [[[0, 1], ["=A2+1", 2], ["=A3+1", 3]], [[0, 1], [1, "=1"], [2, 3]]]
)
def test_times_or_one_cell_never_computed(read, rows):
    with pytest.raises(InputError, match=r"line 3: .*never computed"):
        read(workbook([["t", "u"], *rows]))


def test_a_formula_outside_the_table_need_not_be_computed(read):
    content = workbook([["Made", "=TODAY()"], ["t", "u"], [0, 1.5], [1, 2.5]])
    assert read(content).readings.tolist() == [[1.5], [2.5]]


def test_computed_formulas(read):
    def compute(xml):
        xml = xml.replace("<v/>", "<v>0</v>", 1).replace("<v/>", "<v>12</v>", 1)
        return xml.replace('r="C4"', 'r="C4" t="str"')

    record = read(workbook(FORMULAS, edit=compute))
    np.testing.assert_array_equal(record.readings[:, 1], [0, 12, np.nan])


@pytest.mark.parametrize(
    ("form", "start", "step", "error"),
    [
        ("mm:ss.000", 0, 0.0025, 0),
        ("[h]:mm:ss.000", 0, 0.000125, 0),
        ("yyyy-mm-dd hh:mm:ss.000", 45000.25, 0.0025, 0),
        ("mm:ss.000", 0, 0.002, 0),
        ("yyyy-mm-dd hh:mm:ss", 45000.25, 1, 3e-5),
        ("h:mm", 0, 36000, 0),
    ],
)
def test_times_keep_their_digits_and_lose_their_round_off(read, form, start, step, error):
    def as_times(page):
        for cell in page["A"][1:]:
            cell.number_format = form

    rows = [["t", "u"], *([start + n * (step + error) / 86400, n] for n in range(4))]
    if step in (0.0025, 0.000125):
        with pytest.raises(InputError, match=r'plain numbers, and set unit = "d"'):
            read(workbook(rows, as_times))
        days = read(workbook(rows), unit="d").times
        np.testing.assert_allclose(86400 * (days - start), step * np.arange(4), atol=2e-6)
    else:
        times = read(workbook(rows, as_times)).times
        np.testing.assert_allclose(times, step * np.arange(4), rtol=1e-14)


def test_a_column_of_dates_and_one_of_clock_times(read):
    rows = [[datetime.date(2024, 3, 1 + n), datetime.time(23 - 22 * n), 1.5] for n in range(2)]
    assert read(workbook([["Date", "Time", "u"], *rows])).times.tolist() == [0, 7200]


def test_an_opendocument_sheet(read):
    def row(*cells):
        cells = (f"<table:table-cell office:value-type={cell}</table:table-cell>" for cell in cells)
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    rows = row('"string"><text:p>time</text:p>', '"string"><text:p>u</text:p>') + "".join(
        row(f'"date" office:date-value="2024-03-01T10:0{n}:00">', f'"float" office:value="{n}.5">')
        for n in range(3)
    )
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            '<office:document-content><office:body><office:spreadsheet><table:table table:name="a">'
            f"{rows}</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    record = read(content.getvalue())
    assert (record.times.tolist(), record.columns) == ([0, 60, 120], ("time", "u"))
    assert record.readings.tolist() == [[0.5], [1.5], [2.5]]


def test_a_workbook_of_excel_97(read):
    """Its BIFF8 records lie in a compound file: a header, a FAT, a directory and the stream."""

    def biff(code, form="", *values):
        return struct.pack(f"<HH{form}", code, struct.calcsize(f"<{form}"), *values)

    def entry(name, kind, child, start, size):
        text = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBBiii36xiQ", text, len(text), kind, 1, -1, -1, child, start, size)

    stream = biff(0x809, "HH12x", 0x600, 5) + biff(0x85, "IHBB1s", 37, 0, 1, 0, b"a") + biff(10)
    stream += biff(0x809, "HH12x", 0x600, 16)
    for row in range(3):
        stream += biff(0x203, "HHHd", row, 0, 0, row / 2) + biff(
            0x203, "HHHd", row, 1, 0, row + 7.25
        )
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H10x8i109i", 62, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, -2, 0, -2, 0, 0, *[-1] * 108
    )
    fat = struct.pack("<128i", -3, -2, *range(3, 10), -2, *[-1] * 118)
    directory = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    record = read(
        header + fat + directory.ljust(512, b"\0") + (stream + biff(10)).ljust(4096, b"\0")
    )
    assert record.times.tolist() == [0, 0.5, 1]
    assert record.readings.tolist() == [[7.25], [8.25], [9.25]]


def test_lone_column(read):
    for pad in ([], [None]):
        content = workbook([[*pad, cell] for cell in ("u", 1.234, 2, 3.5)])
        assert read(content, interval=2).readings.tolist() == [[1.234], [2], [3.5]]


def test_an_error_in_a_lone_column_keeps_its_time(read):
    record = read(workbook([["u"], ["#N/A"], [2.5], ["#DIV/0!"], [3.5]]), interval=2)
    np.testing.assert_array_equal(record.readings[:, 0], [np.nan, 2.5, np.nan, 3.5])
