"""The error that animals share by living on one landscape. More animals do not shrink it, and their spread hides it.

Stage two takes the units' estimates y to have a covariance C, made of their own errors V_u and the levels' Sigmas. With
X_u = z_u' (x) I, its estimate of B is then A^-1 X'C^-1 y, where A = X'C^-1 X plus the prior's precision. What the real
errors add to the covariance of X'C^-1 y is found here, and a normal error of that size is added to each draw of B. Each
unit and node moves with B as far as it leans on the population, and by its own shared error for the rest.
"""

from dataclasses import replace

import numpy as np

from dmove.inference.arrays import Floats
from dmove.inference.dependence.widening import Widening
from dmove.inference.nesting import summed

from .hierarchy import Hierarchy
from .quantities import Trace, typical_covariance


def with_shared_error(model: Hierarchy, trace: Trace, rng: np.random.Generator) -> tuple[Trace, Floats]:
    """The trace with that error, and for each term how many times as wide that makes the posterior of mu."""
    terms, widening = len(model.terms), model.widening
    if widening is None or len(model.units) < 2:
        return trace, np.ones(terms)
    sigmas = [typical_covariance(each) for each in np.moveaxis(np.concatenate(trace.covariance), 1, 0)]
    covariance = _Covariance(model, sigmas)
    picks = np.kron(model.design[:, None], np.eye(terms))  # X, as units by terms by the entries of B
    picks[..., terms:] *= model.varies[:, None]
    sd = np.sqrt(model.variances.diagonal(axis1=1, axis2=2) / widening.unshared) * model.two_sided
    root = _error_of_means(model, widening, picks, covariance.solve(picks), sd)
    normals = rng.standard_normal((*trace.beta.shape[:2], root.shape[1]))

    # Each of these is a matrix that turns the normals into a shift.
    of_units = picks @ root
    size = np.linalg.norm(of_units, axis=2)
    beyond = of_units * (sd * np.sqrt(widening.shared[-1]) / np.where(size > 0, size, np.inf) - 1)[..., None]
    pulls = covariance.solve(beyond)
    of_units = of_units + sigmas[0] @ pulls
    of_nodes = np.zeros((trace.effects.shape[2], *of_units.shape[1:]))
    for level, spread in zip(model.levels, covariance.of_levels, strict=True):
        of_nodes[level.nodes] = spread @ summed(pulls, level.of_unit)
        of_units += of_nodes[level.rows]
    shifts = {"coefficients": root.reshape(-1, terms, len(root)), "effects": of_nodes, "beta": of_units}
    moved = {name: getattr(trace, name) + np.tensordot(normals, each, (2, 2)) for name, each in shifts.items()}
    wider = np.sqrt(1 + np.square(root[:terms]).sum(axis=1) / trace.coefficients[:, :, 0].var(axis=(0, 1)))
    return replace(trace, **moved), wider


class _Covariance:
    """C, which is too large to be written out."""

    def __init__(self, model: Hierarchy, sigmas: list[Floats]) -> None:
        self._levels, self._identity = model.levels, np.eye(len(model.terms))
        self.of_levels = [sigmas[each.number] if each.errors is None else each.errors for each in model.levels]
        informed = model.informed[:, :, None] & model.informed[:, None]
        self._precision = np.linalg.inv(np.where(informed, model.variances + sigmas[0], self._identity)) * informed

    def solve(self, right: Floats) -> Floats:
        """C^-1 `right`, as units by terms by columns.

        Each level adds U S U' to the covariance D of those below it, where U repeats a node's effect for its units, and
        (D + U S U')^-1 = D^-1 - D^-1 U S (I + U'D^-1 U S)^-1 U'D^-1.
        """
        terms = len(self._identity)
        solved = np.concatenate([self._precision, self._precision @ right], axis=2)  # D^-1 U, and D^-1 `right`
        for level, spread in zip(self._levels, self.of_levels, strict=True):
            totals = summed(solved, level.of_unit)
            effects = spread @ np.linalg.solve(self._identity + totals[..., :terms] @ spread, totals)
            solved = solved - solved[..., :terms] @ effects[level.of_unit]
        return solved[..., terms:]


def _error_of_means(model: Hierarchy, widening: Widening, picks: Floats, weights: Floats, sd: Floats) -> Floats:
    """A root R of the covariance RR' that is to be added to B, flattened.

    `weights` is C^-1 X, and `sd` is that of each unit's errors if its fixes were independent.
    """
    to_standard = np.kron(np.eye(model.design.shape[1]), model.to_standard)
    information = to_standard.T @ (to_standard / np.square(model.prior.sd).reshape(-1, 1))
    information += (weights.mT @ picks).sum(axis=0)
    counted, total = np.zeros_like(information), 0.0
    for place, (one, columns) in enumerate(zip(model.units, model.columns, strict=True)):
        assert one.clustering is not None
        whole_sd = (sd[place] * np.sqrt(widening.own[place]))[columns]
        shared_sd = (sd[place] * np.sqrt(widening.own[place] - widening.unshared[place]))[columns]
        errors, own = one.clustering.errors, weights[place, columns].T
        total = total + (own * whole_sd) @ errors
        counted += own @ (errors @ errors.T * (np.outer(whole_sd, whole_sd) - np.outer(shared_sd, shared_sd))) @ own.T
    for level in model.levels:
        if level.errors is not None:
            of_nodes = summed(weights, level.of_unit)
            counted += (of_nodes.mT @ level.errors @ of_nodes).sum(axis=0)
    # Animals whose errors are opposed would narrow the posterior. That is not allowed for.
    scale = np.sqrt(information.diagonal())
    whitener = np.linalg.inv(np.linalg.cholesky(information / np.outer(scale, scale))) / scale
    excess, axes = np.linalg.eigh(whitener @ (np.inner(total, total) - counted) @ whitener.T)
    root = whitener.T @ axes * np.sqrt(excess.clip(0))
    return root * np.reshape(picks.any(axis=(0, 1)), (-1, 1))  # A fixed term has no effects, not even by rounding.
