"""An Excel sheet as tab-separated text, a line per row."""

import datetime
import re
import warnings
from collections.abc import Collection
from decimal import Decimal
from typing import Any

from ....errors import InputError, counted
from ..columns.names import label
from ..source import MAX_CELLS, Expected, Source, quoted
from ..table import Table
from .workbook import Sheet, read_sheets


def find_sheet(data: bytes, name: str | None, expected: Expected, source: Source) -> Sheet:
    """The named sheet of a workbook, or the only visible one that holds a table."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            sheets = read_sheets(data, name, source)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no one class for a damaged file
        raise source.error(
            f"not a readable .xlsx workbook ({quoted(str(error))}). Save it again as .xlsx or CSV."
        ) from None
    tables = [name for name in sheets if _holds_table(sheets[name].rows, 1 + expected.timed)]
    if len(tables) > 1:
        names = ", ".join(map(quoted, tables))
        raise source.error(f'several sheets hold numbers: {names}. Choose one with sheet = "...".')
    name = tables[0] if tables else next(iter(sheets), "")
    if len(sheets) > 1:
        source.note(f"read sheet {quoted(name)}, as no other holds a table.")
    return sheets.get(name, Sheet())


def sheet_text(sheet: Sheet, decimal: str | None, source: Source) -> str:
    rows = sheet.rows
    width = max(map(len, rows), default=0)
    source.limit(width * len(rows), MAX_CELLS, "cells")
    if width == 1:  # it may be a CSV file that Excel did not split
        return "".join(f"{row[0]}\n" if row else "\n" for row in rows)
    commas = decimal == "," or any(
        isinstance(cell, str) and re.search(r"\d,\d", cell) for row in rows for cell in row
    )
    return "".join(
        "\t".join([_text(cell, commas) for cell in row] + [""] * (width - len(row))) + "\n"
        for row in rows
    )


def require_computed(sheet: Sheet, table: Table, columns: Collection[int], source: Source) -> None:
    """Refuse formulas without a value in these `columns` of the sheet's `table`."""
    lines = set(table.lines)
    for line, column in sheet.uncomputed:
        if line in lines and column in columns:
            raise source.error(
                f"column {quoted(label(table, column))} holds formulas that were never computed. "
                "Open the workbook in a spreadsheet program, recalculate and save it, "
                "or choose other columns with columns = [...].",
                line,
            )


def note_hidden(sheet: Sheet, table: Table, columns: Collection[int], source: Source) -> None:
    """Tell of rows, and of these `columns`, that are read though their user does not see them."""
    if hidden := sorted(sheet.hidden_rows.intersection(table.lines)):
        source.note(
            f"read {counted(len(hidden), 'row that is', 'rows that are')} hidden or filtered out, "
            "the first here. Delete them if they are not data.",
            hidden[0],
        )
    for column in columns:
        if any(column in span for span in sheet.hidden_columns):
            source.note(f"read column {quoted(label(table, column))}, though it is hidden.")


def _holds_table(rows: list[list[Any]], columns: int) -> bool:
    counts = (sum(bool(re.match(r"\s*[-+]?\d", str(cell))) for cell in row) for row in rows)
    return sum(count >= columns for count in counts) > 1


def _text(cell: Any, commas: bool) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float) and commas:
        # Without a mark, a true number reads the same whichever mark the text cells use.
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(cell, datetime.timedelta):
        return f"{cell.days} days {datetime.timedelta(0, cell.seconds, cell.microseconds)}"
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
