"""What a workbook holds besides its values."""

import io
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
    row, column = read(content).notes
    assert "line 3: read 1 row that is hidden" in row
    assert "'v', though it is hidden" in column
    assert read(content, columns=["t", "v"]).notes == (row,)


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
        ("yyyy-mm-dd hh:mm:ss", 45000.25, 1, 3e-5),
        ("h:mm", 0, 36000, 0),
    ],
)
def test_times_keep_their_digits_and_lose_their_round_off(read, form, start, step, error):
    def as_times(page):
        for cell in page["A"][1:]:
            cell.number_format = form

    rows = [["t", "u"], *([start + n * (step + error) / 86400, n] for n in range(4))]
    times = read(workbook(rows, as_times)).times
    np.testing.assert_allclose(times, step * np.arange(4), rtol=1e-14)


def test_lone_column(read):
    for pad in ([], [None]):
        content = workbook([[*pad, cell] for cell in ("u", 1.234, 2, 3.5)])
        assert read(content, interval=2).readings.tolist() == [[1.234], [2], [3.5]]
