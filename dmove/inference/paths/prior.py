"""The path as linear B-splines in time, and its Gaussian posterior given the fixes' errors. All of it is banded.

The coefficients are the path's positions at the knots, and their prior is a difference penalty. For knots dt apart,
with x = dt / tau and g = 1 - (1 - exp(-x)) / x, a step has variance D dt g per axis, and successive standardised
steps are an AR(1) series with r = (1 - g) / (1 + g). These are the step variance and the long-run spread of a
velocity that persists for a time tau. So the path is smooth below tau and Brownian above it, however the knots are
spaced, and in a gap nothing pulls it to the centre.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from dmove.inference.arrays import Floats, Ints


@dataclass(frozen=True)
class Penalty:
    """Innovation k is own_k step_k - previous_k step_(k-1), and is standard normal."""

    own: Floats
    previous: Floats

    @classmethod
    def of(cls, lengths: Floats, diffusion: Floats, tau: float) -> "Penalty":
        g = _growth(lengths / tau)
        weight = (diffusion * lengths * g) ** -0.5
        each = np.sqrt((1 - g) / (1 + g))
        r = np.concatenate([[0], each[1:] * each[:-1]])
        scale = (1 - r * r) ** -0.5
        return cls(scale * weight, r * scale * np.roll(weight, 1))

    def log_densities(self, path: Floats) -> Floats:
        steps = np.diff(path, axis=0)
        innovations = self.own[:, None] * steps - self.previous[:, None] * np.roll(steps, 1, axis=0)
        return 2 * np.log(self.own) - 0.5 * np.square(innovations).sum(axis=1)


def _growth(x: Floats) -> Floats:
    # The floor keeps fixes that are seconds apart from making the system singular.
    return np.maximum(1 + np.expm1(-x) / x, 1e-3)


def step_variance(lengths: Floats, diffusion: Floats, tau: float) -> Floats:
    return diffusion * lengths * _growth(lengths / tau)


@dataclass(frozen=True)
class PathPosterior:
    factor: Floats  # The banded Cholesky factor L of the precision, with x and y interleaved.
    whitened: Floats  # L^-1 times the linear term.
    log_marginal: float  # Up to terms that the penalty does not change.

    @classmethod
    def of(cls, penalty: Penalty, knot_of_fix: Ints, precision: Floats, points: Floats) -> "PathPosterior":
        """`precision` holds each fix's xx, xy and yy entries."""
        knots = len(penalty.own) + 1
        before, middle, after = penalty.previous, -penalty.own - penalty.previous, penalty.own
        diagonals = np.zeros((3, knots + 1))  # With room for a knot before the first, which has no weight.
        diagonals[0, :-2] += before * before
        diagonals[0, 1:-1] += middle * middle
        diagonals[0, 2:] += after * after
        diagonals[1, :-2] += before * middle
        diagonals[1, 1:-1] += middle * after
        diagonals[2, :-2] += before * after

        xx, xy, yy = precision
        sums = [xx, xy, yy, xx * points[:, 0] + xy * points[:, 1], xy * points[:, 0] + yy * points[:, 1]]
        xx, xy, yy, *linear = (np.bincount(knot_of_fix, each, knots) for each in sums)
        band = np.zeros((knots, 2, 5))
        band[:, :, ::2] = diagonals[:, 1:].T[:, None]
        band[:, 0, 0] += xx
        band[:, 0, 1] = xy
        band[:, 1, 0] += yy
        factor, failed = lapack.dpbtrf(band.reshape(-1, 5).T, lower=1, overwrite_ab=1)
        if failed:
            return cls(factor, np.zeros((2 * knots, 1)), -np.inf)
        whitened = lapack.dtbtrs(factor, np.column_stack(linear).reshape(-1, 1), uplo="L")[0]
        posterior = cls(factor, whitened, 0.0)
        # The usual formula for the marginal subtracts two huge numbers, which loses all digits when errors are as small
        # as GPS's. Summing the residuals at the mean does not.
        mean = posterior.mean()
        dx, dy = (points - mean[knot_of_fix]).T
        misfit = precision[0] @ (dx * dx) + 2 * precision[1] @ (dx * dy) + precision[2] @ (dy * dy)
        return cls(factor, whitened, float(penalty.log_densities(mean).sum() - misfit / 2 - np.log(factor[0]).sum()))

    def mean(self) -> Floats:
        return self._solve(self.whitened)

    def deviation(self, rng: np.random.Generator) -> Floats:
        """A draw, less the mean."""
        return self._solve(rng.standard_normal(self.whitened.shape))

    def _solve(self, values: Floats) -> Floats:
        return lapack.dtbtrs(self.factor, values, uplo="L", trans="T")[0].reshape(-1, 2)
