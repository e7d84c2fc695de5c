"""A model of rates whose log-likelihood is fitted to another's values and gradients: a bowl, plus smooth steps.

    log L(z) = c - (z - m)'H(z - m) / 2 + sum over k of w_k step(v_k'z + o_k)
    step(t) = softplus(t + 1) - softplus(t - 1)

Here z is in units that make the posterior roughly standard normal. Each softplus is a stratum with two nodes, so stage
two takes this like any conditional logit. The steps level off, so it cannot go on rising beyond the points.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from dmove.inference.arrays import Floats, Ints
from dmove.inference.likelihood import Likelihood
from dmove.inference.posterior import Mode, WorkingPrior

CANDIDATES, MOST_STEPS = 1500, 240
RIDGE = 1.5e-3
# In the prior's units. Along a flatter axis the bowl is left out, and its peak is never farther from the centre.
LEAST_CURVATURE, FARTHEST_PEAK = 0.1, 2.0
# x^2 / 2 is written as (4 / e^2) log cosh(e x / 2), which is true to 0.001 for 5 SDs each way.
FLATNESS = 0.01


@dataclass(frozen=True)
class Evaluated:
    points: Floats
    logs: Floats
    gradients: Floats

    def __add__(self, other: "Evaluated") -> "Evaluated":
        return Evaluated(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class _Ridges:
    """Functions f(v'z), with their values and slopes f' at the points, as points by functions."""

    directions: Floats
    values: Floats
    slopes: Floats

    def __add__(self, other: "_Ridges") -> "_Ridges":
        return _Ridges(*map(np.hstack, zip(vars(self).values(), vars(other).values(), strict=True)))

    def products(self, values: Floats, gradients: Floats) -> Floats:
        """Each function's inner product with one that has these values and gradients."""
        return values @ self.values + ((self.slopes.T @ gradients) * self.directions.T).sum(axis=1)


def fit_steps(
    known: Evaluated, weight: Floats, frame: Mode, prior: WorkingPrior, aim: float, rng: np.random.Generator
) -> Likelihood:
    """Steps are added until the weighted misfit is under `aim`. `frame` gives the centre and the units of z."""
    whiten, size = np.linalg.inv(frame.root), len(frame.root)
    z = (known.points - frame.point) @ whiten.T
    target = Evaluated(z, known.logs - known.logs.max(), known.gradients @ frame.root)
    first, second = np.triu_indices(size)
    pairs = np.eye(size)[:, first] + np.eye(size)[:, second]
    constant = _Ridges(np.zeros((size, 1)), np.ones((len(z), 1)), np.zeros((len(z), 1)))
    plane = constant + _Ridges(np.eye(size), z, np.ones_like(z))
    quadratic = plane + _Ridges(pairs, -np.square(z @ pairs) / 2, -z @ pairs)

    linear = np.linalg.lstsq(plane.values * weight[:, None], target.gradients * weight[:, None])[0]
    unexplained = (target.gradients - plane.values @ linear) * np.sqrt(weight)[:, None]
    directions, offsets = _candidates(z, unexplained, frame.root, rng)
    t = z @ directions + offsets
    steps = _Ridges(directions, np.logaddexp(0, t + 1) - np.logaddexp(0, t - 1), expit(t + 1) - expit(t - 1))

    fixed, chosen, rises = _greedy(quadratic, steps, target, weight, aim)
    rows, peak, is_changed = _bowl(fixed[1 : 1 + size], (pairs * fixed[1 + size :]) @ pairs.T, prior.root @ frame.root)
    if is_changed:
        away = z @ rows.T - peak
        rest = Evaluated(z, target.logs + np.square(away).sum(axis=1) / 2, target.gradients + away @ rows)
        _, chosen, rises = _greedy(constant, steps, rest, weight, aim)

    # log cosh(x / 2) = softplus(x) - x / 2, less a constant.
    slopes = np.vstack([FLATNESS * rows, np.tile(directions[:, chosen].T, (2, 1))]) @ whiten
    shifts = np.concatenate([-FLATNESS * peak, offsets[chosen] + 1, offsets[chosen] - 1]) - slopes @ frame.point
    counts = np.concatenate([np.full(size, 4 / FLATNESS**2), -rises, rises])
    tilt = Likelihood(counts[:size] @ slopes[:size] / 2, (), np.empty((size, 0)), np.empty(0), of_rates=True)
    return with_softplus(tilt, counts, slopes, shifts)


def with_softplus(likelihood: Likelihood, counts: Floats, slopes: Floats, shifts: Floats) -> Likelihood:
    """Less the sum over k of counts_k log(1 + exp(slopes_k'b + shifts_k))."""
    nodes = np.stack([np.zeros_like(slopes.T), slopes.T], axis=-1).reshape(slopes.shape[1], -1)
    return replace(
        likelihood,
        used_counts=(*likelihood.used_counts, *counts.tolist()),
        nodes=np.hstack([likelihood.nodes, nodes]),
        log_weight=np.append(likelihood.log_weight, np.column_stack([np.zeros_like(shifts), shifts])),
    )


def _bowl(slope: Floats, curvature: Floats, to_prior: Floats) -> tuple[Floats, Floats, bool]:
    """R and p such that -|Rz - p|^2 / 2 has this slope and curvature at zero, and whether the limits forbade that."""
    from_prior = np.linalg.inv(to_prior)
    curvatures, axes = np.linalg.eigh(from_prior.T @ curvature @ from_prior)
    peak = slope @ from_prior @ axes / np.maximum(curvatures, LEAST_CURVATURE)
    is_changed = curvatures.min() < LEAST_CURVATURE or np.abs(peak).max() > FARTHEST_PEAK
    roots = np.sqrt(np.where(curvatures < LEAST_CURVATURE, 0, curvatures))
    return (axes * roots).T @ to_prior, roots * peak.clip(-FARTHEST_PEAK, FARTHEST_PEAK), bool(is_changed)


def _candidates(z: Floats, unexplained: Floats, root: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Directions and offsets of steps: along single terms, and along the gradients that a quadratic leaves over."""
    single, some = CANDIDATES // 4, CANDIDATES - CANDIDATES // 4
    mixes = (unexplained[rng.integers(len(z), size=(3, some))] * rng.standard_normal((3, some, 1)) ** 3).sum(axis=0)
    directions = np.vstack([root[rng.integers(len(root), size=single)], mixes])
    lengths = np.exp(rng.uniform(-1.3, 0.8, CANDIDATES))
    directions *= (lengths / (1e-300 + np.linalg.norm(directions, axis=1)))[:, None]
    through = z[rng.integers(len(z), size=CANDIDATES)]
    return directions.T, rng.standard_normal(CANDIDATES) - (directions * through).sum(axis=1)


def _greedy(
    fixed: _Ridges, optional: _Ridges, target: Evaluated, weight: Floats, aim: float
) -> tuple[Floats, Ints, Floats]:
    """Least squares on all `fixed` functions and on as few others as will do, taken one by one by what each gains.

    Returns the coefficients of the former, and the numbers and coefficients of the latter. An error in the gradient
    counts a third, since for a cubic its square is that much larger than the value's.
    """
    every, count, values, gradients = fixed + optional, fixed.values.shape[1], target.logs, target.gradients
    by_value, by_gradient = weight, weight[:, None] / 3
    lengths = np.square(every.directions).sum(axis=0)
    norms = by_value @ np.square(every.values) + by_gradient[:, 0] @ np.square(every.slopes) * lengths + RIDGE
    overlap = every.products(by_value * values, by_gradient * gradients)
    misfit = by_value @ np.square(values) + (by_gradient * np.square(gradients)).sum()
    most = count + min(MOST_STEPS, (values.size + gradients.size - count) // 3)
    # The rows of a Cholesky factor of all inner products, and the target's place in it.
    factor, place = np.zeros((max(most, count), len(norms))), []
    taken: list[int] = []
    while len(taken) < count or (len(taken) < most and misfit > weight.sum() * aim**2):
        done = len(taken)
        best = done if done < count else int(np.argmax(np.square(overlap) / np.maximum(norms, RIDGE)))
        own = by_value * every.values[:, best], by_gradient * np.outer(every.slopes[:, best], every.directions[:, best])
        row = every.products(*own) - factor[:done, best] @ factor[:done]
        row[best] += RIDGE
        factor[done] = row / np.sqrt(max(row[best], RIDGE))
        place.append(overlap[best] / factor[done, best])
        norms, overlap = norms - np.square(factor[done]), overlap - factor[done] * place[-1]
        misfit -= place[-1] ** 2
        taken.append(best)
    coefficients = np.linalg.solve(np.triu(factor[: len(taken), taken]), place)
    return coefficients[:count], np.array(taken[count:], dtype=int) - count, coefficients[count:]
