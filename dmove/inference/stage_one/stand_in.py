"""A compact stand-in for a likelihood that is costly and need not be concave, refined until it passes its tests.

It has to be close over the posterior under a `focus`, which is a prior that allows only plausible values. Under the
diffuse working prior, the posterior can run far out along a plateau. There the stand-in may be ten times as rough, and
it ends at walls, since it cannot be tested everywhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmove.inference.arrays import Bools, Floats
from dmove.inference.likelihood import Likelihood
from dmove.inference.posterior import Mode, Posterior, WorkingPrior

from . import smc
from .compact import wide_draws
from .smooth_steps import Evaluated, fit_steps, with_softplus

WithGradients = Callable[[Floats], tuple[Floats, Floats]]

POINTS_BY_ROUND = (16, 16, 16, 32, 32, 48, 64, 96)
AIM, ROUGHER = 0.03, 10  # For the SD of the error.
CHECKS = 32
# In the focus's SDs: how far from its mean the walls are at least, and how near to one counts as reaching it.
WALL, NEAR_WALL = 4.0, 0.8
STEEPNESS = 6.0  # A wall is k softplus(k distance), for this k.


class Walls(NamedTuple):
    """Limits on the scores of a prior."""

    prior: WorkingPrior
    low: Floats
    high: Floats

    @classmethod
    def around(cls, mode: Mode, prior: WorkingPrior) -> "Walls":
        centre, reach = prior.scores(mode.point), WALL / 2 + 2 * np.linalg.norm(prior.root @ mode.root, axis=1)
        return cls(prior, np.minimum(-WALL, centre - reach), np.maximum(WALL, centre + reach))

    def added_to(self, likelihood: Likelihood) -> Likelihood:
        outward = np.vstack([self.prior.root, -self.prior.root])
        shifts = -outward @ self.prior.mean - np.concatenate([self.high, -self.low])
        return with_softplus(likelihood, np.full(len(shifts), STEEPNESS), STEEPNESS * outward, STEEPNESS * shifts)

    def are_reached(self, draws: Floats) -> Bools:
        """By term: whether over a twentieth of the draws lie against a wall."""
        scores = self.prior.scores(draws)
        return (np.minimum(scores - self.low, self.high - scores) < NEAR_WALL).mean(axis=0) > 0.05


class StandIn(NamedTuple):
    likelihood: Likelihood
    mode: Mode  # Of the posterior under it and the focus.
    walls: Walls
    error: float  # The SD of its error over that posterior.
    far_error: float  # Its root mean square under the diffuse prior, over `ROUGHER`.


def stand_in(
    exact: WithGradients,
    judge: smc.LogDensity,
    focus: WorkingPrior,
    diffuse: WorkingPrior,
    mode: Mode,
    rng: np.random.Generator,
) -> StandIn:
    """Each round draws new points under the last fit. They first test that fit, and if it fails they join the points of
    the next. A fit that passes is tested again at other points, by `judge`, and that is the error reported.
    """
    size = len(mode.point)
    first, *later = (count * (1 + size // 12) for count in POINTS_BY_ROUND)
    points = mode.point + rng.standard_normal((first, size)) @ mode.root.T * np.repeat([1, 1.5], first // 2)[:, None]
    known, frame = Evaluated(points, *exact(points)), mode
    for count in [*later, 0]:
        weight = np.maximum(_relevance(known, focus), _relevance(known, diffuse) * 3 / ROUGHER**2)
        likelihood = fit_steps(known, weight, frame, focus, AIM / 3, rng)
        walls = Walls.around(mode, focus)
        walled = walls.added_to(likelihood)
        mode, near = _draws(walled, focus, known, rng)
        far = _draws(walled, diffuse, known, rng)[1]
        if count:
            wide = wide_draws(Posterior(walled, focus), *mode, 200, rng)
            points = np.vstack([near[: count * 5 // 8], far[: count // 4], wide[: count // 8]])
            new = Evaluated(points, *exact(points))
            errors = (likelihood(points) - new.logs)[: count * 7 // 8]
        if not count or max(_errors(errors, count * 5 // 8)) < AIM:
            checks = np.vstack([near[-CHECKS:], far[-CHECKS // 4 :]])
            errors = likelihood(checks) - judge(checks)
            if not count or max(_errors(errors, CHECKS)) < 1.5 * AIM:
                break
            worst = checks[np.argsort(-np.abs(errors - np.median(errors)))[:8]]
            new += Evaluated(worst, *exact(worst))
        known += new
        spread = smc.StudentT(*mode).refitted(near)
        frame = Mode(spread.centre, spread.root)
    return StandIn(walled, mode, walls, *_errors(errors, CHECKS))


def _errors(errors: Floats, near: int) -> tuple[float, float]:
    """The first of the `errors` are at draws under the focus, and the others under the diffuse prior."""
    far = np.sqrt(np.square(errors[near:] - errors[:near].mean()).mean())
    return float(errors[:near].std(ddof=1)), float(far / ROUGHER)


def _relevance(known: Evaluated, prior: WorkingPrior) -> Floats:
    """Far out, the error need only be small beside the fall from the peak."""
    heights = known.logs + prior(known.points)
    return (1 + np.maximum(heights.max() - heights - known.points.shape[1] / 2 - 1, 0) / 2) ** -2.0


def _draws(
    likelihood: Likelihood, prior: WorkingPrior, known: Evaluated, rng: np.random.Generator
) -> tuple[Mode, Floats]:
    posterior = Posterior(likelihood, prior)
    mode = posterior.mode(known.points[np.argmax(known.logs + prior(known.points))])
    return mode, smc.sample(posterior, smc.StudentT(*mode), 400, rng).draws
