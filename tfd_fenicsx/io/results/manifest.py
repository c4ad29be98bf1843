"""The list of the files in a result folder that are ours, and of where each came from."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError

FORMAT = 1
MANIFEST = ".tfd-manifest.json"


class Entry(NamedTuple):
    """A file's run, and its hash.

    `sources` are the run's case file and then its records, as paths from the folder; none if an
    earlier release wrote it.
    """

    command: str
    fingerprint: str
    partial: bool
    sha256: str
    sources: tuple[str, ...] = ()

    @property
    def run(self) -> "Entry":
        """What the files of one run have in common."""
        return self._replace(sha256="")


def digest(file: Path, *, sync: bool = False) -> str:
    with file.open("rb") as stream:
        if sync:
            os.fsync(stream.fileno())
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _inside(folder: Path, name: str) -> bool:
    """Whether `name` is a plain relative path that passes through no link."""
    if "\0" in name or name.startswith(".tfd-") or {"", ".", ".."} & set(name.split("/")):
        return False
    return Path(os.path.realpath(folder / name)) == folder.resolve() / name


def _entries(folder: Path, manifest: dict[str, Any]) -> dict[str, Entry]:
    sources = manifest.get("sources", {})
    return {
        name: Entry(**entry, sources=tuple(map(str, sources.get(name, ()))))
        for name, entry in manifest["files"].items()
        if _inside(folder, name)
    }


def read_manifest(folder: Path) -> dict[str, Entry]:
    """The manifest's entries. Without a readable one there are none, so no file is replaced."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format"] == FORMAT:
            return _entries(folder, manifest)
    except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return {}
    raise InputError(
        f"{folder} was written by a newer release (format {manifest['format']!r}). "
        "Upgrade, or choose another folder with --out."
    )


def write_manifest(folder: Path, entries: dict[str, Entry]) -> None:
    files = {name: entry._asdict() for name, entry in sorted(entries.items())}
    # Apart, because earlier releases cannot read an entry with a further key.
    sources = {name: entry.pop("sources") for name, entry in files.items()}
    write_whole(folder / MANIFEST, {"format": FORMAT, "files": files, "sources": sources})


def write_whole(file: Path, content: dict[str, Any]) -> None:
    """Write JSON so that the file is either all there or not at all."""
    draft = file.with_name(f"{file.name}.draft")
    with draft.open("w", encoding="utf-8") as stream:
        json.dump(content, stream, indent=1)
        stream.flush()
        os.fsync(stream.fileno())
    draft.replace(file)
