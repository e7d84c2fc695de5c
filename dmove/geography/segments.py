"""Many straight steps at once: the cells that they pass, and whether they meet a feature."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely

MAX_PIECES_AT_ONCE = 1 << 20
HASH_SIDE = 1 << 9  # Squares along each side of the spatial hash table. It must be a power of two.


class StepPieces(NamedTuple):
    """The pieces of some steps, each within one cell. All arrays have one element for each piece."""

    step: np.ndarray  # The number of its step.
    share: np.ndarray  # Its share of the step's length.
    column: np.ndarray
    row: np.ndarray


def step_batches(start: np.ndarray, end: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the numbers of as many steps as may be cut at once. The arguments are those of `cut_at_cell_edges`."""
    if len(start) == 0:
        return
    crossings = np.abs(np.floor(end) - np.floor(start)).sum(axis=1)
    batch = np.cumsum(crossings + 1) // MAX_PIECES_AT_ONCE
    batch_starts = np.flatnonzero(np.diff(batch)) + 1
    yield from np.split(np.arange(len(start)), batch_starts)


def cut_at_cell_edges(start: np.ndarray, end: np.ndarray) -> StepPieces:
    """Return the pieces into which the grid's lines cut some steps.

    `start` and `end` have shape (steps, 2), and hold a column and a row with their fractions. A step is the line
    start + t (end - start) for t from 0 to 1. It crosses the k-th line along an axis, from k = 0, at

        t = first_crossing + k spacing,   where spacing = 1 / |end - start| along that axis.

    A piece begins at the start or at a crossing, and ends at the next crossing along either axis, or at t = 1. Each
    can be computed on its own, so nothing is sorted.
    """
    start_cell = np.floor(start)
    displacement = end - start
    crossings = np.abs(np.floor(end) - start_cell).astype(np.int64)
    direction = np.sign(displacement).astype(np.int64)
    first_line = start_cell + (displacement > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        # An axis without a crossing gets values above 1, which are never reached.
        spacing = np.where(crossings > 0, 1 / np.abs(displacement), 4.0)
        first_crossing = np.where(crossings > 0, np.abs(first_line - start) * spacing, 2.0)
    start_cell = start_cell.astype(np.int64)
    all_steps = np.arange(len(start))

    def pieces_after_crossings(axis: int) -> StepPieces:
        other = 1 - axis
        count = crossings[:, axis]
        step = np.repeat(all_steps, count)
        # A column is taken before its elements, which is faster than indexing both axes at once.
        axis_spacing = spacing[:, axis][step]
        other_spacing = spacing[:, other][step]
        other_first = first_crossing[:, other][step]

        k = np.arange(len(step)) - (np.cumsum(count) - count)[step]
        begins = first_crossing[:, axis][step] + k * axis_spacing
        # Where a step passes exactly through a corner, the line between columns counts as crossed first.
        tie_break = 1e-9 if axis else -1e-9
        other_crossed = np.ceil((begins - other_first) / other_spacing + tie_break)
        other_crossed = other_crossed.clip(0, crossings[:, other][step])
        ends = np.minimum(begins + axis_spacing, other_first + other_crossed * other_spacing)
        ends = np.minimum(ends, 1)

        cells_moved = {axis: k + 1, other: other_crossed.astype(np.int64)}
        column = start_cell[:, 0][step] + direction[:, 0][step] * cells_moved[0]
        row = start_cell[:, 1][step] + direction[:, 1][step] * cells_moved[1]
        return StepPieces(step, np.maximum(ends - begins, 0), column, row)

    first_share = np.minimum(first_crossing.min(axis=1), 1)
    groups = [
        StepPieces(all_steps, first_share, start_cell[:, 0], start_cell[:, 1]),
        pieces_after_crossings(axis=0),
        pieces_after_crossings(axis=1),
    ]
    fields = zip(*groups, strict=True)
    return StepPieces(*map(np.concatenate, fields))


class SegmentIndex:
    """The lines and outlines of some features, as segments in a spatial hash table of the squares that they pass.

    GEOS takes microseconds for each step, which is too long for the candidates of a simulation. The table of squares
    repeats across the plane, so features that are far apart may share a bucket. That costs only a test.
    """

    def __init__(self, shapes: np.ndarray, usual_step: float) -> None:
        """Index shapely `shapes` for steps of about the length `usual_step`, in the units of their coordinates."""
        while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
            shapes = shapely.get_parts(shapes)
        dimensions = shapely.get_dimensions(shapes)
        polygons = shapes[dimensions == 2]
        self._polygons = shapely.STRtree(polygons)
        shapely.prepare(polygons)

        lines = np.concatenate([shapes[dimensions == 1], shapely.get_rings(polygons)])
        start, end = _segments_of(lines)
        # Squares as large as a step keep its pieces few, and smaller ones keep a winding line's segments apart.
        mean_length = np.hypot(*(end - start).T).sum() / max(len(start), 1)
        self._side = float(np.clip(8 * mean_length, usual_step / 4, 2 * usual_step))

        segment_batches = [np.empty(0, int)]
        bucket_batches = [np.empty(0, int)]
        for segment, bucket in self._buckets_passed(start, end):
            segment_batches.append(segment)
            bucket_batches.append(bucket)
        bucket = np.concatenate(bucket_batches)
        by_bucket = np.concatenate(segment_batches)[np.argsort(bucket, kind="stable")]
        self._bucket_sizes = np.bincount(bucket, minlength=HASH_SIDE**2).astype(np.int32)
        self._bucket_ends = np.cumsum(self._bucket_sizes)
        self._starts = _as_complex(start)[by_bucket]
        self._displacements = _as_complex(end - start)[by_bucket]

    def _buckets_passed(self, start: np.ndarray, end: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, in batches, the step and the bucket of each piece into which the squares cut some steps."""
        start = start / self._side
        end = end / self._side
        modulo_side = HASH_SIDE - 1  # A mask of bits is faster than a division.
        for batch in step_batches(start, end):
            cut = cut_at_cell_edges(start[batch], end[batch])
            bucket = (cut.row & modulo_side) * HASH_SIDE + (cut.column & modulo_side)
            yield batch[cut.step], bucket

    def in_polygons(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point of shape (n, 2) is in a polygon, so that any step from it meets one."""
        is_covered = np.zeros(len(points), dtype=bool)
        if len(self._polygons):
            point, polygon = self._polygons.query(shapely.points(points))
            x, y = points[point].T
            is_inside = shapely.intersects_xy(self._polygons.geometries[polygon], x, y)
            is_covered[point[is_inside]] = True
        return is_covered

    def are_crossed(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return whether each step crosses a line or an outline. `start` and `end` have shape (steps, 2).

        A step from p to p + r meets a segment from q to q + s if each has its ends on either side of the other. A side
        is the sign of a cross product, u x v = Im(conj(u) v) for points as complex numbers. With d = q - p, they meet
        if they are not parallel, r x s != 0, and

            (r x d) (r x d + r x s) <= 0   and   (d x s) (d x s - r x s) <= 0.
        """
        is_crossed = np.zeros(len(start), dtype=bool)
        step_starts = _as_complex(start)
        step_displacements = _as_complex(end - start)
        for step, bucket in self._buckets_passed(start, end):
            # Pair each piece of a step with every segment in its bucket.
            sizes = self._bucket_sizes[bucket]
            offsets = self._bucket_ends[bucket] - np.cumsum(sizes)
            segment = np.repeat(offsets, sizes) + np.arange(sizes.sum())
            step = np.repeat(step, sizes)

            r_conjugate = step_displacements[step].conj()
            s = self._displacements[segment]
            d = self._starts[segment] - step_starts[step]
            r_x_s = (r_conjugate * s).imag
            r_x_d = (r_conjugate * d).imag
            d_x_s = (d.conj() * s).imag
            straddles_step = r_x_d * (r_x_d + r_x_s) <= 0
            straddles_segment = d_x_s * (d_x_s - r_x_s) <= 0
            meets = straddles_step & straddles_segment & (r_x_s != 0)
            is_crossed[step[meets]] = True
        return is_crossed


def _segments_of(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts and the ends, of shape (n, 2), of those segments of some lines that have a length."""
    points, line = shapely.get_coordinates(lines, return_index=True)
    is_same_line = np.diff(line) == 0
    has_length = np.diff(points, axis=0).any(axis=1)
    is_segment = is_same_line & has_length
    return points[:-1][is_segment], points[1:][is_segment]


def _as_complex(points: np.ndarray) -> np.ndarray:
    """Return points of shape (n, 2) as the n numbers x + iy."""
    return np.ascontiguousarray(points).view(complex)[:, 0]
