"""Gibbs steps for the population, given the animals' coefficients. All chains advance together.

beta_j ~ N(B'z_j, Sigma), where z_j holds a one and then the animal's predictors, so the first row of B is mu.
The half-t prior of Huang and Wand (2013) is written Sigma | xi ~ InvWishart(df, nu diag(xi^2)), xi_k ~ N(0, A_k^2).
"""

from collections.abc import Iterator

import numpy as np

from dmove.inference.arrays import Floats, batch_length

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
        self._noise = self._noises(animals, rng)
        self._gram = (predictors.T @ predictors)[:, None, :, None]
        self._prior_precision = np.diag(prior.sd.ravel() ** -2.0)
        self._prior_pull = (prior.mean / prior.sd**2).ravel()
        self.update(beta)

    def _noises(self, animals: int, rng: np.random.Generator) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each sweep: Bartlett's factor, the chi-squares of xi, and the normals of B."""
        (chains, terms), prior = self.scales.shape, self.prior
        sweeps = batch_length(self.precision.size + self.coefficients.size)
        degrees = prior.degrees + animals - (0 if prior.diagonal else 1) * np.arange(terms)
        while True:
            bartlett = np.sqrt(rng.chisquare(degrees, (sweeps, chains, 1, terms))) * self._identity
            if not prior.diagonal:
                bartlett += np.tril(rng.standard_normal(bartlett.shape), k=-1)
            chi_squares = rng.chisquare(prior.degrees + 1, (sweeps, chains, terms))
            normals = rng.standard_normal((sweeps, chains, len(self._prior_pull)))
            yield from zip(bartlett, chi_squares, normals, strict=True)

    def update(self, beta: Floats) -> None:
        bartlett, chi_squares, normals = next(self._noise)
        self._draw_precision(beta - self.predictors @ self.coefficients, bartlett)
        if self.prior.half_t_scale is not None:
            self._draw_scales(self.prior.half_t_scale, chi_squares)
        self._draw_coefficients(beta, normals)

    def _draw_precision(self, deviations: Floats, bartlett: Floats) -> None:
        """Sigma^-1 ~ Wishart((Psi + D'D)^-1, df + J), by Bartlett's decomposition."""
        psi = self.prior.wishart_matrix
        if psi is None:
            psi = HALF_T_DEGREES * np.square(self.scales)[:, None] * self._identity
        scatter = psi + deviations.mT @ deviations
        if self.prior.diagonal:
            self.precision = np.square(bartlett) / scatter.diagonal(axis1=1, axis2=2)[:, None]
            return
        root = np.linalg.solve(np.linalg.cholesky(scatter).mT, bartlett)
        self.precision = root @ root.mT

    def _draw_scales(self, half_t_scale: Floats, chi_squares: Floats) -> None:
        """xi_k^2 ~ chi^2(df + 1) / (nu (Sigma^-1)_kk + 1 / A_k^2)."""
        rate = HALF_T_DEGREES * self.precision.diagonal(axis1=1, axis2=2) + half_t_scale**-2
        self.scales = np.sqrt(chi_squares / rate)

    def _draw_coefficients(self, beta: Floats, normals: Floats) -> None:
        """vec B is normal, with precision Z'Z (x) Sigma^-1 plus its prior's."""
        chains, size = normals.shape
        precision = (self._gram * self.precision[:, None, :, None]).reshape(chains, size, size) + self._prior_precision
        pull = (self.predictors.T @ beta @ self.precision).reshape(chains, size) + self._prior_pull
        self.coefficients = draw_normal(precision, pull, normals).reshape(self.coefficients.shape)


def draw_normal(precision: Floats, pull: Floats, normals: Floats) -> Floats:
    """One draw from each N(precision^-1 pull, precision^-1) of a stack, given standard `normals`."""
    if pull.shape[-1] == 1:  # With one coefficient, calling LAPACK would take most of a sweep's time.
        return (pull + np.sqrt(precision[..., 0]) * normals) / precision[..., 0]
    return np.linalg.solve(precision, pull[..., None] + np.linalg.cholesky(precision) @ normals[..., None])[..., 0]
