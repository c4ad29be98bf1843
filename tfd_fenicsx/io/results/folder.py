"""A result folder that a failed, interrupted or killed run cannot damage.

A run writes into a hidden stage. To publish, it puts the folder's next manifest into the stage,
and then moves files until the folder matches it. From the moment that this manifest
exists, any later run can finish the job. What must give way is moved aside, unless it is simply
an earlier result of the same command on the same files.

The manifest lists the files that are ours, by their hashes, with the run that wrote each.
"""

import hashlib
import json
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from filelock import FileLock

from ...errors import InputError, TfdError
from ...runtime.parallel import on_root, together

MANIFEST = ".tfd-manifest.json"
_FORMAT = 1
_LOCK = ".tfd-lock"
_STAGE = ".tfd-stage-"
_STAGE_LIFETIME = 86400  # seconds; no run writes its results for so long, so it has been killed
_PLAN = ".tfd-plan.json"
_ASIDE = "earlier-"
_MARKERS = ("summary.json", "summary.partial.json")
_DATA_COMMANDS = ("init", "synthesize")
# What we may write inside a subfolder; the user's other files there are not in the way.
_CONTENTS = {
    "fields": ("u.pvd", "u_*.vtu", "u_*.pvtu", "sensors.vtu", "sensor_*.vtu", "labels.json")
}


class Entry(NamedTuple):
    """A file's run and hash. `sources` are the case file and the records, from the folder."""

    command: str
    fingerprint: str
    partial: bool
    sha256: str
    sources: tuple[str, ...]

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


def read_manifest(folder: Path) -> dict[str, Entry]:
    """The manifest's entries. Without a readable one there are none, so no file is replaced."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format"] == _FORMAT:
            return {
                name: Entry(**entry | {"sources": tuple(map(str, entry.get("sources", ())))})
                for name, entry in manifest["files"].items()
                if _inside(folder, name)
            }
    except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return {}
    raise InputError(
        f"{folder} was written by a newer release (format {manifest['format']!r}). "
        "Upgrade, or choose another folder with --out."
    )


def _write_whole(file: Path, content: dict[str, Any]) -> None:
    """Write JSON so that the file is either all there or not at all."""
    draft = file.with_name(f"{file.name}.draft")
    with draft.open("w", encoding="utf-8") as stream:
        json.dump(content, stream, indent=1)
        stream.flush()
        os.fsync(stream.fileno())
    draft.replace(file)


def _order(name: str) -> tuple[bool, bool]:
    """A summary or an index says that other files are there, so it comes last and goes first."""
    return name in _MARKERS, name.endswith(".pvd")


def _read_plan(stage: Path) -> tuple[str | None, set[str]]:
    """The folder for what gives way to a stage, and the files that it may simply replace."""
    with suppress(FileNotFoundError, ValueError, TypeError, KeyError):
        plan = json.loads((stage / _PLAN).read_bytes())
        if re.fullmatch(rf"{_ASIDE}\d+", plan["aside"]):
            return plan["aside"], set(plan["replaced"])
    return None, set()


class ResultFolder:
    """Where one run of `command` puts its files. Every call is collective.

    Make it before the long work: it refuses a folder that cannot be written, and `names` that
    would overwrite the user's files or the `inputs`. `fingerprint` identifies the case, so that
    other commands' results stay only while they belong to the same one. `sources` are the case
    file and then the records.

    Attributes:
        set_aside: on rank 0, the names of what has been moved aside, for each folder it went to.
    """

    def __init__(
        self,
        path: str | Path,
        comm: MPI.Comm,
        *,
        command: str,
        fingerprint: str,
        names: Iterable[str],
        inputs: Iterable[str | Path] = (),
        sources: Iterable[str | Path] = (),
    ) -> None:
        self.path = Path(path)
        self._comm = comm
        self._command = command
        self._fingerprint = fingerprint
        self._inputs = {os.path.realpath(file) for file in inputs}
        # Relative, so that a project may be moved or copied with its results.
        here = os.path.realpath(self.path)
        self._sources = tuple(os.path.relpath(os.path.realpath(file), here) for file in sources)
        self.set_aside: dict[Path, set[str]] = {}
        self._names = list(names)
        self.check()

    def check(self) -> None:
        """Refuse a folder that cannot be written, or has files in the way."""
        with self._explained():
            on_root(self._comm, self._check)

    @contextmanager
    def writing(self, *, partial: bool = False) -> Iterator[Path]:
        """Give a staging directory. A clean exit publishes its files; an exception discards them.

        `partial` files stand beside the earlier results, until the command next runs to its end.
        """
        with self._explained(), ExitStack() as cleanup:
            stage = on_root(self._comm, lambda: cleanup.enter_context(self._stage()))
            failure = None
            try:
                yield stage
            except (OSError, TfdError) as error:
                # Other errors pass at once: waiting for the other ranks could hang the job.
                failure = error
            with together(self._comm):
                if failure is not None:
                    raise failure
            on_root(self._comm, lambda: self._publish(stage, partial))
            on_root(self._comm, cleanup.close)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror or str(error)
            if isinstance(error, FileExistsError | NotADirectoryError):
                cause = "a file is in the way"
            raise InputError(
                f"Cannot write to the folder {self.path}: {cause}. "
                "Put that right, or choose another folder with --out."
            ) from error

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Have the folder to ourselves, with what killed runs left in it finished or removed."""
        with FileLock(self.path / _LOCK, mode=0o666):  # whoever may write here may take it
            for stage in self.path.glob(f"{_STAGE}*"):
                if stage.is_symlink():
                    continue
                committed = stage.is_dir() and read_manifest(stage)
                if committed:
                    self._finish(stage)
                with suppress(OSError):
                    if committed or time.time() - stage.stat().st_mtime > _STAGE_LIFETIME:
                        shutil.rmtree(stage)
            yield

    @contextmanager
    def _stage(self) -> Iterator[Path]:
        """A new stage. It stays only if it is committed, and a failed run leaves no new folder."""
        stage = self.path.absolute() / f"{_STAGE}{os.urandom(6).hex()}"
        missing = [path for path in stage.parents if not path.exists()]
        try:
            stage.mkdir(parents=True)
            yield stage
        finally:
            if not os.path.lexists(stage / MANIFEST):
                shutil.rmtree(stage, ignore_errors=True)
            for path in missing:
                with suppress(OSError):
                    path.rmdir()

    def _check(self) -> None:
        # Try it all in a hidden folder. The probe has a byte, since a full disk takes empty files.
        path = Path(os.path.realpath(self.path))
        nearest = next(parent for parent in (path, *path.parents) if parent.exists())
        with tempfile.TemporaryDirectory(prefix=_STAGE, dir=nearest) as trial:
            (trial / path.relative_to(nearest)).mkdir(parents=True, exist_ok=True)
            with FileLock(Path(trial, _LOCK)):
                Path(trial, "probe").write_bytes(b"\0")
        if nearest != path:
            return
        with self._locked():
            known = read_manifest(self.path)
            for name in self._files_at_risk():
                obstacle = self._obstacle(name, known)
                if obstacle:
                    raise InputError(
                        f"This run would overwrite {obstacle}. "
                        "Move it away, or choose another folder with --out."
                    )

    def _files_at_risk(self) -> Iterator[str]:
        """Our names, with each subfolder replaced by the files in it that we might write."""
        for name in self._names:
            path = self.path / name
            if not path.suffix and path.is_dir() and not path.is_symlink():
                for pattern in _CONTENTS.get(name, ("*.*",)):
                    yield from (f"{name}/{file.name}" for file in path.glob(pattern))
            else:
                yield name

    def _obstacle(self, name: str, known: dict[str, Entry]) -> str | None:
        """What forbids replacing or removing the file `name`, if anything does."""
        file = self.path / name
        if os.path.realpath(file) in self._inputs:
            return f"{file}, which is one of its inputs"
        for parent in (self.path / part for part in Path(name).parents[:-1]):
            if parent.is_symlink() or (parent.exists() and not parent.is_dir()):
                return f"{parent}, which tfd did not write"
        if not os.path.lexists(file):
            return None
        if name not in known or not file.is_file():
            return f"{file}, which tfd did not write"
        if digest(file) != known[name].sha256:
            return f"{file}, which has been edited since tfd wrote it"
        return None

    def _stale(self, entry: Entry, partial: bool) -> bool:
        """Whether an earlier file, which this run does not write again, must leave the folder."""
        if not entry.partial and (partial or entry.command in _DATA_COMMANDS):
            return False
        other_case_file = entry.sources[:1] not in ((), self._sources[:1])
        changed = entry.fingerprint != self._fingerprint
        return entry.command == self._command or changed or other_case_file

    def _supersedes(self, entry: Entry) -> bool:
        """Whether this run's file of the same name makes an earlier one worthless."""
        if entry.command == self._command:
            return entry.sources == self._sources
        # An inversion's summary has findings that stand in no other file.
        return entry.sources[:1] == self._sources[:1] and entry.command != "invert"

    def _publish(self, stage: Path, partial: bool) -> None:
        """Decide what stays, is replaced and goes aside; commit that to the stage; and do it."""
        new = {
            file.relative_to(stage).as_posix(): Entry(
                self._command, self._fingerprint, partial, digest(file, sync=True), self._sources
            )
            for file in stage.rglob("*")
            if file.is_file()
        }
        with self._locked():
            known = read_manifest(self.path)
            known = {name: entry for name, entry in known.items() if (self.path / name).is_file()}
            self._require_room(stage, new, known, partial)
            kept = {
                name: entry
                for name, entry in known.items()
                if name not in new
                and (not self._stale(entry, partial) or self._obstacle(name, known))
            }
            # A run that loses a file for good goes aside whole, so that it can still be read.
            staying = new | kept
            broken = {entry.run for name, entry in known.items() if name not in staying}
            replaced = [
                name
                for name, entry in known.items()
                if name in new and self._supersedes(entry) and entry.run not in broken
            ]
            _write_whole(stage / _PLAN, {"aside": self._free_name(), "replaced": replaced})
            files = {name: entry._asdict() for name, entry in sorted(staying.items())}
            _write_whole(stage / MANIFEST, {"format": _FORMAT, "files": files})
            self._finish(stage)

    def _require_room(
        self, stage: Path, names: Iterable[str], known: dict[str, Entry], partial: bool
    ) -> None:
        """Refuse to publish over what has appeared during the run, and keep the results too."""
        for name in names:
            obstacle = self._obstacle(name, known)
            if partial and name in known and not known[name].partial:
                obstacle = f"{self.path / name}, which is a complete result"
            if obstacle:
                aside = self.path / f"unpublished-{stage.name.rpartition('-')[2]}"
                stage.rename(aside)
                raise InputError(
                    f"This run would overwrite {obstacle}, so its results are in {aside}. "
                    "Next time move that file away, or choose another folder with --out."
                )

    def _free_name(self) -> str:
        """The name `earlier-N`, with N above all that are there, so that later is higher."""
        matches = (re.fullmatch(rf"{_ASIDE}(\d+)", path.name) for path in self.path.iterdir())
        return f"{_ASIDE}{max((int(match[1]) for match in matches if match), default=0) + 1}"

    def _finish(self, stage: Path) -> None:
        """Make the folder match the stage's manifest. Safe to repeat after a kill at any point."""
        known = read_manifest(self.path)
        wanted = read_manifest(stage)
        aside, replaced = _read_plan(stage)
        if aside is None or (self.path / aside).is_symlink():
            aside = self._free_name()
        arriving = [name for name in wanted if (stage / name).is_file()]
        leaving = [name for name in known if name not in wanted or name in arriving]
        for name in sorted(leaving, key=_order, reverse=True):
            if (self.path / name).exists() and not self._obstacle(name, known):
                self._take_away(name, None if name in replaced else self.path / aside)
        for name in sorted(arriving, key=_order):
            if not self._obstacle(name, known):
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                (stage / name).replace(self.path / name)
        (stage / MANIFEST).replace(self.path / MANIFEST)

    def _take_away(self, name: str, aside: Path | None) -> None:
        if aside is None:
            (self.path / name).unlink()
        else:
            (aside / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).replace(aside / name)
            self.set_aside.setdefault(aside, set()).add(name.partition("/")[0])
        for parent in Path(name).parents[:-1]:
            with suppress(OSError):
                (self.path / parent).rmdir()
