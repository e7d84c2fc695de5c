"""Stage two: choose a route, and run until every reported quantity has converged or the budget is spent."""

from dataclasses import dataclass, replace

import numpy as np

from dmove.common.errors import InputError
from dmove.inference.arrays import Floats

from .depletion import PoolSizes, pool_sizes
from .hierarchy import Hierarchy
from .quantities import Quantity, Trace, quantities
from .recording import Report, Sampler, record, spread, unreported, warm_up
from .renewal import renew_outliers
from .resample import Resampler
from .shared_error import with_shared_error

LEAST_EFFECTIVE_SIZE = 400
MOST_R_HAT = 1.01
# If an animal has fewer distinct draws than this, resampling may never reach LEAST_EFFECTIVE_SIZE, so the joint route
# takes over.
AMPLE_POOL = 2 * LEAST_EFFECTIVE_SIZE
HOPELESS_POOL = LEAST_EFFECTIVE_SIZE / 8
HOPELESS_ACCEPTANCE = 0.1  # If most units accept fewer proposals, the pools are judged straight after warm-up.
# Effective draws per kept draw that chains aim for. By default that is 1,000 in all. With fewer, chance alone would put
# the largest of many R-hats over its limit.
AIMED_EFFICIENCY = 0.25
CHEAP_THINNING = 8  # From this many sweeps a draw, that aim is dropped, and each round only doubles the chains.
RESAMPLE_PATIENCE = 16  # Sweeps per kept draw, beyond which the joint route is faster.
ROUTES = ("auto", "resample", "joint")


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
                raise InputError(
                    f"{option} is {value!r}, too few to judge convergence. Give at least {least}.", code="too-few-draws"
                )
            object.__setattr__(self, name, int(value))
        if self.route not in ROUTES:
            raise InputError(f"--stage-two is {self.route!r}. Choose from: {', '.join(ROUTES)}.", code="unknown-route")

    @property
    def too_short(self) -> bool:
        """So few draws are kept that no number of sweeps would do."""
        return self.chains * self.draws <= LEAST_EFFECTIVE_SIZE


@dataclass(frozen=True)
class Resampling:
    """How the paper's route fared."""

    acceptance: Floats
    pools: PoolSizes
    renewed: list[int]  # The units whose pools were drawn anew.

    @property
    def fewest(self) -> float:
        return min(self.pools.units.min(), self.pools.population)


@dataclass(frozen=True)
class StageTwo:
    route: str
    trace: Trace
    quantities: dict[str, Quantity]
    resampling: Resampling | None  # Kept when the joint route takes over, since it says why.
    sweeps: int
    thinning: int
    shared_widening: Floats  # How many times as wide the error that animals share made each mu.

    def effective_size(self, name: str) -> Floats:
        """The chains' effective size. After resampling, the variance due to the finite pools is added to theirs."""
        return 1 / (1 / self.quantities[name].diagnostics[0] + self._pool_variance(name))

    def _pool_variance(self, name: str) -> Floats | float:
        if self.route != "resample" or self.resampling is None:
            return 0.0
        pools, of_unit = self.resampling.pools, self.quantities[name].of_unit
        if of_unit is None:
            return 1 / pools.population
        worst = np.full(of_unit.max() + 1, 1 / pools.population)
        np.maximum.at(worst, of_unit, 1 / pools.units)
        return worst[:, None]

    def shortfall(self, aim: float) -> float:
        """How many times as long the chains must be for every effective size to reach `aim`.

        Longer chains can offset a pool's error only if that takes up under two thirds of the variance allowed.
        """
        worst = 0.0
        for name, quantity in self.quantities.items():
            left = 1 - aim * self._pool_variance(name)
            worst = np.nanmax(aim / np.where(left > 1 / 3, left, 1) / quantity.diagnostics[0], initial=worst)
        return float(worst)

    def r_hat(self, name: str) -> Floats:
        return self.quantities[name].diagnostics[1]

    @property
    def converged(self) -> bool:
        return not any(unconverged(self.effective_size(name), self.r_hat(name)).any() for name in self.quantities)


def unconverged(effective_size: Floats, r_hat: Floats) -> np.ndarray:
    return (effective_size < LEAST_EFFECTIVE_SIZE) | (r_hat > MOST_R_HAT)


def pool_animals(
    model: Hierarchy, sampling: Sampling, rng: np.random.Generator, report: Report = unreported
) -> StageTwo:
    resampling = None
    if sampling.route != "joint" and model.varies.all():  # No two pools hold the same value of a fixed term.
        can_switch = sampling.route == "auto" and model.has_likelihoods
        sampler = Resampler(model, sampling.chains, rng)
        recent = warm_up(sampler, model, report)
        if can_switch and np.median(sampler.acceptance) < HOPELESS_ACCEPTANCE:
            resampling = _judge_pools(sampler, model, recent)
        if resampling is None or resampling.pools.units.min() > HOPELESS_POOL:
            if can_switch:
                renew_outliers(sampler, model, recent, rng)
            sampler.adapt(recent.beta)
            result = _run(sampler, model, sampling, can_switch, rng, report)
            resampling = result.resampling
            ample = resampling is not None and resampling.fewest >= AMPLE_POOL
            if not can_switch or (ample and (result.converged or sampling.too_short)):
                return result
    from .joint import JointSampler

    joint = JointSampler(model, sampling.chains, rng)
    joint.adapt(spread(warm_up(joint, model, report).beta))
    return replace(_run(joint, model, sampling, False, rng, report), resampling=resampling)


def _run(
    sampler: Sampler, model: Hierarchy, sampling: Sampling, can_switch: bool, rng: np.random.Generator, report: Report
) -> StageTwo:
    """Each round lengthens the chains, and thins them by as much."""
    trace, thinning = record(sampler, model, sampling.draws, 1, report), 1
    resampling, settled = None, False

    def further(_: str, done: int, total: int) -> None:
        report(f"{sampler.route} route, sweeps", sampling.draws * thinning - total + done, sampling.draws * thinning)

    while True:
        # Once the chains have converged, longer ones would not change how the pools are judged.
        if isinstance(sampler, Resampler) and not settled:
            resampling = _judge_pools(sampler, model, trace)
        corrected, wider = with_shared_error(model, trace, rng)
        found = quantities(model, corrected, rng)
        result = StageTwo(sampler.route, corrected, found, resampling, sampling.draws * thinning, thinning, wider)
        depleted = resampling and _is_depleted(resampling, can_switch, thinning)
        shortfall = result.shortfall(AIMED_EFFICIENCY * sampling.chains * sampling.draws)
        settled = result.converged
        if depleted or sampling.too_short or (settled and (shortfall <= 1 or thinning >= CHEAP_THINNING)):
            return result
        # The worst of many noisy effective sizes is too low, which leaves a margin.
        wanted = np.clip(np.ceil(shortfall * thinning), thinning + 1 if settled else 2 * thinning, CHEAP_THINNING)
        longer = min(2 * thinning if thinning >= CHEAP_THINNING else int(wanted), sampling.max_sweeps // sampling.draws)
        if longer <= thinning or (can_switch and longer > RESAMPLE_PATIENCE):
            return result
        sampler.adapt(spread(trace.beta))
        trace, thinning = trace.thinned(longer / thinning), longer
        trace = trace.followed_by(record(sampler, model, sampling.draws - trace.beta.shape[1], thinning, further))


def _is_depleted(resampling: Resampling, can_switch: bool, thinning: int) -> bool:
    if can_switch:
        return resampling.fewest < AMPLE_POOL
    # A short chain that lingered once where Sigma is tiny makes the pools look worse than they are, so at first only a
    # hopeless pool counts.
    if thinning < RESAMPLE_PATIENCE:
        return bool(resampling.pools.units.min() < HOPELESS_POOL)
    return resampling.fewest < LEAST_EFFECTIVE_SIZE


def _judge_pools(sampler: Resampler, model: Hierarchy, trace: Trace) -> Resampling:
    renewed = [index for index, pool in enumerate(sampler.pools) if pool is not model.units[index]]
    return Resampling(sampler.acceptance, pool_sizes(model, sampler.pools, trace), renewed)
