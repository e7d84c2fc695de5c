"""A path's stays in cells, from the exact times at which it crosses the grid's lines."""

from dataclasses import dataclass

import numpy as np

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry

# North, east, south and west, as changes of row and column.
DIRECTIONS = np.array([(-1, 0), (0, 1), (1, 0), (0, -1)])
NO_MOVE = 4
MOST_CROSSINGS = 5_000_000


@dataclass(frozen=True)
class Stays:
    row: np.ndarray
    column: np.ndarray
    began: np.ndarray
    ended: np.ndarray
    entered: np.ndarray  # The direction of the move that began the stay; NO_MOVE at the start of a piece.
    left: np.ndarray  # That of the move that ended it; NO_MOVE at the end of a piece.


def place_in_cells(points: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Each x and y as a row and column, with their fractions."""
    return np.column_stack(geometry.place_of(*points.T))


def points_of(place: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The x and y of rows and columns with fractions."""
    return np.stack(geometry.points_at(place[..., 0], place[..., 1]), axis=-1)


def stays_of(time: np.ndarray, points: np.ndarray, followed: np.ndarray, geometry: Geometry) -> Stays:
    """`followed` marks the straight segments that count. Each unbroken run of them is a piece."""
    position = place_in_cells(points, geometry)
    cell = np.floor(position).astype(np.int64)
    counts = np.abs(np.diff(cell, axis=0)) * followed[:, None]
    if counts.sum() > MOST_CROSSINGS:
        raise InputError(
            f"The path crosses {counts.sum():,} cells; the limit is {MOST_CROSSINGS:,}. Give a larger --cell-size."
        )
    firsts = np.flatnonzero(followed & ~np.append(False, followed[:-1]))
    lasts = np.flatnonzero(followed & ~np.append(followed[1:], False)) + 1

    # Events: the start of each piece, then every crossing. A path through a corner crosses one line and then the other.
    segments, fractions, moves = [firsts], [np.full(len(firsts), -1.0)], [np.full(len(firsts), NO_MOVE)]
    for axis, (forward, backward) in enumerate([(2, 0), (1, 3)]):
        segment = np.repeat(np.arange(len(counts)), counts[:, axis])
        nth = np.arange(len(segment)) - (np.cumsum(counts[:, axis]) - counts[:, axis])[segment]
        start, travel = position[segment, axis], position[segment + 1, axis] - position[segment, axis]
        line = cell[segment, axis] + np.where(travel > 0, nth + 1, -nth)
        segments.append(segment)
        fractions.append((line - start) / travel)
        moves.append(np.where(travel > 0, forward, backward))
    segment, fraction, entered = np.concatenate(segments), np.concatenate(fractions), np.concatenate(moves)
    order = np.lexsort([fraction, segment])
    segment, fraction, entered = segment[order], np.maximum(fraction[order], 0), entered[order]

    began = time[segment] + fraction * (time[segment + 1] - time[segment])
    left = np.append(entered[1:], NO_MOVE)[: len(entered)]
    ended = np.roll(began, -1)
    ended[left == NO_MOVE] = time[lasts]
    jumps = np.vstack([DIRECTIONS, (0, 0)])[entered]
    jumps[entered == NO_MOVE] = cell[firsts] - np.vstack([(0, 0), cell[lasts[:-1]]])[: len(firsts)]
    row, column = np.cumsum(jumps, axis=0).T
    return Stays(row, column, began, np.maximum(ended, began), entered, left)
