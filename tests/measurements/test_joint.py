"""Joint fits, against the fit of the whole and against SciPy's on a Laplace solution."""

import pickle
import signal

import numpy as np
import pytest
import rod

import tfd_fenicsx as tfd

TIMES = np.arange(1, 61) / 50
LONG = np.arange(1, 101) / 25
PLAIN = {"potential": 0, "noise_model": "independent", "intervals": "linear"}


def run(seed, diffusivity=0.7, gain=1.0, times=TIMES, **changes):
    data = rod.noisy(gain * rod.exact(times, [0.5], diffusivity=diffusivity), seed)
    return {"problem": rod.problem(**changes), "data": (times, data), "sensors": [0.5]}


@pytest.mark.parallel_case(cut="sensors")
@pytest.mark.parametrize("cut", ["sensors", "times"])
def test_an_experiment_cut_in_two_gives_the_fit_of_the_whole(cut):
    data = rod.noisy(rod.exact(TIMES, [0.3, 0.8], 0.8, rho=0.5))
    unknown = {"D": {"guess": 1}, "k": {"guess": 1}}
    options = {"potential": "k", "estimate_alpha": True}
    whole = tfd.invert(rod.problem(parameters=unknown), TIMES, data, sensors=[0.3, 0.8], **options)
    halves = [
        {"sensors": [0.3], "readings": data[:, 0]},
        {"sensors": [0.8], "readings": data[:, 1]},
    ]
    if cut == "times":
        options |= {"sensors": [0.3, 0.8], "readings": data}
        halves = [{"window": [0, 0.5]}, {"window": [0.51, 2]}]
    guesses = [unknown, unknown | {"D": {"guess": 0.3}}]
    cases = [
        half | {"problem": rod.problem(parameters=p)}
        for half, p in zip(halves, guesses, strict=True)
    ]
    joint = tfd.invert(cases, times=TIMES, **options)
    theirs = [(p.value, p.plain_error) for p in whole.parameters.values()]
    theirs.append((whole.alpha, whole.alpha_plain_error))
    for ours, (value, error) in zip(joint.parameters.values(), theirs, strict=True):
        assert ours.value == pytest.approx(value, abs=error / 20)
        assert ours.plain_error == pytest.approx(error, rel=0.02)
        assert error <= ours.error < 1.2 * error
    assert joint.correlations == pytest.approx(whole.correlations, abs=0.05)
    assert joint.cases["case1"].misfit_at_alpha_1 > 2 * whole.misfit
    second = joint.cases["case2"]
    assert (
        second.alpha == joint.parameters["alpha"].value
        and second.parameters["k"] == joint.parameters["k"]
    )
    assert second.upper == pytest.approx(whole.upper[0], rel=0.01)


@pytest.mark.parallel
def test_cases_have_their_own_meshes_models_clocks_constants_and_unshared_unknowns():
    x, late = np.linspace(0, 1, 21), 1000 * TIMES

    def readings(diffusivity, first, second):
        record = first * rod.exact(TIMES, [0.5], diffusivity=diffusivity)[:, 0]
        return np.r_[record, second * rod.exact(0.2, x, 0.5, diffusivity)[0]]

    data = rod.noisy(readings(0.7, 1.1, 0.9))

    def problem(slower, cells, alpha):
        own = {"D": {"guess": 0.71}, "c": {"guess": 1, "shared": False}, "slower": slower}
        wall = {"xmin": tfd.Dirichlet("c")}
        return rod.problem(
            cells, alpha=alpha, diffusivity="D/slower", boundary=wall, parameters=own
        )

    cases = [
        {"name": "logged", "problem": problem(1000, 30, 1), "sensors": [0.5], "start": 50},
        {"name": "cut", "problem": problem(1, 20, 0.5), "model": "full", "snapshots": 2},
    ]
    cases[0]["data"] = late + 50, data[:60]
    cases[1]["sensors"] = {"p": {"profile": {"time": 0.2}, "data": (x, data[60:])}}
    result = tfd.invert(cases, **PLAIN)
    values, errors = rod.least_squares(readings, data, [1, 1, 1])
    assert list(result.parameters) == ["D", "logged.c", "cut.c"]
    assert (abs([p.value for p in result.parameters.values()] - values) < errors / 20).all()
    assert [p.error for p in result.parameters.values()] == pytest.approx(errors, rel=0.02)
    logged, cut = result.cases.values()
    assert (logged.model.kind, cut.model.kind, len(cut.snapshots)) == ("reduced", "full", 2)
    assert cut.parameters["c"] == result.parameters["cut.c"] and logged.times[-1] == 1200


@pytest.mark.expects("cases-disagree")
@pytest.mark.parametrize("noise_model", ["auto", "independent"])
def test_runs_that_disagree_are_named_and_widen_the_shared_error(noise_model):
    truths = np.array([0.66, 0.7, 0.76])
    result = tfd.invert(
        [run(*pair) for pair in enumerate(truths)], potential=0, noise_model=noise_model
    )
    shared, alone = result.parameters["D"], result.separate["D"].values()
    assert all(
        abs(own.value - truth) < 3 * own.error < 0.01
        for own, truth in zip(alone, truths, strict=True)
    )
    assert all(shared.lower < own.value < shared.upper for own in alone)
    assert shared.error == pytest.approx(truths.std(ddof=1) / np.sqrt(3), rel=0.15)
    assert result.warning_codes == ("cases-disagree",) and "(case3)" in result.warnings[0]


@pytest.mark.expects("cases-disagree")
def test_a_disagreement_widens_only_what_it_is_about():
    def case(seed, diffusivity):
        stated = {"D": {"guess": 1}, "g": {"guess": 1}}
        data = rod.noisy(2 * rod.exact(LONG, [0.5], diffusivity=diffusivity), seed, 1e-3)
        sensors = {"s": {"point": [0.5], "gain": "g"}}
        return {"problem": rod.problem(parameters=stated), "data": (LONG, data), "sensors": sensors}

    result = tfd.invert([case(*pair) for pair in enumerate([0.5, 0.7, 1.0])], potential=0)
    gain, diffusivity = result.parameters["g"], result.parameters["D"]
    largest = max(own.error for own in result.separate["g"].values())
    assert abs(gain.value - 2) < 3 * gain.error and gain.upper - gain.lower < 4 * largest < 0.002
    assert diffusivity.lower < 0.5 and diffusivity.upper > 1
    assert "disagree on D by" in result.warnings[0]


@pytest.mark.allows("cases-disagree")
@pytest.mark.parametrize("off", [0, 0.1])
def test_a_law_through_three_runs_is_checked_though_no_run_determines_it(off):
    def case(seed, heat):
        law = {"D": {"guess": 1}, "E": {"guess": 0.2}, "heat": heat}
        truth = 0.7 * np.exp(0.5 * heat + off * (heat == 0))
        return run(seed, truth, parameters=law) | {
            "problem": rod.problem(diffusivity="D*exp(E*heat)", parameters=law)
        }

    result = tfd.invert([case(*pair) for pair in enumerate([-1, 0, 1])], **PLAIN)
    assert ("cases-disagree" in result.warning_codes) == bool(off) and "E" not in result.separate
    for name, truth in (("D", 0.7), ("E", 0.5)):
        assert abs(result.parameters[name].value - truth) < 3 * result.parameters[name].error
    assert (result.parameters["D"].error < 0.003) != bool(off)


def test_measured_values_count_once_if_alike_and_are_apart_if_not():
    def case(seed, gain):
        stated = {"D": {"value": 0.7, "error": 1e-4}, "g": {"value": gain, "error": 0.1}}
        return run(seed, gain=gain, parameters=stated) | {
            "sensors": {"s": {"point": [0.5], "gain": "g"}}
        }

    result = tfd.invert([case(0, 1), case(1, 2)], **PLAIN)
    assert list(result.parameters) == ["D", "case1.g", "case2.g"]
    assert result.parameters["D"].error == pytest.approx(1e-4, rel=0.01)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parallel_case(words="In case2: .*outside the mesh")
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sensors": [7]}, "In case2: .*outside the mesh"),
        ({"data": "absent.csv"}, "In case2: absent.csv: no such file"),
        ({"potential": None}, "In case2: A joint fit finds parameters"),
        ({"potential": "log(t - 5)"}, "In case2: inverse.potential"),
        ({"noise_model": "auto"}, "In case2: noise_model is 'auto', but 'independent' in case1"),
        ({"method": "marching"}, "In case2: A joint fit needs"),
        ({"windw": [0, 1]}, "In case2: invert has no option 'windw'"),
        ({"options": {"noise": 1}}, "In case2: invert has no option 'options'"),
        ({"name": "case1"}, "a name of its own"),
        ({"name": "../up"}, "a name of its own"),
    ],
)
def test_an_error_names_its_case(change, words):
    with pytest.raises(tfd.InputError, match=words):
        tfd.invert([run(0), run(1) | change], **PLAIN)


def test_bounds_that_exclude_each_other_are_refused():
    cases = [run(n, parameters={"D": {"guess": n + 1, "bounds": [n + 0.5, n + 1]}}) for n in (0, 1)]
    with pytest.raises(tfd.InputError, match="D is shared by case1 and case2, but no value"):
        tfd.invert(cases, **PLAIN)


@pytest.mark.expects("unchecked")
def test_a_failure_after_the_fit_costs_the_other_cases_nothing():
    """This gain is finite at every reading, but not before the first, where the model is drawn."""
    sensors = {"s": {"point": [0.5], "gain": "1 + 0*sqrt(t*(t - 0.01))"}}
    result = tfd.invert([run(0), run(1) | {"sensors": sensors}], snapshots=2, **PLAIN)
    first, second = result.cases.values()
    assert result.warnings[0].startswith("In case2: ") and not first.warnings
    assert len(first.snapshots) == 2 and second.parameters == first.parameters


@pytest.mark.expects("stopped")
def test_a_fit_that_is_stopped_on_the_full_model_is_not_said_to_have_finished():
    sent = []

    def potential(t, k):
        if k != 1 and not sent:  # the first trial of the fit
            sent.append(signal.raise_signal(signal.SIGINT))
        return k + 0 * t

    parameters = {"D": 0.7, "k": {"guess": 1}}
    cases = [run(seed, cells=4, parameters=parameters) for seed in (0, 1)]
    with pytest.raises(tfd.Interrupted) as stop:
        tfd.invert(cases, potential=potential, model="full")
    (warning,) = stop.value.partial.warnings
    assert "was stopped after" in warning
