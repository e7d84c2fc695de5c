"""Stage two on the animals' compact likelihoods. It has the paper's target, and no pool of draws to run out of."""

import time

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.likelihood import Component
from dmove.inference.spare_threads import side_by_side

from . import joint_kernel as kernel
from .hierarchy import Hierarchy
from .joint_moves import Planner, likeliest
from .joint_nodes import pack, scratch_for
from .population import Population
from .prior import HALF_T_DEGREES

WORTH_A_THREAD = 2e-4  # Seconds. Shorter sweeps stay on one thread, since waking another takes about half as long.


class JointSampler:
    """Gibbs steps for the population, interwoven with moves that carry the animals along (Yu and Meng 2011)."""

    route = "joint"
    warm_up: tuple[int, ...] = (25, 50, 100, 125)

    def __init__(self, model: Hierarchy, chains: int, rng: np.random.Generator) -> None:
        self._model = model
        self._parts = [
            [_standardized(part, model, columns, animal.informed) for part in animal.components]
            for animal, columns in zip(model.animals, model.columns, strict=True)
        ]
        self._nodes = pack(self._parts)
        self._planner = Planner(self._parts, model.informed, self._nodes.continuous, model.prior)
        self._beta = model.starting_beta(chains, rng) @ model.to_standard.T
        self.population = Population(model.prior, model.design, self._beta, rng)

        self._priors = _priors(model)
        self._coefficients = np.zeros((chains, *self._priors.mean.shape))
        self._precision = np.zeros_like(self.population.precision)
        self._chains = [
            self._start_chain(beta, coefficients, precision)
            for beta, coefficients, precision in zip(self._beta, self._coefficients, self._precision, strict=True)
        ]
        self._scratches = [scratch_for(self._nodes, self._priors.mean.size) for _ in range(chains)]
        self._generators = rng.spawn(chains)
        self._seconds = 0.0  # A running mean of the time that one chain's sweep takes.
        self.adapt(self.beta)

    @property
    def beta(self) -> Floats:
        return self._beta @ self._model.to_typed.T

    def sweep(self) -> None:
        population, predictors = self.population, self._model.design.shape[1]
        self._coefficients[:, :predictors] = population.coefficients
        self._coefficients[:, predictors:] = population.scales[:, None]
        self._precision[:] = population.precision
        over = side_by_side if self._seconds > WORTH_A_THREAD else map
        self._seconds += (min(over(self._move_animals, range(len(self._chains)))) - self._seconds) / 4
        population.coefficients = self._coefficients[:, :predictors]
        if self._model.prior.half_t_scale is not None:
            population.scales = self._coefficients[:, predictors]
        population.update(self._beta)

    def _move_animals(self, number: int) -> float:
        """Sweep the chain with this number, and return the seconds that it took."""
        state = self._priors, self._chains[number], self._scratches[number], self._generators[number]
        begun = time.perf_counter()
        kernel.sweep(self._nodes, self._moves, *state)
        if len(self._nodes.log_evidence) > len(self._parts):
            kernel.switch_parts(self._nodes, self._moves, *state)
        return time.perf_counter() - begun

    def adapt(self, recent_beta: Floats) -> None:
        self._moves = self._planner.moves(np.moveaxis(recent_beta @ self._model.to_standard.T, 1, 0))

    def _start_chain(self, beta: Floats, coefficients: Floats, precision: Floats) -> kernel.Chain:
        nodes = self._nodes
        chosen, log_mass, log_likelihood = nodes.first_part[:-1].copy(), np.zeros(len(nodes.pattern)), []
        for animal, (parts, b) in enumerate(zip(self._parts, beta, strict=True)):
            place = likeliest(parts, b[None])[0]
            chosen[animal] += place
            first, last = nodes.first_group[nodes.first_stratum[chosen[animal] : chosen[animal] + 2]]
            own = slice(nodes.first_node[first], nodes.first_node[last])
            intensity = b[nodes.continuous] @ nodes.values[:, own] + nodes.log_weight[own]
            log_mass[first:last] = np.logaddexp.reduceat(intensity, nodes.first_node[first:last] - own.start)
            log_likelihood.append(parts[place].likelihood(b[None])[0] - parts[place].log_evidence)
        return kernel.Chain(chosen, beta, coefficients, precision, log_mass, np.array(log_likelihood))


def _priors(model: Hierarchy) -> kernel.Priors:
    prior = model.prior
    mean, sd = prior.mean, prior.sd
    if prior.half_t_scale is not None:
        mean, sd = np.vstack([mean, np.zeros_like(mean[0])]), np.vstack([sd, prior.half_t_scale])
    scatter = HALF_T_DEGREES * np.eye(len(model.terms)) if prior.wishart_matrix is None else prior.wishart_matrix
    return kernel.Priors(np.ascontiguousarray(model.design), mean, sd**-2, np.ascontiguousarray(scatter))


def _standardized(part: Component, model: Hierarchy, columns: Ints, informed: Bools) -> Component:
    """The same part of a likelihood, rewritten for the study's terms on the prior's scale."""
    likelihood = part.likelihood.with_terms(model.to_typed.T[:, columns])
    return Component(likelihood, part.log_evidence, model.to_standard[:, columns] @ (part.centre * informed))
