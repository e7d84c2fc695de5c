"""Stage two on the units' compact likelihoods. It has the paper's target, and no pool of draws to run out of."""

import itertools
import time
from collections.abc import Iterator

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.likelihood import Component
from dmove.inference.slices import kernel
from dmove.inference.slices.moves import Planner, likeliest
from dmove.inference.slices.packing import pack, scratch_for
from dmove.inference.spare_threads import side_by_side

from .hierarchy import Hierarchy
from .population import Population
from .prior import HALF_T_DEGREES

WORTH_A_THREAD = 2e-4  # Seconds. Shorter sweeps stay on one thread, since waking another takes about half as long.
CATCHING_UP = 20  # Updates of the population alone, so that it suits units that start where they belong.
ONCE = np.zeros((1, 0))


class JointSampler:
    """Gibbs steps for the population, interwoven with moves that carry the units along (Yu and Meng 2011)."""

    route = "joint"
    warm_up: tuple[int, ...] = (25, 50, 100, 125)

    def __init__(self, model: Hierarchy, chains: int, rng: np.random.Generator, start: Floats | None = None) -> None:
        """`start` is beta in some states that are nearly of the posterior. The chains then need little warming up."""
        self._model = model
        # The kernel has the terms that vary first.
        order, self._varying = np.argsort(~model.varies, kind="stable"), int(model.varies.sum())
        self._to_standard, self._to_typed = model.to_standard[order], model.to_typed[:, order]
        self._parts = [
            [self._standardized(part, columns, unit.informed) for part in unit.components]
            for unit, columns in zip(model.units, model.columns, strict=True)
        ]
        self._nodes, self._priors = pack(self._parts), _priors(model, order)
        shear_scale = None if model.prior.diagonal else model.prior.scale
        self._planner = Planner(
            self._parts, model.informed[:, order], self._nodes.continuous, self._priors, shear_scale
        )
        states = model.starting_beta(chains, rng) if start is None else start
        self._beta = states[:: len(states) // chains][:chains] @ self._to_standard.T
        self.population = population = Population(model, self._beta[..., : self._varying], rng)
        for _ in range(0 if start is None else CATCHING_UP):
            self._update_population()

        self._coefficients = np.zeros((chains, *self._priors.mean.shape))
        self._coefficients[:, 0] = self._beta[:, 0]
        known = (np.broadcast_to(each, (chains, *each.shape)) for each in population.error_precision.values())
        self._precision = np.ascontiguousarray(np.concatenate([population.precision, *known], axis=1))
        of_chains = zip(self._beta, self._coefficients, self._precision, population.effects, strict=True)
        self._chains = [self._start_chain(*state) for state in of_chains]
        self._scratches = [scratch_for(self._nodes, chain) for chain in self._chains]
        self.moves_units: Iterator[bool] = itertools.repeat(True)  # For each coming sweep.
        self._generators = rng.spawn(chains)
        self._seconds = 0.0  # A running mean of the time that one chain's sweep takes.
        self.adapt(states)

    @property
    def beta(self) -> Floats:
        return self._beta @ self._to_typed.T

    def sweep(self) -> None:
        if next(self.moves_units):
            self._move_all_units()
        self._update_population()

    def _move_all_units(self) -> None:
        """The kernel moves the population's effects in place, and the rest of its state in a copy."""
        population, predictors = self.population, self._model.design.shape[1]
        coefficients, precision = self._coefficients[..., : self._varying], self._precision[:, : self._priors.learnt]
        has_scales = self._model.prior.half_t_scale is not None
        coefficients[:, :predictors], precision[:] = population.coefficients, population.precision
        if has_scales:
            coefficients[:, predictors:] = population.scales
        over = side_by_side if self._seconds > WORTH_A_THREAD else map
        self._seconds += (min(over(self._move_units, range(len(self._chains)))) - self._seconds) / 4
        population.coefficients = coefficients[:, :predictors]
        if has_scales:
            population.scales = coefficients[:, predictors:]

    def _update_population(self) -> None:
        self.population.update(self._beta[..., : self._varying])

    def _move_units(self, number: int) -> float:
        """Sweep the chain with this number, and return the seconds that it took."""
        state = self._priors, self._chains[number], self._scratches[number], self._generators[number]
        begun = time.perf_counter()
        kernel.sweeps(self._nodes, self._moves, *state, ONCE)
        if len(self._nodes.used_sum) > len(self._parts):
            kernel.switch_parts(self._nodes, self._moves, *state)
        return time.perf_counter() - begun

    def adapt(self, recent_beta: Floats) -> None:
        self._moves = self._planner.moves(np.moveaxis(recent_beta @ self._to_standard.T, 1, 0))

    def _standardized(self, part: Component, columns: Ints, informed: Bools) -> Component:
        """The same part of a likelihood, rewritten for the study's terms on the prior's scale."""
        likelihood = part.likelihood.with_terms(self._to_typed.T[:, columns])
        return Component(likelihood, part.log_evidence, self._to_standard[:, columns] @ (part.centre * informed))

    def _start_chain(self, beta: Floats, coefficients: Floats, precision: Floats, effects: Floats) -> kernel.Chain:
        places = [likeliest(parts, b[None])[0] for parts, b in zip(self._parts, beta, strict=True)]
        chosen, unknown = self._nodes.first_part[:-1] + places, np.full(len(beta), np.nan)
        return kernel.Chain(chosen, beta, coefficients, precision, effects, unknown)


def _priors(model: Hierarchy, order: Ints) -> kernel.Priors:
    prior, units = model.prior, len(model.units)
    levels = sorted(model.levels, key=lambda level: level.errors is not None)
    learnt = 1 + sum(level.errors is None for level in levels)
    mean, sd = prior.mean[:, order], prior.sd[:, order]
    if prior.half_t_scale is not None:
        scale = np.append(prior.half_t_scale, np.ones((~prior.varies).sum()))
        mean, sd = np.pad(mean, [(0, learnt), (0, 0)]), np.vstack([sd, *[scale] * learnt])
    scatter = HALF_T_DEGREES * np.eye(prior.varies.sum()) if prior.wishart_matrix is None else prior.wishart_matrix
    members = np.lexsort([np.arange(units), *model.nesting.above])
    starts = [np.flatnonzero(np.diff(level.of_unit[members], prepend=-1)) for level in levels]
    spans = [np.column_stack([each, [*each[1:], units]]) for each in [np.arange(units), *starts]]
    matrices, next_known = [np.zeros(units, dtype=np.int64)], learnt
    for level, own in zip(levels, starts, strict=True):
        matrices.append(
            np.full(len(own), level.number) if level.errors is None else next_known + level.of_unit[members[own]]
        )
        next_known += 0 if level.errors is None else len(own)
    return kernel.Priors(
        design=np.ascontiguousarray(model.design),
        mean=np.ascontiguousarray(mean),
        precision=np.ascontiguousarray(sd**-2),
        scatter=np.ascontiguousarray(scatter),
        learnt=learnt,
        above=np.array([level.rows for level in levels], dtype=np.int64).reshape(-1, units),
        members=members,
        first_place=np.cumsum([0, *map(len, spans)]),
        spans=np.vstack(spans).astype(np.int64),
        matrix=np.concatenate(matrices),
    )
