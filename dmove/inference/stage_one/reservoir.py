"""One pass over an animal's available rows, in bounded memory.

Rows are grouped by their class indicators, so that a rare class is never lost. Each group keeps exact sums, and a
priority sample of its rows (Duffield, Lund and Thorup 2007), of which every head is itself a valid sample.

Long sums use np.dot, because @ holds Python's lock whenever its result is small.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from dmove.inference.arrays import Bools, Floats, group_columns
from dmove.inference.likelihood import MOST_SINGLE_USES, Rows

SLICE_ROWS = 1 << 15
FEWEST_KEPT = 128
MOST_SINGLE_SUM = 1e15  # Larger sums are rescaled, so that multiplying them later cannot overflow single precision.


class Group(ABC):
    """The rows that share one pattern of indicators; it sees only their other terms."""

    def __init__(self, pattern: Floats) -> None:
        self.pattern, self.seen = pattern, 0
        self._threshold = 0.0
        # Rows of each table: the terms, then weight, importance and priority.
        self._tables: list[Floats] = []
        self._held = 0

    @abstractmethod
    def _sum_up(self, values: Floats, weight: Floats) -> Floats:
        """Add the rows to the sums, and return the importance of each."""

    def add(self, values: Floats, weight: Floats, capacity: int, rng: np.random.Generator) -> None:
        importance = self._sum_up(values, weight)
        self.seen += len(weight)
        priority = importance / (1 - rng.random(len(importance)))
        keep = np.flatnonzero(priority > self._threshold)
        if len(keep) > capacity:
            self._threshold = np.partition(priority[keep], -capacity - 1)[-capacity - 1]
            keep = np.flatnonzero(priority > self._threshold)
        self._tables.append(np.vstack([values.take(keep, axis=1), weight[keep], importance[keep], priority[keep]]))
        self._held += len(keep)
        if self._held > 3 * capacity:
            self.trim(capacity)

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
        return table[:-3], np.log(table[-3] * np.maximum(1, threshold / table[-2]))


class EvenGroup(Group):
    """Sums the weights, and each term's moments under them. A row's importance is its weight."""

    def __init__(self, pattern: Floats) -> None:
        super().__init__(pattern)
        self.total = 0.0

    def _sum_up(self, values: Floats, weight: Floats) -> Floats:
        # Values are measured from the first row, so that a constant term has a variance of exactly zero.
        if not self.seen:
            self._origin, self._sums = values[:, 0].copy(), np.zeros((2, len(values)))
        offsets = values - self._origin[:, None]
        self._sums[0] += np.dot(offsets, weight)
        self._sums[1] += np.dot(np.square(offsets, out=offsets), weight)
        self.total += float(weight.sum())
        return weight

    @property
    def mean(self) -> Floats:
        return self._origin + self._sums[0] / self.total

    @property
    def variance(self) -> Floats:
        return np.maximum(self._sums[1] / self.total - np.square(self._sums[0] / self.total), 0)


class ProbedGroup(Group):
    """At each probe b it sums M(b) = sum w exp(x'b), and at the first probe the moments of x under those weights.

    A row's importance is its summed share of M over the leading probes, judged by `guessed_log_mass`. An error in
    log M will be multiplied by `uses`.
    """

    def __init__(self, pattern: Floats, probes: Floats, guessed_log_mass: Floats, uses: float) -> None:
        super().__init__(pattern)
        terms = probes.shape[1]
        self.probes, self.guessed_log_mass = probes, guessed_log_mass
        self.log_mass = np.full(len(probes), -np.inf)
        self.mean, self.covariance = np.zeros(terms), np.zeros((terms, terms))
        self._dtype: type[np.floating] = np.float32 if uses <= MOST_SINGLE_USES else np.float64
        self._padded_probes: Floats = np.column_stack([probes, np.ones(len(probes))]).astype(self._dtype)

    def _sum_up(self, values: Floats, weight: Floats) -> Floats:
        # Terms are measured from the most selected row. They are then small in the rows that matter, so single
        # precision will do.
        log_weight = np.log(weight)
        best = np.argmax(self.probes[0] @ values + log_weight)
        origin = values[:, best]
        offsets = values - origin[:, None]
        intensity, total, scale = self._intensity(offsets, log_weight - log_weight[best])
        scale += self.probes @ origin + log_weight[best]
        log_mass = scale + np.log(total, dtype=float)
        self.log_mass = np.logaddexp(self.log_mass, log_mass)
        self._add_moments(origin, offsets, intensity[0].astype(float), np.exp(log_mass[0] - self.log_mass[0]))

        leading = len(self.guessed_log_mass)
        factors = np.exp(np.clip(scale[:leading] - self.guessed_log_mass, -40, 40)).astype(self._dtype)
        return np.maximum(factors @ intensity[:leading], 1e-35)

    def _intensity(self, offsets: Floats, log_weight: Floats) -> tuple[Floats, Floats, Floats]:
        """w exp(x'b) as probes by rows, its sums, and the log of what each probe's values were divided by."""
        table = np.concatenate([offsets, log_weight[None]], dtype=self._dtype, casting="same_kind")
        intensity, ones = self._padded_probes @ table, np.ones(len(log_weight), self._dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            total = np.dot(np.exp(intensity, out=intensity), ones)
        scale = np.zeros(len(total))
        for probe in np.flatnonzero(~(total < MOST_SINGLE_SUM)):
            logs = self._padded_probes[probe] @ table
            scale[probe] = peak = logs.max()
            total[probe] = np.exp(logs - peak, out=intensity[probe]) @ ones
        return intensity, total, scale

    def _add_moments(self, origin: Floats, offsets: Floats, weight: Floats, fraction: float) -> None:
        total = weight.sum()
        shift = np.dot(offsets, weight) / total
        covariance = np.dot(offsets * weight, offsets.T) / total - shift[:, None] * shift
        gap = origin + shift - self.mean
        self.covariance = (1 - fraction) * (self.covariance + fraction * gap[:, None] * gap) + fraction * covariance
        self.mean = self.mean + fraction * gap


AnyGroup = TypeVar("AnyGroup", bound=Group)


def scan(
    blocks: Iterable[Rows],
    indicator: Bools,
    new_group: Callable[[Floats], AnyGroup],
    capacity: int,
    rng: np.random.Generator,
) -> list[AnyGroup]:
    """Pass every row to the group of its pattern."""
    groups: dict[bytes, AnyGroup] = {}
    for block in blocks:
        for pattern, rows in _by_pattern(block, indicator):
            key = pattern.tobytes()
            if key not in groups:
                groups[key] = new_group(pattern)
            for part in rows.slices(SLICE_ROWS):
                groups[key].add(part.values, part.weight, _share(capacity, len(groups)), rng)
    for group in groups.values():
        group.trim(_share(capacity, len(groups)))
    return [groups[key] for key in sorted(groups)]


def _by_pattern(block: Rows, indicator: Bools) -> list[tuple[Floats, Rows]]:
    if not indicator.any():
        return [(np.empty(0), block)]
    patterns = block.values[indicator]
    order, starts = group_columns(patterns)
    values, weight = block.values[~indicator].take(order, axis=1), block.weight[order]
    return [
        (patterns[:, order[start]].copy(), Rows(values[:, start:stop], weight[start:stop]))
        for start, stop in zip(starts, [*starts[1:], len(order)], strict=True)
    ]


def _share(capacity: int, groups: int) -> int:
    return max(FEWEST_KEPT, min(capacity, 4 * capacity // groups))
