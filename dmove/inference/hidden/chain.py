"""The exact likelihood of one animal's fixes, its gradient, and what the fixes imply of the walk between them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmove.inference import lanes
from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.lanes import LANES

from . import kernel
from .density import FAINTEST
from .stretches import Stretched

# The density of the fix that says nothing, between two stretches. It is small so that the sums run on, since the rest
# of the leg may need a rare number of moves.
UNSEEN = 1e-6
MOST_HISTORY = 1 << 18  # States by ticks, at 64 bytes each.


@dataclass(frozen=True)
class Ways:
    """The ways out of some cells, in four directions that go round the compass."""

    terms: tuple[str, ...]
    indicator: Bools
    neighbours: Ints  # cells by directions, with -1 for a barrier
    values: Floats  # terms by cells by headings (one, or the four directions of entry) by directions
    usable: Bools  # By cell. A corridor's cell can be a barrier on some occasions.


class Smoothed(NamedTuple):
    """Given all fixes. The last axis is the lanes'."""

    log_likelihood: Floats
    gradient: Floats
    moves: Floats  # By way out.
    hours: Floats  # By way out.
    rates: Floats
    occupancy: Floats  # By the cells of each fix.
    presence: Floats  # By the stored cells of the corridors, over all lanes.
    restarted: Floats  # By fix: the probability that no way leads there from the fix before.


class Path(NamedTuple):
    """When each cell was entered, in order."""

    leg: Ints
    share: Floats
    cell: Ints


class CellChain:
    """The cost goes with the highest rate, and fixes cannot time the shortest stays. So each state's rate of leaving R
    is held under a top rate, as R (1 + (R / top)^4)^(-1/4). At a fifth of the top, that changes it by 0.04%.
    """

    def __init__(self, stretched: Stretched, ways: Ways, density: Floats, top_rate: float) -> None:
        """`density` is by the cells of each fix."""
        self.corridors, self.cells, self.ways, self.top_rate = stretched.corridors, stretched.cells, ways, top_rate
        self._stretched, stretches, first = stretched, stretched.stretches, stretched.first
        sizes = np.diff(first)[1::2]
        first_place, self._is_seen = np.concatenate([[0], np.cumsum(sizes)]), np.repeat(stretches.end_at_fixes, sizes)
        at_ends = np.repeat(np.arange(len(first) - 1) % 2 == 1, np.diff(first))
        whole = np.where(ways.usable[stretched.cell[at_ends]], 1, FAINTEST)
        whole[self._is_seen] *= density
        highest = np.maximum.reduceat(whole, first_place[:-1]) / np.where(stretches.end_at_fixes, 1, UNSEEN)
        self._offset = np.log(highest).sum()
        relative = whole / np.repeat(highest, sizes)
        self._track = kernel.Track(stretches.hours, first, stretched.cell, stretched.onward, first_place, relative)
        self._graph = _graph(self.cells, ways)
        self.is_open = np.broadcast_to(ways.neighbours[:, None] >= 0, ways.values.shape[1:]).ravel()
        self.values = ways.values.reshape(len(ways.terms), -1)
        self._states = len(self.is_open) // 4

    def __call__(self, draws: Floats) -> Floats:
        """log L at each row of `draws`."""
        return np.concatenate([self._log(self._forward(self._rates(b))) for b in _batches(draws)])[: len(draws)]

    def with_gradients(self, draws: Floats) -> tuple[Floats, Floats]:
        logs, gradients = zip(*((each[0], each[1].T) for each in map(self.smoothed, _batches(draws))), strict=True)
        return np.concatenate(logs)[: len(draws)], np.vstack(gradients)[: len(draws)]

    def smoothed(self, draws: Floats) -> Smoothed:
        """For up to eight `draws`. d log L / db is the sum over ways of x (moves - rate hours)."""
        rates, track = self._rates(next(_batches(draws))), self._track
        found = self._forward(rates)
        sums = kernel.Expected(
            flow=lanes.zeros(len(rates.edge)),
            hours=lanes.zeros(len(rates.leaving)),
            occupancy=lanes.zeros(len(track.density)),
            presence=np.zeros(len(track.cell)),
            restarted=lanes.zeros(len(track.hours)),
        )
        kernel.backward_pass(
            self._graph, track, rates, found, self._buffers(found.ticks), sums, lanes.zeros(len(found.forward))
        )
        edge = rates.edge[:-4].reshape(-1, 4, LANES)
        moves, hours = edge * sums.flow[:-4].reshape(edge.shape), sums.hours[:-1, None]
        surplus = moves - edge * hours
        # Near the top rate, what one way out gains the others lose: d log held / d log R = -(R held / top)^4.
        near = np.flatnonzero(np.repeat(rates.fastest, self._graph.headings) > self.top_rate / 20)
        leaving = rates.leaving[near, None]
        surplus[near] -= edge[near] * leaving**3 / self.top_rate**4 * surplus[near].sum(axis=1, keepdims=True)
        legs = np.flatnonzero(np.diff(self._stretched.stretches.leg, prepend=-1))
        return Smoothed(
            self._log(found),
            self.values @ surplus.reshape(-1, LANES),
            moves.reshape(-1, LANES),
            np.repeat(hours[:, 0], 4, axis=0),
            rates.edge[:-4],
            sums.occupancy[self._is_seen],
            np.bincount(self._stretched.source, sums.presence, self.corridors.sets.nnz).astype(float),
            np.add.reduceat(sums.restarted * (track.hours >= 0)[:, None], legs),
        )

    def paths(self, draws: Floats, rng: np.random.Generator) -> Iterator[Path]:
        """One for each row of `draws`."""
        for number, b in enumerate(_batches(draws)):
            found = self._forward(rates := self._rates(b))
            shape = LANES, int((found.ticks + 1).sum())
            entries = kernel.Entries(
                np.empty(shape, np.int64), np.empty(shape), np.empty(shape, np.int64), np.zeros(LANES, np.int64)
            )
            state, ticks, place_of = (np.full(size, -1) for size in (LANES, LANES, self._states + 1))
            walkers = kernel.Walkers(
                state, ticks, np.zeros(LANES), np.zeros(LANES), place_of, np.zeros(self._states + 5)
            )
            kernel.draw_paths(self._graph, self._track, rates, found, self._buffers(found.ticks), entries, walkers, rng)
            for lane in range(min(LANES, len(draws) - number * LANES)):
                own = lane, np.arange(entries.filled[lane])[::-1]
                stretches, cell = self._stretched.stretches, self.cells[entries.cell[own]] % self._stretched.size
                share = stretches.share_of_leg(entries.leg[own], entries.share[own])
                yield Path(stretches.leg[entries.leg[own]], share, cell)

    def _rates(self, b: Floats) -> kernel.Rates:
        edge, leaving = lanes.zeros(4 * self._states + 4), lanes.zeros(self._states + 1)
        own = np.matmul(self.values.T, b.T, out=edge[:-4])
        np.exp(np.clip(own, -40, 40, out=own), out=own)
        own[~self.is_open] = 0
        by_state = edge.reshape(-1, 4, LANES)
        np.einsum("sdl->sl", by_state, out=leaving)
        held = 1 / np.sqrt(np.sqrt(1 + np.square(np.square(leaving / self.top_rate))))
        by_state *= held[:, None]
        leaving *= held
        return kernel.Rates(edge, leaving, leaving[:-1].reshape(len(self.cells), -1).max(axis=1))

    def _forward(self, rates: kernel.Rates) -> kernel.Filtered:
        fixes, rows = len(self._track.hours), len(self._track.density) * self._graph.headings
        found = kernel.Filtered(lanes.zeros(rows), lanes.zeros(fixes), np.zeros(fixes, np.int64), np.zeros(fixes))
        kernel.forward_pass(self._graph, self._track, rates, found, self._buffers(found.ticks))
        return found

    def _log(self, found: kernel.Filtered) -> Floats:
        return np.log(found.evidence).sum(axis=0) + self._offset

    def _buffers(self, ticks: Ints) -> kernel.PassBuffers:
        cells = np.diff(self._track.first)[::2]
        states = cells * self._graph.headings
        span = np.where(states * ticks < MOST_HISTORY, ticks + 1, np.sqrt(ticks).astype(np.int64) + 1)
        old, new, ending, replayed_old, replayed_new = (lanes.zeros(self._states + 1) for _ in range(5))
        stay, marks, history = (
            lanes.zeros(each.max()) for each in (cells, states * (ticks // span + 1), states * span)
        )
        return kernel.PassBuffers(old, new, ending, replayed_old, replayed_new, stay, span, marks, history)


def _batches(draws: Floats) -> Iterator[Floats]:
    for start in range(0, len(draws), LANES):
        yield np.resize(draws[start : start + LANES], (LANES, draws.shape[1]))


def _graph(cells: Ints, ways: Ways) -> kernel.Graph:
    headings = ways.values.shape[2]
    outside = len(cells) * headings
    place = np.searchsorted(cells, ways.neighbours).clip(max=len(cells) - 1)
    entered = np.where(cells[place] == ways.neighbours, place * headings + np.arange(4) % headings, outside)
    target = np.repeat(entered, headings, axis=0).ravel()
    edges = np.flatnonzero(target < outside)
    inbound = np.full((outside, 4), 4 * outside)
    # The edges into one state differ in the heading of the state that they leave, or else in their direction.
    inbound[target[edges], (edges // 4 if headings > 1 else edges) % 4] = edges
    return kernel.Graph(headings, target, inbound)
