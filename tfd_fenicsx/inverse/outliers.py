"""Find bad readings: outliers, single or in short runs, and those of a saturated sensor.

A reading is an outlier only if it fails two tests.

1. It is *abrupt*. A parabola goes through the residuals on both flanks of its run, and the run lies
   far off that parabola, compared with both the noise and the flanks' own misfit. Across a true
   jump or pulse the flanks fit no parabola, so it passes.
2. It is *far* from a fit made without it, compared with the residuals' size and with the doubt in
   that fit's own prediction.

The first needs no good fit, so candidates are set aside before they can pull one. Beside a free
curve, neither test holds where the readings are sparse: see `in_gaps`.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri, stdtrit

from .data import DEVIATION_PER_MEDIAN, rough_level
from .interruption import stop_if_asked
from .noise import PRECISION, Noise
from .observations import CaseObservations, Observations

# The search makes the `_PASSES` in turn. Each has a run's length, and the number of readings on
# both its flanks together. One outlier may mask another, so short runs are sought again after long
# ones, and wide flanks leave out their worst reading.
_FLANKS = 6
_WIDE = 8
# At an end of the record the parabola is extrapolated. Three readings on, its error is 6 times the
# noise from a flank of 6, and under 2 times from this one. Ends come first, since a bad last
# reading in a flank would make the good ones before it look abrupt.
_LONG = 16
_ENDS = tuple((length, _LONG) for length in (1, 2, 3, 4, 5))
_PASSES = (
    *_ENDS,
    *((length, _FLANKS) for length in (1, 1, 2, 1, 3, 1, 4, 5)),
    *((1, _WIDE), (2, _WIDE), (3, _WIDE), (1, _FLANKS), (2, _FLANKS), (3, _FLANKS)),
    *_ENDS,
)
# How far off its parabola an abrupt reading lies, in standard deviations, by the flanks' width. The
# limits can be low, since the second test clears good readings. They are higher for wide flanks,
# which fit too well without their worst reading, and for long ones, which may hide a slight bend.
_ABRUPT = {_FLANKS: 3.5, _WIDE: 5.0, _LONG: 5.5}
_LEAP = 1.75  # a run begins and ends with a step at least this far off the trend
# The second test's limit grows with the record's length. So does a leap, to this much below it.
_LEAP_MARGIN = 2.6
# The ends of a run of outliers lie at least this share as far off as its worst reading, whereas a
# true change builds up gradually.
_EVEN = 0.2
_DYING = 0.8  # the most that is left of an error that dies away, from one reading to the next
_STEPS = 3  # a run lies off its neighbours as far as this many steps of correlated noise go
_FALSE_ALARMS = 0.005  # the chance that normal noise gives a far reading anywhere in a record
# With more than this share of a sensor's readings in doubt, the model or the noise is at fault.
# Readings this many typical intervals apart do not count towards it: good ones often look abrupt.
_MOST = 0.2
_SPARSE = 4
_RIDGE = 1e-13  # for flanks in two tight bursts, which determine no parabola
# A gap is long if it exceeds this share of the record, in which a potential may well do something
# new, and this many typical intervals, which no run on even samples does.
_LONG_GAP = 0.08
_GAP_INTERVALS = 12
GROSS = 0.3  # a residual of this share of the largest reading is an outlier under any model
_NUMERICS = 10  # residuals within this many times the noise's floor are the model's own
# A pile has at least this many readings, and this many times as many as any of the next few values.
_SMALLEST_PILE = 4
_PILE = 3
_NEIGHBOURS = 5
_FEWEST_OTHERS = 8  # readings that must be left to fit
# The model must pass the pile by this many noise levels in the mean, and by the step of rounding.
_BEYOND = 1.0


def _parabolas(powers: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `values`, the matrix that takes it to its parabola, and what that leaves."""
    transposed = powers.swapaxes(1, 2)
    solver = np.linalg.solve(transposed @ powers + _RIDGE * np.eye(3), transposed)
    return solver, values - (powers @ (solver @ values[..., None]))[..., 0]


def _leaps(values: np.ndarray, least: float) -> np.ndarray:
    """Which steps before each value, and after the last, are far off their running median."""
    steps = np.diff(values)
    windows = sliding_window_view(np.pad(steps, _WIDE // 2, "reflect"), _WIDE + 1)
    return np.r_[True, abs(steps - np.sort(windows, axis=1)[:, _WIDE // 2]) > least, True]


def _abrupt_runs(
    times: np.ndarray, values: np.ndarray, leaps: np.ndarray, level: float, length: int, width: int
) -> np.ndarray:
    """The indices of the abrupt readings, in the runs of `length` that begin and end with one.

    `level` is the noise's, and `width` is the number of readings on both flanks.
    """
    # Only windows that begin and end with one of the `leaps` are worth a parabola.
    count = times.size
    starts = np.flatnonzero(leaps[: count + 1 - length] & leaps[length:])
    if width == _LONG:
        starts = starts[(starts == 0) | (starts == count - length)]
    if not starts.size:
        return starts
    # Near an end of the record, the other flank makes up the number.
    flanks = np.clip(starts - width // 2, 0, count - length - width)[:, None] + np.arange(width)
    flanks += length * (flanks >= starts[:, None])
    run = starts[:, None] + np.arange(length)
    centre = times[starts, None]
    span = np.ptp(times[flanks], axis=1, keepdims=True)
    # The powers 0 to 2 of the times, of shape (windows, readings, 3).
    flank_powers = ((times[flanks] - centre) / span)[..., None] ** np.arange(3)
    run_powers = ((times[run] - centre) / span)[..., None] ** np.arange(3)
    flank_values = values[flanks]
    solver, left = _parabolas(flank_powers, flank_values)
    wide = width == _WIDE
    if wide:
        leverage = np.einsum("wij,wji->wi", flank_powers, solver)
        worst = np.arange(starts.size), (left**2 / (1 - leverage).clip(PRECISION)).argmax(axis=1)
        flank_powers[worst] = 0
        flank_values[worst] = 0
        solver, left = _parabolas(flank_powers, flank_values)
    deviation = np.maximum(level, np.linalg.norm(left, axis=1) / np.sqrt(width - wide - 3))[:, None]
    weights = run_powers @ solver
    off = abs(values[run] - (weights @ flank_values[..., None])[..., 0])
    abrupt = off > _ABRUPT[width] * deviation * np.sqrt(1 + (weights**2).sum(axis=2))
    abrupt &= off > _EVEN * off.max(axis=1, keepdims=True)
    return run[abrupt & abrupt[:, :1] & abrupt[:, -1:]]


def _abrupt(times: np.ndarray, values: np.ndarray, floor: float) -> np.ndarray:
    """Which of one sensor's residuals are abrupt."""
    level = DEVIATION_PER_MEDIAN * np.median(abs(np.diff(values))) / np.sqrt(2)
    level = max(np.fmin(level, rough_level(times, values)), floor)
    least_leap = level * max(_LEAP, -ndtri(_FALSE_ALARMS / 2 / times.size) - _LEAP_MARGIN)
    rest = np.arange(times.size)  # the readings that are not abrupt so far
    leaps = _leaps(values, least_leap)
    done = set()
    for length, width in _PASSES:
        if rest.size >= length + width and (length, width, rest.size) not in done:
            done.add((length, width, rest.size))
            runs = _abrupt_runs(times[rest], values[rest], leaps, level, length, width)
            if runs.size:
                rest = np.delete(rest, runs)
                leaps = _leaps(values[rest], least_leap)
    suspect = ~np.isin(np.arange(times.size), rest)
    # First readings whose error dies away are no outliers, but an initial misfit or a transient.
    lead = int(suspect.argmin())
    errors = abs(values[:lead] - values[lead])
    suspect[:lead] = lead <= 2 or not (errors[1:] < _DYING * errors[:-1]).all()
    return suspect


def _abrupt_among_replicates(times: np.ndarray, values: np.ndarray, floor: float) -> np.ndarray:
    """As `_abrupt`, where times repeat: those with an abrupt median, or far from their median."""
    firsts = np.flatnonzero(np.diff(times, prepend=-1))
    if firsts.size == times.size:
        return _abrupt(times, values, floor)
    counts = np.diff(firsts, append=times.size)
    ordered = values[np.lexsort((values, times))]
    medians = (ordered[firsts + (counts - 1) // 2] + ordered[firsts + counts // 2]) / 2
    level = np.fmax(rough_level(times, values), floor)
    suspect = abs(values - np.repeat(medians, counts)) > _ABRUPT[_FLANKS] * level
    if firsts.size > _FLANKS:
        suspect |= np.repeat(_abrupt(times[firsts], medians, floor), counts)
    return suspect


def candidates(
    noise: Noise, residual: np.ndarray, alpha: float, saturated: np.ndarray
) -> np.ndarray:
    """The abrupt readings. The parabolas are in t^alpha, in which a solution starts smoothly."""
    suspect = np.zeros(residual.size, dtype=bool)
    scaled = residual / noise.deviations
    floors = _NUMERICS * noise.floors / noise.deviations
    for series in noise.observations.series:
        stop_if_asked()
        rows = series.rows.start + np.flatnonzero(~saturated[series.rows])
        times = noise.observations.coordinates[rows]
        if times.size > _FLANKS:
            abrupt = _abrupt_among_replicates(
                times ** (alpha if series.axis == "t" else 1), scaled[rows], floors[rows].max()
            )
            intervals = np.gradient(times)
            if np.mean(abrupt & (intervals <= _SPARSE * np.median(intervals))) <= _MOST:
                suspect[rows] = abrupt
    return suspect


def _beside_neighbours(
    noise: Noise, residual: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each residual less the line between the `others` beside it, and a bound on its variance.

    Beside correlated noise or an error of the model, that shows a bad reading which the noise's
    whole size would hide.
    """
    scaled = residual / noise.deviations
    off = np.zeros(residual.size)
    variance = np.ones(residual.size)
    for series in noise.observations.series:
        times = noise.observations.coordinates[series.rows]
        column = scaled[series.rows]
        good = others[series.rows]
        if good.sum() > _FLANKS:
            off[series.rows] = column - np.interp(times, times[good], column[good])
            variance[series.rows] = _STEPS * np.mean(np.diff(column[good]) ** 2)
    return off * noise.deviations, variance * noise.deviations**2


def confirmed(
    noise: Noise, residual: np.ndarray, alpha: float, variances: np.ndarray, saturated: np.ndarray
) -> np.ndarray:
    """The readings that are far, among those that are abrupt or were set aside for this fit.

    `variances` are those of the fit's prediction of each reading.
    """
    totals = noise.observations.totals
    owner = noise.observations.owner
    flagged = (candidates(noise, residual, alpha, saturated) | ~noise.kept) & ~saturated
    good = ~flagged & ~saturated
    counts = totals(good).clip(2)
    squares = totals(good * (residual / noise.deviations) ** 2) / (counts - 1)
    # An estimated level may be inflated by the flagged readings, so it is taken from the others.
    noise_variances = np.maximum(
        squares[owner] * noise.deviations**2, np.nan_to_num(noise.stated) ** 2
    )
    fit_variances = variances + (_NUMERICS * noise.floors) ** 2
    limit = -stdtrit(counts - 1, _FALSE_ALARMS / 2 / residual.size)[owner]
    far = flagged & (residual**2 > limit**2 * (noise_variances + fit_variances))
    off, variance = _beside_neighbours(noise, residual, good)
    far |= flagged & (off**2 > limit**2 * (variance + fit_variances))
    return far & (totals(far) <= _MOST * np.bincount(owner))[owner]


def in_gaps(
    observations: CaseObservations, residual: np.ndarray, flagged: np.ndarray
) -> np.ndarray:
    """The `flagged` readings that would leave a long gap in the record, and are no gross errors.

    Late in a logarithmic record, a pulse or a wave of a curve falls on a few readings. They look
    abrupt, and a fit without them would conclude that nothing has happened.
    """
    times = observations.times
    sampled = observations.samples
    kept = np.unique(times[~flagged])
    if kept.size < 2:
        return np.zeros_like(flagged)
    # With no reading beyond it, a gap at the end counts double.
    edges = np.r_[0, kept, 2 * sampled[-1] - kept[-1]]
    gaps = np.diff(edges)[np.searchsorted(kept, times)] * ~np.isin(times, kept)
    long = gaps > max(_LONG_GAP, _GAP_INTERVALS * np.median(np.diff(sampled)))
    sizes = np.where(flagged, 0, abs(observations.values))
    largest = np.array([sizes[series.rows].max() for series in observations.series])
    return flagged & long & (abs(residual) < GROSS * largest[observations.owner])


def piles(observations: Observations) -> np.ndarray:
    """The side of each reading's pile: 1 at its series' largest value, -1 at the least, or 0.

    A saturated sensor's readings pile up at exactly one value. So do rounded readings of a signal
    that has settled, or that has not arrived yet. A fit without them tells the two apart: only
    where the sensor was saturated does the model go on beyond its readings.
    """
    sides = np.zeros(len(observations), dtype=np.int8)
    for series in observations.series:
        values = observations.values[series.rows]
        distinct, counts = np.unique(values, return_counts=True)
        for side in (1, -1):
            pile, *others = counts[::-side][: 1 + _NEIGHBOURS]
            left = values.size - pile - np.count_nonzero(sides[series.rows])
            if left >= _FEWEST_OTHERS and pile >= max(_SMALLEST_PILE, _PILE * max(others)):
                sides[series.rows][values == distinct[::-side][0]] = side
    return sides


def confirmed_piles(noise: Noise, residual: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The `piles` that a fit without them passes, in the same form."""
    sides = sides.copy()
    for series in noise.observations.series:
        values = noise.observations.values[series.rows]
        for side in set(sides[series.rows].tolist()) - {0}:
            pile = series.rows.start + np.flatnonzero(sides[series.rows] == side)
            margin = _BEYOND * np.median(noise.deviations[pile]) + np.diff(np.unique(values)).min()
            if np.mean(-side * residual[pile]) <= margin:
                sides[pile] = 0
    return sides
