"""Gibbs steps for the population, given the units' coefficients. All chains advance together.

b_u ~ N(B'z_u + the effects above it, Sigma_0), where z_u holds a one and then the unit's predictors, so the first row
of B is mu. Each level has a Sigma of its own. The half-t prior of Huang and Wand (2013) is written
Sigma | xi ~ InvWishart(df, nu diag(xi^2)), xi_k ~ N(0, A_k^2).
Only the terms that vary appear here, on the prior's scale.
"""

from collections.abc import Iterator

import numpy as np

from dmove.inference.arrays import Floats, batch_length

from .hierarchy import Hierarchy
from .levels import gathered
from .prior import HALF_T_DEGREES


class Population:
    """The state of every chain: `coefficients` is B, and `precision` and `scales` hold each level's Sigma^-1 and xi."""

    def __init__(self, model: Hierarchy, beta: Floats, rng: np.random.Generator) -> None:
        chains, units, terms = beta.shape
        prior, predictors = model.prior, model.design
        self.prior, self.predictors, self._levels, self._rng = prior, predictors, model.levels, rng
        self._learnt = [level for level in model.levels if level.errors is None]
        self.coefficients: Floats = np.zeros((chains, predictors.shape[1], terms))
        self.coefficients[:, 0] = beta.mean(axis=1)
        self.effects: Floats = np.zeros((chains, model.levels[-1].nodes.stop if model.levels else 0, terms))
        self.scales = np.ones((chains, 1 + len(self._learnt), terms))
        if prior.half_t_scale is not None:
            self.scales = prior.half_t_scale * rng.uniform(0.3, 2, self.scales.shape)
        self.precision = np.zeros((*self.scales.shape, terms))
        to_standard = model.to_standard[prior.varies]
        self._errors = {
            each.number: to_standard @ each.errors @ to_standard.T for each in model.levels if each.errors is not None
        }
        self.error_precision = {number: np.linalg.inv(each) for number, each in self._errors.items()}
        self._identity = np.eye(terms)
        self._noise = self._noises(np.array([units, *(each.nodes.stop - each.nodes.start for each in self._learnt)]))
        self._gram = (predictors.T @ predictors)[:, None, :, None]
        self._prior_precision = np.diag(prior.sd[:, prior.varies].ravel() ** -2.0)
        self._prior_pull = (prior.mean / prior.sd**2)[:, prior.varies].ravel()
        if self._levels:  # [X y] for the units, where X picks B'z out of vec B.
            picks = np.kron(predictors[:, None], self._identity)
            self._table = np.tile(np.pad(picks, [(0, 0), (0, 0), (0, 1)]), (chains, 1, 1, 1))
        self.update(beta)

    @property
    def means(self) -> Floats:
        """About which the units vary."""
        means = self.predictors @ self.coefficients
        for level in self._levels:
            means += self.effects[:, level.rows]
        return means

    def _noises(self, members: np.ndarray) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each sweep: Bartlett's factors, the chi-squares of xi, and the normals of B."""
        (chains, levels, terms), prior, rng = self.scales.shape, self.prior, self._rng
        sweeps = batch_length(max(1, self.precision.size + self.coefficients.size))
        degrees = prior.degrees + members[:, None, None] - (0 if prior.diagonal else 1) * np.arange(terms)
        while True:
            bartlett = np.sqrt(rng.chisquare(degrees, (sweeps, chains, levels, 1, terms))) * self._identity
            if not prior.diagonal:
                bartlett += np.tril(rng.standard_normal(bartlett.shape), k=-1)
            chi_squares = rng.chisquare(prior.degrees + 1, (sweeps, chains, levels, terms))
            normals = rng.standard_normal((sweeps, chains, len(self._prior_pull)))
            yield from zip(bartlett, chi_squares, normals, strict=True)

    def update(self, beta: Floats) -> None:
        bartlett, chi_squares, normals = next(self._noise)
        self._draw_precision(beta - self.means, bartlett)
        if self.prior.half_t_scale is not None:
            self._draw_scales(self.prior.half_t_scale, chi_squares)
        (self._draw_with_effects if self._levels else self._draw_coefficients)(beta, normals)

    def _draw_precision(self, deviations: Floats, bartlett: Floats) -> None:
        """Sigma^-1 ~ Wishart((Psi + D'D)^-1, df + J) for the J deviations D of a level, by Bartlett's decomposition."""
        psi = self.prior.wishart_matrix
        scatter = (
            HALF_T_DEGREES * np.square(self.scales)[..., None] * self._identity
            if psi is None
            else psi + np.zeros_like(self.precision)
        )
        scatter[:, 0] += deviations.mT @ deviations
        for level in self._learnt:
            scatter[:, level.number] += self.effects[:, level.nodes].mT @ self.effects[:, level.nodes]
        if self.prior.diagonal:
            self.precision = np.square(bartlett) / scatter.diagonal(axis1=2, axis2=3)[..., None]
            return
        root = np.linalg.solve(np.linalg.cholesky(scatter).mT, bartlett)
        self.precision = root @ root.mT

    def _draw_scales(self, half_t_scale: Floats, chi_squares: Floats) -> None:
        """xi_k^2 ~ chi^2(df + 1) / (nu (Sigma^-1)_kk + 1 / A_k^2)."""
        rate = HALF_T_DEGREES * self.precision.diagonal(axis1=2, axis2=3) + half_t_scale**-2
        self.scales = np.sqrt(chi_squares / rate)

    def _draw_coefficients(self, beta: Floats, normals: Floats) -> None:
        """With no levels above the units, vec B is normal, with precision Z'Z (x) Sigma^-1 plus its prior's."""
        (chains, size), own = normals.shape, self.precision[:, 0]
        precision = (self._gram * own[:, None, :, None]).reshape(chains, size, size) + self._prior_precision
        pull = (self.predictors.T @ beta @ own).reshape(chains, size) + self._prior_pull
        self.coefficients = draw_normal(precision, pull, normals).reshape(self.coefficients.shape)

    def _draw_with_effects(self, beta: Floats, normals: Floats) -> None:
        """B with all effects integrated out, and then each level's given those above it."""
        covariance = np.linalg.inv(self.precision)[:, :, None]
        covariances = [
            covariance[:, level.number] if level.errors is None else self._errors[level.number]
            for level in self._levels
        ]
        self._table[..., -1] = beta
        said, product = gathered(self._levels, covariances, self._table, self.precision[:, 0])
        precision, pull = product[:, :-1, :-1] + self._prior_precision, product[:, :-1, -1] + self._prior_pull
        flat = draw_normal(precision, pull, normals)
        self.coefficients = flat.reshape(self.coefficients.shape)
        above, noise = np.zeros(1), self._rng.standard_normal(self.effects.shape)
        for level, own in zip(self._levels[::-1], said[::-1], strict=True):
            residual = own.table[..., -1] - np.vecdot(own.table[..., :-1], flat[:, None, None]) - above
            pull = np.vecdot(own.curvature, residual[:, :, None])
            is_learnt = level.errors is None
            prior = self.precision[:, level.number, None] if is_learnt else self.error_precision[level.number]
            effects = draw_normal(own.curvature + prior, pull, noise[:, level.nodes])
            if is_learnt and self.prior.half_t_scale is not None:
                effects *= self._stretch(level.number, effects, own.curvature, pull)[:, None]
            self.effects[:, level.nodes] = effects
            above = (above + effects)[:, level.of_lower]

    def _stretch(self, number: int, effects: Floats, curvature: Floats, pull: Floats) -> Floats:
        """Draw a level's xi with its effects over xi held, and return the factors. This mixes where a sigma is small.

        The effects times the factors s are a regression on s, whose prior is N(0, A^2 / xi^2).
        """
        assert self.prior.half_t_scale is not None
        prior = np.square(self.scales[:, number] / self.prior.half_t_scale)[..., None] * self._identity
        precision = (effects[..., None] * curvature * effects[:, :, None]).sum(axis=1) + prior
        factors = draw_normal(precision, (effects * pull).sum(axis=1), self._rng.standard_normal(prior.shape[:2]))
        self.scales[:, number] *= factors
        self.precision[:, number] /= factors[..., None] * factors[:, None]
        return factors


def draw_normal(precision: Floats, pull: Floats, normals: Floats) -> Floats:
    """One draw from each N(precision^-1 pull, precision^-1) of a stack, given standard `normals`."""
    if pull.shape[-1] == 1:  # With one coefficient, calling LAPACK would take most of a sweep's time.
        return (pull + np.sqrt(precision[..., 0]) * normals) / precision[..., 0]
    return np.linalg.solve(precision, pull[..., None] + np.linalg.cholesky(precision) @ normals[..., None])[..., 0]
