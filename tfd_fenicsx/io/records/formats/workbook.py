"""The cells of an .xlsx workbook, with what a list of their values would not show."""

import datetime
import io
import zipfile
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....errors import suggestion
from ..source import MAX_CELLS, Source, quoted
from ..times.instant import DAY

MAX_UNPACKED = 2**28
_EXCEL_ROWS = 2**20
_ROUNDING = 1e-3  # the share of the shortest step by which rounding may move a time
_OTHER_ARCHIVES = {
    "META-INF/manifest.xml": "an OpenDocument file (.ods). Save it as .xlsx or CSV",
    "xl/workbook.bin": "a binary workbook (.xlsb). Save it as .xlsx or CSV",
    ".iwa": "a file of Apple's Numbers. Export it as .xlsx or CSV",
    ".npy": "a NumPy archive (.npz). Save it as CSV with numpy.savetxt, or pass its arrays",
}

Place = tuple[int, int]  # a row from 1, as lines count, and a column from 0


@dataclass
class Sheet:
    rows: list[list[Any]] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)
    uncomputed: list[Place] = field(default_factory=list)  # formulas without a value


def read_sheets(data: bytes, name: str | None, source: Source) -> dict[str, Sheet]:
    """The sheet of that `name`, or else all that are visible."""
    import openpyxl

    # zipfile never unpacks more than a member declares.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        source.limit(size, MAX_UNPACKED, "bytes in an unpacked workbook")
        _require_workbook(archive.namelist(), source)
        main = "xl/workbook.xml"
        stale = main in archive.namelist() and b'fullCalcOnLoad="1"' in archive.read(main)
    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=True, keep_links=False
    )
    if name is not None and name not in book.sheetnames:
        raise source.error(f"no sheet = {quoted(name)}. {suggestion(name, book.sheetnames)}")
    sheets: dict[str, Sheet] = {}
    for page in book.worksheets:
        if page.title == name or (name is None and page.sheet_state == "visible"):
            held = sum(len(row) + 1 for sheet in sheets.values() for row in sheet.rows)
            sheets[page.title] = _read_sheet(page, stale, held, source)
    return sheets


def _require_workbook(members: list[str], source: Source) -> None:
    """Other formats are zip archives too."""
    for member, what in _OTHER_ARCHIVES.items():
        if any(name.endswith(member) for name in members):
            raise source.error(f"this is {what}.")
    if "[Content_Types].xml" not in members:
        raise source.error("this is a zip archive. Unpack it, and name the table that it holds.")


def _parser(page: Any, xml: Any) -> Any:
    """openpyxl's own parser, which leaves dates as numbers and marks formulas.

    Its public readers round times to milliseconds, and show hidden rows only at the cost of an
    object per cell. A formula and its value would take two passes.
    """
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            cell["formula"] = element.find(FORMULA_TAG) is not None
            return cell

    return Parser(xml, page._shared_strings, data_only=True)


def _read_sheet(page: Any, stale: bool, held: int, source: Source) -> Sheet:
    """The cells of one sheet, with those that are hidden or were never computed.

    `stale` says that the workbook asks to be computed when it is opened.
    """
    book = page.parent
    sheet = Sheet()
    zeros: list[Place] = []
    computed = False
    dates: dict[tuple[int, bool], list[int]] = defaultdict(list)
    with page._get_source() as xml:
        parser = _parser(page, xml)
        for line, cells in parser.parse():
            source.limit(line, _EXCEL_ROWS, "rows in a sheet")
            sheet.rows += [[] for _ in range(line - len(sheet.rows))]
            row = sheet.rows[line - 1]
            for cell in cells:
                value = cell["value"]
                column = cell["column"] - 1
                style = cell["style_id"]
                # A formula that gave an empty text has the type "str".
                if cell["formula"] and value is None and cell["data_type"] != "str":
                    sheet.uncomputed.append((line, column))
                elif value is None:
                    continue
                elif cell["formula"] and value == 0:
                    zeros.append((line, column))
                elif cell["formula"]:
                    computed = True
                row += [None] * (column + 1 - len(row))
                row[column] = value
                if value is not None and cell["data_type"] == "n" and style in book._date_formats:
                    dates[column, style in book._timedelta_formats].append(line)
            held += len(row) + 1
            source.limit(held, MAX_CELLS, "cells")
    if stale and not computed:  # XlsxWriter stores 0 for every formula
        sheet.uncomputed = sorted(sheet.uncomputed + zeros)
    for (column, duration), lines in dates.items():
        days = np.array([sheet.rows[line - 1][column] for line in lines], float)
        for line, moment in zip(lines, _moments(days, duration, book.epoch), strict=True):
            sheet.rows[line - 1][column] = moment
    # A column of such formulas must look like one of numbers, for the table to be found.
    counts = Counter(column for _, column in sheet.uncomputed)
    for line, column in sheet.uncomputed:
        sheet.rows[line - 1][column] = 0 if counts[column] > 1 else None
    sheet.hidden_rows = {int(at) for at, row in parser.row_dimensions.items() if _is_hidden(row)}
    sheet.hidden_columns = [
        range(int(span["min"]) - 1, int(span["max"]))
        for span in parser.column_dimensions.values()
        if _is_hidden(span)
    ]
    return sheet


def _is_hidden(attributes: dict[str, str]) -> bool:
    size = attributes.get("ht") or attributes.get("width") or 1
    return attributes.get("hidden") in ("1", "true") or float(size) == 0


def _moments(days: np.ndarray, duration: bool, epoch: datetime.datetime) -> list[Any]:
    """Excel's counts of days as dates, clock times or durations.

    They carry round-off of some microseconds, so they are rounded: to milliseconds, or as much
    finer as their steps need.
    """
    from openpyxl.utils.datetime import from_excel

    whole = np.floor(days)
    micros = (days - whole) * DAY * 1e6
    steps = np.diff(np.unique(np.round((whole - whole.min()) * DAY * 1e6 + micros)))
    allowed = _ROUNDING * steps.min(initial=np.inf)
    rounded = next(
        (near for n in (-3, -2, -1) if np.abs((near := micros.round(n)) - micros).max() <= allowed),
        micros.round(),
    )
    # A clock that runs on past 24:00 counts a duration, whatever its format.
    elapsed = duration or days.min() < 1 <= days.max() < 366

    def moment(day: int, part: datetime.timedelta) -> Any:
        try:
            if elapsed:
                return datetime.timedelta(day) + part
            return from_excel(day, epoch) + part if day else (epoch + part).time()
        except (OverflowError, ValueError):
            return "#VALUE!"

    return [
        moment(int(day), datetime.timedelta(microseconds=part))
        for day, part in zip(whole, rounded, strict=True)
    ]
