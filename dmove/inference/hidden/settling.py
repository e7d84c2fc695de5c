"""Find one animal's corridors, errors and coefficients in turn, until more rounds change nothing."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.lanes import LANES
from dmove.inference.likelihood import positive
from dmove.inference.posterior import Mode, WorkingPrior
from dmove.inference.stage_one.animal import WORKING_SD, Moments, working_prior

from .chain import CellChain, Smoothed, Ways
from .corridors import Corridors
from .density import Densities, ErrorModel, Observations
from .stretches import Stretched, Stretches

MOST_ROUNDS, DETOUR_ROUNDS, MOST_STEPS = 20, 3, 20
STEP_LENGTHS = np.array([0, 0.01, 0.05, 0.2, 0.5, 0.75, 1, 1.3])
# The costly likelihood is explored under a prior with these SDs: for a class or the intercept, and for a number in
# units of its spread. Under the working prior, an animal with few fixes would lead far out to rates that none has.
CLASS_SD, NUMBER_SD = 1.0, 0.6
# No state is left over this many times as fast as the typical one passed through, unless the fixes could show it.
TOP_RATE, MOVES_PER_LEG = 20, 5
CENTRED_EVIDENCE = 10.0  # The log Bayes factor that it takes to believe that fixes lie about the cells' centres.
BARELY_MET = 0.1  # The expected number of stays in a class under which it counts as not met.


class Landscape(Protocol):
    @property
    def columns(self) -> int: ...
    @property
    def size(self) -> int: ...
    def neighbours(self, cells: Ints) -> Ints: ...
    def ways(self, cells: Ints) -> Ways:
        """For cells as `Stretched` numbers them."""

    def check_size(self, corridors: Corridors, moves: Floats) -> None:
        """Raises if the passes would cost too much, with this many moves in each leg."""


@dataclass(frozen=True)
class Walk:
    """What the likelihood is of."""

    seen: Observations
    hours: Floats  # By leg; negative where a piece begins.
    stretches: Stretches
    landscape: Landscape

    def densities(self, corridors: Corridors, centred: bool) -> Densities:
        rows = corridors.rows
        cell = corridors.cells[corridors.sets.indices[rows % 2 == 1]]
        place = np.column_stack(np.divmod(cell, self.landscape.columns))
        return Densities(self.seen, rows[rows % 2 == 1] // 2, place, centred)

    def chain(self, corridors: Corridors, density: Floats, top_rate: float) -> CellChain:
        stretched = Stretched.of(corridors, self.stretches, self.landscape.size)
        return CellChain(stretched, self.landscape.ways(stretched.cells), density, top_rate)


@dataclass(frozen=True)
class Settled:
    chain: CellChain
    errors: ErrorModel
    densities: Densities
    moments: Moments
    working_prior: WorkingPrior
    mode: Mode  # Under the focus.
    smoothed: Smoothed  # Its first lane is at the mode.
    is_steady: bool

    @property
    def focus(self) -> WorkingPrior:
        return _focus(self.working_prior, self.moments)

    @property
    def held_share(self) -> float:
        return _held_share(self.chain, self.smoothed)


def _focus(prior: WorkingPrior, moments: Moments) -> WorkingPrior:
    return replace(prior, root=prior.root * WORKING_SD / np.where(moments.indicator, CLASS_SD, NUMBER_SD)[:, None])


def _climb(chain: CellChain, prior: WorkingPrior, b: Floats, free: Bools) -> Mode:
    """Newton's steps for the `free` terms, until one is short. The next round goes on from there.

    Nearby points share a pass as its lanes: they give the curvature, and then the best length of the step.
    """
    nudges, precision = 1e-4 * np.linalg.inv(prior.root).T[free], prior.root.T @ prior.root
    for _ in range(MOST_STEPS):
        gradients = chain.with_gradients(np.vstack([b, b + nudges]))[1] * free
        curvature = np.linalg.pinv(nudges) @ (gradients[0] - gradients[1:])
        root = np.linalg.inv(np.linalg.cholesky(positive((curvature + curvature.T) / 2) + precision)).T
        slope = root.T @ (gradients[0] - precision @ (b - prior.mean))
        tried = b + STEP_LENGTHS[:, None] * (root @ slope)
        heights = chain(tried) + prior(tried)
        b = tried[heights.argmax()]
        if heights.max() - heights[0] < 2:
            break
    return Mode(b, root)


def settle(walk: Walk, corridors: Corridors, rate: float, rng: np.random.Generator) -> Settled:
    """`rate` is a first guess of the moves in an hour."""
    followed = walk.hours >= 0
    least_top = MOVES_PER_LEG / float(np.median(walk.hours[walk.hours > 0]))
    top_rate = max(TOP_RATE * rate, least_top)
    errors, known, found = ErrorModel.guessed(walk.seen), {"Intercept": np.log(rate / 4)}, None
    for number in range(MOST_ROUNDS):
        corridors = corridors.joined(followed)
        walk.landscape.check_size(corridors, rate * walk.hours.clip(0))
        densities = walk.densities(corridors, errors.centred)
        density = densities.under(errors)
        chain = walk.chain(corridors, density, top_rate)
        start = np.array([known.get(term, 0.0) for term in chain.ways.terms])
        if found is None or found.chain.ways.terms != chain.ways.terms:
            moments, prior = _moments(chain, chain.smoothed(start[None]))
        mode = _climb(chain, _focus(prior, moments), start, moments.informed(True))
        around = mode.point + 1.5 * rng.standard_normal((LANES - 1, len(start))) @ mode.root.T
        smoothed = chain.smoothed(np.vstack([mode.point, around]))

        blocked = (smoothed.restarted[:, 0] > 0.5) & (number < DETOUR_ROUNDS)
        rate = _typical_rate(smoothed)
        # While the top rate holds back a part of the moves, it may only rise.
        top_rate = max(TOP_RATE * rate, least_top, top_rate * (_held_share(chain, smoothed) > 0.01))
        is_steady = (
            found is not None
            and np.square(np.linalg.solve(mode.root, mode.point - start)).sum() < 0.1
            and abs(smoothed.log_likelihood[0] - found.smoothed.log_likelihood[0]) < 1
            and not blocked.any()
            and top_rate < 1.25 * chain.top_rate
        )
        moments, prior = _moments(chain, smoothed)
        found = Settled(chain, errors, densities, moments, prior, mode, smoothed, bool(is_steady))
        if is_steady:
            break
        known = dict(zip(chain.ways.terms, mode.point, strict=True))
        expected = smoothed.occupancy[:, 0] / density
        errors, evidence = densities.learnt(expected)
        if number == 0:
            centred, more = walk.densities(corridors, True).learnt(expected)
            errors = centred if more > evidence + CENTRED_EVIDENCE else errors
        corridors = corridors.around(smoothed.presence, blocked, walk.landscape.neighbours)
    assert found is not None
    return found


def _held_share(chain: CellChain, smoothed: Smoothed) -> float:
    """The share of the moves that are made near the top rate."""
    moves, rates = (each[:, 0].reshape(-1, 4).sum(axis=1) for each in (smoothed.moves, smoothed.rates))
    return float(moves[rates > 0.8 * chain.top_rate].sum() / (moves.sum() + 1e-9))


def _typical_rate(smoothed: Smoothed) -> float:
    """The geometric mean, over all stays, of the rate of leaving."""
    stays = (smoothed.moves[:, 0] + 1e-9 * smoothed.hours[:, 0]).reshape(-1, 4).sum(axis=1)
    rates = smoothed.rates[:, 0].reshape(-1, 4).sum(axis=1)
    return float(np.exp(np.average(np.log(rates[rates > 0]), weights=stays[rates > 0])))


def _moments(chain: CellChain, smoothed: Smoothed) -> tuple[Moments, WorkingPrior]:
    """The terms over the moves that are expected, and over the time that each way out is open."""
    moves, hours = smoothed.moves[:, 0], smoothed.hours[:, 0] * chain.is_open
    stays = moves + hours * max(moves.sum(), 1) / hours.sum()
    values = chain.values[:, stays > 0]
    values = values * ((values != 0) @ stays[stays > 0] >= BARELY_MET)[:, None]

    def mean_and_sd(weight: Floats) -> tuple[Floats, Floats]:
        share = weight[stays > 0] / max(weight.sum(), 1e-300)
        mean = values @ share
        return mean, np.sqrt(np.square(values - mean[:, None]) @ share) * (np.ptp(values, axis=1) > 0)

    moments = Moments(float(moves.sum()), *mean_and_sd(moves), *mean_and_sd(hours), chain.ways.indicator)
    return moments, working_prior(moments, float(np.log(hours.sum())))
