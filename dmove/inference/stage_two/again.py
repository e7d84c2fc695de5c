"""Stage two once more without some animals, begun where the whole study's ended, and only as long as predictions need.

The posterior SD of a mean or a spread is about 1 / sqrt(J) of the spread between J animals. So with n effective draws,
a prediction is wrong by 1 / sqrt(J n) of that spread, and the more animals there are, the shorter the chains may be.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dmove.inference.arrays import Floats
from dmove.inference.diagnostics import diagnose

from .hierarchy import Hierarchy
from .quantities import Trace
from .recording import Sampler, record, warm_up
from .renewal import renew_outliers
from .resample import Resampler
from .shared_error import with_shared_error

CHAINS, FIRST_STATES, MOST_STATES = 4, 250, 3000
DRAWS_TIMES_ANIMALS = 1250  # J n, for an error of 3%.
EFFECTIVE_SIZES = (30, 250)  # The least n of any quantity, and the most that is aimed for.
MOST_R_HAT = 1.05
STATES_PER_SWEEP, SETTLING_SWEEPS = 3, 20  # On the joint route.
# A unit that accepts a share a of its proposals has roughly that share of its pool to draw on.
LEAST_DRAWS_ACCEPTED = 400


class Repooled(NamedTuple):
    trace: Trace
    r_hat: float  # The worst of the means.


def pool_again(model: Hierarchy, start: Floats, route: str, rng: np.random.Generator) -> Repooled:
    """`start` is the whole study's beta of these units in some distant states, and `route` is the one that it took."""
    sampler = _settled(model, start, route, rng)
    aim = min(DRAWS_TIMES_ANIMALS / model.nesting.animals, EFFECTIVE_SIZES[1])
    trace = record(sampler, model, FIRST_STATES, 1)
    while True:
        length, r_hat = trace.beta.shape[1], float(np.nanmax(diagnose(trace.coefficients[:, :, 0])[1]))
        spreads = trace.covariance.diagonal(axis1=3, axis2=4)
        variances = 1 / diagnose(np.concatenate([trace.coefficients, spreads], axis=2))[0]
        shortfall = max(aim * np.nanmean(variances), EFFECTIVE_SIZES[0] * np.nanmax(variances))
        if length >= MOST_STATES or (shortfall <= 1 and r_hat <= MOST_R_HAT):
            return Repooled(with_shared_error(model, trace, rng)[0], r_hat)
        more = min(math.ceil(length * np.clip(shortfall - 1, 0.3, 2)), MOST_STATES - length)
        trace = trace.followed_by(record(sampler, model, more, 1))


def _settled(model: Hierarchy, start: Floats, route: str, rng: np.random.Generator) -> Sampler:
    if route == "resample":
        resampler = Resampler(model, CHAINS, rng)
        recent = warm_up(resampler, model)
        # Without an unusual animal the others may be so alike that their pools no longer serve.
        accepted = resampler.acceptance * [unit.effective_size for unit in model.units]
        if not model.has_likelihoods:
            return resampler
        accepted[renew_outliers(resampler, model, recent, rng)] = np.inf
        if accepted.min() >= LEAST_DRAWS_ACCEPTED:
            return resampler
    from .joint import JointSampler

    joint = JointSampler(model, CHAINS, rng, start)
    record(joint, model, 1, SETTLING_SWEEPS)
    # A predictive density is a mean over many states of the population, and those cost far less than moving the units.
    joint.moves_units = itertools.cycle([True] + [False] * (STATES_PER_SWEEP - 1))
    return joint
