"""The default fit on real records, against answers that do not come from this package.

    python benchmarks/real.py [NAME ...] [--pictures DIR]

The records are in `experiments/` under TFD_PUBLIC_FILES, by default `shared` beside the checkout.
It prints the tables of docs/validation.md, and exits with 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import chosen_cells
import numpy as np
import repeats
import soil_weeks
from measure import HERE, table
from random_walk import CHANGES, as_random_walk
from real_records import EXPERIMENTS, RECORDS, Constants, Curve, Joint, Levels, Transport

import tfd_fenicsx as tfd
from tfd_fenicsx.api.results.summary import with_error
from tfd_fenicsx.cli.case import Case
from tfd_fenicsx.cli.inverting import run_invert, run_joint
from tfd_fenicsx.cli.terminal import Terminal
from tfd_fenicsx.inverse.estimates import VARIES, Estimate

ROOT = HERE.resolve().parent
# A shift of a third of a standard deviation costs a 95% interval about 1% of its coverage.
MOST_SHIFT = 1 / 3
MOST_MISFIT_CHANGE = 0.03  # room for a few outliers set aside, and for sensors of unequal noise
DEVIATIONS = 1.96  # to each side of a 95% interval
HEADERS = {
    "Free curves": "Record, Distance, Allowed, Walk's, Misfit, Reference's, Jumps, Verdict, "
    "Warnings",
    "Levels": "Record, From, To, Level, Reference",
    "Logged curves": "Record, Distance, Allowed, Walk's, Band, Inside it, Inside the outer, "
    "Misfit, Warnings",
    "Constants": "Record, Constant, Default, 95% interval, Plain, Independent, Shift, Published",
    "Misfits of the constants": "Record, Default, Plain, Independent, Outliers, Warnings",
}


class SilentTerminal(Terminal):
    """The tables name the warnings."""

    def warn(self, text):
        pass


def read_case(entry, *more):
    folder = EXPERIMENTS / entry.folder
    changes = [*entry.changes, "output.plots=false", *more]
    if (folder / entry.case).exists():
        return Case.read(folder / entry.case, changes)
    name = f"{entry.folder}.toml"  # its paths start at the folder of all experiments
    return replace(Case.read(ROOT / "docs" / "validation" / name, changes), path=EXPERIMENTS / name)


def fit(entry, *more):
    """The result of `tfd invert`, converged or not."""
    terminal = SilentTerminal(quiet=True)
    with tempfile.TemporaryDirectory() as out:
        try:
            if isinstance(entry, Joint):
                paths = [EXPERIMENTS / entry.folder / case for case in entry.cases]
                run_joint(paths, ["output.plots=false", *more], Path(out), terminal)
            else:
                run_invert(read_case(entry, *more), Path(out), terminal, None)
        except tfd.NumericalError:
            if not Path(out, "summary.partial.json").exists():
                raise
        return tfd.load(out, fields=False)


def cases_of(result):
    return result.cases.values() if isinstance(result, tfd.JointRecovery) else [result]


def plain_fit(entry, noise):
    """Least squares with one noise for all sensors that state none. Its size moves no value."""
    stated = [] if read_case(entry).keys.inverse.noise else [f"inverse.noise={noise}"]
    return fit(entry, "inverse.noise_model=independent", *stated)


def misfit(result):
    """Over all readings, as the rivals' is: `result.misfit` leaves out the outliers."""
    series = (one for case in cases_of(result) for one in (case, *case.profiles.values()))
    residuals = np.concatenate([(one.readings - one.data).ravel() for one in series])
    return np.sqrt(np.nanmean(residuals**2))


def reference(entry, start):
    return lambda t: np.array(entry.levels)[np.searchsorted(entry.switches, t + start)]


def codes(result):
    return ", ".join(f"`{code}`" for code in dict.fromkeys(result.warning_codes))


def shown(value):
    if value is None:
        return ""
    return " to ".join(f"{end:.4g}" for end in np.atleast_1d(value))


def walk_fit(entry):
    """The rival's result: see random_walk.py."""
    with as_random_walk():
        return fit(entry, *CHANGES)


def reference_distance(entry, result, start):
    truth = reference(entry, start)(result.times)
    errors = (result.potential - truth) / (truth if entry.relative else 1)
    gaps = abs(result.times[:, None] + start - entry.switches).min(axis=1, initial=np.inf)
    return np.sqrt(np.mean(errors[gaps >= (entry.margin or 0)] ** 2))


def judge_curve(entry, result, start):
    """The rows for each table, and for each target whether it is met."""
    switches = np.array(entry.switches, dtype=float)
    distance = reference_distance(entry, result, start)
    jumps = np.add(result.jumps, start)
    varies = result.constant.probability < VARIES
    level = result.constant.value
    flat = not jumps.size and np.all((result.lower <= level) & (level <= result.upper))
    targets = {
        f"a distance of at most {entry.distance}": distance <= entry.distance,
        "a verdict that agrees with the switches and the band": varies
        or (flat and not entry.switches),
    }
    if entry.misfit is not None:
        targets["a misfit below the reference's"] = misfit(result) < entry.misfit
    if entry.margin is not None:
        targets["a jump at each switch, and no other"] = jumps.size == switches.size and all(
            abs(jumps - switches) < entry.margin
        )
    style = ".1%" if entry.relative else ".2f"
    row = [entry.name, format(distance, style), format(entry.distance, style)]
    row.append(format(reference_distance(entry, walk_fit(entry), start), style))
    row += [shown(misfit(result)), shown(entry.misfit), ", ".join(map(shown, jumps))]
    row += ["varies" if varies else "constant", codes(result)]
    return {"Free curves": [row]}, targets


def judge_levels(entry, result):
    rows = []
    inside = []
    for ours, theirs in zip(result.levels, entry.levels, strict=True):
        value = with_error(round(ours["value"], 9), ours["error"])
        rows.append(
            [entry.name * (not rows), shown(ours["from"]), shown(ours["to"]), value, theirs]
        )
        inside.append(abs(ours["value"] - theirs) <= DEVIATIONS * ours["error"])
    return {"Levels": rows}, {"the reference's levels inside our intervals": all(inside)}


def judge_logged(entry, result):
    curve = result.curves[entry.curve]
    if entry.gauge:
        truth = np.interp(result.times, *entry.gauge)
    else:
        path = EXPERIMENTS / entry.folder / entry.file
        logged = tfd.read_record(path, columns=[entry.clock, entry.column])
        truth = np.interp(result.times, logged.times, logged.readings[:, 0])
    known = ~np.isnan(truth)
    distance, walks = (
        np.sqrt(np.mean((values - truth)[known] ** 2))
        for values in (curve.values, walk_fit(entry).curves[entry.curve].values)
    )
    band = np.median(curve.upper - curve.lower) / 2
    inside = np.mean(((curve.lower <= truth) & (truth <= curve.upper))[known])
    held = np.mean(((curve.outer_lower <= truth) & (truth <= curve.outer_upper))[known])
    row = [entry.name, shown(distance), entry.distance, shown(walks), f"{band:.3g}"]
    row += [f"{inside:.0%}", f"{held:.0%}", shown(misfit(result)), codes(result)]
    targets = {f"a distance of at most {entry.distance}": distance <= entry.distance}
    targets["the verdict that it varies"] = curve.constant.probability < VARIES
    if entry.held:
        targets[f"an outer band that holds {entry.held:.0%}"] = held >= entry.held
    return {"Logged curves": [row]}, targets


def estimates(result):
    if getattr(result, "alpha_interval", None) is None:
        return result.parameters
    order = Estimate(result.alpha, result.alpha_error, *result.alpha_interval)
    return {**result.parameters, "alpha": order}


def judge_constants(entry, result, plain):
    """The rows for each table, and for each target whether it is met."""
    rows = []
    targets = {"a plain fit that converges": plain.converged}
    for name, independent in entry.independent.items():
        ours = estimates(result)[name]
        published = (entry.published or {}).get(name)
        rivals = {"plain": estimates(plain)[name].value, "independent": independent}
        shifts = {key: abs(ours.value - value) / ours.error for key, value in rivals.items()}
        if not rows:
            # An infinite error would meet every other target.
            targets[f"a finite error of {name}"] = np.isfinite(ours.error)
            for key, shift in shifts.items():
                targets[f"{name} within a third of its error of the {key} one"] = (
                    shift <= MOST_SHIFT
                )
            if published is not None:
                reaches = ours.lower <= np.max(published) and np.min(published) <= ours.upper
                targets[f"an interval that reaches the published {name}"] = reaches
        row = ["" if rows else entry.name, name, with_error(ours.value, ours.error)]
        row += [shown((ours.lower, ours.upper)), *map(shown, rivals.values())]
        rows.append([*row, f"{max(shifts.values()):.2f}", shown(published)])
    misfits = {"plain": misfit(plain), "independent": entry.misfit}
    for key, value in misfits.items():
        if value is not None:
            close = abs(misfit(result) / value - 1) <= MOST_MISFIT_CHANGE
            targets[f"a misfit within {MOST_MISFIT_CHANGE:.0%} of the {key} one"] = close
    row = [entry.name, shown(misfit(result)), *map(shown, misfits.values())]
    row += [sum(len(case.outliers) for case in cases_of(result)), codes(result)]
    if isinstance(entry, Transport):
        targets = plain_targets(entry, result, plain)
    return {"Constants": rows, "Misfits of the constants": [row]}, targets


def plain_targets(entry, result, plain):
    targets = {"fits that converge": result.converged and plain.converged}
    for (name, value), error in zip(entry.independent.items(), entry.errors, strict=True):
        near = abs(estimates(plain)[name].value - value) <= max(error / 5, value / 100)
        targets[f"a plain {name} within a fifth of its error, or 1%, of the independent one"] = near
    if isinstance(entry, Joint):
        shared = result.parameters[next(iter(entry.independent))]
        alone = result.separate[next(iter(entry.independent))].values()
        holds = shared.lower < np.mean(entry.alone) < shared.upper
        narrower = all(shared.upper - shared.lower < run.upper - run.lower for run in alone)
        targets["a shared interval that holds the runs' mean, and is the narrowest"] = (
            holds and narrower
        )
    return targets


def judge(entry, pictures):
    case = read_case(entry)
    result = fit(entry)
    start = case.keys.time.start or 0
    curve = isinstance(entry, Curve)
    if pictures:
        pictures.mkdir(parents=True, exist_ok=True)
        truth = {"truth": reference(entry, start)} if curve else {}
        result.plot(pictures / f"{entry.name}.png", **truth)
    if curve:
        rows, targets = judge_curve(entry, result, start)
    elif isinstance(entry, Constants):
        rows, targets = judge_constants(entry, result, plain_fit(entry, misfit(result)))
    else:
        rows, targets = (judge_levels if isinstance(entry, Levels) else judge_logged)(entry, result)
    return rows, targets | {"a fit that converges": result.converged}


def fit_case(case):
    with tempfile.TemporaryDirectory() as out:
        run_invert(case, Path(out), SilentTerminal(quiet=True), None)
        return tfd.load(out, fields=False)


def compare_cells(folders):
    """The rows of the table of chosen cells, and the targets that are missed."""
    cases = {
        f"{path.parent.name}/{path.stem}": Case.read(path, ["output.plots=false"])
        for path in chosen_cells.paths(folders)
    }
    return chosen_cells.compare(cases, fit_case)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="of a row; repeats, weeks or cells"
    )
    parser.add_argument("--pictures", type=Path, metavar="DIR", help="save each fit's picture")
    arguments = parser.parse_args()
    known = {entry.name: entry for entry in RECORDS}
    unknown = sorted(set(arguments.names) - {*known, "repeats", "weeks", "cells"})
    if unknown:
        parser.error(f"there is no record {unknown[0]!r}. Known: {', '.join(known)}.")
    chosen = [known[name] for name in arguments.names or known if name in known]
    cells = "cells" in (arguments.names or ["cells"]) and chosen_cells.paths()
    series = "repeats" in (arguments.names or ["repeats"]) and repeats.present()
    found = [entry for entry in chosen if (EXPERIMENTS / entry.folder).is_dir()]
    weeks = "weeks" in (arguments.names or ["weeks"]) and soil_weeks.FILE.exists()
    skipped = [entry.name for entry in chosen if entry not in found]
    if skipped:
        print(f"Skipped, as they are not in {EXPERIMENTS}: {', '.join(skipped)}")
    if not (found or series or weeks or cells):
        parser.error("no record was found. Set TFD_PUBLIC_FILES to the folder with experiments/.")
    warnings.simplefilter("ignore", tfd.TfdWarning)
    tables = {title: [] for title in HEADERS}
    missed = []
    for entry in found:
        print(f"running {entry.name}", file=sys.stderr)
        try:
            rows, targets = judge(entry, arguments.pictures)
        except tfd.TfdError as error:
            rows = {}
            targets = {f"a result. {error}": False}
        for title, more in rows.items():
            tables[title] += more
        missed += [f"{entry.name}: {target}" for target, met in targets.items() if not met]
    for title, rows in tables.items():
        if rows:
            print(f"\n## {title}\n")
            table(HEADERS[title].split(", "), rows)
    if series:
        rows, more = repeats.compare(fit)
        print("\n## Repeats\n")
        table(repeats.HEADER, rows)
        missed += more
    if weeks:
        rows, more = soil_weeks.compare()
        print("\n## The soil's weeks\n")
        table(soil_weeks.HEADER, rows)
        missed += more
    if cells:
        rows, more = compare_cells(["*"])
        print("\n## Chosen cells\n")
        table(chosen_cells.HEADER, rows)
        missed += more
    print("\n" + ("\n".join(f"Missed by {line}" for line in missed) or "Every target is met."))
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
