"""Control steps beside each step taken."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

TABLE_NODES = 512
LONGEST_CONTROL = 3  # As a multiple of the animal's longest step.
# The share of controls that is spread widely, whatever the animal's usual steps.
DEFENSIVE = 0.1


@dataclass(frozen=True)
class Table:
    """A density that is flat between nodes, so that it is known exactly, as are its quantiles."""

    nodes: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def defended(cls, nodes: np.ndarray, cumulative: np.ndarray) -> "Table":
        fitted = (cumulative - cumulative[0]) / (cumulative[-1] - cumulative[0])
        return cls(nodes, (1 - DEFENSIVE) * fitted + DEFENSIVE * np.linspace(0, 1, len(nodes)))

    def around(self, observed: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values whose quantiles are the observed ones shifted round the unit interval, and their log density."""
        quantile = np.interp(observed, self.nodes, self.cumulative)[:, None] + shifts
        quantile -= quantile >= 1
        piece = np.minimum(np.searchsorted(self.cumulative, quantile, "right") - 1, len(self.nodes) - 2)
        slope = np.diff(self.nodes) / np.diff(self.cumulative)
        values = self.nodes[piece] + (quantile - self.cumulative[piece]) * slope[piece]
        values[:, 0] = observed
        return values, -np.log(slope)[piece]


@dataclass(frozen=True)
class Controls:
    """Control steps on a lattice that passes through the step taken.

    In the quantiles of a density g of length and turn, the points are the step taken plus k (1, a) / K, modulo 1.
    Each point of such a set gives the same set. So, given the set, the chance that point c is the one taken is
    exactly proportional to f(c) / g(c): few controls cost precision, and never bring bias.
    """

    log_length: Table
    turn: Table
    shape: float
    scale: float
    concentration: float

    @classmethod
    def suited_to(cls, length: np.ndarray, turn: np.ndarray) -> "Controls":
        # A close form of the gamma's maximum likelihood shape (Minka 2002).
        gap = max(math.log(length.mean()) - np.log(length).mean(), 1e-3)
        shape = (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        scale, resultant = length.mean() / shape, float(np.clip(np.cos(turn).mean(), -0.95, 0.95))
        logs = np.linspace(math.log(length.min() / 100), math.log(LONGEST_CONTROL * length.max()), TABLE_NODES)
        angles = np.linspace(-np.pi, np.pi, TABLE_NODES)
        concentration = resultant * (2 - resultant**2) / (1 - resultant**2)
        # Controls are spread a little wider than the fitted kernel, which estimates the variances of length and turn
        # better.
        lengths = special.gammainc(0.8 * shape, np.exp(logs) / (1.5 * scale))
        turns = np.cumsum(np.exp(0.7 * concentration * np.cos(angles)))
        return cls(Table.defended(logs, lengths), Table.defended(angles, turns), shape, scale, concentration)

    def around(self, length: np.ndarray, turn: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log length, turn and log (1 / g), each as steps by rows. The first row is the step taken."""
        place = np.arange(count)
        log_length, log_density = self.log_length.around(np.log(length), place / count)
        turns, log_turn_density = self.turn.around(turn, place * _generator(count) % count / count)
        return (
            log_length,
            turns,
            log_length - log_density - log_turn_density,
        )  # The density of l is that of log l, over l.


@functools.cache
def _generator(count: int) -> int:
    """The a whose lattice is the most even, by the mean of prod (1 + 2 pi^2 B_2(u)) over its points."""
    place = np.arange(count)
    bump = 1 + 2 * np.pi**2 * ((place / count) ** 2 - place / count + 1 / 6)
    return min(
        (a for a in range(1, count) if math.gcd(a, count) == 1),
        key=lambda a: round(float(bump @ bump[place * a % count]), 9),
    )
