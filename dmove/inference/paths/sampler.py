"""Draws of an animal's true path: the functional movement model of Buderman et al. (2016), with no tuning."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from dmove.inference.arrays import Floats

from .errors import Errors, Fixes
from .prior import PathPosterior, Penalty, step_variance

WARM_UP = 100  # Sweeps, twice over if the Argos errors turn out to be correlated.
CLIMBS = (2, 20)  # Before these sweeps of warm-up, the path's smoothness (its step variance and tau) jumps to its mode.
SWEEPS_PER_DRAW = 2
# Animals rest and travel, so each run of this many steps has its own "pace": a log-normal factor on the diffusion.
PACE_STEPS = 4
# Bounds of the SD of the log pace, which is learnt. Above 1, fixes that merely share an error are taken for a rest.
PACE_SPREADS = (0.05, 1.0)
# Argos fixes that agree with each other far better than their nominal errors allow share those errors.
CORRELATED_BELOW = 0.6
# A shared error cannot be seen in the track, so its size comes from outside: the mean, over the six
# classes, of the errors measured at sea (Costa et al. 2010) over the nominal ones (Vincent et al. 2002).
SHARED_ERROR_WIDENING = 1.8
MOST_PIECES = 32


class PathSampler:
    """A Gibbs sampler with a knot at each fix. Its draws can have more knots, at any times."""

    def __init__(self, fixes: Fixes, rng: np.random.Generator) -> None:
        self._origin = np.median(fixes.points, axis=0)
        self._fixes, self._rng = replace(fixes, points=fixes.points - self._origin), rng
        # Fixes within one second share a knot.
        self.knots, self._knot_of_fix = np.unique(np.round(fixes.time), return_inverse=True)
        self._lengths = np.diff(self.knots)
        self._pace_of_step = np.arange(len(self._lengths)) // PACE_STEPS
        self._pace, self._pace_spread = np.zeros(self._pace_of_step[-1] + 1), 0.5
        self._usual_length = float(np.median(self._lengths))
        trusted, step = _first_look(self._fixes)
        self.errors = Errors(self._fixes, trusted)
        # The log variance of a step of the usual length, and log tau. Their priors are wide normals about these.
        self._start = self._smoothness = np.log([step**2, self._usual_length / 2])
        self._stride = 2 / np.sqrt(len(self._lengths))

        self._warm_up()
        self.correlated_errors = self.errors.argos_scale < CORRELATED_BELOW
        if self.correlated_errors:
            self.errors.hold_argos_to_nominal()
            self._warm_up()

    @property
    def outliers(self) -> int:
        """The number of fixes that the path ignores."""
        return int(self.errors.outlying.sum())

    def times_for_cells(self, side: float, within: np.ndarray) -> Floats:
        """Times that cut the steps marked `within` until a piece has an SD of 0.8 cells per axis.

        A rough path crosses ever more grid lines as it is refined. At this scale it crosses as many as a walk from
        cell to cell with the same diffusion: sqrt(2 / pi) s / side = (s / side)^2.
        """
        variance = step_variance(self._lengths, *self._diffusion(self._smoothness, self._pace))
        pieces = np.where(within, np.clip(np.round(variance / (2 / np.pi * side**2)), 1, MOST_PIECES), 1).astype(int)
        step = np.repeat(np.arange(len(pieces)), pieces)
        part = np.arange(len(step)) - (np.cumsum(pieces) - pieces)[step]
        return np.append(self.knots[step] + np.floor(self._lengths[step] * part / pieces[step]), self.knots[-1])

    def advance(self) -> None:
        for _ in range(SWEEPS_PER_DRAW):
            self._sweep()

    def draw(self, times: Floats) -> Floats:
        """The path at `times`, to the second, given the chain's present state."""
        knots = np.union1d(self.knots, np.round(times))
        step = np.clip(np.searchsorted(self.knots, knots[:-1], "right") - 1, 0, len(self._lengths) - 1)
        diffusion, tau = self._diffusion(self._smoothness, self._pace)
        knot_of_fix = np.searchsorted(knots, self.knots)[self._knot_of_fix]
        penalty = Penalty.of(np.diff(knots), diffusion[step], tau)
        posterior = PathPosterior.of(penalty, knot_of_fix, self.errors.precision(), self._fixes.points)
        if posterior.log_marginal == -np.inf:
            raise np.linalg.LinAlgError("the path's precision is singular; check the fixes' times and errors")
        deviation = posterior.deviation(self._rng)
        if self.correlated_errors:
            near_argos = np.interp(knots, self._fixes.time, self._fixes.is_argos[self._fixes.kind])
            deviation *= 1 + (SHARED_ERROR_WIDENING - 1) * near_argos[:, None]
        return (self._origin + posterior.mean() + deviation)[np.searchsorted(knots, np.round(times))]

    def _diffusion(self, smoothness: Floats, pace: Floats) -> tuple[Floats, float]:
        variance, tau = np.exp(smoothness)
        return variance / self._usual_variance(tau) * np.exp(pace)[self._pace_of_step], tau

    def _usual_variance(self, tau: float) -> Floats:
        """Of a step of the usual length, at unit diffusion."""
        return step_variance(np.array([self._usual_length]), np.ones(1), tau)

    def _penalty(self, smoothness: Floats, pace: Floats) -> Penalty:
        return Penalty.of(self._lengths, *self._diffusion(smoothness, pace))

    def _warm_up(self) -> None:
        for sweep in range(WARM_UP):
            if sweep in CLIMBS:
                self._climb()
            self._sweep(boldness=5.0 if sweep < WARM_UP / 2 else 1.0)

    def _sweep(self, boldness: float = 1.0) -> None:
        posterior = self._update_smoothness(boldness)
        path = posterior.mean() + posterior.deviation(self._rng)
        self.errors.update(self._fixes.points - path[self._knot_of_fix], self._rng)
        self._update_pace(path)

    def _update_smoothness(self, boldness: float) -> PathPosterior:
        """A Metropolis step with the path integrated out; given the path, the smoothness would hardly move."""
        precision = self.errors.precision()
        stride = np.minimum(1.0, self._stride * boldness * np.array([1, 3 * 5 ** self._rng.random()]))
        proposed = self._smoothness + stride * self._rng.standard_normal(2)
        if self._rng.random() < 0.5:
            proposed[0] += self._holding_diffusion(proposed[1])
        (height, posterior), (proposed_height, moved) = (
            self._judged(each, precision) for each in (self._smoothness, proposed)
        )
        if height - self._rng.standard_exponential() < proposed_height:
            self._smoothness = proposed
            return moved
        return posterior

    def _climb(self) -> None:
        """Move the smoothness to its mode by a compass search.

        On a long track Metropolis steps are so short that warm-up would end before they got there.
        """
        precision, step = self.errors.precision(), 1.0
        height = self._judged(self._smoothness, precision)[0]
        while step > 0.2:
            before = height
            for change in (-step, step):
                for along in range(3):
                    tau_change = 2 * change * (along > 0)
                    variance_change = (change, 0, self._holding_diffusion(self._smoothness[1] + tau_change))[along]
                    proposed = self._smoothness + np.array([variance_change, tau_change])
                    if (reached := self._judged(proposed, precision)[0]) > height + 1:
                        self._smoothness, height = proposed, reached
            step /= 1 if height > before else 2

    def _holding_diffusion(self, log_tau: float) -> float:
        """The change of log step variance that keeps the long-run diffusion the same under a new tau.

        Noisy fixes pin down only that diffusion, so moves along it are accepted.
        """
        before, after = map(self._usual_variance, np.exp([self._smoothness[1], log_tau]))
        return float(np.log(after / before)[0])

    def _judged(self, smoothness: Floats, precision: Floats) -> tuple[float, PathPosterior]:
        """The log posterior of a smoothness, and the path's posterior under it."""
        penalty = self._penalty(smoothness, self._pace)
        posterior = PathPosterior.of(penalty, self._knot_of_fix, precision, self._fixes.points)
        return posterior.log_marginal - 0.5 * np.square((smoothness - self._start) / [4, 2]).sum(), posterior

    def _update_pace(self, path: Floats) -> None:
        """Metropolis steps for the paces.

        A pace affects only its own steps and the next one, so either all odd or all even paces can move at once.
        """
        rng, count = self._rng, len(self._pace)

        def heights(pace: Floats) -> Floats:
            return self._penalty(self._smoothness, pace).log_densities(path)

        moving = np.arange(count) % 2 == rng.integers(2)
        proposed = self._pace + min(0.8, 1.5 * self._pace_spread) * rng.standard_normal(count) * moving
        gain = np.bincount(self._pace_of_step, heights(proposed) - heights(self._pace))
        gain = gain + np.append(gain[1:], 0) + (self._pace**2 - proposed**2) / (2 * self._pace_spread**2)
        self._pace = np.where(-rng.standard_exponential(count) < gain, proposed, self._pace)

        # The spread is drawn given the paces, and then moved together with them, which mixes when it is small.
        spread = np.sqrt(self._pace @ self._pace / rng.chisquare(count))
        self._pace_spread = spread if PACE_SPREADS[0] < spread < PACE_SPREADS[1] else self._pace_spread
        stretch = np.exp(rng.normal(0, min(0.5, 1.5 / np.sqrt(count) / self._pace_spread)))
        gain = (heights(stretch * self._pace) - heights(self._pace)).sum()
        if PACE_SPREADS[0] < stretch * self._pace_spread < PACE_SPREADS[1] and -rng.standard_exponential() < gain:
            self._pace, self._pace_spread = stretch * self._pace, stretch * self._pace_spread


def _first_look(fixes: Fixes) -> tuple[Floats, float]:
    """A first weight for each fix, and the size of a typical step.

    A chain that starts through a gross outlier cannot leave it, so fixes far from a running median start ignored.
    """
    error = fixes.error_sd
    steps = np.hypot(*np.diff(fixes.points, axis=0).T)
    step = max(float(np.median(steps)), float(error.min()))
    away = np.hypot(*(fixes.points - median_filter(fixes.points, (min(7, len(error)), 1), mode="mirror")).T)
    spike = away > 10 * np.maximum(error, np.quantile(steps, 0.9, method="lower"))
    return np.where(spike, (error / np.maximum(away, error)) ** 2, 1.0), step
