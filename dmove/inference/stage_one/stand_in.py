"""A compact stand-in for a likelihood that is costly and need not be concave, fitted to its values and gradients.

In coordinates z that make the posterior roughly standard normal, it is a concave quadratic plus smooth steps,

    log L(z) = c + g'z - z'Hz / 2 + sum over k of w_k step(v_k'z + o_k),    step(t) = softplus(t + 1) - softplus(t - 1)

Each softplus is a stratum with two nodes, so stage two takes it like any conditional logit. The steps are bounded, so
beyond the points that it was fitted to, the stand-in falls away with the quadratic.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dmove.inference.arrays import Floats, Ints
from dmove.inference.likelihood import Likelihood
from dmove.inference.posterior import Mode, Posterior, WorkingPrior

from . import smc
from .compact import wide_draws
from .smc import LogDensity

WithGradients = Callable[[Floats], tuple[Floats, Floats]]

POINTS_BY_ROUND = (16, 16, 16, 32, 32, 48, 64, 96)
AIM = 0.03  # For the SD of the error over the posterior.
CHECKS = 32
CANDIDATES, MOST_STEPS = 1500, 160
RIDGE = 1e-4
LEAST_CURVATURE = 0.05  # As a share of the prior's.
# x^2 / 2 is written as (4 / e^2) log cosh(e x / 2), which is true to 0.001 for 5 SDs each way.
FLATNESS = 0.01


class StandIn(NamedTuple):
    likelihood: Likelihood
    mode: Mode  # Of the posterior under it.
    error: float  # The SD of its error over that posterior.


@dataclass(frozen=True)
class _Ridges:
    """Functions f(v'z), with their values and slopes f' at the points, as points by functions."""

    directions: Floats
    values: Floats
    slopes: Floats

    def __add__(self, other: "_Ridges") -> "_Ridges":
        return _Ridges(*(np.hstack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))

    def products(self, values: Floats, gradients: Floats) -> Floats:
        """Each function's inner product with one that has these values and gradients."""
        return values @ self.values + ((self.slopes.T @ gradients) * self.directions.T).sum(axis=1)


def stand_in(
    exact: WithGradients, judge: LogDensity, prior: WorkingPrior, mode: Mode, of_rates: bool, rng: np.random.Generator
) -> StandIn:
    """Each round draws points from the posterior under the last fit, and from one twice as wide. They first test that
    fit, and if it fails they join the points of the next. A fit that passes is tested again at new points, by `judge`.
    """
    size = len(mode.point)
    first, *later = (count * (1 + size // 12) for count in POINTS_BY_ROUND)
    points = mode.point + rng.standard_normal((first, size)) @ mode.root.T * np.repeat([1, 1.5], first // 2)[:, None]
    logs, gradients = exact(points)
    frame = mode
    for count in [*later, 0]:
        likelihood = _fitted(points, logs - logs.max(), gradients, prior, frame, of_rates, rng)
        posterior = Posterior(likelihood, prior)
        mode = posterior.mode(points[np.argmax(logs + prior(points))])
        draws = smc.sample(posterior, smc.StudentT(*mode), 500, rng).draws
        checks, near = draws[-CHECKS:], draws[: count * 3 // 4]
        if count:
            new = np.vstack([near, wide_draws(posterior, *mode, 200, rng)[: count // 4]])
            log, gradient = exact(new)
        if not count or np.std(likelihood(near) - log[: len(near)], ddof=1) < AIM:
            errors = likelihood(checks) - judge(checks)
            if not count or np.std(errors, ddof=1) < 1.5 * AIM:
                break
            worst = checks[np.argsort(-np.abs(errors - np.median(errors)))[:8]]
            new, log, gradient = map(np.concatenate, zip((new, log, gradient), (worst, *exact(worst)), strict=True))
        points, logs, gradients = np.vstack([points, new]), np.append(logs, log), np.vstack([gradients, gradient])
        spread = smc.StudentT(*mode).refitted(draws)
        frame = Mode(spread.centre, spread.root)
    return StandIn(likelihood, mode, float(np.std(errors, ddof=1)))


def _fitted(
    points: Floats,
    logs: Floats,
    gradients: Floats,
    prior: WorkingPrior,
    frame: Mode,
    of_rates: bool,
    rng: np.random.Generator,
) -> Likelihood:
    whiten = np.linalg.inv(frame.root)
    z, gradients, size = (points - frame.point) @ whiten.T, gradients @ frame.root, len(whiten)
    heights = logs + prior(points)
    # Far out, the error need only be small beside the fall from the peak.
    weight = (1 + np.maximum(heights.max() - heights - size / 2 - 1, 0) / 2) ** -2.0

    first, second = np.triu_indices(size)
    axes, pairs = np.eye(size), np.eye(size)[:, first] + np.eye(size)[:, second]
    constant = _Ridges(np.zeros((size, 1)), np.ones((len(z), 1)), np.zeros((len(z), 1)))
    plane = constant + _Ridges(axes, z, np.ones_like(z))
    quadratic = plane + _Ridges(pairs, -np.square(z @ pairs) / 2, -z @ pairs)
    slope = np.linalg.lstsq(plane.values * weight[:, None], gradients * weight[:, None])[0]
    unexplained = (gradients - plane.values @ slope) * np.sqrt(weight)[:, None]
    directions, offsets = _candidates(z, unexplained, frame.root, rng)
    t = z @ directions + offsets
    steps = _Ridges(directions, np.logaddexp(0, t + 1) - np.logaddexp(0, t - 1), expit(t + 1) - expit(t - 1))

    fixed, chosen, rises = _greedy(quadratic, steps, logs, gradients, weight)
    # In the prior's coordinates, where its own curvature is one.
    to_prior = prior.root @ frame.root
    from_prior = np.linalg.inv(to_prior)
    curvatures, turned = np.linalg.eigh(from_prior.T @ (pairs * fixed[1 + size :]) @ pairs.T @ from_prior)
    square_root = (turned * np.sqrt(np.maximum(curvatures, LEAST_CURVATURE))).T @ to_prior
    if curvatures.min() < LEAST_CURVATURE:
        lengths = z @ square_root.T
        rest = logs + np.square(lengths).sum(axis=1) / 2, gradients + lengths @ square_root
        fixed, chosen, rises = _greedy(plane, steps, *rest, weight)

    slopes = np.vstack([FLATNESS * square_root, np.tile(directions[:, chosen].T, (2, 1))]) @ whiten
    shifts = np.concatenate([np.zeros(size), offsets[chosen] + 1, offsets[chosen] - 1]) - slopes @ frame.point
    counts = np.concatenate([np.full(size, 4 / FLATNESS**2), -rises, rises])
    linear = fixed[1 : 1 + size] @ whiten + counts[:size] @ slopes[:size] / 2
    nodes = np.stack([np.zeros_like(slopes.T), slopes.T], axis=-1).reshape(size, -1)
    log_weight = np.column_stack([np.zeros_like(shifts), shifts]).ravel()
    return Likelihood(linear, tuple(counts.tolist()), nodes, log_weight, of_rates=of_rates)


def _candidates(z: Floats, unexplained: Floats, root: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Directions and offsets of steps: along single terms, and along the gradients that a quadratic leaves over."""
    single, some = CANDIDATES // 5, CANDIDATES - CANDIDATES // 5
    mixes = (unexplained[rng.integers(len(z), size=(3, some))] * rng.standard_normal((3, some, 1)) ** 3).sum(axis=0)
    directions = np.vstack([root[rng.integers(len(root), size=single)], mixes])
    directions *= np.exp(rng.uniform(-1, 0.8, (CANDIDATES, 1))) / (1e-300 + np.linalg.norm(directions, axis=1))[:, None]
    through = z[rng.integers(len(z), size=CANDIDATES)]
    return directions.T, rng.standard_normal(CANDIDATES) - (directions * through).sum(axis=1)


def _greedy(
    fixed: _Ridges, optional: _Ridges, values: Floats, gradients: Floats, weight: Floats
) -> tuple[Floats, Ints, Floats]:
    """Least squares on all `fixed` functions and on as few others as will do, taken one by one by what each gains.

    Returns the coefficients of the former, and the numbers and coefficients of the latter. An error in the gradient
    counts a third, since for a cubic it is that much larger than the error in the value.
    """
    every, count = fixed + optional, fixed.values.shape[1]
    by_value, by_gradient = weight, weight[:, None] / 3
    lengths = np.square(every.directions).sum(axis=0)
    norms = by_value @ np.square(every.values) + by_gradient[:, 0] @ np.square(every.slopes) * lengths + RIDGE
    overlap = every.products(by_value * values, by_gradient * gradients)
    misfit = by_value @ np.square(values) + (by_gradient * np.square(gradients)).sum()
    most = count + min(MOST_STEPS, (values.size + gradients.size - count) // 3)
    # The rows of a Cholesky factor of all inner products, and the target's place in it.
    factor, target = np.zeros((max(most, count), len(norms))), []
    taken: list[int] = []
    while len(taken) < count or (len(taken) < most and misfit > weight.sum() * (AIM / 3) ** 2):
        done = len(taken)
        best = done if done < count else int(np.argmax(np.square(overlap) / np.maximum(norms, RIDGE)))
        own = by_value * every.values[:, best], by_gradient * np.outer(every.slopes[:, best], every.directions[:, best])
        row = every.products(*own) - factor[:done, best] @ factor[:done]
        row[best] += RIDGE
        factor[done] = row / np.sqrt(row[best])
        target.append(overlap[best] / factor[done, best])
        norms, overlap = norms - np.square(factor[done]), overlap - factor[done] * target[-1]
        misfit -= target[-1] ** 2
        taken.append(best)
    coefficients = np.linalg.solve(np.triu(factor[: len(taken), taken]), target)
    return coefficients[:count], np.array(taken[count:], dtype=int) - count, coefficients[count:]
