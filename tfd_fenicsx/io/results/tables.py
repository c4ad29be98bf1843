"""Write CSV tables and JSON summaries."""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

SUMMARY_FORMAT = 1


def as_text(name: str) -> str:
    """A heading that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_table(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Numbers round-trip, and text stays text."""
    path.parent.mkdir(exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(as_text, columns))
        cells = (
            map(as_text if column.dtype.kind == "U" else repr, column.tolist())
            for column in columns.values()
        )
        writer.writerows(zip(*cells, strict=True))


def sensor_columns(
    times: np.ndarray, readings: np.ndarray, names: Sequence[str]
) -> dict[str, np.ndarray]:
    return {"t": times} | dict(zip(names, readings.T, strict=True))


def _plain(value: Any) -> Any:
    """Strict JSON has neither NaN nor infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    text = json.dumps(_plain(content), indent=2, allow_nan=False, default=str)
    path.write_text(text + "\n", encoding="utf-8")
