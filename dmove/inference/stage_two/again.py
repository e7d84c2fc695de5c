"""Stage two once more without some animals, begun where the whole study's ended, and only as long as predictions need.

The posterior SD of a mean or a spread is about 1 / sqrt(J) of the spread between J animals. So with n effective draws,
a prediction is wrong by 1 / sqrt(J n) of that spread, and the more animals there are, the shorter the chains may be.
"""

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

CHAINS, FIRST_SWEEPS, MOST_SWEEPS = 4, 100, 2000
DRAWS_TIMES_ANIMALS = 1250  # J n, for an error of 3%.
EFFECTIVE_SIZES = (50, 250)  # The least n and the most.
MOST_R_HAT = 1.05
SETTLING_SWEEPS = 25
# A unit that accepts a share a of its proposals has roughly that share of its pool to draw on.
LEAST_DRAWS_ACCEPTED = 400


class Repooled(NamedTuple):
    trace: Trace
    r_hat: float  # The worst of the means.


def pool_again(model: Hierarchy, start: Floats, route: str, rng: np.random.Generator) -> Repooled:
    """`start` is the whole study's beta of these units in some distant states, and `route` is the one that it took."""
    sampler = _settled(model, start, route, rng)
    aim = np.clip(DRAWS_TIMES_ANIMALS / model.nesting.animals, *EFFECTIVE_SIZES)
    trace = record(sampler, model, FIRST_SWEEPS, 1)
    while True:
        length, r_hat = trace.beta.shape[1], float(np.nanmax(diagnose(trace.coefficients[:, :, 0])[1]))
        spreads = trace.covariance.diagonal(axis1=3, axis2=4)
        shortfall = aim / np.nanmin(diagnose(np.concatenate([trace.coefficients, spreads], axis=2))[0])
        if length >= MOST_SWEEPS or (shortfall <= 1 and r_hat <= MOST_R_HAT):
            return Repooled(with_shared_error(model, trace, rng)[0], r_hat)
        more = min(math.ceil(length * np.clip(shortfall - 1, 0.5, 2)), MOST_SWEEPS - length)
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
    return joint
