"""Stage one: one animal alone, per unit of its terms as typed."""

from dataclasses import dataclass, field

import numpy as np

from . import smc
from .arrays import Bools, Floats
from .compact import Design, Pilot, compact, take_pilot
from .likelihood import Likelihood
from .posterior import Posterior, WorkingPrior

WORKING_SD = 10.0


@dataclass(frozen=True)
class Moments:
    """An animal's terms over its used rows, and their spread over its available ones."""

    count: int
    mean: Floats
    sd: Floats
    available_sd: Floats
    indicator: Bools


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
    likelihood: Likelihood | None = None
    likelihood_error: float | None = None
    working_prior: WorkingPrior | None = None


def fit_animal(design: Design, size: int, rng: np.random.Generator) -> StageOne:
    """Compact the likelihood, and take `size` draws from the posterior under a diffuse working prior."""
    pilot = take_pilot(design, rng)
    used = design.used_rows.values
    moments = Moments(used.shape[1], used.mean(axis=1), used.std(axis=1), pilot.sd, design.indicator)
    prior = _working_prior(design, pilot, moments)
    likelihood, error = compact(design, pilot, prior, rng)
    posterior = Posterior(likelihood, prior)
    draws, effective_size = smc.sample(posterior, smc.StudentT(*posterior.mode()), size, rng)
    # A constant cancels from a conditional logit. In a Poisson model only zero does.
    informed = (pilot.sd > 0) | (design.poisson & (pilot.mean != 0))
    log_prior = -0.5 * np.square(prior.scores(draws)[:, informed]).sum(axis=1)
    return StageOne(
        design.terms,
        draws,
        log_prior,
        informed,
        effective_size,
        moments=moments,
        likelihood=likelihood,
        likelihood_error=error,
        working_prior=prior,
    )


def _working_prior(design: Design, pilot: Pilot, moments: Moments) -> WorkingPrior:
    """N(0, 10^2) on each term in units of its own spread; for an intercept, on the log rate at the used mean."""
    scale = np.clip(moments.sd, pilot.sd / 5, pilot.sd)
    scale = np.where(scale > 0, scale, np.abs(pilot.mean))
    scale = np.where(design.indicator | (scale == 0), 1.0, scale)
    mean, root = np.zeros(len(scale)), np.diag(scale)
    if design.poisson:
        mean[0], root[0] = np.log(max(moments.count, 1)) - pilot.log_total, moments.mean
    return WorkingPrior(mean, root / WORKING_SD)
