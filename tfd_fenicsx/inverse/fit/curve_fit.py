"""The fit with a free curve: penalised least squares by Gauss-Newton, in four stages.

    start      the best constant, or a few straight pieces with the guessed parameters
    approach   a plain spline, until the linearisation can be trusted
    search     the order, the change points, the outliers and the noise
    polish     that structure, until the steps are small

Each iteration linearises the readings about the iterate, takes the mode of that problem's
posterior within the bounds as its goal, and moves towards it as far as the linearisation holds.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...expressions.formula import Values
from ..forward.forward_map import COARSE, Forward
from ..forward.time_grids import interpolation
from ..noise.correlation import most_likely
from ..noise.covariance import Noise
from ..priors.averaging import NEGLIGIBLE, probabilities, uncertainty
from ..priors.bounds import within
from ..priors.curve_prior import INITIAL_MISFIT, Prior
from ..priors.marginal_likelihood import Linearised, Posterior, PriorClass, Spectrum, compressed
from ..priors.selection import CandidatePrior, Selector, ranked
from .finite_differences import Derivatives, try_predict
from .gauss_newton import MOST_ITERATIONS
from .initial_guess import first_curve
from .interruption import checkpoint
from .state import State, Uncertainty
from .unknowns import LONGEST_STEP, Unknowns

_KINDS = {"auto": ("jump", "kink", "bump"), "smooth": ("kink", "bump"), "jumps": ("jump",)}
_APPROACH_ORDERS = (1, 2)
_MOST_SEARCHES = 4
# A step's length, in standard deviations of the posterior, at which each stage may end.
_APPROACHED, _SEARCHED, _CONVERGED = 1.0, 0.3, 0.1
_NEAR = 0.02  # a relative step below which the linearisation is good enough to search on
# The derivative is the dearest part, and a slightly stale one only slows convergence. It is kept
# until the iterate has moved by this share.
_STALE = 0.005
# Steps that shrink more slowly than this swing about the answer, and are damped.
_SWINGING, _LEAST_FRACTION = 0.8, 0.25
# A step is halved while the readings differ from its prediction by more than the first share of the
# predicted change, plus the second of their size: the next step takes out a small surprise.
_SURPRISE, _SMALL_SURPRISE, _MOST_HALVINGS = 0.7, 0.01, 12
_ROUNDING = 1e-7  # relative: the least standard deviation that a step is measured in
# An initial misfit is about this share of a sensor's move before its first reading. It is not
# allowed for with more sensors, which is too dear, or with a later first sample, as a share of the
# record.
_FALSE_START, _FALSE_START_SENSORS, _FALSE_START_LATEST = 0.3, 4, 0.03
# The search for the correlation keeps this many of the spline's modes, or this many times as many
# as the fit uses.
_FEWEST_MODES, _MODES_PER_FREEDOM = 48, 3


@dataclass(frozen=True, eq=False)
class Tangent:
    """The derivatives of the bins at `rho` and `theta`, on steps of this refinement.

    `design` has the columns of `Linearised`, before whitening.
    """

    rho: np.ndarray
    theta: np.ndarray
    refinement: float
    slopes: Derivatives
    design: np.ndarray


class CurveFit(State):
    """`rho` is `rho T^alpha` at the nodes. `choices` are the competing priors, best first."""

    rho: np.ndarray

    def __init__(self, forward: Forward, unknowns: Unknowns, values: Values) -> None:
        super().__init__(forward, unknowns, values, forward.level(0))
        settings = forward.settings
        self.selector = Selector(_KINDS[settings.penalty], settings.weight)
        self.most = min(settings.max_iterations, MOST_ITERATIONS)
        self.values, self.rho = first_curve(self)
        self.refinement = forward.steering(self.rho, self.alpha, COARSE)
        self.evaluate()
        samples = forward.bins.times[self.data.present.any(axis=1)]
        self.prior = Prior(forward.response.nodes, samples, 1 + abs(self.rho).mean())
        self._decays = self._false_start_columns()
        self.tangent = self._tangent(self.refinement)
        self.choices: list[CandidatePrior] = []

    def run(self) -> Uncertainty:
        self.set_suspects_aside(self.residual)
        self._approach()
        self.require_some_sense()
        self._search()
        self._polish()
        while self.iterations < self.most and self.forward.update_basis(self.values, self.rho):
            self.evaluate()
            before = self.iterations
            self._polish()
            # A parameter that has ceased to act may drift on, and ask for new bases for ever.
            if self.iterations == before + 1:
                break
        self.require_some_sense()
        return self._uncertainty()

    def _approach(self) -> None:
        """On long steps, if the potential allows them."""
        while True:
            problem = self._linearise()
            families = (PriorClass(problem, self.prior, order) for order in _APPROACH_ORDERS)
            self.choices = ranked(self.selector.weigh(family, ()) for family in families)
            goal, distance = self._aim(self.choice.posterior())
            near = self._moved(goal) < _NEAR
            if self.forward.steering(goal[: self.rho.size], self.alpha, COARSE) > self.refinement:
                self.refinement = 1
                self.evaluate()
            arrived = self._advance(goal, 1.0) == 1 and (near or distance < _APPROACHED)
            if arrived or self.iterations >= self.most // 2:
                break
        self.forward.update_basis(self.values, self.rho)
        self.refinement = 1
        self.evaluate()
        self.refine()

    def _search(self) -> None:
        smoothest = max(self.choices, key=lambda choice: choice.family.order)
        # A drift would stand in for the change points that have not been found yet.
        self._review_correlation(smoothest, brief=True)
        earlier: list[CandidatePrior] = []
        for again in range(min(_MOST_SEARCHES, self.most - self.iterations)):
            self.choices = self.selector.explore(self._linearise(), self.prior, earlier)
            distance, doubt = self._step(1.0)
            self.refine()
            if again == _MOST_SEARCHES - 1:
                return
            # Under another noise, any kind of change point may do better than it did.
            changed = self.review_outliers(doubt) | self._review_correlation(self.choice)
            earlier = [] if changed else self.choices
            if not changed and distance < (_APPROACHED if again else _SEARCHED):
                return

    def _polish(self) -> None:
        """The structure is now fixed, or a near tie could flip for ever."""
        fraction, previous, self.converged = 1.0, np.inf, False
        while not self.converged and self.iterations < self.most:
            best = self.choice
            family = PriorClass(self._linearise(), self.prior, best.family.order)
            self.choices[0] = replace(
                self.selector.weigh(family, best.change_points), score=best.score
            )
            distance, _ = self._step(fraction)
            if distance > _SWINGING * previous:
                fraction = max(fraction / 2, _LEAST_FRACTION)
            previous, self.converged = distance, distance < _CONVERGED

    @property
    def choice(self) -> CandidatePrior:
        return self.choices[0]

    @property
    def initial_misfit(self) -> bool:
        """Whether the best prior discounts the first readings."""
        return INITIAL_MISFIT in self.choice.change_points

    @property
    def _x(self) -> np.ndarray:
        """The iterate, as the unknown of `Linearised`. The readings hold no initial misfit."""
        z = self.tangent.slopes.standardised(self.theta)
        return np.r_[self.rho, z, np.zeros(self._decays.shape[1])]

    def _false_start_columns(self) -> np.ndarray:
        """For each sensor, decays of a size to match its move before its first reading."""
        bins, data, decays = self.forward.bins, self.data, self.prior.decays
        start = self.forward.models.at(self.values).initial_readings
        first = bins.times[data.present.any(axis=1)][0]
        if start.size > _FALSE_START_SENSORS or first > _FALSE_START_LATEST:
            return np.empty((bins.size, 0))
        moves = np.nan_to_num(data.values[data.present.argmax(axis=0), range(start.size)] - start)
        return np.column_stack(
            [
                bins.means(np.outer(np.exp(-bins.times / decay), size)) * np.sqrt(decays[0] / decay)
                for size in np.diag(_FALSE_START * abs(moves))
                for decay in decays
            ]
        )

    def _tangent(self, refinement: float) -> Tangent:
        """Both derivatives are on one grid, or its error would seem to tell them apart."""
        forward = self.forward
        predict = partial(forward.readings, rho=self.rho, refinement=refinement)
        slopes = Derivatives.of(predict, self.unknowns, self.values, self.data.values, self.noise)
        model = forward.models.at(self.values)
        jacobian = forward.response.jacobian(model, self.rho, self.alpha, refinement)
        design = np.hstack([jacobian, slopes.columns * slopes.widths, self._decays])
        return Tangent(self.rho, self.theta, refinement, slopes, design)

    def _change(self, rho: np.ndarray, theta: np.ndarray) -> float:
        """How far these are from the iterate, relatively."""
        slopes, sizes = self.tangent.slopes, self.unknowns.sizes(self.theta)
        moves = abs(theta - self.theta) / np.where(sizes > 0, sizes, slopes.reach)
        return float(np.mean(abs(rho - self.rho) / (1 + abs(self.rho))) + moves.max(initial=0) / 3)

    def _moved(self, goal: np.ndarray) -> float:
        step = (goal - self._x)[self.rho.size :][: len(self.unknowns)]
        return self._change(goal[: self.rho.size], self.theta + self.tangent.slopes.widths * step)

    def target(self, noise: Noise) -> np.ndarray:
        """The bins that `design @ x` should match, before whitening."""
        return noise.bins.means(self.residual, noise.kept) + self.tangent.design @ self._x

    def problem(self) -> Linearised:
        noise = self.noise
        design, target = noise.whiten(self.tangent.design), noise.whiten(self.target(noise))
        return Linearised(design, target, len(self.unknowns), self.misfit(noise))

    def _linearise(self) -> Linearised:
        """Begin an iteration."""
        checkpoint()
        self.iterations += 1
        tangent, refinement = self.tangent, min(self.refinement, 1)
        if tangent.refinement < refinement or self._change(tangent.rho, tangent.theta) > _STALE:
            self.tangent = self._tangent(refinement)
        return self.problem()

    def _aim(self, posterior: Posterior) -> tuple[np.ndarray, float]:
        """The mode within the bounds, and its distance in standard deviations."""
        x, size = self._x, self.rho.size
        extras = slice(size, size + len(self.unknowns))
        low, high = np.full(x.size, -np.inf), np.full(x.size, np.inf)
        low[:size], high[:size] = self.forward.limits(self.alpha)
        low[extras], high[extras] = x[extras] + self.tangent.slopes.room(
            self.theta, LONGEST_STEP / 2
        )
        goal = within(posterior, low, high)
        squares = (goal - x) ** 2 / (posterior.variance + (_ROUNDING * (1 + abs(goal))) ** 2)
        return goal, float(np.sqrt(max(squares[:size].mean(), squares[extras].max(initial=0))))

    def _advance(self, goal: np.ndarray, fraction: float) -> float:
        """Move towards `goal` as far as the linearisation holds; return the fraction taken."""
        forward, size, count = self.forward, self.rho.size, len(self.unknowns)
        step = (goal - self._x)[: size + count]
        scales = self.data.scales[forward.bins.sensor]
        change = self.tangent.design[:, : size + count] @ step / scales
        turn = self.tangent.slopes.widths * step[size:]
        for _ in range(_MOST_HALVINGS):
            values = self.unknowns.moved(self.values, self.theta + fraction * turn)
            rho = np.clip(self.rho + fraction * step[:size], *forward.limits(values["alpha"]))
            readings = try_predict(
                partial(forward.readings, rho=rho, refinement=self.refinement), values
            )
            if readings is not None:
                actual = forward.bins.means(readings - self.readings) / scales
                allowed = _SURPRISE * fraction * abs(change).max() + _SMALL_SURPRISE
                if abs(actual - fraction * change).max() <= allowed:
                    self.values, self.rho, self.readings = values, rho, readings
                    return fraction
            fraction /= 2
        return 0.0

    def _step(self, fraction: float) -> tuple[float, np.ndarray]:
        """Step by the best prior, and set the noise levels to what it leaves.

        Returns the goal's distance, and the variance of each bin's prediction.
        """
        posterior, design = self.choice.posterior(), self.tangent.design
        goal, distance = self._aim(posterior)
        # What the linearisation expects to be left is free of the step's own error.
        left = self.residual - (design @ (goal - self._x))[self.forward.bins.row]
        self._advance(goal, fraction)
        predictions = design @ posterior.root
        leverage = (self.noise.whiten(predictions) ** 2).sum(axis=1) / posterior.factor**2
        self.noise = self.noise.releveled(left, leverage)
        return distance, (predictions**2).sum(axis=1)

    def _review_correlation(self, choice: CandidatePrior, brief: bool = False) -> bool:
        """Choose the correlation beside this prior. Returns whether it came or went."""
        if not self.robust:
            return False
        family, design, before = choice.family, self.tangent.design, self.noise.correlation
        modes = max(_FEWEST_MODES, int(_MODES_PER_FREEDOM * choice.posterior().dof))
        spline = design[:, : self.rho.size] @ family.spline[:, :modes]
        columns = [spline, design @ family.shapes(choice.change_points), self.target(self.noise)]
        matrix = np.column_stack(columns)

        def evidence(noise: Noise) -> float:
            effect, rest = np.split(compressed(noise.whiten(matrix)), [spline.shape[1]], axis=1)
            spectrum = Spectrum(effect, family.order, self.misfit(noise))
            return spectrum.best(spectrum.left.T @ rest, self.selector.weight)[1]

        self.noise, _ = most_likely(self.noise, evidence, curve=True, brief=brief)
        return (before is None) != (self.noise.correlation is None)

    def _uncertainty(self) -> Uncertainty:
        """Weigh the competing models again at the answer, and mix them."""
        problem, size, slopes = self.problem(), self.rho.size, self.tangent.slopes
        pairs = zip(self.choices, probabilities(self.choices), strict=True)
        rivals = [choice for choice, share in pairs if share >= NEGLIGIBLE or choice is self.choice]
        families = {k: PriorClass(problem, self.prior, k) for k in {c.family.order for c in rivals}}
        self.choices = [
            self.selector.weigh(families[c.family.order], c.change_points) for c in rivals
        ]
        posterior = self.choice.posterior()
        width = uncertainty(
            self.choices, posterior.mean, self.selector.weight is not None, self.reported
        )
        root = self.reported(posterior.root)[size:]
        root *= (width[size:] / np.linalg.norm(root, axis=1))[:, None]
        potential = np.interp(self.forward.bins.times, self.prior.nodes, width[:size])
        return Uncertainty(potential, root, slopes.reach, posterior.dof)

    def reported(self, change: np.ndarray) -> np.ndarray:
        """From a change of x, or columns of them, to those of rho itself and of theta."""
        size, names, end = self.rho.size, self.unknowns.names, self.data.end
        theta = (change[size : size + len(names)].T * self.tangent.slopes.widths).T
        curve = change[:size]
        if "alpha" in names:  # the curve is held times T^alpha
            curve = curve - np.log(end) * np.multiply.outer(self.rho, theta[names.index("alpha")])
        return np.concatenate([curve / end**self.alpha, theta])

    def shifts(self, effects: np.ndarray) -> np.ndarray:
        """How `reported` would move, were these whitened columns added to the data."""
        posterior = self.choice.posterior()
        root = posterior.root / posterior.factor
        return self.reported(root @ ((self.choice.family.problem.design @ root).T @ effects))

    def over_samples(self, curves: np.ndarray) -> np.ndarray:
        """The root mean square over the samples of each column of values at the nodes."""
        samples = self.forward.bins.times[self.data.present.any(axis=1)]
        weights = interpolation(self.prior.nodes, samples).sum(axis=0) / samples.size
        return np.sqrt(weights @ curves**2)

    def response_to(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How rho at the samples and theta would move, were this added to the whitened data."""
        curve, theta = np.split(self.shifts(effect), [self.rho.size])
        return np.interp(self.forward.bins.times, self.prior.nodes, curve), theta
