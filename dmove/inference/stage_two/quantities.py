"""The quantities that a run reports, from the states of its chains, per unit of the terms as typed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmove.inference.arrays import Floats, Ints
from dmove.inference.diagnostics import diagnose

from .hierarchy import Hierarchy


@dataclass(frozen=True)
class Trace:
    """The kept states, each shaped (chain, draw, ...)."""

    coefficients: Floats
    covariance: Floats
    beta: Floats
    chosen: Ints | None  # Which stage-one draw each beta is, if auxiliary parameters travel with it.

    def thinned(self, factor: int) -> "Trace":
        """Every `factor`-th state, ending with the last."""
        kept = slice((self.beta.shape[1] - 1) % factor, None, factor)
        return replace(self, **{name: each[:, kept].copy() for name, each in vars(self).items() if each is not None})

    def followed_by(self, later: "Trace") -> "Trace":
        parts = {name: [each, getattr(later, name)] for name, each in vars(self).items() if each is not None}
        return replace(self, **{name: np.concatenate(both, axis=1) for name, both in parts.items()})


@dataclass(frozen=True)
class Quantity:
    draws: Floats
    dims: tuple[str, ...]  # Those after chain and draw.

    @cached_property
    def diagnostics(self) -> tuple[Floats, Floats]:
        """Effective size and R-hat of the chains."""
        return diagnose(self.draws)


def auxiliary_names(model: Hierarchy) -> list[str]:
    return list(dict.fromkeys(name for animal in model.animals for name in animal.auxiliary))


def quantities(model: Hierarchy, trace: Trace, rng: np.random.Generator) -> dict[str, Quantity]:
    found = _population(model, trace, rng) if len(model.animals) > 1 else {}
    found["beta"] = Quantity(trace.beta, ("animal", "term"))
    if trace.chosen is not None and (names := auxiliary_names(model)):
        values = np.full((*trace.chosen.shape, len(names)), np.nan)
        for index, animal in enumerate(model.animals):
            for name, draws in animal.auxiliary.items():
                values[:, :, index, names.index(name)] = draws[trace.chosen[:, :, index]]
        found["auxiliary"] = Quantity(values, ("animal", "auxiliary_name"))
    return found


def _population(model: Hierarchy, trace: Trace, rng: np.random.Generator) -> dict[str, Quantity]:
    mu = trace.coefficients[:, :, 0]
    sigma = np.sqrt(trace.covariance.diagonal(axis1=2, axis2=3))
    correlation = trace.covariance / (sigma[..., None] * sigma[..., None, :])
    found = {"mu": Quantity(mu, ("term",)), "sigma": Quantity(sigma, ("term",))}
    if model.predictors.names:
        effects = trace.coefficients[:, :, 1:] / model.predictor_scale[:, None]
        found["effect"] = Quantity(effects, ("predictor", "term"))
    if model.predictors.groups:
        rows = model.design_rows(np.array(list(model.predictors.groups.values())))
        found["group_mean"] = Quantity(rows @ trace.coefficients, ("group", "term"))
    if len(model.terms) > 1 and not model.prior.diagonal:
        first, second = np.triu_indices(len(model.terms), 1)
        found["correlation"] = Quantity(correlation[..., first, second], ("pair",))
    # A new animal has the predictors of one of the study's, picked at random.
    traits = model.design[rng.integers(len(model.animals), size=mu.shape[:2])]
    root = np.linalg.cholesky(correlation + 1e-12 * np.eye(len(model.terms)))
    noise = sigma * (root @ rng.standard_normal((*mu.shape, 1)))[..., 0]
    found["new_animal"] = Quantity((traits[..., None] * trace.coefficients).sum(axis=2) + noise, ("term",))
    return found
