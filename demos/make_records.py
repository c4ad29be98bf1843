"""Make the synthetic records of five examples: `python demos/make_records.py [NAME ...]`.

The others are made by `tfd synthesize`, as their case files say.
"""

import sys
from datetime import datetime, timedelta

import numpy as np
from scipy.integrate import quad

import tfd_fenicsx as tfd
from tfd_fenicsx.cli.app import EXAMPLES
from tfd_fenicsx.cli.case import Case


def write(file, header, times, readings, formats):
    rows = (
        ",".join([format(time, formats[0]), *(format(value, formats[1]) for value in row)])
        for time, row in zip(times, np.reshape(readings, (len(times), -1)), strict=True)
    )
    (EXAMPLES / file).write_text("\n".join([header, *rows]) + "\n")


def exact(name, truth, potential, times):
    """The example's readings with the true values in, from elements of one degree higher."""
    case = Case.read(EXAMPLES / name / "case.toml", truth)
    options = {"end": times[-1], "start": case.keys.time.start, "sensors": case.sensors()}
    return tfd.synthesize(case.problem(), potential, times=times, **options).readings


def well(rng):
    """Hantush and Jacob's solution for a leaky aquifer."""
    rate = 600
    transmissivity = 450
    storage = 8e-4
    resistance = 900

    def drawdown(radius, time):
        leak = radius**2 / (4 * transmissivity * resistance)
        start = np.log(radius**2 * storage / (4 * transmissivity * time))
        integral = quad(lambda s: np.exp(-np.exp(s) - leak * np.exp(-s)), start, 6)[0]
        return rate / (4 * np.pi * transmissivity) * integral

    for name, radius, first, count in (
        ("near", 20, 0.001, 32),
        ("middle", 60, 0.003, 26),
        ("far", 150, 0.01, 20),
    ):
        times = np.geomspace(first, 2, count).round(4)
        heads = [-drawdown(radius, time) for time in times] + rng.normal(0, 0.003, count)
        write(f"well/{name}.csv", "time (d),head (m)", times, heads, (".4f", ".3f"))


def frap(rng):
    times = np.unique(np.geomspace(0.02, 40, 240).round(3))
    truth = ["parameters.D=0.015", "parameters.depth=2", "equation.alpha=0.8"]
    readings = exact("frap", truth, 0, times) + rng.normal(0, 0.004, (times.size, 1))
    write("frap/recovery.csv", "t (ms),fluorescence", times, readings, (".3f", ".4f"))


def rod(rng):
    def stamps(seconds):
        return [datetime(2025, 3, 4, 10) + timedelta(seconds=s) for s in seconds.tolist()]

    # The heater is on for 20 minutes, off for 15, and on again. Its block lags by two minutes.
    seconds = np.arange(-120, 3061, 15)
    switches = ((0, 1), (1200, -1), (2100, 1))
    rise = sum(sign * -np.expm1(-np.maximum(seconds - at, 0) / 120) for at, sign in switches)
    formats = ("%Y-%m-%d %H:%M:%S", ".2f")
    write("rod/heater.csv", "time,heater (°C)", stamps(seconds), 21.3 + 30 * rise, formats)

    seconds = np.arange(-40, 3001, 20)
    readings = np.full((seconds.size, 3), 21.3)
    truth = ["parameters.D=3.4e-5", "parameters.room=21.3"]
    readings[seconds > 0] = exact("rod", truth, 1.2e-3, seconds[seconds > 0].astype(float))
    readings += rng.normal(0, 0.03, readings.shape)
    write("rod/probes.csv", "time,T1,T2,T3", stamps(seconds), readings, formats)


def polygon(rng):
    times = np.linspace(0, 1, 201)[1:]
    truth = ["parameters.D=0.6", "parameters.heat=8"]
    readings = exact("polygon", truth, "2.5 + sin(5*t) - (t > 0.603)", times)
    readings = readings + rng.normal(0, 0.01, readings.shape)
    write("polygon/measured.csv", "t,corner,centre", times, readings, (".3f", ".4f"))


def room(rng):
    """The exact solution for each second, read by a sensor that smooths and rounds."""
    seconds = 4 * 3600
    window = 60
    interval = 20
    resolution = 5
    middles = (np.arange(seconds) + 0.5) / 3600
    rates = np.full(seconds, 0.4)
    for opened, closed, more in ((0.9, 1.2, 5), (2, 2.25, 9), (3.1, 3.6, 3)):
        rates[(middles > opened) & (middles < closed)] += more
    excess = [200.0] * window  # the sensor was on before the people came
    for rate in rates:
        steady = 1e6 * 4 * 0.018 / 90 / rate
        excess.append(steady + (excess[-1] - steady) * np.exp(-rate / 3600))
    raw = 420 + np.array(excess) + rng.normal(0, 40, len(excess))
    means = np.convolve(raw, np.ones(window) / window, "valid")[::interval]
    times = np.arange(means.size) * interval / 3600
    readings = np.round(means / resolution)
    write("room/measured.csv", "time (h),co2 (ppm)", times, resolution * readings, (".5f", ".0f"))


if __name__ == "__main__":
    makers = {make.__name__: make for make in (well, frap, rod, polygon, room)}
    for name in sys.argv[1:] or makers:
        makers[name](np.random.default_rng(0))
