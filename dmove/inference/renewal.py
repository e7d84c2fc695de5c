"""New stage-one draws for the few animals that the population pulls far from their own.

Among hundreds of animals there is always one, and its pool would send the whole study down the slower joint route.
A working prior cancels in stage two, so one that lies near the population changes only how well the pool serves.
"""

from dataclasses import replace

import numpy as np

from .arrays import Floats
from .hierarchy import Hierarchy
from .posterior import WorkingPrior
from .quantities import Trace
from .stage_one import StageOne, fit_part

LOW_ACCEPTANCE = 0.6  # At this rate about half of a pool is effective.
LEAST_USUAL_ACCEPTANCE = 0.5


def renewed_outliers(
    model: Hierarchy, acceptance: Floats, warm_up: Trace, rng: np.random.Generator
) -> dict[int, StageOne]:
    """By the animal's place. Mixtures over paths are left as they are."""
    if np.median(acceptance) < LEAST_USUAL_ACCEPTANCE:
        return {}  # The population itself is tight, and no one working prior serves all of its states.
    late = slice(warm_up.beta.shape[1] // 3, None)
    coefficients, covariance = np.concatenate(warm_up.coefficients[:, late]), warm_up.covariance[:, late].mean((0, 1))
    renewed = {}
    for index in np.flatnonzero(acceptance < LOW_ACCEPTANCE).tolist():
        animal, means = model.animals[index], model.design[index] @ coefficients
        if len(animal.components) == 1:
            # The mean and covariance of a new animal with these predictors.
            columns, spread = model.columns[index][animal.informed], covariance + np.cov(means, rowvar=False)
            root = np.linalg.inv(np.linalg.cholesky(spread[np.ix_(columns, columns)]))
            renewed[index] = _drawn_under(WorkingPrior(means.mean(axis=0)[columns], root), animal, rng)
    return renewed


def _drawn_under(prior: WorkingPrior, animal: StageOne, rng: np.random.Generator) -> StageOne:
    """`prior` is that of the informed terms."""
    informed = np.eye(len(animal.terms))[animal.informed]
    _, sample = fit_part(animal.components[0].likelihood.with_terms(informed), prior, len(animal.draws), rng)
    return replace(
        animal, draws=sample.draws @ informed, log_prior=prior(sample.draws), effective_size=sample.effective_size
    )
