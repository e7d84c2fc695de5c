"""Stage two on the animals' compact likelihoods. It has the paper's target, and no pool of draws to run out of."""

from collections.abc import Sequence

import numpy as np

from . import joint_kernel as kernel
from .arrays import Bools, Floats, Ints, group_columns
from .hierarchy import Hierarchy
from .likelihood import Likelihood
from .population import Population

# A term is rough for an animal when its curvature varies by more than this fraction between draws.
ROUGHNESS = 0.5


class JointSampler:
    """Gibbs steps for the population, interwoven with moves that carry the animals along (Yu and Meng 2011)."""

    route = "joint"

    def __init__(self, model: Hierarchy, chains: int, rng: np.random.Generator) -> None:
        self._model, self._rng = model, rng
        self._likelihoods = [
            animal.likelihood.with_terms(model.to_typed.T[:, columns])
            for animal, columns in zip(model.animals, model.columns, strict=True)
            if animal.likelihood is not None
        ]
        self._nodes = _pack(self._likelihoods)
        self._beta = model.starting_beta(chains, rng) @ model.to_standard.T
        self.population = Population(model.prior, model.design, self._beta, rng)

        mean, sd = model.prior.mean, model.prior.sd
        if model.prior.half_t_scale is not None:
            mean, sd = np.vstack([mean, np.zeros_like(mean[0])]), np.vstack([sd, model.prior.half_t_scale])
        self._priors = kernel.Priors(np.ascontiguousarray(model.design), mean, sd**-2)
        self._coefficients = np.zeros((chains, *mean.shape))
        self._precision = np.zeros_like(self.population.precision)
        self._chains = [
            kernel.Chain(beta, coefficients, precision, *self._evaluate(beta))
            for beta, coefficients, precision in zip(self._beta, self._coefficients, self._precision, strict=True)
        ]
        self._scratch = kernel.Scratch(
            *np.zeros((3, *self._beta.shape[1:])),
            np.zeros(len(self._nodes.patterns)),
            np.zeros(len(model.animals)),
            np.zeros(max(len(likelihood.log_weight) for likelihood in self._likelihoods)),
            np.zeros((mean.size, mean.size)),
            np.zeros((3, mean.size)),
        )
        self.adapt(self.beta)

    @property
    def beta(self) -> Floats:
        return self._beta @ self._model.to_typed.T

    def sweep(self) -> None:
        population, predictors = self.population, self._model.design.shape[1]
        self._coefficients[:, :predictors] = population.coefficients
        self._coefficients[:, predictors:] = population.scales[:, None]
        self._precision[:] = population.precision
        for chain in self._chains:
            kernel.sweep(self._nodes, self._moves, self._priors, chain, self._scratch, self._rng)
        population.coefficients = self._coefficients[:, :predictors]
        if self._model.prior.half_t_scale is not None:
            population.scales = self._coefficients[:, predictors]
        population.update(self._beta, self._rng)

    def adapt(self, recent_beta: Floats) -> None:
        """Refit the quadratics to recent draws: L is their mean curvature, and h = mean gradient + L mean draw."""
        draws = np.moveaxis(recent_beta @ self._model.to_standard.T, 1, 0)
        linear, curvature, rough = [], [], []
        for likelihood, points in zip(self._likelihoods, draws, strict=True):
            gradients, curvatures = map(np.array, zip(*map(likelihood.derivatives, points), strict=True))
            curvature.append(curvatures.mean(axis=0))
            linear.append(gradients.mean(axis=0) + curvature[-1] @ points.mean(axis=0))
            diagonals = curvatures.diagonal(axis1=1, axis2=2)
            rough.append(diagonals.std(axis=0) > ROUGHNESS * diagonals.mean(axis=0))
        self._moves = _plan_moves(
            np.array(rough) & self._model.informed, self._nodes.continuous, np.array(linear), np.array(curvature)
        )

    def _evaluate(self, beta: Floats) -> tuple[Floats, Floats]:
        nodes = self._nodes
        log_mass = np.empty(len(nodes.patterns))
        for animal, b in enumerate(beta):
            first, last = nodes.first_group[animal : animal + 2]
            own = slice(nodes.first_node[first], nodes.first_node[last])
            intensity = b[nodes.continuous] @ nodes.values[:, own] + nodes.log_weight[own]
            log_mass[first:last] = np.logaddexp.reduceat(intensity, nodes.first_node[first:last] - own.start)
        return log_mass, np.array([each(b[None])[0] for each, b in zip(self._likelihoods, beta, strict=True)])


def _pack(likelihoods: Sequence[Likelihood]) -> kernel.Nodes:
    two_valued = np.all([_is_two_valued(likelihood.nodes) for likelihood in likelihoods], axis=0)
    first_group, first_node, patterns, values, log_weight = [0], [0], [], [], []
    for likelihood in likelihoods:
        order, starts = group_columns(likelihood.nodes[two_valued])
        patterns.append(likelihood.nodes[:, order[starts]].T * two_valued)
        values.append(likelihood.nodes[~two_valued][:, order])
        log_weight.append(likelihood.log_weight[order])
        first_group.append(first_group[-1] + len(starts))
        first_node.extend(first_node[-1] + np.append(starts[1:], len(order)))
    return kernel.Nodes(
        np.array(first_group, dtype=np.int64),
        np.array(first_node, dtype=np.int64),
        np.ascontiguousarray(np.vstack(patterns)),
        np.flatnonzero(~two_valued),
        np.ascontiguousarray(np.hstack(values)),
        np.concatenate(log_weight),
        np.array([likelihood.used_sum for likelihood in likelihoods]),
        np.array([likelihood.used_count for likelihood in likelihoods], dtype=float),
        likelihoods[0].poisson,
    )


def _is_two_valued(nodes: Floats) -> Bools:
    return ((nodes == nodes.min(axis=1, keepdims=True)) | (nodes == nodes.max(axis=1, keepdims=True))).all(axis=1)


def _plan_moves(rough: Bools, continuous: Ints, linear: Floats, curvature: Floats) -> kernel.Moves:
    """Move all terms at once. A rough term has a long flat tail that no quadratic covers, so it also moves alone."""
    animals, terms = rough.shape
    everyone, all_terms, rough_terms = np.ones(animals, dtype=bool), np.arange(terms), rough.any(axis=0)
    # (terms, whole population, active animals, animals whose quadratic is trusted)
    plan = [(all_terms, False, everyone, everyone), (all_terms, True, everyone, everyone)]
    if rough_terms.any() and not rough_terms.all():
        plan.append((all_terms[~rough_terms], False, everyone, everyone))
        plan.append((all_terms[~rough_terms], True, everyone, everyone))
    for term in np.flatnonzero(rough_terms):
        plan.append((np.array([term]), False, rough[:, term], ~rough[:, term]))
        plan.append((np.array([term]), True, everyone, ~rough[:, term]))
    columns, whole_population, active, trusted = zip(*plan, strict=True)
    return kernel.Moves(
        np.array([np.resize(each, terms) for each in columns], dtype=np.int64),
        np.array([len(each) for each in columns], dtype=np.int64),
        np.array(whole_population),
        np.array([np.isin(each, continuous).any() for each in columns]),
        np.array(active),
        np.array(trusted, dtype=float),
        linear,
        curvature,
    )
