"""The `tfd` command: its options. DOLFINx is loaded only for real work."""

import atexit
import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import InputError, TfdWarning, require_choice
from ..runtime.backend import require_dolfinx
from ..runtime.signals import program_stop
from .terminal import exit_with
from .terminal import terminal as _terminal

EXAMPLES = Path(__file__).with_name("examples")  # a folder each, with case files and their data
# New objects between two garbage collections. Importing SciPy or Matplotlib makes some 100,000.
_NEW_OBJECTS = 50_000

app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _quiet(given: bool) -> None:
    _terminal.quiet |= given


def _debug(given: bool) -> None:
    _terminal.debug |= given


def _version(given: bool) -> None:
    if given:
        print(f"tfd {__version__}")
        raise typer.Exit


def _summaries() -> dict[str, str]:
    """Each example's name, and the first line of its case files."""
    cases = sorted(EXAMPLES.glob("*/*.toml"))
    return {
        case.parent.name: case.read_text("utf-8").splitlines()[0].lstrip("# ") for case in cases
    }


def _examples(given: bool) -> None:
    if given:
        for name, summary in _summaries().items():
            print(f"{name:<12}{summary}")
        raise typer.Exit


CaseFile = Annotated[Path, typer.Argument(metavar="CASE", help="The case file.")]
Out = Annotated[
    Path | None, typer.Option(help="The result folder; results/<case name> by default.")
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in time.steps=512."),
]
Quiet = Annotated[
    bool, typer.Option("--quiet", "-q", callback=_quiet, help="Print only warnings and errors.")
]
Debug = Annotated[bool, typer.Option("--debug", callback=_debug, help="Show tracebacks.")]
Version = Annotated[
    bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
]


@contextmanager
def _loading(*, saves: bool = True) -> Iterator[None]:
    """Surround the import of a command, which `saves` its unfinished work if it is stopped."""
    # Imports make no garbage, and searching for it takes a fifth of a short run.
    gc.disable()
    require_dolfinx()
    yield
    gc.freeze()
    gc.set_threshold(_NEW_OBJECTS)
    gc.enable()
    atexit.register(gc.freeze)  # or the interpreter searches all of it once more as it ends
    stop = program_stop.get()
    if stop is not None:
        stop.saves = saves


@app.callback()
def _top(version: Version = False, quiet: Quiet = False, debug: Debug = False) -> None:
    """Solve time-fractional diffusion, and recover its potential rho(t) from sensor readings."""


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The project's folder.")],
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help="Write this example; see --list.")
    ] = None,
    listing: Annotated[
        bool, typer.Option("--list", callback=_examples, is_eager=True, help="Name the examples.")
    ] = False,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """Start a project: a commented case file, and synthetic data."""
    if example is not None:
        require_choice("--example", example, _summaries())
    with _loading(saves=False):
        from .commands import run_init
    run_init(folder, _terminal, EXAMPLES / example if example else None)


@app.command()
def solve(
    case: CaseFile,
    source: Annotated[
        Path | None,
        typer.Option("--from", metavar="DIR", help="Take the values and curves of this fit."),
    ] = None,
    out: Out = None,
    overrides: Set = None,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """Solve the forward problem."""
    with _loading():
        from .case import Case
        from .commands import run_solve
    run_solve(Case.read(case, overrides or ()), out, _terminal, source)


def _fraction(text: str) -> float:
    try:
        value = float(text.strip().removesuffix("%")) / (100 if "%" in text else 1)
    except ValueError:
        value = -1
    if not 0 <= value < 1:
        raise InputError(f"--noise takes a level below 100%, such as 0.1% or 0.001, not {text!r}.")
    return value


@app.command()
def synthesize(
    case: CaseFile,
    noise: Annotated[str, typer.Option(help="Of the largest reading: 0.1% or 0.001.")] = "0",
    seed: Annotated[int, typer.Option(help="For the noise.")] = 0,
    out: Out = None,
    overrides: Set = None,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """Make synthetic data: a finer solve, plus uniform noise."""
    level = _fraction(noise)
    with _loading(saves=False):
        from .case import Case
        from .commands import run_synthesize
    run_synthesize(Case.read(case, overrides or ()), out, _terminal, level, seed)


@app.command()
def invert(
    cases: Annotated[
        list[Path],
        typer.Argument(metavar="CASE...", help="The case, or several to fit jointly."),
    ],
    data: Annotated[
        list[Path] | None,
        typer.Option(help="The record, instead of the case's. Give it again for each repeat."),
    ] = None,
    out: Out = None,
    overrides: Set = None,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """Fit constants and curves to measurements."""
    if len(cases) > 1 and data:
        raise InputError("--data serves one case. In a joint fit, each case names its own record.")
    with _loading():
        from .case import Case
        from .inverting import run_invert, run_joint
    records = data or []
    if len(cases) == 1 and len(records) <= 1:
        record = records[0] if records else None
        run_invert(Case.read(cases[0], overrides or ()), out, _terminal, record)
    else:
        run_joint(cases, overrides or (), out, _terminal, records)


@app.command()
def view(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    screenshot: Annotated[Path | None, typer.Option(help="Write a .png or a .gif.")] = None,
    time: Annotated[
        float | None, typer.Option(help="The time to show; the last by default.")
    ] = None,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """Show saved fields in PyVista."""
    from ..plot.view import view as show

    show(folder, screenshot=screenshot, time=time)
    if screenshot is not None:
        _terminal.say(f"Wrote {screenshot}")


def run() -> None:
    """Parse the arguments, and run their command."""
    warnings.simplefilter("ignore", TfdWarning)  # the commands print them from the result
    command = typer.main.get_command(app)
    invoke = command.invoke

    def guarded(context: Any) -> Any:
        # Inside Typer's own handler, which would swallow Ctrl-C.
        try:
            return invoke(context)
        except (Exception, KeyboardInterrupt) as error:
            if type(error).__module__.startswith(("typer", "click")):
                raise
            exit_with(error)

    command.invoke = guarded  # type: ignore[assignment, method-assign]
    command(prog_name="tfd")
