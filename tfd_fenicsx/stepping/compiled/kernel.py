"""The functions of `recurrence.c`, with their signatures."""

import ctypes
from ctypes import c_double, c_ssize_t, c_void_p
from functools import cache
from pathlib import Path

import numpy as np

from ...runtime.native import library


@cache
def kernel() -> ctypes.CDLL:
    found = library(Path(__file__).with_name("recurrence.c"))
    found.recurrence.argtypes = [c_ssize_t] * 5 + [c_double] + [c_void_p] * 17
    found.recurrence.restype = c_ssize_t
    found.linearise.argtypes = [c_void_p, c_double, *[c_void_p] * 3]
    found.newton.argtypes = [c_void_p, c_double, c_void_p, c_double, *[c_void_p] * 3]
    return found


def contiguous(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=float)


def addresses(*arrays: np.ndarray | None) -> list[int | None]:
    """The pointers to contiguous arrays, which the caller must keep alive."""
    return [None if array is None else array.ctypes.data for array in arrays]
