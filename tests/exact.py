"""The hierarchy's posterior by brute force: draws from the prior, weighted by the likelihood."""

import numpy as np
from scipy import stats


def prior_covariance(size, terms, rng, half_t=None, wishart=None, diagonal=False):
    if diagonal:
        variance = (
            (half_t * rng.standard_t(2, (size, terms))) ** 2
            if half_t
            else 3 * wishart / rng.chisquare(3, (size, terms))
        )
        return variance[:, :, None] * np.eye(terms)
    degrees = 1 + terms if half_t else max(3, terms)
    normals = rng.standard_normal((size, terms, degrees))
    standard = np.linalg.inv(normals @ normals.transpose(0, 2, 1))
    if not half_t:
        root = np.linalg.cholesky(wishart if np.ndim(wishart) else wishart * np.eye(terms))
        return degrees * root @ standard @ root.T
    root = np.sqrt(4 / stats.invgamma.rvs(0.5, scale=half_t**-2, size=(size, terms), random_state=rng))
    return standard * root[:, :, None] * root[:, None, :]


def from_prior(size, animals, terms, rng, mu_mean=0.0, mu_sd=1.0, predictor=None, **covariance_prior):
    covariance = prior_covariance(size, terms, rng, **covariance_prior)
    mu = rng.normal(mu_mean, mu_sd, (size, terms))
    root = np.linalg.cholesky(covariance)
    noise = (root @ rng.standard_normal((size, terms, animals + 1))).transpose(0, 2, 1)
    draws = {"mu": mu, "covariance": covariance}
    means = np.repeat(mu[:, None], animals, axis=1)
    if predictor is not None:
        draws["effect"] = rng.normal(0, mu_sd, (size, terms))
        means += (predictor - predictor.mean())[:, None] * draws["effect"][:, None]
    return draws | {
        "beta": means + noise[:, 1:],
        "new_animal": means[np.arange(size), rng.integers(animals, size=size)] + noise[:, 0],
    }


def reported(draws, to_typed=None):
    """As dmove reports them, after transforming coefficients back by a matrix."""
    draws = dict(draws)
    covariance = draws.pop("covariance")
    if to_typed is not None:
        draws, covariance = (
            {name: each @ to_typed.T for name, each in draws.items()},
            to_typed @ covariance @ to_typed.T,
        )
    sigma = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    first, second = np.triu_indices(sigma.shape[1], 1)
    correlation = covariance[:, first, second] / sigma[:, first] / sigma[:, second]
    return draws | {"sigma": sigma} | ({"correlation": correlation} if correlation.any() else {})


def weights(log_likelihood):
    return np.exp(log_likelihood - log_likelihood.max())


def nested_prior(size, animal, group, terms, rng, varying=None, predictor=None, **covariance_prior):
    """Draws named as dmove reports them, for units with these animals and groups. mu is standard normal.

    Only the first `varying` terms have spreads and effects.
    """
    varying, animals = terms if varying is None else varying, animal.max() + 1
    mu = rng.normal(0, 1, (size, terms))
    draws = {"mu": mu}

    def level(name, count):
        covariance = prior_covariance(size, varying, rng, **covariance_prior)
        draws[name] = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        noise = np.linalg.cholesky(covariance) @ rng.standard_normal((size, varying, count))
        return np.pad(noise.transpose(0, 2, 1), [(0, 0), (0, 0), (0, terms - varying)])

    def mean_over(values, owner):
        return np.stack([values[:, owner == each].mean(axis=1) for each in range(owner.max() + 1)], axis=1)

    of_units = np.zeros((size, len(animal), terms))
    if predictor is not None:
        draws["effect"] = rng.normal(0, 1, (size, varying))
        of_units[..., :varying] = (predictor - mean_over(predictor[None], animal).mean())[:, None] * draws["effect"][
            :, None
        ]
    of_animals, above = mean_over(of_units, animal), mu[:, None]
    if group is not None:
        of_groups = level("sigma_group", group.max() + 1)
        draws["beta_group"], above = above + of_groups + mean_over(of_animals, group), above + of_groups[:, group]
    own = above + level("sigma", animals)
    draws["beta"] = own + of_animals
    if len(animal) > animals:
        draws["beta_period"] = own[:, animal] + of_units + level("sigma_within", len(animal))
    return draws
