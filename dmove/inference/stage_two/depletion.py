"""How much the finite pools of stage-one draws limit a resampling run, however long it is."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmove.inference.arrays import Floats, exp_in_place
from dmove.inference.spare_threads import side_by_side
from dmove.inference.stage_one.animal import StageOne

from .hierarchy import Hierarchy
from .quantities import Trace

STATES = 128
MOST_NOISE = 2.0
MOST_POOL_DRAWS = 32768


@dataclass(frozen=True)
class PoolSizes:
    """Effective numbers of distinct draws."""

    units: Floats
    population: float  # A lower bound for every function of mu and Sigma.
    blame: Floats  # Each unit's share in the population's error.


def pool_sizes(model: Hierarchy, pools: Sequence[StageOne], trace: Trace) -> PoolSizes:
    """Judge the pools at states s of the population, spread over the run; the states are as typed.

    In state s, draw i of unit j has the weight W_si, proportional to N(b_i | s) / q(b_i). Its weight in the whole
    run is the mean w_i over states, so the unit has 1 / (t sum w_i^2) distinct draws, with t draws in its pool
    for each effective one.

    The pools' noise in the log posterior of the states has covariance C = sum_j t_j W_j W_j'. It moves the mean of
    a function f by Cov(f, noise), whose variance is at most Var(f) times the top eigenvalue of centred C / states.
    A state's own variance says nothing of its neighbours, so C's diagonal is left out of that. But where it is
    large, the region's mass is unknown: the share of such states counts as the error of a probability of one half.
    """
    count = math.prod(trace.beta.shape[:2])
    picked = np.linspace(0, count - 1, min(STATES, count)).astype(int)
    at = np.unravel_index(picked, trace.beta.shape[:2])
    coefficients, effects, covariance = trace.coefficients[at], trace.effects[at], trace.covariance[at][:, 0]
    distinct, blame = np.empty(len(model.units)), np.empty(len(model.units))
    noise = np.zeros((len(picked), len(picked)))

    @functools.cache
    def precision(*columns: int) -> Floats:
        return np.linalg.inv(covariance.take(columns, axis=1).take(columns, axis=2))

    def own_noise(index: int) -> Floats:
        unit = pools[index]
        columns = model.columns[index][unit.informed]
        means = model.unit_means(index, coefficients, effects)[:, columns]
        # Of a very large pool only every nth draw is looked at, and `repeats` scales the result to the whole.
        part = slice(None, None, 1 + (len(unit.draws) - 1) // MOST_POOL_DRAWS)
        draws = unit.draws[part][:, unit.informed]
        repeats = len(draws) / min(unit.effective_size, len(unit.draws))
        return repeats * _overlaps(_log_weights(draws, means, precision(*columns), unit.log_prior[part]))

    for index, own in enumerate(side_by_side(own_noise, range(len(pools)))):
        noise += own
        distinct[index], blame[index] = 1 / own.mean(), max(np.trace(own) - len(own) * own.mean(), 0)
    noise = noise - noise.mean(axis=0) - noise.mean(axis=1)[:, None] + noise.mean()
    unreliable = np.mean(noise.diagonal() > MOST_NOISE)
    np.fill_diagonal(noise, 0)
    worst = max(np.linalg.eigvalsh(noise)[-1] / len(picked), 1e-12) + (unreliable / 0.5) ** 2
    return PoolSizes(distinct, float(1 / worst), blame / max(blame.sum(), 1e-300))


def _overlaps(logs: Floats) -> Floats:
    """W W', where each row of W is exp(logs) scaled to sum to one. `logs` is overwritten."""
    exp_in_place(logs, floor=-30)  # Products of two such weights still fit in single precision.
    weights = logs.astype(np.float32, copy=False)
    totals = (weights @ np.ones_like(weights[0])).astype(float)
    return weights @ weights.T / totals / totals[:, None]


def _log_weights(draws: Floats, means: Floats, precision: Floats, log_prior: Floats) -> Floats:
    """log N(draw | mean, precision^-1) / q(draw) as states by draws, up to a constant for each state."""
    centre = draws.mean(axis=0)
    draws, means = (draws - centre).T, means - centre
    first, second = np.triu_indices(len(draws))
    quadratic = precision[:, first, second] * np.where(first == second, -0.5, -1.0)
    linear = (precision @ means[..., None])[..., 0]
    factors = np.hstack([quadratic, linear, -np.ones((len(means), 1))])
    features = np.vstack([draws[first] * draws[second], draws, log_prior - log_prior.mean()])
    # With sums this small, single precision is right to 1e-4.
    is_small = (np.abs(factors) @ np.abs(features).max(axis=1)).max() < 1e3
    return factors.astype(np.float32) @ features.astype(np.float32) if is_small else factors @ features
