"""The studies of accuracy.py. They take the paper's example and its exact solutions from here."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "demos" / "paper")]
