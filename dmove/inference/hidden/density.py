"""The density of each fix for an animal in each of the cells near it.

A t error is a normal one whose scale is random. Here that scale takes the values of a fixed ladder, so each rung's
density is computed once, and learning the errors' size and tails only changes the rungs' weights.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints, softmax
from dmove.inference.compiling import compiled, entry_point
from dmove.inference.paths.errors import OUTLYING

RUNGS = 2.0 ** np.array([-2.5, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2.25, 3.25, 4.5, 6, 8, 12])  # Times the nominal error.
LOG_SCALES = np.linspace(-1.6, 3.2, 97)
DEGREES = np.array([1.2, 1.5, 1.9, 2.4, 3, 4, 6, 10, 20, 60])
TRUSTED_ERRORS = 10  # A fix that is trusted is off by at most about this many times its kind's scale.
WIDE = 0.5  # With this variance in square cells, an error plus a uniform place in the cell is as good as normal.
FAINTEST = 1e-90  # Keeps the fix with no cell in its reach from having no likelihood.


@dataclass(frozen=True)
class Observations:
    """One animal's fixes in units of cells, as rows and columns, with what is known beforehand of their errors."""

    points: Floats
    covariance: Floats  # fixes by the two arms of an X by 2 by 2, at the nominal scale
    kind: Ints
    trusted: Bools
    log_prior: Floats  # kinds by LOG_SCALES by DEGREES
    first_guess: Floats  # kinds by log scale and degrees of freedom


class ErrorModel(NamedTuple):
    belief: Floats  # kinds by LOG_SCALES by DEGREES, summing to one for each kind
    # Simulated and gridded tracks often put the animal at its cell's centre. Otherwise it is anywhere in the cell.
    centred: bool = False

    @classmethod
    def guessed(cls, seen: Observations) -> "ErrorModel":
        log_scale, degrees = seen.first_guess.T[..., None, None]
        misfit = np.square((LOG_SCALES[:, None] - log_scale) / 0.1) + np.square(np.log(DEGREES / degrees) / 0.3)
        return cls(_normalised(seen.log_prior - misfit / 2))

    @property
    def log_scale(self) -> tuple[Floats, Floats]:
        """Each kind's mean and variance."""
        share = self.belief.sum(axis=2)
        mean = share @ LOG_SCALES
        return mean, (share * np.square(LOG_SCALES - mean[:, None])).sum(axis=1)


def _normalised(logs: Floats) -> Floats:
    return softmax(logs.reshape(len(logs), -1)).reshape(logs.shape)


@functools.cache
def _rung_weights() -> Floats:
    """LOG_SCALES by DEGREES by RUNGS. Under a t, u = log(sigma / s) has the density exp(-nu (u + e^-2u / 2))."""
    u = np.linspace(-3, 12, 751)
    share = softmax(-DEGREES[:, None] * (u + np.exp(-2 * u) / 2))
    nearness = [np.interp(LOG_SCALES[:, None] + u, np.log(RUNGS), rung) for rung in np.eye(len(RUNGS))]
    return share @ np.stack(nearness, axis=-1)


class Densities:
    def __init__(self, seen: Observations, fix: Ints, cell: Ints, centred: bool) -> None:
        """For pairs of a `fix`, in order, and the row and column of a `cell`."""
        self._seen, self._fix, self._centred = seen, fix, centred
        self._first = np.searchsorted(fix, np.arange(len(seen.kind)))
        self._rungs = np.zeros((len(fix), len(RUNGS)))
        farthest = np.where(seen.trusted, TRUSTED_ERRORS * np.exp(seen.first_guess[seen.kind, 0].clip(0)), np.inf)
        _fill(cell + 0.5 - seen.points[fix], fix, seen.covariance, farthest, RUNGS, centred, self._rungs)

    def under(self, errors: ErrorModel, outliers_only: bool = False) -> Floats:
        weights = np.tensordot(errors.belief, _rung_weights(), 2)
        if outliers_only:
            weights *= OUTLYING * np.exp(errors.log_scale[0])[:, None] <= RUNGS * 1.5
        return np.einsum("pr,pr->p", self._rungs, weights[self._seen.kind[self._fix]]) + FAINTEST

    def outlying(self, errors: ErrorModel, occupancy: Floats) -> Bools:
        """The fixes whose errors are probably on the far rungs."""
        return np.add.reduceat(occupancy * self.under(errors, True) / self.under(errors), self._first) > 0.5

    def learnt(self, expected: Floats) -> tuple[ErrorModel, float]:
        """The errors, and their log evidence, if the other fixes make each pair as likely as `expected`."""
        by_fix = np.add.reduceat(self._rungs * expected[:, None], self._first)
        by_fix /= np.add.reduceat(expected, self._first)[:, None]
        logs = self._seen.log_prior.copy()
        for kind, own in enumerate(logs):
            allowed = own > own.max() - 200
            own[~allowed] = -np.inf
            for part in np.array_split(by_fix[self._seen.kind == kind], 1 + len(by_fix) // 2000):
                own[allowed] += np.log(part @ _rung_weights()[allowed].T + FAINTEST).sum(axis=0)
        evidence = np.logaddexp.reduce(logs.reshape(len(logs), -1), axis=1).sum()
        return ErrorModel(_normalised(logs), self._centred), float(evidence)


@compiled
def _within(low: float, high: float) -> float:
    """The standard normal's mass, with its digits kept in either tail."""
    low, high = (low, high) if low + high > 0 else (-high, -low)
    return (math.erfc(low / math.sqrt(2)) - math.erfc(high / math.sqrt(2))) / 2


@compiled
def _in_cell(x: float, y: float, xx: float, xy: float, yy: float) -> float:
    """A normal's mass in the unit square about (x, y). Given that x is in range, y is taken to be normal too."""
    sd = math.sqrt(xx)
    low, high = (x - 0.5) / sd, (x + 0.5) / sd
    if max(low, -high, (abs(y) - 0.5) / math.sqrt(yy)) > 8:
        return 0.0
    mass = _within(low, high)
    at_low, at_high = math.exp(-low * low / 2), math.exp(-high * high / 2)
    mean = (at_low - at_high) / (math.sqrt(2 * math.pi) * mass)
    variance = 1 + (low * at_low - high * at_high) / (math.sqrt(2 * math.pi) * mass) - mean * mean
    slope = xy / sd
    spread = math.sqrt(yy - slope * slope * (1 - min(max(variance, 0.0), 1.0)))
    return mass * _within((y - 0.5 - slope * mean) / spread, (y + 0.5 - slope * mean) / spread)


@compiled
def _normal(x: float, y: float, xx: float, xy: float, yy: float) -> float:
    determinant = xx * yy - xy * xy
    distance = (yy * x * x - 2 * xy * x * y + xx * y * y) / determinant
    return math.exp(-distance / 2) / (2 * math.pi * math.sqrt(determinant)) if distance < 100 else 0.0


@entry_point
def _fill(
    offset: Floats, fix: Ints, covariance: Floats, farthest: Floats, rungs: Floats, centred: bool, found: Floats
) -> None:
    for pair in range(len(fix)):
        x, y, own = offset[pair, 0], offset[pair, 1], covariance[fix[pair]]
        arms = 1 if own[0, 0, 1] == own[1, 0, 1] and own[0, 0, 0] == own[1, 0, 0] else 2
        for rung in range(len(rungs)):
            for arm in range(arms if rungs[rung] <= farthest[fix[pair]] else 0):
                square = rungs[rung] * rungs[rung]
                xx, xy, yy = square * own[arm, 0, 0], square * own[arm, 0, 1], square * own[arm, 1, 1]
                if centred:
                    found[pair, rung] += _normal(x, y, xx, xy, yy) / arms
                elif xx * yy - xy * xy > WIDE * (xx + yy) / 2 and min(xx, yy) > WIDE:
                    found[pair, rung] += _normal(x, y, xx + 1 / 12, xy, yy + 1 / 12) / arms
                else:
                    found[pair, rung] += _in_cell(x, y, xx, xy, yy) / arms
