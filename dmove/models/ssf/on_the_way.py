"""What a straight step meets between its ends: the cells that it passes, and features that it crosses."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import shapely

from dmove.formulas.expressions import ALONG
from dmove.formulas.formula import Formula
from dmove.landscape.grid import Grid
from dmove.landscape.ground import Ground
from dmove.landscape.timeline import NO_DATES, Dates

PIECES_AT_ONCE = 1 << 20


def on_the_way(
    formula: Formula, features: Mapping[str, np.ndarray], grid: Grid, start: np.ndarray, end: np.ndarray, dates: Dates
) -> dict[str, np.ndarray]:
    """The formula's variables that depend on the whole of each step. `start` and `end` are rows of x and y."""
    names = [name for name, made in formula.derived.items() if made.function == ALONG]
    found = mean_along(grid, names, start, end, dates)
    return found | {name: crosses(each, start, end) for name, each in features.items()}


def mean_along(
    grid: Grid | Ground, names: Sequence[str], start: np.ndarray, end: np.ndarray, dates: Dates = NO_DATES
) -> dict[str, np.ndarray]:
    """Each layer's mean over the steps, with every cell weighted by the length of the step in it.

    Stretches without data are left out.
    """
    geometry, means = grid.geometry, {name: np.full(len(start), np.nan) for name in names}
    corner, size = np.array([geometry.left, geometry.top]), np.array([geometry.width, -geometry.height])
    start, end = (start - corner) / size, (end - corner) / size
    for part in _batches(np.abs(np.floor(end) - np.floor(start)).sum(axis=1) + 1) if names else ():
        step, share, column, row = _pieces(start[part], end[part])
        own = {name: dates[name][part][step] for name in names if name in dates}
        for name, values in grid.sample(names, row, column, own).items():
            weight = np.where(np.isnan(values), 0, share)
            with np.errstate(invalid="ignore"):
                means[name][part] = np.bincount(step, weight * np.nan_to_num(values)) / np.bincount(step, weight)
    return means


def _batches(pieces: np.ndarray) -> Iterator[np.ndarray]:
    batch = np.cumsum(pieces) // PIECES_AT_ONCE
    yield from np.split(np.arange(len(pieces)), np.flatnonzero(np.diff(batch)) + 1) if len(pieces) else ()


def _pieces(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cut steps, given in cells, where they cross the grid's lines: each piece's step, share of it, column and row.

    A piece begins at the start or at a crossing, and ends at the next crossing of either kind, so nothing is sorted.
    """
    first, span = np.floor(start), end - start
    count, sign = np.abs(np.floor(end) - first).astype(np.int64), np.sign(span).astype(np.int64)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The share of the step from one line to the next, and to the first line. Those of an idle axis are never met.
        every = np.where(count > 0, 1 / np.abs(span), 4.0)
        lead = np.where(count > 0, np.abs(first + (span > 0) - start) * every, 2.0)
    steps = np.arange(len(start))
    found = [(steps, np.minimum(lead.min(axis=1), 1), *first.astype(np.int64).T)]
    for axis, other in [(0, 1), (1, 0)]:
        step = np.repeat(steps, count[:, axis])
        own_lead, own_every, other_lead, other_every = (v[:, a][step] for a in (axis, other) for v in (lead, every))
        line = np.arange(len(step)) - (np.cumsum(count[:, axis]) - count[:, axis])[step]
        begins = own_lead + line * own_every
        # Where a step passes exactly through a corner, the line between columns counts as crossed first.
        passed = np.ceil((begins - other_lead) / other_every + (1e-9 if axis else -1e-9)).clip(0, count[:, other][step])
        ends = np.minimum(np.minimum(begins + own_every, other_lead + passed * other_every), 1)
        moved = {axis: line + 1, other: passed.astype(np.int64)}
        cell = [found[0][2 + each][step] + sign[:, each][step] * moved[each] for each in (0, 1)]
        found.append((step, np.maximum(ends - begins, 0), *cell))
    return tuple(np.concatenate(each) for each in zip(*found, strict=True))


def crosses(features: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """1 for each step that meets a feature, and else 0."""
    lines, found = shapely.linestrings(np.stack([start, end], axis=1)), np.zeros(len(start))
    # The features are the ones that get prepared, since each is tested against many steps.
    found[shapely.STRtree(lines).query(features, "intersects")[1]] = 1
    return found
