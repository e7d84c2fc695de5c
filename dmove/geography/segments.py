"""Many straight steps at once: the cells that they pass, and whether they meet a feature."""

from collections.abc import Iterator

import numpy as np
import shapely

PIECES_AT_ONCE = 1 << 20
SQUARES = 1 << 9  # Along each side of the table in which segments are filed.


def batches(start: np.ndarray, end: np.ndarray) -> Iterator[np.ndarray]:
    """The numbers of as many steps, given in cells, as may be cut into pieces at once."""
    batch = np.cumsum(np.abs(np.floor(end) - np.floor(start)).sum(axis=1) + 1) // PIECES_AT_ONCE
    yield from np.split(np.arange(len(start)), np.flatnonzero(np.diff(batch)) + 1) if len(start) else ()


def pieces(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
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


class Segments:
    """The lines and outlines of some features, filed under the squares that they pass.

    GEOS takes microseconds for each step, which is too long for the candidates of a simulation. The table of squares
    repeats across the plane, so features that are far apart may share an entry. That costs only a test.
    """

    def __init__(self, shapes: np.ndarray, usual_step: float) -> None:
        while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
            shapes = shapely.get_parts(shapes)
        kind = shapely.get_dimensions(shapes)
        self._polygons = shapely.STRtree(polygons := shapes[kind == 2])
        shapely.prepare(polygons)
        lines = np.concatenate([shapes[kind == 1], shapely.get_rings(polygons)])
        points, line = shapely.get_coordinates(lines, return_index=True)
        joined = (np.diff(line) == 0) & np.diff(points, axis=0).any(axis=1)
        first, last = points[:-1][joined], points[1:][joined]
        # Squares as large as a step keep its pieces few, and smaller ones keep a winding line's segments apart.
        usual = np.hypot(*(last - first).T).sum() / max(len(first), 1)
        self._side = float(np.clip(8 * usual, usual_step / 4, 2 * usual_step))
        found = [(np.empty(0, int),) * 2, *self._filed(first, last)]
        segment, entry = (np.concatenate(each) for each in zip(*found, strict=True))
        segment = segment[np.argsort(entry, kind="stable")]
        self._counts = np.bincount(entry, minlength=SQUARES**2).astype(np.int32)
        self._ends = np.cumsum(self._counts)
        self._first, self._span = _complex(first)[segment], _complex(last - first)[segment]

    def _filed(self, start: np.ndarray, end: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each piece of the steps, its step and its entry in the table."""
        start, end = start / self._side, end / self._side
        for part in batches(start, end):
            step, _, column, row = pieces(start[part], end[part])
            yield part[step], (row & SQUARES - 1) * SQUARES + (column & SQUARES - 1)

    def cover(self, points: np.ndarray) -> np.ndarray:
        """Whether each row of x and y is in a polygon, so that any step from it meets one."""
        found = np.zeros(len(points), dtype=bool)
        if len(self._polygons):
            point, polygon = self._polygons.query(shapely.points(points))
            found[point[shapely.intersects_xy(self._polygons.geometries[polygon], *points[point].T)]] = True
        return found

    def are_crossed(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Whether each step crosses a line or an outline."""
        found, origin, leg = np.zeros(len(start), dtype=bool), _complex(start), _complex(end - start)
        for step, entry in self._filed(start, end):
            counts = self._counts[entry]
            segment = np.repeat(self._ends[entry] - np.cumsum(counts), counts) + np.arange(counts.sum())
            step = np.repeat(step, counts)
            # They meet if each has its ends on either side of the other. A side is the sign of a cross product.
            own, other, apart = leg[step].conj(), self._span[segment], self._first[segment] - origin[step]
            across, near, far = (own * other).imag, (own * apart).imag, (apart.conj() * other).imag
            found[step[(near * (near + across) <= 0) & (far * (far - across) <= 0) & (across != 0)]] = True
        return found


def _complex(points: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(points).view(complex)[:, 0]
