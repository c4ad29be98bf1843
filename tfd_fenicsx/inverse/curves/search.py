"""Choose a curve's order, variance and change points by marginal likelihood.

A round of the search adds the best change point of every stretch where one pays, and then moves
each to its best place or drops it. While the walk imitates the change points, none may pay alone.
So a round that gains nothing is followed by one beside a calmer walk. Each kind is sought alone,
and then the kinds are mixed in the winner.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from .places import DERIVATIVES
from .prior import Prior
from .scores import Choice, best, ranked
from .shapes import CALMER, FIRST_TAPERS, Shapes

ORDERS = (1, 2, 3)
# The order of the walk beside which each kind is sought. Order 2 lies between the others. A curve
# that is level between its jumps shows them best beside order 1.
_PATHS = (("jump", 1), ("jump", 2), ("kink", 2), ("bump", 2))
_PATIENCE = {"jump": 3, "kink": 3, "bump": 1}  # rounds in vain, before giving up
_WORTHWHILE = 1e-3  # a gain in log probability for each reading, below which a round is in vain
_HOPELESS = 30.0  # a gap in log probability
RIVAL = 6.0  # a gap within which a prior is worth improving on, and counts in the band
# Beside a walk with this many coefficients for each sample, no change point can be told from it.
_BUSY = 0.5
_MOST_TURNS = 6
_SETTLED = 0.2  # a gain in log probability that calls for no further turn
_DECAY_TIMES = (0.05, 0.2)  # a relaxation's first widths, over the mean time between jumps


def _ruled_out(kind: str, choices: list[Choice]) -> bool:
    """Whether a kind of change point did so badly that no other noise would help it."""
    scores = [choice.score for choice in choices if choice.prior.count(kind)]
    return bool(scores) and max(scores) < choices[0].score - 10 * _HOPELESS


class Search(Shapes):
    """The search for the best priors of one curve."""

    def settled(self, choice: Choice) -> Choice:
        """The prior with its change points moved and shaped anew, less those that do not pay."""
        for _ in range(_MOST_TURNS):  # a change point's best place depends on its neighbours'
            prior = choice.prior
            for kind in DERIVATIVES:
                prior = self._moved(prior, kind, choice.factor)
            score = choice.score
            choice = best(choice, self.weighed(prior))
            if choice.score < score + _SETTLED:
                break
        for kind in DERIVATIVES:
            choice = self._merged(choice, kind)
        for kind in ("bump", "jump"):
            choice = self._shaped(choice, kind)
        return self.weighed(self._without_idle_shapes(choice).prior)

    def _grown(self, start: Choice, kind: str, rival: float, patience: int) -> Choice:
        """Add change points of one kind in rounds, and return the best prior on the way.

        It gives up once, at its present pace, it cannot reach the score `rival`.
        """
        top = start
        prior = start.prior
        rounds = 0
        in_vain = 0
        while in_vain < patience:
            if kind == "bump":
                choice = self._with_bumps(top)
            else:
                more = self._with_more(prior, kind, top.factor)
                prior = self._moved(more, kind, top.factor) if more != prior else prior
                choice = self.weighed(prior) if prior.points != top.prior.points else top
            gain = choice.score - top.score
            top = best(top, choice)
            rounds += 1
            if rounds > 1 and top.score + patience * max(gain, 0) < rival - _HOPELESS:
                break
            if gain > _WORTHWHILE * self._readings:
                in_vain = 0
                prior = top.prior
            else:
                in_vain += 1 if self.fixed is None else patience
                prior = replace(prior, variance=min(prior.variance, choice.prior.variance) / CALMER)
        return top

    def _relaxed(self, choice: Choice) -> Choice:
        """The prior with relaxations after its jumps. They too may pay only together."""
        prior = choice.prior
        jumps = prior.count("jump")

        def with_tails(share: float) -> Choice:
            width = max(share / jumps, self.domain.quickest)
            points = [
                point._replace(width=width, taper=FIRST_TAPERS["jump"])
                if point.kind == "jump"
                else point
                for point in prior.points
            ]
            return self.weighed(prior.with_points(points))

        if not jumps:
            return choice
        tailed = best(*map(with_tails, _DECAY_TIMES))
        bare = tailed.score - tailed.prior.log_odds + prior.log_odds
        return self.settled(tailed) if bare > choice.score - jumps else choice

    def _decisive(self, choice: Choice, plain: Choice) -> bool:
        """Whether change points explain so much, and leave so little, that no other kind could."""
        if choice.score < plain.score + 30 * _HOPELESS:
            return False
        return self.posterior(choice.prior).walk_freedom(self.index) < len(choice.prior.points) / 2

    def _fresh(self, plain: list[Choice], kinds: Sequence[str]) -> Iterator[Choice]:
        """The best prior with each kind alone. `plain` has the walk of each of the ORDERS."""
        rival = best(*plain).score
        grown = []
        for kind, order in _PATHS:
            if kind in kinds:
                grown.append(self._grown(plain[order - 1], kind, rival, _PATIENCE[kind]))
                if kind == "jump" and order == 2:
                    grown.append(self._relaxed(best(*grown)))
                rival = max(rival, best(*grown).score)
                if self._decisive(best(*grown), best(*plain)):
                    break
        if "bump" in kinds and self.fixed is None and plain[2].score > rival - _HOPELESS:
            grown.append(self._as_one_bump(plain[2]))
        for choice in ranked(grown):
            yield self.settled(choice) if choice.score > rival - _HOPELESS else choice

    def explored(self, kinds: Sequence[str], earlier: list[Choice], afresh: bool) -> list[Choice]:
        """The competing priors, best first. Unless `afresh`, they come from the `earlier` best."""
        known = [] if afresh else earlier
        choices = self.plain(ORDERS, known)
        if self.problem.decays.size:
            misfitted = [self.weighed(replace(c.prior, initial_misfit=True)) for c in choices]
            choices = list(map(best, choices, misfitted))
        if afresh:
            choices += list(self._fresh(choices, [k for k in kinds if not _ruled_out(k, earlier)]))
        if earlier and earlier[0].prior.points:
            choices.append(self.settled(self.weighed(earlier[0].prior)))
        top = best(*choices)
        if self.posterior(top.prior).walk_freedom(self.index) > _BUSY * self.domain.samples.size:
            return ranked(choice for choice in choices if not choice.prior.points)
        mixed = top
        for kind in kinds if top.prior.points else ():
            if not (afresh and top.prior.count(kind)):
                mixed = self._grown(mixed, kind, -math.inf, 1)
        choices.append(top if mixed is top else self.settled(mixed))
        top = best(*choices)
        for choice in ranked(choice for choice in choices if choice.prior.points):
            if choice.score > top.score - RIVAL:
                others = (replace(choice.prior, order=k) for k in ORDERS if k != choice.prior.order)
                choices += [self.resumed(prior, known) for prior in others]
        if best(*choices) is not top:
            top = self.settled(best(*choices))
            choices.append(top)
        if self.problem.decays.size:
            choices.append(
                self.weighed(replace(top.prior, initial_misfit=not top.prior.initial_misfit))
            )
        return ranked(choices)

    def jumps_alone(self) -> Choice | None:
        """The best jumps beside a walk of order 1, if they explain far more than it does."""
        (walk,) = self.plain([1])
        choice = self._grown(walk, "jump", -math.inf, _PATIENCE["jump"])
        return choice if choice.score > walk.score + _HOPELESS else None

    def levels(self, blind: bool, earlier: list[Choice]) -> list[Choice]:
        """Competing priors of a curve that is level between breaks, or if `blind` jumps."""
        flat = self.with_variance(0.0)
        starts = [False, True] if self.problem.decays.size else [False]
        choices = ranked(flat.scored(Prior(initial_misfit=misfit)) for misfit in starts)
        if not blind:
            return choices
        # Beside a walk, a jump's place does not depend on the jumps that are still missing.
        free = self.with_variance(None)
        walk = free.resumed(choices[0].prior)
        candidates = [free._grown(walk, "jump", -math.inf, _PATIENCE["jump"]), *earlier[:1]]
        for prior, _, _ in candidates:
            choice = flat.weighed(replace(prior, order=1))
            score = -math.inf
            while choice.score > score + 1:
                score = choice.score
                choice = flat.settled(flat._grown(choice, "jump", -math.inf, 1))
            choices.append(choice)
        return ranked(choices)
