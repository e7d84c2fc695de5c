"""Stage two: choose a route, and run until every reported quantity has converged or the budget is spent."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..errors import InputError
from .arrays import Floats
from .depletion import PoolSizes, pool_sizes
from .hierarchy import Hierarchy
from .population import Population
from .quantities import Quantity, Trace, quantities
from .resample import Resampler

LEAST_EFFECTIVE_SIZE = 400
MOST_R_HAT = 1.01
# With fewer distinct draws than this the joint route is the surer way to the least effective size.
AMPLE_POOL = 2 * LEAST_EFFECTIVE_SIZE
# Effective draws per kept draw. By default that is 1,000 in all, which the largest of many R-hats needs to pass.
AIMED_EFFICIENCY = 0.25
CHEAP_THINNING = 8  # From here on that aim is dropped, and the chains only double.
ADAPTATION_DRAWS = 32
RESAMPLE_PATIENCE = 16  # Sweeps per kept draw, beyond which the joint route is faster.
ROUTES = ("auto", "resample", "joint")

Report = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Sampling:
    chains: int = 4
    draws: int = 1000
    route: str = "auto"
    max_sweeps: int = 250_000  # The budget of each chain, on each route.

    def __post_init__(self) -> None:
        for name, least in [("chains", 2), ("draws", 10), ("max_sweeps", self.draws)]:
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or value < least:
                option = f"--{name.replace('_', '-')}"
                raise InputError(f"{option} is {value!r}, too few to judge convergence. Give at least {least}.")
            object.__setattr__(self, name, int(value))
        if self.route not in ROUTES:
            raise InputError(f"--stage-two is {self.route!r}. Choose from: {', '.join(ROUTES)}.")

    @property
    def too_short(self) -> bool:
        """So few draws are kept that no number of sweeps would do."""
        return self.chains * self.draws <= LEAST_EFFECTIVE_SIZE


class Sampler(Protocol):
    route: str
    warm_up: tuple[int, ...]  # Sweeps before each adaptation.
    population: Population

    @property
    def beta(self) -> Floats: ...
    def sweep(self) -> None: ...
    def adapt(self, recent_beta: Floats) -> None: ...


@dataclass(frozen=True)
class Resampling:
    """How the paper's route fared."""

    acceptance: Floats
    pools: PoolSizes

    @property
    def fewest(self) -> float:
        return min(self.pools.animals.min(), self.pools.population)


@dataclass(frozen=True)
class StageTwo:
    route: str
    quantities: dict[str, Quantity]
    resampling: Resampling | None  # Kept when the joint route takes over, since it says why.
    sweeps: int
    thinning: int

    def effective_size(self, name: str) -> Floats:
        """The chains' effective size. After resampling, the variance due to the finite pools is added to theirs."""
        quantity = self.quantities[name]
        size = quantity.diagnostics[0]
        if self.route != "resample" or self.resampling is None:
            return size
        pools = self.resampling.pools
        own_pool = 1 / pools.animals[:, None] if "animal" in quantity.dims else 0
        return 1 / (1 / size + np.maximum(own_pool, 1 / pools.population))

    def r_hat(self, name: str) -> Floats:
        return self.quantities[name].diagnostics[1]

    @property
    def converged(self) -> bool:
        return not any(unconverged(self.effective_size(name), self.r_hat(name)).any() for name in self.quantities)


def unconverged(effective_size: Floats, r_hat: Floats) -> np.ndarray:
    return (effective_size < LEAST_EFFECTIVE_SIZE) | (r_hat > MOST_R_HAT)


def pool_animals(
    model: Hierarchy, sampling: Sampling, rng: np.random.Generator, report: Report = lambda *_: None
) -> StageTwo:
    resampling = None
    if sampling.route != "joint":
        can_switch = sampling.route == "auto" and model.has_likelihoods
        result = _run(Resampler(model, sampling.chains, rng), model, sampling, can_switch, rng, report)
        resampling = result.resampling
        ample = resampling is not None and resampling.fewest >= AMPLE_POOL
        if not can_switch or (ample and (result.converged or sampling.too_short)):
            return result
    from .joint import JointSampler  # Numba is slow to load, and many studies do without it.

    report("joint", 0, sampling.draws)
    result = _run(JointSampler(model, sampling.chains, rng), model, sampling, False, rng, report)
    return replace(result, resampling=resampling)


def _run(
    sampler: Sampler, model: Hierarchy, sampling: Sampling, can_switch: bool, rng: np.random.Generator, report: Report
) -> StageTwo:
    """Each round lengthens the chains by a whole factor, and thins them by as much."""
    for window in sampler.warm_up:
        sampler.adapt(_spread(_record(sampler, model, window, 1, lambda *_: None).beta))
    trace, thinning = _record(sampler, model, sampling.draws, 1, report), 1
    while True:
        resampling = _judge_pools(sampler, model, trace) if isinstance(sampler, Resampler) else None
        result = StageTwo(sampler.route, quantities(model, trace, rng), resampling, sampling.draws * thinning, thinning)
        depleted = resampling and resampling.fewest < (AMPLE_POOL if can_switch else LEAST_EFFECTIVE_SIZE)
        aim = AIMED_EFFICIENCY * sampling.chains * sampling.draws
        if resampling and resampling.fewest > 1.5 * aim:  # Then longer chains can make up for the pools' share.
            aim = 1 / (1 / aim - 1 / resampling.fewest)
        shortfall = aim / min(np.nanmin(each.diagnostics[0], initial=np.inf) for each in result.quantities.values())
        if depleted or sampling.too_short or (result.converged and (shortfall <= 1 or thinning >= CHEAP_THINNING)):
            return result
        factor = min(
            math.ceil(np.clip(1.3 * shortfall, 2, max(2, CHEAP_THINNING / thinning))),
            sampling.max_sweeps // result.sweeps,
        )
        thinning *= factor
        if factor < 2 or (can_switch and thinning > RESAMPLE_PATIENCE):
            return result
        sampler.adapt(_spread(trace.beta))
        trace = trace.thinned(factor)
        trace = trace.followed_by(_record(sampler, model, sampling.draws - trace.beta.shape[1], thinning, report))


def _record(sampler: Sampler, model: Hierarchy, draws: int, thinning: int, report: Report) -> Trace:
    population = sampler.population
    coefficients, precision, beta = (
        np.empty((len(state), draws, *state.shape[1:]))
        for state in (population.coefficients, population.precision, sampler.beta)
    )
    chosen = np.empty(beta.shape[:3], dtype=np.int64) if isinstance(sampler, Resampler) else None
    for draw in range(draws):
        for _ in range(thinning):
            sampler.sweep()
        coefficients[:, draw], precision[:, draw] = population.coefficients, population.precision
        beta[:, draw] = sampler.beta
        if chosen is not None and isinstance(sampler, Resampler):
            chosen[:, draw] = sampler.chosen
        report(sampler.route, (draw + 1) * thinning, draws * thinning)
    covariance = model.to_typed @ np.linalg.inv(precision) @ model.to_typed.T
    return Trace(coefficients @ model.to_typed.T, covariance, beta, chosen)


def _spread(beta: Floats) -> Floats:
    """A few draws from all over the later half of the chains."""
    late = beta[:, beta.shape[1] // 2 :]
    picked = np.linspace(0, late.shape[0] * late.shape[1] - 1, ADAPTATION_DRAWS).astype(int)
    return late[np.unravel_index(picked, late.shape[:2])]


def _judge_pools(sampler: Resampler, model: Hierarchy, trace: Trace) -> Resampling:
    coefficients, covariance = (np.concatenate(each) for each in (trace.coefficients, trace.covariance))
    return Resampling(sampler.acceptance, pool_sizes(model, coefficients, covariance))
