"""New stage-one draws for the few units that the population pulls far from their own.

Among hundreds of units there is always one, and its pool would send the whole study down the slower joint route.
A working prior cancels in stage two, so one that lies near the population changes only how well the pool serves.
"""

from dataclasses import replace

import numpy as np

from dmove.inference.arrays import Floats
from dmove.inference.posterior import Posterior, WorkingPrior
from dmove.inference.stage_one.animal import StageOne, fit_part

from .hierarchy import Hierarchy
from .quantities import Trace
from .resample import Resampler

LOW_ACCEPTANCE = 0.6  # At this rate about half of a pool is effective.
LEAST_USUAL_ACCEPTANCE = 0.5


def renew_outliers(sampler: Resampler, model: Hierarchy, warm_up: Trace, rng: np.random.Generator) -> list[int]:
    """Give the sampler new pools where it needs them, and return those units' places."""
    if renewed := renewed_outliers(model, sampler.acceptance, warm_up, rng):
        sampler.use_pools(renewed)
        for _ in range(warm_up.beta.shape[1] // 2):
            sampler.sweep()
    return list(renewed)


def renewed_outliers(
    model: Hierarchy, acceptance: Floats, warm_up: Trace, rng: np.random.Generator
) -> dict[int, StageOne]:
    """By the unit's place. Mixtures over paths are left as they are."""
    if np.median(acceptance) < LEAST_USUAL_ACCEPTANCE:
        # Most units accept little, so the population is tight, and no one new prior would suit all its states.
        return {}
    late = slice(warm_up.beta.shape[1] // 3, None)
    coefficients, effects = (np.concatenate(each[:, late]) for each in (warm_up.coefficients, warm_up.effects))
    covariance = warm_up.covariance[:, late, 0].mean((0, 1))
    renewed = {}
    for index in np.flatnonzero(acceptance < LOW_ACCEPTANCE).tolist():
        unit, means = model.units[index], model.unit_means(index, coefficients, effects)
        if len(unit.components) == 1:
            # The mean and covariance of a new unit with these predictors.
            columns, spread = model.columns[index][unit.informed], covariance + np.cov(means, rowvar=False)
            root = np.linalg.inv(np.linalg.cholesky(spread[np.ix_(columns, columns)]))
            renewed[index] = _half_drawn_under(WorkingPrior(means.mean(axis=0)[columns], root), unit, rng)
    return renewed


def _half_drawn_under(near: WorkingPrior, unit: StageOne, rng: np.random.Generator) -> StageOne:
    """Replace half of the draws. `near` is a prior q1 of the informed terms.

    q1 is narrower than some states of the population, so its draws alone would lack a tail, and no check could see
    that. With the other half still from the diffuse q0, the pool is one under the working prior q0 + c q1.
    """
    assert unit.working_prior is not None
    informed, size = np.eye(len(unit.terms))[unit.informed], len(unit.draws)
    likelihood = unit.components[0].likelihood.with_terms(informed)
    _, new = fit_part(likelihood, near, Posterior(likelihood, near).mode(), size // 2, rng)
    draws = np.vstack([new.draws @ informed, unit.draws[size // 2 :]])
    log_diffuse, log_near = unit.working_prior.of_terms(draws, unit.informed), near(draws @ informed.T)
    log_c = _log_evidence_ratio(log_near - log_diffuse, len(new.draws))
    effective_size = min(unit.effective_size, new.effective_size * size / len(new.draws))
    return replace(
        unit, draws=draws, log_prior=np.logaddexp(log_diffuse, log_c + log_near), effective_size=effective_size
    )


def _log_evidence_ratio(log_ratio: Floats, count: int) -> float:
    """log c, at which the draws' shares c q1 / (q0 + c q1) sum to the `count` that came from q1 (bridge sampling)."""
    low, high = -log_ratio.max() - 1, -log_ratio.min() + 1
    while high - low > 1e-4 * max(1, 1e-6 * abs(low)):
        middle = (low + high) / 2
        shares = (len(log_ratio) + np.tanh((log_ratio + middle) / 2).sum()) / 2
        low, high = (middle, high) if shares < count else (low, middle)
    return float(low + high) / 2
