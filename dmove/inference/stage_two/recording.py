"""Running a route's chains and keeping their states."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dmove.inference.arrays import Floats

from .hierarchy import Hierarchy
from .population import Population
from .quantities import Trace
from .resample import Resampler

ADAPTATION_DRAWS = 32

Report = Callable[[str, int, int], None]  # Of an activity: how many sweeps are done, and of how many.


def unreported(activity: str, done: int, total: int) -> None:
    """For work whose progress is counted elsewhere."""


class Sampler(Protocol):
    route: str
    warm_up: tuple[int, ...]  # Sweeps before each adaptation.
    population: Population

    @property
    def beta(self) -> Floats: ...
    def sweep(self) -> None: ...
    def adapt(self, recent_beta: Floats) -> None: ...


def warm_up(sampler: Sampler, model: Hierarchy, report: Report = unreported) -> Trace:
    """Returns the states of the last window, to which the sampler has still to adapt."""
    trace, before = None, 0

    def of_all_windows(_: str, done: int, total: int) -> None:
        report(f"{sampler.route} route, warming up", before + done, sum(sampler.warm_up))

    for window in sampler.warm_up:
        if trace is not None:
            sampler.adapt(spread(trace.beta))
        trace = record(sampler, model, window, 1, of_all_windows)
        before += window
    assert trace is not None
    return trace


def record(sampler: Sampler, model: Hierarchy, draws: int, thinning: int, report: Report = unreported) -> Trace:
    population = sampler.population
    coefficients, precision, effects, beta = (
        np.empty((len(state), draws, *state.shape[1:]))
        for state in (population.coefficients, population.precision, population.effects, sampler.beta)
    )
    carries = isinstance(sampler, Resampler) and any(unit.auxiliary for unit in model.units)
    chosen = np.empty(beta.shape[:3], dtype=np.int64) if carries else None
    for draw in range(draws):
        for _ in range(thinning):
            sampler.sweep()
        coefficients[:, draw], precision[:, draw] = population.coefficients, population.precision
        effects[:, draw], beta[:, draw] = population.effects, sampler.beta
        if chosen is not None and isinstance(sampler, Resampler):
            chosen[:, draw] = sampler.chosen
        report(f"{sampler.route} route, sweeps", (draw + 1) * thinning, draws * thinning)
    to_typed, fixed = model.to_typed[:, model.varies], ~model.varies
    typed = coefficients @ to_typed.T
    typed[:, :, 0] += beta[:, :, 0] @ model.to_standard[fixed].T @ model.to_typed[:, fixed].T
    return Trace(typed, to_typed @ np.linalg.inv(precision) @ to_typed.T, effects @ to_typed.T, beta, chosen)


def spread(beta: Floats) -> Floats:
    """A few draws from all over the later half of the chains."""
    late = beta[:, beta.shape[1] // 2 :]
    picked = np.linspace(0, late.shape[0] * late.shape[1] - 1, ADAPTATION_DRAWS).astype(int)
    return late[np.unravel_index(picked, late.shape[:2])]
