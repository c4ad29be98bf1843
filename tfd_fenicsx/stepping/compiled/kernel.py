"""The compiled functions that `recurrence.h` declares."""

from functools import cache
from pathlib import Path

import numpy as np

from ...runtime.native import Library, library


@cache
def kernel() -> Library:
    return library(Path(__file__).with_name("recurrence.c"))


def contiguous(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=float)
