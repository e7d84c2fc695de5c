"""Gibbs steps for the population, given the animals' coefficients. All chains advance together.

beta_j ~ N(B'z_j, Sigma), where z_j holds a one and then the animal's predictors, so the first row of B is mu.
The half-t prior of Huang and Wand (2013) is written Sigma | xi ~ InvWishart(df, nu diag(xi^2)), xi_k ~ N(0, A_k^2).
"""

import numpy as np

from .arrays import Floats
from .prior import HALF_T_DEGREES, Hyperprior


class Population:
    """The state of every chain: `coefficients` is B, `precision` is Sigma^-1 and `scales` is xi."""

    def __init__(self, prior: Hyperprior, predictors: Floats, beta: Floats, rng: np.random.Generator) -> None:
        chains, animals, terms = beta.shape
        self.prior, self.predictors = prior, predictors
        self.coefficients: Floats = np.zeros((chains, predictors.shape[1], terms))
        self.coefficients[:, 0] = beta.mean(axis=1)
        self.scales = np.ones((chains, terms))
        if prior.half_t_scale is not None:
            self.scales = prior.half_t_scale * rng.uniform(0.3, 2, (chains, terms))
        self.precision = np.zeros((chains, terms, terms))
        self._identity = np.eye(terms)
        self._below_diagonal = np.tri(terms, k=-1)
        self._degrees = prior.degrees + animals - (0 if prior.diagonal else 1) * np.arange(terms)
        self._gram = (predictors.T @ predictors)[:, None, :, None]
        self._prior_precision = np.diag(prior.sd.ravel() ** -2.0)
        self._prior_pull = (prior.mean / prior.sd**2).ravel()
        self.update(beta, rng)

    def means(self) -> Floats:
        """B'z_j, shaped (chain, animal, term)."""
        return self.predictors @ self.coefficients

    def update(self, beta: Floats, rng: np.random.Generator) -> None:
        self._draw_precision(beta - self.means(), rng)
        if self.prior.half_t_scale is not None:
            self._draw_scales(self.prior.half_t_scale, rng)
        self._draw_coefficients(beta, rng)

    def _draw_precision(self, deviations: Floats, rng: np.random.Generator) -> None:
        """Sigma^-1 ~ Wishart((Psi + D'D)^-1, df + J), by Bartlett's decomposition."""
        psi = self.prior.wishart_matrix
        if psi is None:
            psi = HALF_T_DEGREES * np.square(self.scales)[:, None] * self._identity
        scatter = psi + deviations.mT @ deviations
        chi_squares = rng.chisquare(self._degrees, self.scales.shape)
        if self.prior.diagonal:
            self.precision = (chi_squares / scatter.diagonal(axis1=1, axis2=2))[:, None] * self._identity
            return
        bartlett = rng.standard_normal(scatter.shape) * self._below_diagonal
        bartlett += np.sqrt(chi_squares)[:, None] * self._identity
        root = np.linalg.solve(np.linalg.cholesky(scatter).mT, bartlett)
        self.precision = root @ root.mT

    def _draw_scales(self, half_t_scale: Floats, rng: np.random.Generator) -> None:
        """xi_k^2 ~ chi^2(df + 1) / (nu (Sigma^-1)_kk + 1 / A_k^2)."""
        rate = HALF_T_DEGREES * self.precision.diagonal(axis1=1, axis2=2) + half_t_scale**-2
        self.scales = np.sqrt(rng.chisquare(self.prior.degrees + 1, rate.shape) / rate)

    def _draw_coefficients(self, beta: Floats, rng: np.random.Generator) -> None:
        """vec B is normal, with precision Z'Z (x) Sigma^-1 plus its prior's."""
        chains, size = len(beta), len(self._prior_pull)
        precision = (self._gram * self.precision[:, None, :, None]).reshape(chains, size, size) + self._prior_precision
        pull = (self.predictors.T @ beta @ self.precision).reshape(chains, size) + self._prior_pull
        self.coefficients = draw_normal(precision, pull, rng).reshape(self.coefficients.shape)


def draw_normal(precision: Floats, pull: Floats, rng: np.random.Generator) -> Floats:
    """One draw from each N(precision^-1 pull, precision^-1) of a stack."""
    if pull.shape[-1] == 1:  # LAPACK's overhead would be most of such a sweep.
        return (pull + np.sqrt(precision[..., 0]) * rng.standard_normal(pull.shape)) / precision[..., 0]
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*pull.shape, 1))
    return np.linalg.solve(precision, pull[..., None] + noise)[..., 0]
