"""The errors of fixes: bivariate t, and for Argos classes the X-shaped mixture of Brost et al. (2015).

With a fix's nominal error whitened away, its residual is t with nu degrees of freedom and the scale matrix
s^2 [[1, +-rho], [+-rho, 1]], where either sign has probability one half. Each kind of fix has its own s, nu and rho.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from dmove.inference.arrays import Bools, Floats, Ints

DEGREES = (1.2, 10.0)
FEWEST_GPS_DEGREES = 3.0  # With heavier tails, real excursions would pass for errors.
MOST_RHO = 0.95
OUTLYING = 10  # A fix that is off by this many times its error's scale has almost no say in the path.


@dataclass(frozen=True)
class Fixes:
    """One animal's fixes in order of time, in a projection's units."""

    time: Floats
    points: Floats
    error_root: Floats  # For each fix a 2 x 2 matrix R, with RR' its nominal covariance.
    kind: Ints
    # For each kind:
    is_argos: Bools
    is_x_shaped: Bools
    scale_doubt: Floats  # The prior SD of log s.
    cuts: Ints = field(
        default_factory=lambda: np.empty(0, np.int64)
    )  # Fixes to which no path leads from the one before.

    @property
    def gaps(self) -> Floats:
        """The time from each fix to the next; NaN across a cut."""
        gaps = np.diff(self.time).astype(float)
        gaps[self.cuts - 1] = np.nan
        return gaps

    def are_cut(self, times: Floats) -> Bools:
        """Whether each time lies within a cut."""
        return np.isin(np.searchsorted(self.time, times), self.cuts) & ~np.isin(times, self.time)

    @property
    def error_sd(self) -> Floats:
        """Each fix's nominal SD per axis: sqrt(tr RR' / 2)."""
        return np.sqrt(np.square(self.error_root).sum(axis=(1, 2)) / 2)


class Errors:
    def __init__(self, fixes: Fixes, trusted: Floats) -> None:
        """`trusted` is each fix's starting weight.

        It is small for a likely outlier, so that the first path does not pass through it.
        """
        self._fixes, self._whitener = fixes, np.linalg.inv(fixes.error_root)
        kinds = len(fixes.is_argos)
        self._counts = np.bincount(fixes.kind, minlength=kinds)
        # log s, log nu and rho, each with its bounds
        self.values = np.array([np.zeros(kinds), np.full(kinds, np.log(3.0)), 0.5 * fixes.is_x_shaped])
        self._low = np.array(
            [np.full(kinds, -np.inf), np.log(np.where(fixes.is_argos, DEGREES[0], FEWEST_GPS_DEGREES)), np.zeros(kinds)]
        )
        self._high = np.array(
            [np.full(kinds, np.inf), np.full(kinds, np.log(DEGREES[1])), MOST_RHO * fixes.is_x_shaped]
        )
        self._weight, self._sign = trusted, np.zeros(len(trusted))
        self.outlying = np.zeros(len(trusted), dtype=bool)

    @property
    def limits(self) -> tuple[Floats, Floats]:
        return self._low, self._high

    @property
    def argos_scale(self) -> float:
        """The typical s of the Argos fixes, or 1 without any."""
        counts = self._counts * self._fixes.is_argos
        return float(np.exp(counts @ self.values[0] / max(1, counts.sum())))

    def hold_argos_to_nominal(self) -> None:
        """From now on, Argos errors are at least their nominal size, and heavy-tailed."""
        self._low[0, self._fixes.is_argos], self._high[1, self._fixes.is_argos] = 0, np.log(3.0)
        self.values = np.clip(self.values, self._low, self._high)

    def precision(self) -> Floats:
        """The xx, xy and yy entries for each fix, given its latent weight and sign."""
        log_scale, _, rho = self.values[:, self._fixes.kind]
        rho = rho * self._sign
        (a, b), (c, d) = self._whitener.transpose(1, 2, 0)
        entries = [
            a * a + c * c - 2 * rho * a * c,
            a * b + c * d - rho * (a * d + b * c),
            b * b + d * d - 2 * rho * b * d,
        ]
        return np.array(entries) * (self._weight * np.exp(-2 * log_scale) / (1 - rho * rho))

    def update(self, residuals: Floats, rng: np.random.Generator) -> None:
        """A Metropolis step for each kind's s, nu and rho with the latents summed out, then a draw of the latents."""
        kind = self._fixes.kind
        first, second = (self._whitener * residuals[:, None]).sum(axis=2).T
        squares, product = first * first + second * second, 2 * first * second
        steps = np.array([[1.0], [3.0], [1.0]]) * rng.standard_normal(self.values.shape) / np.sqrt(self._counts + 2)
        proposed = self.values + steps * (self._high > self._low)
        allowed = ((proposed >= self._low) & (proposed <= self._high)).all(axis=0)
        proposed = np.where(allowed, proposed, self.values)
        gain = self._log_posterior(proposed, squares, product) - self._log_posterior(self.values, squares, product)
        self.values = np.where(-rng.standard_exponential(len(gain)) < gain, proposed, self.values)

        distances, logs = self._arms(self.values, squares, product)
        plus = rng.random(len(kind)) < expit(logs[0] - logs[1])
        distance, degrees = np.where(plus, distances[0], distances[1]), np.exp(self.values[1, kind])
        self._sign, self._weight = np.where(plus, 1.0, -1.0), rng.chisquare(degrees + 2) / (degrees + distance)
        self.outlying = distance > OUTLYING**2

    def _arms(self, values: Floats, squares: Floats, product: Floats) -> tuple[Floats, Floats]:
        """For each sign, each fix's squared distance and its log density, less a constant."""
        kind, (log_scale, log_degrees, rho) = self._fixes.kind, values
        tilt, degrees = rho[kind] * product, np.exp(log_degrees)[kind]
        distances = np.array([squares - tilt, squares + tilt]) * (np.exp(-2 * log_scale) / (1 - rho * rho))[kind]
        return distances, -(degrees / 2 + 1) * np.log1p(distances / degrees)

    def _log_posterior(self, values: Floats, squares: Floats, product: Floats) -> Floats:
        log_scale, _, rho = values
        total = np.bincount(self._fixes.kind, np.logaddexp(*self._arms(values, squares, product)[1]), len(rho))
        total -= self._counts * (2 * log_scale + 0.5 * np.log1p(-rho * rho))
        return total - 0.5 * np.square(log_scale / self._fixes.scale_doubt)
