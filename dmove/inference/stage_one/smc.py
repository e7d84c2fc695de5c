"""Draws from a smooth unimodal density, with no tuning.

A t proposal at the mode is enough for most animals. Where it is not, as for a class that the animal never used,
sequential Monte Carlo carries the draws from that proposal to the target.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmove.inference.arrays import Floats, Ints, effective_number, log_sum_exp, softmax

LogDensity = Callable[[Floats], Floats]

DEGREES_OF_FREEDOM = 12
GOOD_EFFICIENCY = 0.7
MOST_MOVES = 150
MOST_STAGES = 60


@dataclass(frozen=True)
class StudentT:
    centre: Floats
    root: Floats

    @cached_property
    def _inverse_root(self) -> Floats:
        return np.linalg.inv(self.root)

    def whiten(self, draws: Floats) -> Floats:
        return (draws - self.centre) @ self._inverse_root.T

    def __call__(self, draws: Floats) -> Floats:
        distance = np.square(self.whiten(draws)).sum(axis=1)
        df, size = DEGREES_OF_FREEDOM, len(self.centre)
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
        return constant - np.linalg.slogdet(self.root)[1] - (df + size) / 2 * np.log1p(distance / df)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        spread = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (size, 1)))
        return self.centre + spread * rng.standard_normal((size, len(self.centre))) @ self.root.T

    def step_from(self, draws: Floats, stride: float, rng: np.random.Generator) -> Floats:
        """A Crank-Nicolson step that is reversible for this t: draw its mixing variance, then step in the normal."""
        white = self.whiten(draws)
        squares = DEGREES_OF_FREEDOM + np.square(white).sum(axis=1, keepdims=True)
        spread = np.sqrt(squares / rng.chisquare(DEGREES_OF_FREEDOM + len(self.centre), squares.shape))
        moved = np.sqrt(1 - stride**2) * white + stride * spread * rng.standard_normal(white.shape)
        return self.centre + moved @ self.root.T

    def refitted(self, draws: Floats) -> "StudentT":
        covariance = np.atleast_2d(np.cov(self.whiten(draws), rowvar=False)) + 1e-6 * np.eye(len(self.centre))
        return StudentT(draws.mean(axis=0), self.root @ np.linalg.cholesky(covariance))


@dataclass(frozen=True)
class Sample:
    draws: Floats  # Equally weighted, in random order.
    effective_size: float
    log_evidence: float  # The log of the target's integral.


def sample(target: LogDensity, start: StudentT, size: int, rng: np.random.Generator) -> Sample:
    """`start` is the t at the mode."""
    draws = start.draw(size, rng)
    log_ratio = target(draws) - start(draws)
    if effective_number(weights := softmax(log_ratio)) >= GOOD_EFFICIENCY * size:
        parents = resample(weights, rng)
        return Sample(draws[parents], effective_number(np.bincount(parents).astype(float)), _log_mean_exp(log_ratio))

    # A proposal that is too narrow has rare, huge weights that no sample reveals. So small trial samples are tempered
    # first, and the proposal is refitted to them.
    for _ in range(2):
        scouts = start.draw(max(300, 25 * len(start.centre)), rng)
        start = start.refitted(_temper(scouts, target(scouts) - start(scouts), target, start, rng).draws)
    draws = start.draw(size, rng)
    return _temper(draws, target(draws) - start(draws), target, start, rng)


def _temper(draws: Floats, log_ratio: Floats, target: LogDensity, start: StudentT, rng: np.random.Generator) -> Sample:
    """Carry draws of `start` through the densities start^(1 - t) target^t, as t goes from 0 to 1."""
    size, reached, log_evidence = len(draws), 0.0, 0.0
    for _ in range(MOST_STAGES):
        gain = tolerable_gain(log_ratio, 1 - reached)
        reached = 1.0 if gain == 1 - reached else reached + gain
        log_evidence += _log_mean_exp(gain * log_ratio)
        parents = resample(softmax(gain * log_ratio), rng)
        draws, log_ratio, memory = _move(draws[parents], log_ratio[parents], target, start, reached, rng)
        if reached == 1:
            # Copies of one parent keep a correlation of memory^2 with each other.
            copies = size / effective_number(np.bincount(parents).astype(float))
            return Sample(draws, size * (1 - memory) / (1 + memory**2 * (copies - 1)), log_evidence)
    return Sample(draws, 1.0, log_evidence)


def _log_mean_exp(logs: Floats) -> float:
    return log_sum_exp(logs) - math.log(len(logs))


def tolerable_gain(log_ratio: Floats, most: float, share: float = 0.5) -> float:
    """A rise in t, at most `most`, that keeps this share of the draws effective."""
    gain = most
    while gain > 1e-300 and effective_number(softmax(gain * log_ratio)) < share * len(log_ratio):
        gain *= 0.7
    return gain


def resample(weights: Floats, rng: np.random.Generator) -> Ints:
    """Systematic resampling, in random order."""
    marks = (np.arange(len(weights)) + rng.random()) / len(weights)
    return rng.permutation(np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1))


def _move(
    draws: Floats, log_ratio: Floats, target: LogDensity, start: StudentT, reached: float, rng: np.random.Generator
) -> tuple[Floats, Floats, float]:
    """Metropolis steps until the draws are nearly uncorrelated with where they began.

    Returns the draws, their log ratios, and the correlation that is left.
    """
    shape = start.refitted(draws)
    origin = shape.whiten(draws)
    origin = origin / np.maximum(origin.std(axis=0), 1e-12)
    enough = (0.02 if reached == 1 else 0.1) + 2.5 / np.sqrt(len(draws))
    height = start(draws) + reached * log_ratio - shape(draws)
    stride = memory = 1.0
    for _ in range(MOST_MOVES):
        proposed = shape.step_from(draws, stride, rng)
        log_start = start(proposed)
        proposed_ratio = target(proposed) - log_start
        proposed_height = log_start + reached * proposed_ratio - shape(proposed)
        accept = -rng.standard_exponential(len(draws)) < proposed_height - height
        draws[accept], log_ratio[accept] = proposed[accept], proposed_ratio[accept]
        height[accept] = proposed_height[accept]
        stride = min(1.0, stride * np.exp(2 * (accept.mean() - 0.25)))
        now = shape.whiten(draws)
        memory = float(np.abs((origin * now).mean(axis=0) / np.maximum(now.std(axis=0), 1e-12)).max())
        if memory < enough:
            break
    return draws, log_ratio, min(memory, 0.999)
