"""The error that animals share by living on one landscape. More animals do not shrink it, and their spread hides it.

Stage two takes the animals' errors e_j to be independent, with covariances V_j. Given Sigma, its estimate of B is then
A^-1 sum_j (z_j x P_j) b_j, where P_j = (Sigma + V_j)^-1 and A = sum_j (z_j z_j' x P_j) plus the prior's precision.
What the real errors add to the covariance of that sum is found here, and a normal error of that size is added to each
draw of B. Each animal moves with B as far as it leans on the population, and by its own shared error for the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from dmove.inference.arrays import Floats, Ints
from dmove.inference.dependence.widening import Widening, is_two_sided

from .hierarchy import Hierarchy
from .quantities import Trace


@dataclass(frozen=True)
class _Animal:
    columns: Ints  # The terms that it informs.
    precision: Floats  # P_j
    shared_sd: Floats  # Of the part of its error that was left out of V_j.


def with_shared_error(model: Hierarchy, trace: Trace, rng: np.random.Generator) -> tuple[Trace, Floats]:
    """The trace with that error, and for each term how many times as wide that makes the posterior of mu."""
    terms, rows = len(model.terms), model.design.shape[1]
    if model.widening is None or len(model.animals) < 2:
        return trace, np.ones(terms)
    covariance = _typical(np.concatenate(trace.covariance))
    animals, root = _error_of_means(model, model.widening, covariance)
    shifts = (rng.standard_normal((*trace.beta.shape[:2], rows * terms)) @ root.T).reshape(trace.coefficients.shape)
    beta = trace.beta.copy()
    for place, (animal, design) in enumerate(zip(animals, model.design, strict=True)):
        of_mean, sd = design @ shifts, np.linalg.norm(np.tensordot(design, root.reshape(rows, terms, -1), 1), axis=1)
        own = of_mean[..., animal.columns] * (animal.shared_sd / np.where(sd > 0, sd, np.inf)[animal.columns] - 1)
        beta[:, :, place] += of_mean + own @ animal.precision @ covariance[animal.columns]
    wider = np.sqrt(1 + np.square(root[:terms]).sum(axis=1) / trace.coefficients[:, :, 0].var(axis=(0, 1)))
    return replace(trace, coefficients=trace.coefficients + shifts, beta=beta), wider


def _typical(covariances: Floats) -> Floats:
    """The median SDs, with the mean correlations. The mean covariance need not exist."""
    sd = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    middle = np.median(sd, axis=0)
    return (covariances / (sd[:, :, None] * sd[:, None])).mean(axis=0) * np.outer(middle, middle)


def _error_of_means(model: Hierarchy, widening: Widening, covariance: Floats) -> tuple[list[_Animal], Floats]:
    """A root R of the covariance RR' that is to be added to B, flattened."""
    to_standard = np.kron(np.eye(model.design.shape[1]), model.to_standard)
    information = to_standard.T @ (to_standard / np.square(model.prior.sd).reshape(-1, 1))
    counted, summed, animals = np.zeros_like(information), 0.0, []
    for place, (one, design) in enumerate(zip(model.animals, model.design, strict=True)):
        assert one.clustering is not None
        columns = model.columns[place][one.informed]
        variance = np.atleast_2d(np.cov(one.draws[:, one.informed], rowvar=False)) if len(columns) else np.zeros((0, 0))
        precision = np.linalg.inv(covariance[np.ix_(columns, columns)] + variance)
        ratio = widening.own[place, columns] / widening.unshared[place, columns]
        sd = np.sqrt(variance.diagonal()) * is_two_sided(one)[one.informed]
        whole_sd, shared_sd = sd * np.sqrt(ratio), sd * np.sqrt(ratio - 1)
        picks = np.kron(design[:, None], np.eye(len(model.terms))[:, columns])
        errors, weights = one.clustering.errors[one.informed], picks @ precision
        information += weights @ picks.T
        summed = summed + (weights * whole_sd) @ errors
        in_model = errors @ errors.T * (np.outer(whole_sd, whole_sd) - np.outer(shared_sd, shared_sd))
        counted += weights @ in_model @ weights.T
        animals.append(_Animal(columns, precision, shared_sd))
    # Animals whose errors are opposed would narrow the posterior. That is not allowed for.
    scale = np.sqrt(information.diagonal())
    whitener = np.linalg.inv(np.linalg.cholesky(information / np.outer(scale, scale))) / scale
    excess, axes = np.linalg.eigh(whitener @ (np.inner(summed, summed) - counted) @ whitener.T)
    return animals, whitener.T @ axes * np.sqrt(excess.clip(0))
