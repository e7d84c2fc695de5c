"""Stage one for an animal with imputed paths: each path is fitted to convergence, and the fits are mixed equally."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmove.inference.arrays import Floats
from dmove.inference.likelihood import Likelihood, Rows
from dmove.inference.posterior import Posterior, WorkingPrior

from . import smc
from .animal import Moments, Part, StageOne, assemble, fit_part, moments_of, working_prior
from .compact import Design, compact, take_pilot

# Up to this many rows, compacting a path would cost more than it saves.
MOST_EXACT_ROWS = 1024
FEWEST_DRAWS_PER_PATH = 256  # Enough to find each path's evidence to a few percent.


@dataclass(frozen=True)
class PathRows:
    """A Poisson likelihood's rows for one path: one for each move, and those exposed, weighted by their time."""

    moves: Rows
    exposed: Rows

    def likelihood(self) -> Likelihood:
        used = self.moves.values
        return Likelihood(used.sum(axis=1), (used.shape[1],), self.exposed.values, np.log(self.exposed.weight), True)


def _moments(path: PathRows, indicator: np.ndarray) -> Moments:
    values, share = path.exposed.values, path.exposed.weight / path.exposed.weight.sum()
    mean = values @ share
    sd = np.where(np.ptp(values, axis=1) > 0, np.sqrt(np.square(values - mean[:, None]) @ share), 0)
    return moments_of(path.moves.values, mean, sd, indicator)


def _over_paths(each: Sequence[Moments]) -> Moments:
    """Pool the moments of several paths, as if they were one path of average length."""

    def pooled(means: Floats, sds: Floats, weights: Floats) -> tuple[Floats, Floats]:
        share = weights / (weights.sum() or 1)
        mean = share @ means
        varies = (sds > 0).any(axis=0) | (np.ptp(means, axis=0) > 1e-12 * np.abs(mean))
        return mean, np.where(varies, np.sqrt(share @ (sds**2 + (means - mean) ** 2)), 0)

    count, mean, sd, available_mean, available_sd = (
        np.array([getattr(one, name) for one in each], dtype=float)
        for name in ("count", "mean", "sd", "available_mean", "available_sd")
    )
    available = pooled(available_mean, available_sd, np.ones(len(each)))
    return Moments(float(count.mean()), *pooled(mean, sd, count), *available, each[0].indicator)


def _prior(paths: Sequence[PathRows], indicator: np.ndarray) -> tuple[Moments, WorkingPrior]:
    moments = _over_paths([_moments(path, indicator) for path in paths])
    return moments, working_prior(moments, float(np.log(np.mean([path.exposed.weight.sum() for path in paths]))))


def rough_path_share(paths: Sequence[PathRows], indicator: np.ndarray) -> Floats:
    """The share of each term's variance that lies between paths, from their modes and curvatures."""
    prior, variances = _prior(paths, indicator)[1], []
    modes: list[Floats] = []
    for path in paths:
        mode, root = Posterior(path.likelihood(), prior).mode(*modes[-1:], prior.mean)
        modes.append(mode)
        variances.append(np.square(root).sum(axis=1))
    between = np.var(modes, axis=0, ddof=1)
    return between / (between + np.mean(variances, axis=0))


def fit_paths(
    terms: tuple[str, ...], indicator: np.ndarray, paths: Sequence[PathRows], size: int, rng: np.random.Generator
) -> tuple[StageOne, Floats]:
    """The mixture, and the share of each term's variance that lies between paths."""
    moments, prior = _prior(paths, indicator)
    kept = -(-size // len(paths))
    parts: list[Part] = []
    errors, variances = [], []
    for path in paths:
        likelihood, error = path.likelihood(), 0.0
        # The last path's estimate is a good start, unless that path said nothing of a term that this one informs.
        mode = Posterior(likelihood, prior).mode(*(last.centre for last, _ in parts[-1:]), prior.mean)
        if len(path.exposed.weight) > MOST_EXACT_ROWS:
            design = Design(terms, indicator, lambda own=path: own.moves, lambda own=path: [own.exposed], True)  # type: ignore[misc]
            likelihood, error, mode = compact(design, take_pilot(design, rng), prior, rng, mode.point)
        component, sample = fit_part(likelihood, prior, mode, max(kept, FEWEST_DRAWS_PER_PATH), rng)
        parts.append((component, _first(sample, kept)))
        errors.append(error)
        variances.append(sample.draws.var(axis=0))
    between = np.var([component.centre for component, _ in parts], axis=0)
    error = float(np.sqrt(np.mean(np.square(errors))))
    return assemble(terms, moments, prior, parts, error), between / (between + np.mean(variances, axis=0))


def _first(sample: smc.Sample, count: int) -> smc.Sample:
    size = 1 / (1 / count + 1 / sample.effective_size - 1 / len(sample.draws))
    return replace(sample, draws=sample.draws[:count], effective_size=size)
