"""One pass over an animal's available rows, in bounded memory.

Rows are grouped by their class indicators, so that a rare class is never lost. Each group keeps exact sums, and a
priority sample of its rows (Duffield, Lund and Thorup 2007), of which every head is itself a valid sample.
"""

from collections.abc import Iterable

import numpy as np

from .arrays import Bools, Floats, group_columns
from .likelihood import MOST_SINGLE_USES, Rows

SLICE_VALUES = 1 << 19  # Rows times probes, at once.
FEWEST_KEPT = 128


class Group:
    """The rows that share one pattern of indicators; it sees only their other terms.

    At each probe b it sums M(b) = sum w exp(x'b), and at the first probe the moments of x under those weights.
    A row's importance is its summed share of M over the leading probes, judged by `guessed_log_mass`.
    """

    def __init__(self, pattern: Floats, probes: Floats, guessed_log_mass: Floats, uses: float) -> None:
        terms = probes.shape[1]
        self.pattern, self.probes, self.guessed_log_mass = pattern, probes, guessed_log_mass
        self.log_mass = np.full(len(probes), -np.inf)
        self.mean, self.covariance = np.zeros(terms), np.zeros((terms, terms))
        self.seen = 0
        self._dtype: type[np.floating] = np.float32 if uses <= MOST_SINGLE_USES else np.float64
        self._threshold = 0.0
        # Rows of each table: the terms, then log weight, importance and priority.
        self._tables = [np.empty((terms + 3, 0))]
        self._held = 0

    def add(self, values: Floats, log_weight: Floats, capacity: int, rng: np.random.Generator) -> None:
        intensity, peak = self._intensity(values, log_weight)
        total = intensity.sum(axis=1)
        log_mass = peak + np.log(total, dtype=float)
        self.log_mass = np.logaddexp(self.log_mass, log_mass)
        self._add_moments(values, intensity[0] / intensity[0].sum(dtype=float), np.exp(log_mass[0] - self.log_mass[0]))
        self.seen += len(log_weight)

        leading = len(self.guessed_log_mass)
        importance = (
            np.exp(np.clip(peak[:leading] - self.guessed_log_mass, -40, 40)).astype(self._dtype) @ intensity[:leading]
        )
        importance = np.maximum(importance, 1e-35)
        priority = importance / (1 - rng.random(len(importance)))
        if np.count_nonzero(priority > self._threshold) > capacity:
            self._threshold = np.partition(priority, -capacity - 1)[-capacity - 1]
        keep = np.flatnonzero(priority > self._threshold)
        self._tables.append(np.vstack([values.take(keep, axis=1), log_weight[keep], importance[keep], priority[keep]]))
        self._held += len(keep)
        if self._held > 3 * capacity:
            self.trim(capacity)

    def _intensity(self, values: Floats, log_weight: Floats) -> tuple[Floats, Floats]:
        """w exp(x'b) as probes by rows, each over its largest; and the logs of those."""
        # Measured from the best row, the terms are small where it matters, and single precision will do.
        origin = values[:, np.argmax(self.probes[0] @ values)]
        table = np.empty((len(values) + 1, len(log_weight)), self._dtype)
        np.subtract(values, origin[:, None], out=table[:-1], casting="same_kind")
        table[-1] = log_weight
        intensity = np.column_stack([self.probes, np.ones(len(self.probes))]).astype(self._dtype) @ table
        peak = intensity.max(axis=1, keepdims=True)
        intensity -= peak
        return np.exp(intensity, out=intensity), self.probes @ origin + peak[:, 0]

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
        if table.shape[1] > capacity:
            self._threshold = max(self._threshold, np.partition(table[-1], -capacity - 1)[-capacity - 1])
        keep = np.flatnonzero(table[-1] > self._threshold)
        self._tables, self._held = [table.take(keep[np.argsort(-table[-1, keep])], axis=1)], len(keep)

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
    uses: float,
    rng: np.random.Generator,
) -> list[Group]:
    """Pass every row to its group. `guesses` holds each pattern's guessed log M at the leading probes.

    An error in log M will be multiplied by `uses`.
    """
    groups: dict[bytes, Group] = {}
    step = SLICE_VALUES // max(8, len(probes))
    for block in blocks:
        patterns, log_weight = block.values[indicator], np.log(block.weight)
        values = block.values[~indicator] if len(patterns) else block.values
        order, starts = group_columns(patterns)
        if len(starts) > 1:
            values, log_weight = values[:, order], log_weight[order]
        for start, stop in zip(starts, [*starts[1:], len(order)], strict=True):
            pattern = patterns[:, order[start]]
            key = pattern.tobytes()
            if key not in groups:
                groups[key] = Group(pattern, probes[:, ~indicator], guesses.get(key, np.zeros(1)), uses)
            for first in range(start, stop, step):
                part = slice(first, min(stop, first + step))
                groups[key].add(values[:, part], log_weight[part], _share(capacity, len(groups)), rng)
    for group in groups.values():
        group.trim(_share(capacity, len(groups)))
    return [groups[key] for key in sorted(groups)]


def _share(capacity: int, groups: int) -> int:
    return max(FEWEST_KEPT, min(capacity, 4 * capacity // groups))
