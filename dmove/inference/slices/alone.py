"""One animal's posterior, by the joint route's moves under a prior that does not move.

A class that was seldom or never used has a long flat tail. With many such classes, no proposal for all terms at once is
good enough, while moving them one by one costs little.
"""

from collections.abc import Callable

import numpy as np

from dmove.inference.arrays import Floats
from dmove.inference.likelihood import Component, Likelihood
from dmove.inference.posterior import Mode, WorkingPrior

from . import kernel
from .moves import Planner
from .packing import pack, scratch_for

PLANNING_DRAWS = 24
WARM_UP = (24, 72)  # Sweeps before each plan but the first.


def chain_of_draws(
    likelihood: Likelihood, prior: WorkingPrior, mode: Mode, rng: np.random.Generator
) -> Callable[[int], Floats]:
    """A chain that is warmed up. Each call gives that many more of its draws."""
    units, terms, (one, zero) = [[Component(likelihood, 0.0, mode.point)]], len(mode.point), np.array([[1], [0]])
    nodes, start = pack(units), mode.point[None].copy()
    priors = kernel.Priors(
        design=np.ones((1, 1)),
        mean=np.zeros((1, terms)),
        precision=np.zeros((1, terms)),
        scatter=np.eye(terms),
        learnt=0,
        above=np.zeros((0, 1), dtype=np.int64),
        members=zero,
        first_place=np.append(zero, one),
        spans=np.column_stack([zero, one]),
        matrix=zero,
    )
    precision = (prior.root.T @ prior.root)[None]
    chain = kernel.Chain(zero, start, prior.mean[None].copy(), precision, np.zeros((0, terms)), np.full(1, np.nan))
    planner, work = Planner(units, np.ones((1, terms), dtype=bool), nodes.continuous, priors), scratch_for(nodes, chain)
    # A normal at the mode reaches far beyond the wall that bounds an unused class, so the first plan stays near.
    draws: Floats = mode.point + 0.3 * rng.standard_normal((PLANNING_DRAWS, terms)) @ mode.root.T

    def more(length: int) -> Floats:
        kernel.sweeps(nodes, moves, priors, chain, work, rng, found := np.empty((length, terms)))
        return found

    for length in (*WARM_UP, 0):
        moves = planner.moves(draws[None, :: len(draws) // PLANNING_DRAWS])
        draws = more(length)
    return more
