"""One pass over an animal's available rows, in bounded memory.

Rows are grouped by their class indicators, so that a rare class is never lost. Each group keeps exact sums, and a
priority sample of its rows (Duffield, Lund and Thorup 2007), of which every head is itself a valid sample.
"""

from collections.abc import Iterable

import numpy as np

from .arrays import Bools, Floats, exp_in_place, group_columns
from .likelihood import Rows

SLICE_ROWS = 4096
FEWEST_KEPT = 128


class Group:
    """The rows that share one pattern of indicators; it sees only their other terms.

    At each probe b it sums M(b) = sum w exp(x'b), and at the first probe the moments of x under those weights.
    A row's importance is its summed share of M over the leading probes, judged by `guessed_log_mass`.
    """

    def __init__(self, pattern: Floats, probes: Floats, guessed_log_mass: Floats) -> None:
        terms = probes.shape[1]
        self.pattern, self.probes, self.guessed_log_mass = pattern, probes, guessed_log_mass
        self.log_mass = np.full(len(probes), -np.inf)
        self.mean, self.covariance = np.zeros(terms), np.zeros((terms, terms))
        self.seen = 0
        self._threshold = 0.0
        # Rows of each table: the terms, then log weight, importance and priority.
        self._tables = [np.empty((terms + 3, 0))]
        self._held = 0

    def add(self, values: Floats, log_weight: Floats, capacity: int, rng: np.random.Generator) -> None:
        intensity = self.probes @ values + log_weight
        peak = exp_in_place(intensity)
        total = intensity.sum(axis=1)
        log_mass = peak + np.log(total)
        self.log_mass = np.logaddexp(self.log_mass, log_mass)
        self._add_moments(values, intensity[0] / total[0], np.exp(log_mass[0] - self.log_mass[0]))
        self.seen += len(log_weight)

        leading = len(self.guessed_log_mass)
        importance = np.exp(np.clip(peak[:leading] - self.guessed_log_mass, -60, 60)) @ intensity[:leading]
        priority = importance / (1 - rng.random(len(importance)))
        keep = np.flatnonzero(priority > self._threshold)
        self._tables.append(np.vstack([values[:, keep], log_weight[keep], importance[keep], priority[keep]]))
        self._held += len(keep)
        if self._held > 2 * capacity:
            self.trim(capacity)

    def _add_moments(self, values: Floats, share: Floats, fraction: float) -> None:
        mean = values @ share
        centred, gap = values - mean[:, None], mean - self.mean
        self.covariance = (
            (1 - fraction) * self.covariance
            + fraction * (centred * share) @ centred.T
            + fraction * (1 - fraction) * np.outer(gap, gap)
        )
        self.mean = self.mean + fraction * gap

    def trim(self, capacity: int) -> None:
        """Keep the rows of highest priority, in order."""
        table = np.hstack(self._tables)
        order = np.argsort(-table[-1])
        if len(order) > capacity:
            self._threshold = table[-1, order[capacity]]
        self._tables, self._held = [table[:, order[:capacity]]], min(capacity, len(order))

    def head(self, size: int) -> tuple[Floats, Floats]:
        """The first `size` rows, and log weights that make their sums unbiased: w / min(1, importance / threshold)."""
        table = self._tables[0]
        threshold = table[-1, size] if size < table.shape[1] else self._threshold
        table = table[:, :size]
        return table[:-3], table[-3] + np.log(np.maximum(1, threshold / table[-2]))


def scan(
    blocks: Iterable[Rows],
    indicator: Bools,
    probes: Floats,
    guesses: dict[bytes, Floats],
    capacity: int,
    rng: np.random.Generator,
) -> list[Group]:
    """Pass every row to its group. `guesses` holds each pattern's guessed log M at the leading probes."""
    groups: dict[bytes, Group] = {}
    for block in blocks:
        patterns, values, log_weight = block.values[indicator], block.values[~indicator], np.log(block.weight)
        order, starts = group_columns(patterns)
        if len(starts) > 1:
            values, log_weight = values[:, order], log_weight[order]
        for start, stop in zip(starts, [*starts[1:], len(order)], strict=True):
            pattern = patterns[:, order[start]]
            key = pattern.tobytes()
            if key not in groups:
                groups[key] = Group(pattern, probes[:, ~indicator], guesses.get(key, np.zeros(1)))
            for first in range(start, stop, SLICE_ROWS):
                part = slice(first, min(stop, first + SLICE_ROWS))
                groups[key].add(values[:, part], log_weight[part], _share(capacity, len(groups)), rng)
    for group in groups.values():
        group.trim(_share(capacity, len(groups)))
    return [groups[key] for key in sorted(groups)]


def _share(capacity: int, groups: int) -> int:
    return max(FEWEST_KEPT, min(capacity, 4 * capacity // groups))
