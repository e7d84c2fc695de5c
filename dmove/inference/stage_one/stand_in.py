"""A compact stand-in for a likelihood that is costly and need not be concave, refined until it passes its tests.

It has to be close over the posterior under a `focus`, which is a prior that allows only plausible values. It may be ten
times as rough farther out: in the tails into which pooling can pull the animal, and over the posterior under the
diffuse working prior, which can run along a plateau. It ends at walls, since it cannot be tested everywhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dmove.inference.arrays import Bools, Floats
from dmove.inference.likelihood import Likelihood
from dmove.inference.posterior import Mode, Posterior, WorkingPrior

from . import smc
from .smooth_steps import Evaluated, fit_steps, with_softplus

WithGradients = Callable[[Floats], tuple[Floats, Floats]]

POINTS_BY_ROUND = (16, 24, 24, 32, 32, 48, 64, 96)
AIM, ROUGHER = 0.03, 10  # For the SD of the error.
CHECKS = 32
# Once the rounds are used up, a few more are allowed for a far error of this size, which means a false peak.
EXTRA_ROUNDS, GROSS = 4, 0.2
FAR_WEIGHT = 0.1
PULLS = (2.0, 5.0)  # In posterior SDs.
OVERSHOOT = 1.3  # A pull stops at a false cliff, so its point is moved up to this many times as far out.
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
    far_error: float  # Its root mean square farther out, over `ROUGHER`.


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
    for number, count in enumerate([*later, *[first] * EXTRA_ROUNDS, 0]):
        is_extra = number >= len(later)
        farther = np.maximum(_relevance(known, diffuse), _relevance(known, focus, 1 / 4))
        weight = np.maximum(_relevance(known, focus), farther * FAR_WEIGHT)
        likelihood = fit_steps(known, weight, frame, focus, AIM / 2, rng)
        walls = Walls.around(mode, focus)
        walled = walls.added_to(likelihood)
        mode, near = _draws(walled, focus, known, rng)
        spread = smc.StudentT(*mode).refitted(near)
        frame = Mode(spread.centre, spread.root)
        loose = _draws(walled, diffuse, known, rng)[1]
        strays = _strays(Posterior(walled, diffuse), walls, frame, known, rng)
        if not is_extra:
            pulled = _pulled(walled, focus, frame, count // 2, rng)
            points = np.vstack([near[: count // 3], strays, pulled, loose])[:count]
            new = Evaluated(points, *exact(points))
            errors = _errors(likelihood(points), new.logs, count // 3)
            known += new
        if is_extra or max(errors) < AIM:
            checks = np.vstack([near[-CHECKS:], strays, _pulled(walled, focus, frame, 16, rng), loose])[: 2 * CHECKS]
            fitted, logs = likelihood(checks), judge(checks)
            errors = _errors(fitted, logs, CHECKS)
            if not count or (errors[1] < GROSS if is_extra else max(errors) < 1.5 * AIM):
                break
            worst = checks[np.argsort(-np.abs(fitted - logs - np.median(fitted - logs)))[:8]]
            known += Evaluated(worst, *exact(worst))
    return StandIn(walled, mode, walls, *errors)


def _pulled(likelihood: Likelihood, prior: WorkingPrior, frame: Mode, count: int, rng: np.random.Generator) -> Floats:
    """Draws under strong pulls on one or two terms, as from a population that lies elsewhere.

    A stand-in that falls away too soon along a bent ridge has no draws of its own there, so only a pull finds it out.
    """
    points, covariance = [], np.linalg.inv(prior.root.T @ prior.root)
    for _ in range(count):
        pull = rng.standard_normal(len(frame.point)) ** 3 / np.linalg.norm(frame.root, axis=1)
        pull *= rng.uniform(*PULLS) / np.linalg.norm(pull @ frame.root)
        mode = Posterior(likelihood, WorkingPrior(prior.mean + covariance @ pull, prior.root)).mode(frame.point)
        step = mode.root @ rng.standard_normal(len(pull))
        points.append(mode.point + step / max(1, np.linalg.norm(np.linalg.solve(frame.root, step)) / len(pull) ** 0.5))
    return frame.point + (np.array(points) - frame.point) * rng.uniform(1, OVERSHOOT, (count, 1))


def _strays(posterior: Posterior, walls: Walls, frame: Mode, known: Evaluated, rng: np.random.Generator) -> Floats:
    """A few places where the stand-in is high, though far from every point to which it was fitted.

    Its steps can add up to a false peak there, which a sampler that starts at the true one would seldom find.
    """
    shape = 2000, len(frame.point)
    anywhere = walls.prior.mean + np.linalg.solve(walls.prior.root, rng.uniform(walls.low, walls.high, shape).T).T
    around = frame.point + (rng.uniform(2, 8, (shape[0], 1)) * rng.standard_normal(shape)) @ frame.root.T
    tried = np.vstack([anywhere, around])
    heights = posterior(tried) - posterior(known.points).max()
    tried, heights = tried[heights > -10], heights[heights > -10]
    whiten = np.linalg.inv(frame.root).T
    apart = cdist(tried @ whiten, known.points @ whiten).min(axis=1)
    return tried[np.argsort(-apart - heights / 5)[:4]]


def _errors(fitted: Floats, logs: Floats, near: int) -> tuple[float, float]:
    """The first points are draws under the focus. At the others, a long fall from those excuses a larger error."""
    errors, fall = fitted - logs, logs[:near].mean() - np.maximum(fitted - (fitted - logs)[:near].mean(), logs)[near:]
    far = (errors[near:] - errors[:near].mean()) / np.maximum(1, fall / 4)
    return float(errors[:near].std(ddof=1)), float(np.sqrt(np.square(far).mean()) / ROUGHER)


def _relevance(known: Evaluated, prior: WorkingPrior, power: float = 1.0) -> Floats:
    """To a power of the posterior. Far out, the error need only be small beside the fall from the peak."""
    heights = power * (known.logs + prior(known.points))
    return (1 + np.maximum(heights.max() - heights - known.points.shape[1] / 2 - 1, 0) / 2) ** -2.0


def _draws(
    likelihood: Likelihood, prior: WorkingPrior, known: Evaluated, rng: np.random.Generator
) -> tuple[Mode, Floats]:
    posterior = Posterior(likelihood, prior)
    mode = posterior.mode(known.points[np.argmax(known.logs + prior(known.points))])
    return mode, smc.sample(posterior, smc.StudentT(*mode), 400, rng).draws
