"""Stage two on the animals' compact likelihoods. It has the paper's target, and no pool of draws to run out of."""

import itertools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import joint_kernel as kernel
from .arrays import Bools, Floats, Ints, group_columns
from .hierarchy import Hierarchy
from .likelihood import Component
from .population import Population
from .spare_threads import side_by_side

# A term is rough for an animal when its curvature varies by more than this fraction between draws.
ROUGHNESS = 0.5
FLAT = 0.02  # Curvature along a direction, as a share of that along its terms one by one.
WORTH_A_THREAD = 2e-4  # Seconds; waking a thread takes about half of that.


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
        self._nodes = _pack(self._parts)
        self._beta = model.starting_beta(chains, rng) @ model.to_standard.T
        self.population = Population(model.prior, model.design, self._beta, rng)

        mean, sd = model.prior.mean, model.prior.sd
        if model.prior.half_t_scale is not None:
            mean, sd = np.vstack([mean, np.zeros_like(mean[0])]), np.vstack([sd, model.prior.half_t_scale])
        self._priors = kernel.Priors(np.ascontiguousarray(model.design), mean, sd**-2)
        self._coefficients = np.zeros((chains, *mean.shape))
        self._precision = np.zeros_like(self.population.precision)
        self._chains = [
            self._start_chain(beta, coefficients, precision)
            for beta, coefficients, precision in zip(self._beta, self._coefficients, self._precision, strict=True)
        ]
        self._scratches = [_scratch(self._nodes, mean.size) for _ in range(chains)]
        self._generators = rng.spawn(chains)
        self._seconds = 0.0  # What one chain's sweep has lately taken.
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
        """In one chain. Returns the seconds that it took."""
        state = self._priors, self._chains[number], self._scratches[number], self._generators[number]
        begun = time.perf_counter()
        kernel.sweep(self._nodes, self._moves, *state)
        if len(self._nodes.centre) > len(self._parts):
            kernel.switch_parts(self._nodes, *state)
        return time.perf_counter() - begun

    def adapt(self, recent_beta: Floats) -> None:
        """Refit the quadratics to recent draws: L is their mean curvature, and h = mean gradient + L mean draw."""
        draws = np.moveaxis(recent_beta @ self._model.to_standard.T, 1, 0)
        linear, curvature, rough = [], [], []
        for parts, points in zip(self._parts, draws, strict=True):
            likeliest = [parts[place] for place in _likeliest(parts, points)]
            derivatives = (part.likelihood.derivatives(point) for part, point in zip(likeliest, points, strict=True))
            gradients, curvatures = map(np.array, zip(*derivatives, strict=True))
            curvature.append(curvatures.mean(axis=0))
            # The parts share one quadratic, moved to each one's centre.
            offset = (points - [part.centre for part in likeliest]).mean(axis=0)
            linear += [gradients.mean(axis=0) + curvature[-1] @ (part.centre + offset) for part in parts]
            diagonals = curvatures.diagonal(axis1=1, axis2=2)
            rough.append(diagonals.std(axis=0) > ROUGHNESS * diagonals.mean(axis=0))
        self._moves = _plan_moves(
            np.array(rough) & self._model.informed, self._nodes.continuous, np.array(linear), np.array(curvature)
        )

    def _start_chain(self, beta: Floats, coefficients: Floats, precision: Floats) -> kernel.Chain:
        nodes = self._nodes
        chosen, log_mass, log_likelihood = nodes.first_part[:-1].copy(), np.zeros(len(nodes.pattern)), []
        for animal, (parts, b) in enumerate(zip(self._parts, beta, strict=True)):
            place = _likeliest(parts, b[None])[0]
            chosen[animal] += place
            first, last = nodes.first_group[nodes.first_stratum[chosen[animal] : chosen[animal] + 2]]
            own = slice(nodes.first_node[first], nodes.first_node[last])
            intensity = b[nodes.continuous] @ nodes.values[:, own] + nodes.log_weight[own]
            log_mass[first:last] = np.logaddexp.reduceat(intensity, nodes.first_node[first:last] - own.start)
            log_likelihood.append(parts[place].likelihood(b[None])[0] - parts[place].log_evidence)
        return kernel.Chain(chosen, beta, coefficients, precision, log_mass, np.array(log_likelihood))


def _standardized(part: Component, model: Hierarchy, columns: Ints, informed: Bools) -> Component:
    """For the study's terms, on the prior's scale."""
    likelihood = part.likelihood.with_terms(model.to_typed.T[:, columns])
    return Component(likelihood, part.log_evidence, model.to_standard[:, columns] @ (part.centre * informed))


def _likeliest(parts: Sequence[Component], points: Floats) -> Ints:
    if len(parts) == 1:
        return np.zeros(len(points), dtype=np.int64)
    return np.argmax([part.likelihood(points) - part.log_evidence for part in parts], axis=0)


def _pack(animals: Sequence[Sequence[Component]]) -> kernel.Nodes:
    parts = [part for own in animals for part in own]
    likelihoods = [part.likelihood for part in parts]
    two_valued = np.all([_is_two_valued(likelihood.nodes) for likelihood in likelihoods], axis=0)
    group_sizes, patterns, values, log_weight = [], [], [], []
    for likelihood in likelihoods:
        for start in range(0, len(likelihood.log_weight), likelihood.rows):
            stratum = slice(start, start + likelihood.rows)
            nodes = likelihood.nodes[:, stratum]
            order, starts = group_columns(nodes[two_valued])
            patterns.append(nodes[:, order[starts]].T * two_valued)
            values.append(nodes[~two_valued][:, order])
            log_weight.append(likelihood.log_weight[stratum][order])
            group_sizes.append(np.diff(starts, append=len(order)))
    first_stratum = _offsets([len(likelihood.used_counts) for likelihood in likelihoods])
    distinct = [
        np.unique(np.vstack(patterns[first:last]), axis=0, return_inverse=True)
        for first, last in itertools.pairwise(first_stratum)
    ]
    first_pattern = _offsets([len(own) for own, _ in distinct])
    return kernel.Nodes(
        first_part=_offsets([len(own) for own in animals]),
        first_stratum=first_stratum,
        first_group=_offsets([len(sizes) for sizes in group_sizes]),
        first_node=_offsets(np.concatenate(group_sizes)),
        first_pattern=first_pattern,
        pattern=np.concatenate([first_pattern[part] + which.ravel() for part, (_, which) in enumerate(distinct)]),
        patterns=np.ascontiguousarray(np.vstack([own for own, _ in distinct])),
        involves=np.array([[*each.any(axis=0), True] for each in patterns]),
        continuous=np.flatnonzero(~two_valued),
        values=np.ascontiguousarray(np.hstack(values)),
        log_weight=np.concatenate(log_weight),
        used_count=np.concatenate([likelihood.used_counts for likelihood in likelihoods]).astype(float),
        used_sum=np.array([likelihood.used_sum for likelihood in likelihoods]),
        log_evidence=np.array([part.log_evidence for part in parts]),
        centre=np.array([part.centre for part in parts]),
        poisson=likelihoods[0].poisson,
    )


def _scratch(nodes: kernel.Nodes, population_size: int) -> kernel.Scratch:
    animals, terms = len(nodes.first_part) - 1, nodes.patterns.shape[1]
    most_strata = np.diff(nodes.first_stratum).max()
    return kernel.Scratch(
        offset=np.zeros((animals, terms)),
        noise=np.zeros((animals, terms)),
        beta=np.zeros((animals, terms)),
        log_mass=np.zeros(len(nodes.pattern)),
        log_likelihood=np.zeros(animals),
        unchanged=np.zeros(animals),
        intensity=np.zeros(np.diff(nodes.first_node[nodes.first_group[nodes.first_stratum]]).max()),
        effect=np.zeros(len(nodes.patterns)),
        bounds=np.zeros(most_strata + 1, dtype=np.int64),
        used_count=np.zeros(most_strata),
        log_total=np.zeros(most_strata),
        matrix=np.zeros((population_size, population_size)),
        vectors=np.zeros((3, population_size)),
    )


def _offsets(sizes: Sequence[int] | Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _is_two_valued(nodes: Floats) -> Bools:
    return ((nodes == nodes.min(axis=1, keepdims=True)) | (nodes == nodes.max(axis=1, keepdims=True))).all(axis=1)


def _plan_moves(rough: Bools, continuous: Ints, linear: Floats, curvature: Floats) -> kernel.Moves:
    """Move all terms at once. A rough term has a long flat tail that no quadratic covers, so it also moves alone."""
    animals, terms = rough.shape
    everyone, all_terms, rough_terms = np.ones(animals, dtype=bool), np.arange(terms), rough.any(axis=0)
    # (terms, whole population, active animals, animals whose quadratic is trusted)
    plan: list[tuple[Ints, bool, Any, Any]] = [
        (all_terms, False, everyone, everyone),
        (all_terms, True, everyone, everyone),
    ]
    if rough_terms.any() and not rough_terms.all():
        plan.append((all_terms[~rough_terms], False, everyone, everyone))
        plan.append((all_terms[~rough_terms], True, everyone, everyone))
    for term in np.flatnonzero(rough_terms):
        plan.append((np.array([term]), False, rough[:, term], ~rough[:, term]))
        plan.append((np.array([term]), True, everyone, ~rough[:, term]))
    two_valued = ~np.isin(all_terms, continuous)
    ridge = np.array([_ridge(own, two_valued & ~each) for own, each in zip(curvature, rough, strict=True)])
    if ridge.any():
        plan.append((all_terms[two_valued], False, ridge.any(axis=1), ~everyone))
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
        len(plan) - 1 if ridge.any() else -1,
        ridge,
    )


def _ridge(curvature: Floats, among: Bools) -> Floats:
    """The direction, if any, in which these terms are nearly free together: all classes, if the base is hardly used."""
    among, ridge = among & (curvature.diagonal() > 0), np.zeros(len(among))
    scale = np.sqrt(curvature.diagonal()[among])
    if among.sum() > 1:
        flatness, directions = np.linalg.eigh(curvature[np.ix_(among, among)] / np.outer(scale, scale))
        ridge[among] = directions[:, 0] / scale * (flatness[0] < FLAT)
    return ridge
