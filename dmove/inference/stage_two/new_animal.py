"""What the population says of an animal that is not in it, and how likely that makes the animal's data.

In state s of the population, the animal's period u has the coefficients b_u = m_us + R_s a + W_s e_u, for standard
normal a and e_u. Its predictive density is the mean over s of the integral over a and e of the product of its L_u(b_u).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmove.inference.arrays import Floats, Ints, effective_number, log_sum_exp, softmax
from dmove.inference.likelihood import Likelihood
from dmove.inference.posterior import Posterior, WorkingPrior
from dmove.inference.stage_one import smc

from .hierarchy import Hierarchy
from .quantities import Trace, covariance_root, typical_covariance

PARTICLES = 2000
GOOD_EFFICIENCY = 0.9  # The share of particles that each stage of tempering leaves effective.
MOVES_PER_STAGE = 3
PROBED_SDS = 4.0


@dataclass(frozen=True)
class PredictiveDistribution:
    """The predictive distribution of a new animal's coefficients, b_u = m_us + R_s a + W_s e_u.

    Validation, comparison and simulation all build b with it. Each draws a and e_u in its own way.
    """

    means: Floats  # m, as units by states by terms
    shared: Floats  # R, by state
    own: Floats  # W

    def animal_means(self, state: Ints, a: Floats) -> Floats:
        """Return m + R a, shaped (units, n, terms), for n states and their `a`, shaped (n, terms)."""
        return self.means[:, state] + times(self.shared[state], a)

    def period_effects(self, state: Ints, e: Floats) -> Floats:
        """Return W e, shaped (..., n, terms), for n states and their `e`, shaped (..., n, the columns of W)."""
        return times(self.own[state], e)

    def draws(self, size: int, rng: np.random.Generator) -> Floats:
        """Units by draws by terms."""
        state = rng.integers(len(self.shared), size=size)
        normals = rng.standard_normal((1 + len(self.means), size, self.means.shape[2]))
        return self.animal_means(state, normals[0]) + self.period_effects(state, normals[1:])


def predictive_distribution(
    model: Hierarchy, trace: Trace, predictors: Floats, group: int | None
) -> PredictiveDistribution:
    """For an animal whose units have these predictors. `group` is its number in the model, if that has the group."""
    coefficients, effects, covariance = map(np.concatenate, (trace.coefficients, trace.effects, trace.covariance))
    means = np.moveaxis(model.design_rows(predictors) @ coefficients, 1, 0)
    if group is not None:
        means, covariance = means + effects[:, model.levels[-1].nodes.start + group], covariance[:, :-1]
    return PredictiveDistribution(
        means, covariance_root(covariance[:, 1:].sum(axis=1)), covariance_root(covariance[:, 0])
    )


class Density(NamedTuple):
    log: float
    states: float  # The effective number of the population's states on which it rests.


def predictive_density(
    likelihoods: Sequence[Likelihood], predictive: PredictiveDistribution, rng: np.random.Generator
) -> Density:
    """With a quadratic for each log L the integral is known. Sequential Monte Carlo tempers in what those miss."""
    normal = _NormalForm(likelihoods, predictive)
    shares = softmax(normal.log_density)
    log_density = log_sum_exp(normal.log_density) - math.log(len(shares))

    def fresh() -> tuple[Ints, Floats]:
        shape = (1 + len(likelihoods), PARTICLES, predictive.means.shape[2])
        return rng.choice(len(shares), PARTICLES, p=shares), rng.standard_normal(shape)

    state, noise = fresh()
    missed, left, stride = normal.missed(state, noise), 1.0, 1.0
    for stage in range(smc.MOST_STAGES):
        gain = left if stage == smc.MOST_STAGES - 1 else smc.tolerable_gain(missed, left, GOOD_EFFICIENCY)
        log_density += log_sum_exp(gain * missed) - math.log(PARTICLES)
        if not (left := left - gain):
            break
        parents = smc.resample(softmax(gain * missed), rng)
        state, noise, missed = state[parents], noise[:, parents], missed[parents]
        for _ in range(MOVES_PER_STAGE):  # Crank-Nicolson steps, which change the state as often as they are long.
            other_state, other_noise = fresh()
            other_state = np.where(rng.random(PARTICLES) < stride, other_state, state)
            other_noise = math.sqrt(1 - stride**2) * noise + stride * other_noise
            other = normal.missed(other_state, other_noise)
            accept = -rng.standard_exponential(PARTICLES) < (1 - left) * (other - missed)
            state[accept], noise[:, accept], missed[accept] = other_state[accept], other_noise[:, accept], other[accept]
            stride = min(1.0, stride * math.exp(2 * (accept.mean() - 0.4)))
    return Density(log_density, effective_number(shares))


class _NormalForm:
    """The animal's posterior in each state, if log L_u(b) were g_u'd - d'H_u d / 2, with d = b - its mode."""

    def __init__(self, likelihoods: Sequence[Likelihood], predictive: PredictiveDistribution) -> None:
        self._likelihoods, self._predictive = likelihoods, predictive
        means, shared, own = predictive.means, predictive.shared, predictive.own
        spread, identity = typical_covariance(shared @ shared.mT + own @ own.mT), np.eye(means.shape[2])
        roots = (np.linalg.inv(covariance_root(spread + np.cov(each, rowvar=False))) for each in means)
        quadratics = map(_quadratic, likelihoods, map(WorkingPrior, means.mean(axis=1), roots))
        self._modes, self._gradient, self._curvature = (
            np.array(each)[:, None] for each in zip(*quadratics, strict=True)
        )

        # Given a, e_u has the precision I + W'H_u W. With it integrated out, the slope and H_u shrink by `kept`.
        self._own_root = np.linalg.inv(np.linalg.cholesky(identity + own.mT @ self._curvature @ own)).mT
        loadings = own @ self._own_root
        kept = identity - self._curvature @ loadings @ loadings.mT
        precision = identity + shared.mT @ (kept @ self._curvature).sum(axis=0) @ shared
        self._shared_root = np.linalg.inv(np.linalg.cholesky(precision)).mT
        self._shared_pull = times((shared @ self._shared_root).mT, times(kept, self._slope(means)).sum(axis=0))

        # A normal integral is its integrand at the mode, times the root of the determinant of its covariance.
        everywhere = np.arange(len(shared))
        b, log_prior = self._coefficients(everywhere, np.zeros((1 + len(means), *means.shape[1:])))
        stacked = np.concatenate([self._shared_root[None], self._own_root])
        volume = np.log(stacked.diagonal(axis1=2, axis2=3)).sum(axis=(0, 2))
        self.log_density: Floats = self._quadratic(b) + log_prior + volume

    def _slope(self, b: Floats) -> Floats:
        return self._gradient - (b - self._modes) @ self._curvature[:, 0]

    def _quadratic(self, b: Floats) -> Floats:
        return np.vecdot(b - self._modes, self._gradient + self._slope(b)).sum(axis=0) / 2

    def _coefficients(self, state: Ints, noise: Floats) -> tuple[Floats, Floats]:
        """Posterior draws of b from standard normals, and the log prior of their a and e."""
        predictive, own_root = self._predictive, self._own_root[:, state]
        shared = times(self._shared_root[state], self._shared_pull[state] + noise[0])
        centre = predictive.animal_means(state, shared)
        pull = times(own_root.mT, times(predictive.own[state].mT, self._slope(centre)))
        own = times(own_root, pull + noise[1:])
        log_prior = -(np.vecdot(shared, shared) + np.vecdot(own, own).sum(axis=0)) / 2
        return centre + predictive.period_effects(state, own), log_prior

    def missed(self, state: Ints, noise: Floats) -> Floats:
        """The log-likelihood less the quadratics, at the draws that these normals give."""
        b = self._coefficients(state, noise)[0]
        return sum((each(own) for each, own in zip(self._likelihoods, b, strict=True)), -self._quadratic(b))


def _quadratic(likelihood: Likelihood, prior: WorkingPrior) -> tuple[Floats, Floats, Floats]:
    """The mode under this prior, the gradient there, and a curvature that suits the flatter side of each axis.

    A quadratic that fell faster than the likelihood would leave rare, huge weights that no sample reveals.
    """
    mode, root = Posterior(likelihood, prior).mode()
    gradient, curvature = likelihood.derivatives(mode)
    axes = root @ np.linalg.eigh(root.T @ curvature @ root)[1]
    steps = PROBED_SDS * np.vstack([axes.T, -axes.T])
    falls = likelihood(mode[None]) + steps @ gradient - likelihood(mode + steps)
    along, inverse = (2 * falls.reshape(2, -1).min(axis=0) / PROBED_SDS**2).clip(0, 1), np.linalg.inv(axes)
    return mode, gradient, inverse.T * np.minimum(along, np.diag(axes.T @ curvature @ axes)) @ inverse


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Return each matrix times its own vector, for arrays shaped (..., rows, columns) and (..., columns)."""
    return np.vecdot(matrices, vectors[..., None, :])
