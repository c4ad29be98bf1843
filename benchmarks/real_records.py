"""The real records of real.py, each with answers that do not come from this package.

A new record is one more entry in `RECORDS`. docs/validation.md credits the data.
"""

import os
from dataclasses import dataclass
from pathlib import Path

_BESIDE_THE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared"
EXPERIMENTS = Path(os.environ.get("TFD_PUBLIC_FILES") or _BESIDE_THE_CHECKOUT) / "experiments"


@dataclass(frozen=True)
class Entry:
    """One fit of a real record.

    Attributes:
        name: of its rows, and of its picture.
        folder: of its data, under `experiments/`.
        case: its case file in that folder. Without one there, it is docs/validation/FOLDER.toml.
        changes: to the case, as for `--set`. They state the experiment, and never tune the fit.
    """

    name: str
    folder: str
    case: str = "case.toml"
    changes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Curve(Entry):
    """A free curve, against a reference that is constant between known switches.

    Attributes:
        switches: their times, on the clock of the record's file.
        levels: the reference before, between and after them.
        distance: the largest root mean square distance from the reference that is allowed.
        relative: whether that distance is relative to the reference.
        margin: how long the sensor takes to show a switch. The distance leaves out samples nearer
            to one. If it is given, the fit must find a jump that near each switch, and no other.
        misfit: the reference's, which the fit's must be below.
    """

    switches: tuple[float, ...]
    levels: tuple[float, ...]
    distance: float
    relative: bool = False
    margin: float | None = None
    misfit: float | None = None


@dataclass(frozen=True, kw_only=True)
class Levels(Entry):
    """A potential that is told its switches. Our intervals must hold the reference's `levels`."""

    levels: tuple[float, ...]

    @classmethod
    def of(cls, blind):
        changes = ("inverse.penalty=levels", f"inverse.breaks={list(blind.switches)}")
        return cls(f"{blind.name}-levels", blind.folder, blind.case, changes, levels=blind.levels)


@dataclass(frozen=True, kw_only=True)
class Logged(Entry):
    """A `curve` of the case, against the `column` of a `file` in which another sensor logged it.

    Attributes:
        distance: the largest root mean square distance from that which is allowed.
        gauge: in place of a column, the times and the values of a published gauge.
        clock: the column of that file's times.
        held: the least share of the logged values that the outer band must hold.
    """

    curve: str
    distance: float
    file: str = ""
    column: str = ""
    gauge: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    clock: str | int = 1
    held: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Constants(Entry):
    """Fitted constants, against least squares on a Laplace or Fourier solution.

    Attributes:
        independent: that fit's values, by name. The first is the leading one, which has targets.
        misfit: that fit's, if it is known.
        published: the source's own value of a constant, or the ends of its 95% interval.
    """

    independent: dict[str, float]
    misfit: float | None = None
    published: dict[str, float | tuple[float, float]] | None = None


@dataclass(frozen=True, kw_only=True)
class Transport(Constants):
    """Constants whose targets are for plain least squares. `errors` are the independent fit's."""

    errors: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Joint(Transport):
    """Several `cases` fitted together. `alone` has the leading constant from each of them."""

    cases: tuple[str, ...]
    alone: tuple[float, ...]


FREE_ORDER = ("inverse.estimate_alpha=true",)
# The three runs' cases are written for a joint fit, in which each has its own values of these.
ALONE = ("parameters.C={guess=10}", "parameters.delay={guess=500}")

# The plate's capacity and the coefficient of its back wall, each known to 10%.
DOUBTED = (
    "parameters.c={value=1,error=0.1}",
    "parameters.h={value=13.5,error=1.35}",
    "equation.capacity=c*7850*490",
    "boundary.xmax.robin.coefficient=h",
)
# The classical model of a column: a share beta of its water flows, and the rest stands still.
TWO_REGIONS = (
    "inverse.estimate_alpha=false",
    "parameters.R=1",
    "parameters.beta={guess=0.7,bounds=[0,1]}",
    "parameters.omega={guess=1}",
    "equation.capacity=beta",
    'equation.immobile=[{ratio="(1 - beta)/beta",rate="omega/(1 - beta)"}]',
)
FLUX = {"curve": "q", "file": "DATA.csv", "column": "HeatFlux", "distance": 105}
SOIL = {"file": "shf.csv", "clock": "DATETIME_END"}
ROOMS = (
    Curve(
        "office",
        "rooms",
        "office.toml",
        switches=(14.25, 14.78, 15.1, 15.53, 15.87, 16.52, 16.83),
        levels=(2.35, 0.42, 4.6, 0.2, 4.36, 0.19, 9.89, 0.02),
        distance=1.5,
        misfit=41,
    ),
    Curve(
        "meeting",
        "rooms",
        "meeting.toml",
        switches=(14.37, 14.72, 15, 15.33, 15.68, 16.03),
        levels=(1.03, 10.36, 0.01, 16.71, 0.82, 13.87, 3.17),
        distance=2.6,
        misfit=29,
    ),
)

RECORDS = (
    *ROOMS,
    *map(Levels.of, ROOMS),
    Curve(
        "purifier",
        "purifier",
        switches=(792,),
        levels=(0.00354, 0.0394),
        distance=0.15,
        relative=True,
        margin=12,
    ),
    Curve(
        "purifier-off",
        "purifier",
        changes=("time.end=640",),  # 760 s on the file's clock
        switches=(),
        levels=(0.00354,),
        distance=0.15,
        relative=True,
        margin=12,
    ),
    Logged("soil", "soil", "temperature.toml", curve="Ts", column="TS_3_1_1", distance=0.6, **SOIL),
    Logged("soil-flux", "soil", "flux.toml", curve="G", column="G_2_1_1", distance=38, **SOIL),
    Logged("heater-1", "heaters", curve="Q1", file="data.txt", column=2, distance=12),
    Logged("heater-2", "heaters", curve="Q2", file="data.txt", column=3, distance=14),
    Logged("plate", "plate", held=0.7, **FLUX),
    Logged("plate-doubted", "plate", changes=DOUBTED, **FLUX),
    Logged(
        "copper_disc",
        "copper_disc",
        curve="q",
        gauge=((5.5, 35, 90, 150), tuple(49_300 * share for share in (0.940, 0.960, 0.983, 0.995))),
        distance=2000,
        held=1.0,
    ),
    Logged(
        "board-curve",
        "board",
        "curve.toml",
        curve="Ts",
        file="Black-Insulation_q50_Temp.csv",
        column="Temperature_x_5-72mm",
        distance=30,  # a regression value: the conductivity is the data sheet's
    ),
    Constants("board", "board", "constants.toml", independent={"k533": 0.05555}),
    Constants(
        "dalem",
        "dalem",
        independent={"T": 1677.3, "S": 1.762e-3, "c": 331},
        misfit=0.005917,
        published={"T": 1677.3, "S": 1.762e-3, "c": 331.1},
    ),
    Constants(
        "dalem-alpha",
        "dalem",
        changes=FREE_ORDER,
        independent={"T": 1671, "S": 2.2e-3, "c": 510, "alpha": 0.93},
        misfit=0.005868,
    ),
    Constants(
        "texas_hill",
        "texas_hill",
        independent={"T": 3423, "S": 3.25e-3, "c": 43.9},
        misfit=0.0602,
        published={"T": 3425, "S": 3.24e-3, "c": 44.0},
    ),
    Constants(
        "ploemeur",
        "ploemeur",
        changes=("inverse.estimate_alpha=false",),
        independent={"T": 1.773e-3, "S": 1.410e-6},
        misfit=0.0721,
    ),
    Constants(
        "ploemeur-alpha",
        "ploemeur",
        independent={"T": 4.35e-4, "S": 1.202e-6, "alpha": 0.432},
        misfit=0.01245,
    ),
    Constants(
        "frap",
        "frap",
        independent={"D": 0.02242, "beta": 2.733},
        misfit=0.01304,
        published={"D": (0.0216, 0.0248)},
    ),
    Constants(
        "frap-alpha",
        "frap",
        changes=FREE_ORDER,
        independent={"D": 0.02401, "beta": 2.847, "alpha": 0.978},
        misfit=0.0129,
        published={"D": (0.0216, 0.0248), "alpha": (0.983, 1.009)},
    ),
    Constants(
        "ravensburg",
        "ravensburg",
        independent={"k": 2.1536, "Rb": 0.07616},
        misfit=0.059,
        published={"k": 2.268, "Rb": 0.0817},
    ),
    Constants(
        "permeation",
        "permeation",
        independent={"D": 2.333e-7, "C": 13.401, "base": -5.64},
        misfit=2.51,
        published={"D": 2.44e-7},
    ),
    Constants("permeation-7", "permeation", "run7.toml", ALONE, independent={"D": 2.871e-7}),
    Constants("permeation-8", "permeation", "run8.toml", ALONE, independent={"D": 2.683e-7}),
    Constants("permeation-9", "permeation", "run9.toml", ALONE, independent={"D": 2.694e-7}),
    Transport(
        "tritium-alpha",
        "tritium",
        independent={"D": 18.8, "R": 1.0016, "alpha": 0.953},
        errors=(2.0, 0.0034, 0.0034),
        misfit=0.0132,
    ),
    Transport(
        "tritium",
        "tritium",
        changes=("inverse.estimate_alpha=false",),
        independent={"D": 48.4, "R": 0.9908},
        errors=(3.3, 0.0067),
        misfit=0.028,
    ),
    Transport(
        "tritium-immobile",
        "tritium",
        changes=TWO_REGIONS,
        independent={"D": 15.6, "beta": 0.822, "omega": 0.87},
        errors=(3.8, 0.029, 0.25),
        misfit=0.0143,
    ),
    Transport(
        "slug",
        "slug",
        independent={"k": 1.1661, "Ss": 9.38e-6},
        errors=(0.0029, 0.12e-6),
        misfit=0.0102,
        published={"k": 1.166, "Ss": 9.37e-6},
    ),
    Transport(
        "hardinxveld",
        "hardinxveld",
        independent={"k": 48.65, "skin": 0.02253},
        errors=(0.56, 0.00021),
        misfit=0.00874,
        published={"k": 48.65},
    ),
    Transport(
        "nevada",
        "nevada",
        independent={"kf": 0.91, "Sf": 3.33e-6, "Sm": 1.43e-4, "c": 15.8, "rc": 0.109},
        errors=(0.006, 0.29e-6, 0.14e-4, 1.4, 0.0025),
        misfit=0.1594,
        published={"kf": 0.909, "Sf": 3.39e-6, "Sm": 1.44e-4, "c": 15.6, "rc": 0.1086},
    ),
    Transport(
        "ti_zr",
        "ti_zr",
        independent={"D0": 0.428, "a": 0.51, "b": -1.83, "x0": 1757.6},
        errors=(0.01, 0.1, 0.11, 1.0),
        misfit=0.0029,
    ),
    Transport(
        "ti_zr-constant",
        "ti_zr",
        changes=("equation.diffusivity=D0", "parameters.a=0", "parameters.b=0"),
        independent={"D0": 0.326, "x0": 1786},
        errors=(0.014, 7),
    ),
    Transport(
        "ravensburg-window",
        "ravensburg",
        changes=("inverse.window=[51420,inf]",),
        independent={"k": 2.2495, "Rb": 0.08043},
        errors=(0.0009, 0),
        misfit=0.022,
        published={"k": 2.268, "Rb": 0.0817},
    ),
    Joint(
        "permeation-joint",
        "permeation",
        "run7.toml",
        cases=("run7.toml", "run8.toml", "run9.toml"),
        independent={"D": 2.7502e-7}
        | {"run7.C": 11.365, "run8.C": 11.042, "run9.C": 10.933}
        | {"run7.delay": 948, "run8.delay": 1094, "run9.delay": 1080},
        errors=(0.0015e-7, *[0] * 6),
        misfit=1.059,
        alone=(2.871e-7, 2.683e-7, 2.694e-7),
    ),
)
