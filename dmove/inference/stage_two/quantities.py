"""The quantities that a run reports, from the states of its chains, per unit of the terms as typed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmove.inference.arrays import Floats, Ints
from dmove.inference.diagnostics import diagnose
from dmove.inference.nesting import averaged, owners_of

from .hierarchy import Hierarchy


@dataclass(frozen=True)
class Trace:
    """The kept states, each shaped (chain, draw, ...)."""

    coefficients: Floats
    covariance: Floats  # Sigma of each level, from the units' up. A fixed term's row and column are zero.
    effects: Floats
    beta: Floats  # Of the units, with the errors that they share within an animal or a group.
    chosen: Ints | None  # Which stage-one draw each beta is, if auxiliary parameters travel with it.

    def thinned(self, factor: float) -> "Trace":
        """About every `factor`-th state, ending with the last."""
        kept = np.arange(self.beta.shape[1] - 1, -0.5, -factor).round().astype(int)[::-1]
        return replace(self, **{name: each[:, kept] for name, each in vars(self).items() if each is not None})

    def followed_by(self, later: "Trace") -> "Trace":
        parts = {name: [each, getattr(later, name)] for name, each in vars(self).items() if each is not None}
        return replace(self, **{name: np.concatenate(both, axis=1) for name, both in parts.items()})


@dataclass(frozen=True)
class Quantity:
    draws: Floats
    dims: tuple[str, ...]  # Those after chain and draw.
    of_unit: Ints | None = None  # If the first of those is made of units, each unit's place along it.

    @cached_property
    def diagnostics(self) -> tuple[Floats, Floats]:
        """Effective size and R-hat of the chains."""
        return diagnose(self.draws)


def auxiliary_names(model: Hierarchy) -> list[str]:
    return list(dict.fromkeys(name for unit in model.units for name in unit.auxiliary))


def correlated_pairs(model: Hierarchy) -> tuple[Ints, Ints]:
    varying = np.flatnonzero(model.varies)
    first, second = np.triu_indices(0 if model.prior.diagonal else len(varying), 1)
    return varying[first], varying[second]


def covariance_root(covariance: Floats) -> Floats:
    """R with RR' = each of a stack of covariances, which may have rows of zeros."""
    sd = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))[..., None]
    scale = np.where(sd > 0, sd, 1)
    return sd * np.linalg.cholesky(covariance / (scale * scale.mT) + 1e-12 * np.eye(covariance.shape[-1]))


def quantities(model: Hierarchy, trace: Trace, rng: np.random.Generator) -> dict[str, Quantity]:
    nesting, units = model.nesting, np.arange(len(model.units))
    found = _population(model, trace, rng) if nesting.animals > 1 else {}
    found |= _by_predictors(model, trace) | _own_coefficients(model, trace)
    if nesting.has_periods:
        found["sigma_within"] = _sigma(trace.covariance[:, :, 0])
    if nesting.group is not None:
        found["sigma_group"] = _sigma(trace.covariance[:, :, -1])
    if trace.chosen is not None and (names := auxiliary_names(model)):
        values = np.full((*trace.chosen.shape, len(names)), np.nan)
        for index, unit in enumerate(model.units):
            for name, draws in unit.auxiliary.items():
                values[:, :, index, names.index(name)] = draws[trace.chosen[:, :, index]]
        found["auxiliary"] = Quantity(values, ("period" if nesting.has_periods else "animal", "auxiliary_name"), units)
    return found


def _sigma(covariance: Floats) -> Quantity:
    return Quantity(np.sqrt(covariance.diagonal(axis1=2, axis2=3)), ("term",))


def _own_coefficients(model: Hierarchy, trace: Trace) -> dict[str, Quantity]:
    """An animal's are at the mean of its periods' predictors, and a group's at the mean of its animals'."""
    nesting, beta = model.nesting, trace.beta
    for level in (each for each in model.levels if each.errors is not None):
        beta = beta - trace.effects[:, :, level.rows]
    learnt = [each for each in model.levels if each.errors is None]

    def of_nodes(design: Floats, lowest: int) -> Floats:
        rows = (owners_of(learnt[lowest].of_unit, each.rows) for each in learnt[lowest:])
        return sum((trace.effects[:, :, each] for each in rows), design @ trace.coefficients)

    found, of_animals = {}, averaged(model.design, nesting.animal)
    if nesting.has_periods:
        found["beta_period"] = Quantity(beta, ("period", "term"), np.arange(len(model.units)))
        beta = of_nodes(of_animals, 0)
    found["beta"] = Quantity(beta, ("animal", "term"), nesting.animal)
    if nesting.group is not None:
        of_groups = averaged(of_animals, owners_of(nesting.animal, nesting.group))
        found["beta_group"] = Quantity(of_nodes(of_groups, -1), ("nest", "term"), nesting.group)
    return found


def _by_predictors(model: Hierarchy, trace: Trace) -> dict[str, Quantity]:
    found = {}
    if model.predictors.names:
        effects = trace.coefficients[:, :, 1:] / model.predictor_scale[:, None]
        found["effect"] = Quantity(effects, ("predictor", "term"))
    if model.predictors.groups:
        rows = model.design_rows(np.array(list(model.predictors.groups.values())))
        # The mean of a study's only animal is known, and that of its population is not.
        own = trace.effects[:, :, -1:] if model.nesting.animals == 1 else 0
        found["group_mean"] = Quantity(rows @ trace.coefficients + own, ("group", "term"))
    return found


def _population(model: Hierarchy, trace: Trace, rng: np.random.Generator) -> dict[str, Quantity]:
    mu, from_animals_up = trace.coefficients[:, :, 0], trace.covariance[:, :, int(model.nesting.has_periods) :]
    found = {"mu": Quantity(mu, ("term",)), "sigma": _sigma(between := from_animals_up[:, :, 0])}
    first, second = correlated_pairs(model)
    if len(first):
        sigma = found["sigma"].draws
        found["correlation"] = Quantity(
            between[..., first, second] / (sigma[..., first] * sigma[..., second]), ("pair",)
        )
    # A new animal has the predictors of one of the study's, picked at random, and belongs to a new group.
    # It is m + R a, as in new_animal.py, whose product rounds differently and would change the stored draws.
    traits = averaged(model.design, model.nesting.animal)[rng.integers(model.nesting.animals, size=mu.shape[:2])]
    noise = (covariance_root(from_animals_up.sum(axis=2)) @ rng.standard_normal((*mu.shape, 1)))[..., 0]
    found["new_animal"] = Quantity((traits[..., None] * trace.coefficients).sum(axis=2) + noise, ("term",))
    return found


def typical_covariance(covariances: Floats) -> Floats:
    """The median SDs, with the mean correlations. The mean covariance need not exist."""
    sd = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    middle, scale = np.median(sd, axis=0), np.where(sd > 0, sd, 1)
    return (covariances / (scale[:, :, None] * scale[:, None])).mean(axis=0) * np.outer(middle, middle)
