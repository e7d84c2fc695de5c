"""One animal's posterior under its working prior, and its mode."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .arrays import Bools, Floats


class LogLikelihood(Protocol):
    def __call__(self, draws: Floats) -> Floats: ...
    def derivatives(self, b: Floats) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class WorkingPrior:
    """A normal prior: the entries of `root @ (b - mean)` are independent standard normals."""

    mean: Floats
    root: Floats

    def scores(self, draws: Floats) -> Floats:
        return (draws - self.mean) @ self.root.T

    def __call__(self, draws: Floats) -> Floats:
        return -0.5 * np.square(self.scores(draws)).sum(axis=-1)

    def of_terms(self, draws: Floats, terms: Bools) -> Floats:
        """The log density of some terms, which must be independent of the others."""
        return -0.5 * np.square(self.scores(draws)[:, terms]).sum(axis=1)


class Mode(NamedTuple):
    point: Floats
    root: Floats  # A matrix R such that RR' is the covariance that the curvature at the point implies.


@dataclass(frozen=True)
class Posterior:
    likelihood: LogLikelihood
    prior: WorkingPrior

    def __call__(self, draws: Floats) -> Floats:
        return self.likelihood(draws) + self.prior(draws)

    def mode(self, *starts: Floats) -> Mode:
        """Damped Newton steps from the best of the `starts`, or from the prior's mean if there are none."""
        heights = [(self(start[None])[0], start) for start in starts or [self.prior.mean]]
        height, b = max(heights, key=lambda each: each[0])
        for _ in range(200):
            gradient, curvature = self.likelihood.derivatives(b)
            gradient = gradient - self.prior.root.T @ self.prior.scores(b)
            root = np.linalg.inv(np.linalg.cholesky(curvature + self.prior.root.T @ self.prior.root)).T
            step = root @ (root.T @ gradient)
            if gradient @ step < 1e-6:
                break
            for _ in range(60):
                reached = self((b + step)[None])[0]
                if reached >= height + 0.1 * gradient @ step:
                    break
                step = step / 2
            else:
                break  # No shorter step gains either, so this is the mode to within rounding.
            b, height = b + step, reached
        return Mode(b, root)
