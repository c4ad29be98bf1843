"""The examples that come with the package: a folder each, with case files and their data."""

from pathlib import Path

from ..errors import require_choice

FOLDER = Path(__file__).with_name("examples")


def summaries() -> dict[str, str]:
    """Each example's name, and the first line of its case files."""
    cases = sorted(FOLDER.glob("*/*.toml"))
    return {c.parent.name: c.read_text("utf-8").partition("\n")[0].lstrip("# ") for c in cases}


def files(name: str) -> list[Path]:
    require_choice("--example", name, summaries())
    return sorted(path for path in (FOLDER / name).iterdir() if path.is_file())
