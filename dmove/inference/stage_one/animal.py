"""Stage one: one animal alone, per unit of its terms as typed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dmove.common.term_records import TermFactors
from dmove.inference.arrays import Bools, Floats
from dmove.inference.likelihood import Component, Likelihood
from dmove.inference.posterior import Mode, Posterior, WorkingPrior

from . import smc
from .compact import Design, Pilot, compact, take_pilot

WORKING_SD = 10.0

Part = tuple[Component, smc.Sample]


@dataclass(frozen=True)
class Moments:
    """An animal's terms over its used rows, and over its available ones."""

    count: float
    mean: Floats
    sd: Floats
    available_mean: Floats
    available_sd: Floats  # Exactly zero for a term that cannot be told from a constant.
    indicator: Bools

    def informed(self, has_intercept: bool) -> Bools:
        """A constant cancels from a conditional logit. In a model of rates only zero does."""
        return (self.available_sd > 0) | (has_intercept & (self.available_mean != 0))


@dataclass(frozen=True)
class Clustering:
    """What the layout of an animal's fixes says of the errors of its estimates."""

    mode: Floats  # The posterior's.
    covariance: Floats  # Of the errors.
    null_covariance: Floats  # The same for independent fixes.
    # The next three have two rows of terms. The first is for a term's estimate, and the second for its estimate if all
    # other coefficients were known. They differ for terms that are correlated.
    inflation: Floats  # The variance, over what independent fixes would give.
    chance: Floats  # The variance that `inflation` would have if the fixes were independent.
    doubt: Floats  # Its variance for these fixes, over its square.
    # The errors on many random landscapes, the same ones for all animals, with each term's row of length one. The
    # product of two animals' rows is the correlation of their errors.
    errors: Floats


@dataclass(frozen=True)
class StageOne:
    """All that stage two needs of one animal."""

    terms: tuple[str, ...]
    draws: Floats  # draws by terms
    log_prior: Floats  # The working prior of the informed terms at each draw, up to a constant.
    informed: Bools  # False where the likelihood does not depend on the term.
    effective_size: float
    r_hat: float | None = None  # Only for draws that came in chains.
    auxiliary: dict[str, Floats] = field(default_factory=dict)
    # The rest is known only for built-in models.
    moments: Moments | None = None
    components: tuple[Component, ...] = ()
    likelihood_error: float | None = None
    working_prior: WorkingPrior | None = None
    clustering: Clustering | None = None  # Only if the run allows for dependence.
    unbounded: Bools | None = None  # Terms whose draws reach beyond where a stand-in likelihood was checked.
    factors: tuple[TermFactors, ...] = ()  # Of each term. They come from the run's term records, and are not stored.


def fit_animal(design: Design, size: int, rng: np.random.Generator, pilot: Pilot | None = None) -> StageOne:
    """Compact the likelihood, and take `size` draws from the posterior under a diffuse working prior."""
    pilot = pilot or take_pilot(design, rng)
    moments = moments_of(design.used_rows.values, pilot.mean, pilot.sd, design.indicator)
    prior = working_prior(moments, pilot.log_total if design.poisson else None)
    likelihood, error, mode = compact(design, pilot, prior, rng)
    return assemble(design.terms, moments, prior, [fit_part(likelihood, prior, mode, size, rng)], error)


def moments_of(used: Floats, available_mean: Floats, available_sd: Floats, indicator: Bools) -> Moments:
    count = used.shape[1]
    mean, sd = (used.mean(axis=1), used.std(axis=1)) if count else (np.zeros(len(used)), np.zeros(len(used)))
    return Moments(count, mean, sd, available_mean, available_sd, indicator)


def working_prior(moments: Moments, log_exposure: float | None = None) -> WorkingPrior:
    """N(0, 10^2) on each term in units of its own spread.

    With an exposure the first term is an intercept, and its prior is on the log rate at the terms' means.
    """
    scale = np.clip(moments.sd, moments.available_sd / 5, moments.available_sd)
    scale = np.where(scale > 0, scale, np.abs(moments.available_mean))
    scale = np.where(moments.indicator | (scale == 0), 1.0, scale)
    mean, root = np.zeros(len(scale)), np.diag(scale)
    if log_exposure is not None:
        mean[0] = np.log(max(moments.count, 1)) - log_exposure
        root[0] = moments.mean if moments.count else moments.available_mean
    return WorkingPrior(mean, root / WORKING_SD)


def fit_part(likelihood: Likelihood, prior: WorkingPrior, mode: Mode, size: int, rng: np.random.Generator) -> Part:
    sample = smc.sample(Posterior(likelihood, prior), smc.StudentT(*mode), size, rng)
    return Component(likelihood, sample.log_evidence, sample.draws.mean(axis=0)), sample


def assemble(
    terms: tuple[str, ...], moments: Moments, prior: WorkingPrior, parts: Sequence[Part], error: float
) -> StageOne:
    """Mix the parts' draws equally."""
    components, samples = zip(*parts, strict=True)
    draws = np.stack([sample.draws for sample in samples], axis=1)
    draws = draws.reshape(len(draws) * len(samples), len(terms))
    informed = moments.informed(components[0].likelihood.has_intercept)
    return StageOne(
        terms,
        draws,
        prior.of_terms(draws, informed),
        informed,
        len(samples) ** 2 / sum(1 / sample.effective_size for sample in samples),
        moments=moments,
        components=components,
        likelihood_error=error,
        working_prior=prior,
    )
