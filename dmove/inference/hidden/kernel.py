"""The compiled passes over a track. A leg is the time from one fix to the next, and has the later fix's number.

    forward_i = (forward_(i-1) exp(Q t_i) + restart_i) * density_i / evidence_i        log L = sum of log evidence_i

exp(Qt) comes from uniformisation: for any rate r above every state's, it is the sum over n of Poisson(n; rt) P^n, with
P = I + Q / r. Only the cells of the leg's corridor take part, and what leaves them is lost.

Numba's cache has an index for each entry point, which names the classes of its arguments and is read even when stale.
So if one of those classes is renamed, the entry points must be renamed too, or an earlier release's cache will fail.
"""

import math
from typing import NamedTuple

import numpy as np

from dmove.inference.arrays import Floats, Ints
from dmove.inference.compiling import compiled, entry_point, inlined
from dmove.inference.lanes import LANES, every, least, load, most, store

TOLERANCE = 1e-6  # The Poisson sum stops when all that is left is under this share of the evidence.
# The weight of starting afresh within a piece of track. It counts only where barriers leave no way between two fixes.
BREAK = 1e-60


class Graph(NamedTuple):
    """State s is a cell, s // headings, and the heading on which it was entered. Edge 4s + d leaves it in direction d.

    One more state stands for all that is outside, and is always empty.
    """

    headings: int
    target: Ints  # By edge: the state that it leads to.
    inbound: Ints  # The four edges that lead to each state.


class Track(NamedTuple):
    hours: Floats  # Of each leg; negative where a piece of track begins.
    # cell[first[2i] : first[2i + 1]] is the corridor of leg i, and the next run is where the animal may be at fix i.
    first: Ints
    cell: Ints
    onward: Ints  # The same cells as the next leg numbers them, since its rates may be others.
    first_place: Ints  # Where each fix's cells begin among those of all fixes.
    density: Floats  # Of each fix for an animal in each of its cells. A fix's highest is 1.


class Rates(NamedTuple):
    edge: Floats  # edges by lanes
    leaving: Floats  # states by lanes
    fastest: Floats  # By cell, over its states and all lanes.


class Filtered(NamedTuple):
    forward: Floats  # The states of each fix's cells, by lanes.
    evidence: Floats  # fixes by lanes
    ticks: Ints  # The last n of each leg's sum.
    rate: Floats  # Each leg's r.


class Expected(NamedTuple):
    """Given all fixes."""

    flow: Floats  # edges by lanes: the number of moves, over the edge's rate.
    hours: Floats  # states by lanes
    occupancy: Floats  # Each fix's cells by lanes.
    presence: Floats  # For each of `Track.cell`: the ticks spent there or its occupancy, in the lane that has most.
    restarted: Floats  # fixes by lanes


class PassBuffers(NamedTuple):
    """The first five are states by lanes, and are zero between uses."""

    old: Floats
    new: Floats
    ending: Floats
    replayed_old: Floats
    replayed_new: Floats
    stay: Floats  # One corridor's cells by lanes.
    # A backward pass needs forward_(i-1) P^n for each n, which for a long leg would not fit in memory. So only every
    # span-th is kept as a mark, and one span at a time is computed again as the history.
    span: Ints  # By leg.
    marks: Floats
    history: Floats


@compiled
def _poisson(n: int, mean: float) -> float:
    return math.exp(n * math.log(mean) - mean - math.lgamma(n + 1)) if n else math.exp(-mean)


@compiled
def _tick(graph: Graph, rates: Rates, cells: Ints, rate: float, old: Floats, new: Floats) -> None:
    """new = old P."""
    share, inbound, edge, leaving = every(1 / rate), graph.inbound, rates.edge, rates.leaving
    for cell in cells:
        for state in range(cell * graph.headings, (cell + 1) * graph.headings):
            here = load(old, state)
            a, b, c, d = inbound[state, 0], inbound[state, 1], inbound[state, 2], inbound[state, 3]
            gain = load(edge, a) * load(old, a >> 2) + load(edge, b) * load(old, b >> 2)
            more = load(edge, c) * load(old, c >> 2) + load(edge, d) * load(old, d >> 2)
            store(new, state, here + share * (gain + (more - load(leaving, state) * here)))


@inlined
def _cells(track: Track, run: int) -> Ints:
    return track.cell[track.first[run] : track.first[run + 1]]


@inlined
def _starts(track: Track, leg: int) -> Ints:
    return track.onward[track.first[2 * leg - 1] : track.first[2 * leg]]


@compiled
def _scatter(cells: Ints, headings: int, packed: Floats, first: int, states: Floats) -> None:
    for place in range(len(cells)):
        for heading in range(headings):
            store(states, cells[place] * headings + heading, load(packed, (first + place) * headings + heading))


@compiled
def _gather(cells: Ints, headings: int, states: Floats, packed: Floats, first: int) -> None:
    for place in range(len(cells)):
        for heading in range(headings):
            store(packed, (first + place) * headings + heading, load(states, cells[place] * headings + heading))


@compiled
def _clear(cells: Ints, headings: int, one: Floats, other: Floats) -> None:
    for cell in cells:
        for state in range(cell * headings, (cell + 1) * headings):
            store(one, state, every(0.0))
            store(other, state, every(0.0))


@compiled
def _follow_leg(graph: Graph, track: Track, rates: Rates, found: Filtered, work: PassBuffers, leg: int) -> None:
    """Add forward_(i-1) exp(Qt) to the leg's own part of `found.forward`."""
    headings, corridor, ends = graph.headings, _cells(track, 2 * leg), _cells(track, 2 * leg + 1)
    rate, old, new, first = 1e-300, work.old, work.new, track.first_place[leg]
    for cell in corridor:
        rate = max(rate, 1.0001 * rates.fastest[cell])
    _scatter(_starts(track, leg), headings, found.forward, track.first_place[leg - 1], old)
    mean, n, evidence = rate * track.hours[leg], 0, every(BREAK)
    while True:
        weight = _poisson(n, mean)
        for place in range(len(ends)):
            density = every(track.density[first + place])
            for heading in range(headings):
                arriving = every(weight) * load(old, ends[place] * headings + heading)
                row = (first + place) * headings + heading
                store(found.forward, row, load(found.forward, row) + arriving)
                evidence = evidence + arriving * density
        # Past the mean, the weights fall faster than a geometric series.
        if n + 1 > mean and weight * mean / (n + 1 - mean) < TOLERANCE * least(evidence):
            break
        _tick(graph, rates, corridor, rate, old, new)
        old, new, n = new, old, n + 1
    found.ticks[leg], found.rate[leg] = n, rate
    _clear(corridor, headings, old, new)


@entry_point
def forward_pass(graph: Graph, track: Track, rates: Rates, found: Filtered, work: PassBuffers) -> None:
    for leg in range(len(track.hours)):
        if track.hours[leg] >= 0:
            _follow_leg(graph, track, rates, found, work, leg)
        restart, evidence = every(BREAK if track.hours[leg] >= 0 else 1.0), every(0.0)
        first, last = track.first_place[leg], track.first_place[leg + 1]
        for place in range(first, last):
            for row in range(place * graph.headings, (place + 1) * graph.headings):
                joint = (load(found.forward, row) + restart) * every(track.density[place])
                store(found.forward, row, joint)
                evidence = evidence + joint
        store(found.evidence, leg, evidence)
        scale = every(1.0) / evidence
        for row in range(first * graph.headings, last * graph.headings):
            store(found.forward, row, load(found.forward, row) * scale)


@compiled
def _record(
    graph: Graph, rates: Rates, cells: Ints, rate: float, work: PassBuffers, kept: Floats, count: int, apart: int
) -> None:
    """Keep `count` steps of the chain that starts in `work.replayed_old`, this many ticks `apart`."""
    old, new = work.replayed_old, work.replayed_new
    for number in range(count):
        for _ in range(apart if number else 0):
            _tick(graph, rates, cells, rate, old, new)
            old, new = new, old
        _gather(cells, graph.headings, old, kept, number * len(cells))
    _clear(cells, graph.headings, old, new)


@compiled
def _mark(graph: Graph, track: Track, rates: Rates, found: Filtered, work: PassBuffers, leg: int) -> None:
    starts, count = _starts(track, leg), found.ticks[leg] // work.span[leg] + 1
    _scatter(starts, graph.headings, found.forward, track.first_place[leg - 1], work.replayed_old)
    _record(graph, rates, _cells(track, 2 * leg), found.rate[leg], work, work.marks, count, work.span[leg])


@compiled
def _recall(
    graph: Graph, track: Track, rates: Rates, found: Filtered, work: PassBuffers, leg: int, n: int, first: int
) -> int:
    """Make the history hold tick n. It begins at tick `first`, or that is -1; its new first tick is returned."""
    corridor, mark = _cells(track, 2 * leg), n // work.span[leg]
    if mark * work.span[leg] != first:
        _scatter(corridor, graph.headings, work.marks, mark * len(corridor), work.replayed_old)
        _record(graph, rates, corridor, found.rate[leg], work, work.history, work.span[leg], 1)
    return mark * work.span[leg]


@compiled
def _tick_back(
    graph: Graph,
    rates: Rates,
    cells: Ints,
    rate: float,
    n: int,
    old: Floats,
    new: Floats,
    work: PassBuffers,
    sums: Expected,
) -> None:
    """new = P old. The flow from s to t gains history_n(s) old(t) / r, and so do the hours in s for t = s."""
    share, headings = every(1 / rate), graph.headings
    for place in range(len(cells)):
        stay = load(work.stay, place)
        for heading in range(headings):
            state = cells[place] * headings + heading
            before, here = load(work.history, (n * len(cells) + place) * headings + heading), load(old, state)
            stay, before = stay + before * here, before * share
            store(sums.hours, state, load(sums.hours, state) + before * here)
            gain = every(0.0) - load(rates.leaving, state) * here
            for edge in range(4 * state, 4 * state + 4):
                there = load(old, graph.target[edge])
                store(sums.flow, edge, load(sums.flow, edge) + before * there)
                gain = gain + load(rates.edge, edge) * there
            store(new, state, here + share * gain)
        store(work.stay, place, stay)


@compiled
def _retrace_leg(
    graph: Graph,
    track: Track,
    rates: Rates,
    found: Filtered,
    work: PassBuffers,
    sums: Expected,
    backward: Floats,
    leg: int,
) -> None:
    """For g, the leg's part of `backward`: h_n = Poisson(n) g + P h_(n+1), and the fix before gets h_0."""
    headings, corridor, ends = graph.headings, _cells(track, 2 * leg), _cells(track, 2 * leg + 1)
    _mark(graph, track, rates, found, work, leg)
    _scatter(ends, headings, backward, track.first_place[leg], work.ending)
    old, new, first = work.old, work.new, -1
    for n in range(found.ticks[leg], -1, -1):
        if n < found.ticks[leg]:
            first = _recall(graph, track, rates, found, work, leg, n, first)
            _tick_back(graph, rates, corridor, found.rate[leg], n - first, old, new, work, sums)
            old, new = new, old
        weight = every(_poisson(n, found.rate[leg] * track.hours[leg]))
        for cell in ends:
            for state in range(cell * headings, (cell + 1) * headings):
                store(old, state, load(old, state) + weight * load(work.ending, state))
    _gather(_starts(track, leg), headings, old, backward, track.first_place[leg - 1])
    for place in range(len(corridor)):
        sums.presence[track.first[2 * leg] + place] = most(load(work.stay, place))
        store(work.stay, place, every(0.0))
    _clear(corridor, headings, old, new)
    _clear(ends, headings, work.ending, work.ending)


@entry_point
def backward_pass(
    graph: Graph, track: Track, rates: Rates, found: Filtered, work: PassBuffers, sums: Expected, later: Floats
) -> None:
    """`later` is shaped like `found.forward`. It gets the likelihood of the later fixes, given each state."""
    by_restart = every(1.0)
    for leg in range(len(track.hours) - 1, -1, -1):
        scale, total = every(1.0) / load(found.evidence, leg), every(0.0)
        for place in range(track.first_place[leg], track.first_place[leg + 1]):
            occupancy = every(0.0)
            for row in range(place * graph.headings, (place + 1) * graph.headings):
                future = load(later, row) + by_restart
                occupancy = occupancy + load(found.forward, row) * future
                future = future * every(track.density[place]) * scale
                store(later, row, future)
                total = total + future
            store(sums.occupancy, place, occupancy)
            sums.presence[track.first[2 * leg + 1] + place - track.first_place[leg]] = most(occupancy)
        by_restart = total * every(BREAK if track.hours[leg] >= 0 else 1.0)
        store(sums.restarted, leg, by_restart)
        if track.hours[leg] >= 0:
            _retrace_leg(graph, track, rates, found, work, sums, later, leg)


class Entries(NamedTuple):
    """For each lane, when a drawn path enters each of its cells, latest first."""

    leg: Ints
    share: Floats  # Of the leg's time that has passed.
    cell: Ints
    filled: Ints  # By lane.


@compiled
def _enter(entries: Entries, lane: int, leg: int, share: float, cell: int) -> None:
    place = entries.filled[lane]
    entries.leg[lane, place], entries.share[lane, place], entries.cell[lane, place] = leg, share, cell
    entries.filled[lane] += 1


@compiled
def _choose(weights: Floats, rng: np.random.Generator) -> int:
    total, chosen = 0.0, 0
    for index in range(len(weights)):
        total += weights[index]
        if rng.random() * total < weights[index]:
            chosen = index
    return chosen


@compiled
def _was_in(work: PassBuffers, place_of: Ints, headings: int, size: int, n: int, state: int, lane: int) -> float:
    place = place_of[state // headings]
    return work.history[(n * size + place) * headings + state % headings, lane] if place >= 0 else 0.0


class Walkers(NamedTuple):
    """By lane, where each path has got to on its way back."""

    state: Ints  # -1 if it is still to be chosen.
    ticks: Ints  # Of this leg; -1 if the path starts afresh at its end.
    total: Floats
    share: Floats
    place_of: Ints  # By cell: its place in the leg's corridor, or -1.
    weights: Floats


@compiled
def _draw_leg(
    graph: Graph,
    track: Track,
    rates: Rates,
    found: Filtered,
    work: PassBuffers,
    entries: Entries,
    walkers: Walkers,
    leg: int,
    rng: np.random.Generator,
) -> None:
    """Choose each path's number of ticks, and then what happened at each, from the last to the first."""
    headings, corridor, place_of, weights = graph.headings, _cells(track, 2 * leg), walkers.place_of, walkers.weights
    size, first = len(corridor), -1
    _mark(graph, track, rates, found, work, leg)
    for place in range(size):
        place_of[corridor[place]] = place
    for n in range(found.ticks[leg] + 1):
        first = _recall(graph, track, rates, found, work, leg, n, first)
        for lane in range(LANES):
            weight = _poisson(n, found.rate[leg] * track.hours[leg])
            weight *= _was_in(work, place_of, headings, size, n - first, walkers.state[lane], lane)
            walkers.total[lane] += weight
            if rng.random() * walkers.total[lane] < weight:
                walkers.ticks[lane] = n
    for n in range(found.ticks[leg] - 1, -1, -1):
        first = _recall(graph, track, rates, found, work, leg, n, first)
        for lane in range(LANES):
            if n >= walkers.ticks[lane]:
                continue
            state = walkers.state[lane]
            walkers.share[lane] *= rng.random() ** (1 / (n + 1))  # The latest of n + 1 uniform times.
            staying = found.rate[leg] - rates.leaving[state, lane]
            weights[4] = staying * _was_in(work, place_of, headings, size, n - first, state, lane)
            for way in range(4):
                edge = graph.inbound[state, way]
                weights[way] = rates.edge[edge, lane] * _was_in(
                    work, place_of, headings, size, n - first, edge >> 2, lane
                )
            came = _choose(weights[:5], rng)
            if came < 4:
                _enter(entries, lane, leg, walkers.share[lane], state // headings)
                walkers.state[lane] = graph.inbound[state, came] >> 2
    for cell in corridor:
        place_of[cell] = -1


@entry_point
def draw_paths(
    graph: Graph,
    track: Track,
    rates: Rates,
    found: Filtered,
    work: PassBuffers,
    entries: Entries,
    walkers: Walkers,
    rng: np.random.Generator,
) -> None:
    """One path for each lane, from its end backwards."""
    headings = graph.headings
    for leg in range(len(track.hours) - 1, -1, -1):
        ends = _cells(track, 2 * leg + 1)
        for lane in range(LANES):
            if walkers.state[lane] < 0:
                for row in range(len(ends) * headings):
                    walkers.weights[row] = found.forward[track.first_place[leg] * headings + row, lane]
                row = _choose(walkers.weights[: len(ends) * headings], rng)
                walkers.state[lane] = ends[row // headings] * headings + row % headings
            else:
                starts, place = _starts(track, leg + 1), 0
                while place + 1 < len(starts) and starts[place] != walkers.state[lane] // headings:
                    place += 1
                walkers.state[lane] = ends[place] * headings + walkers.state[lane] % headings
            walkers.ticks[lane], walkers.total[lane], walkers.share[lane] = -1, BREAK, 1.0
        if track.hours[leg] >= 0:
            _draw_leg(graph, track, rates, found, work, entries, walkers, leg, rng)
        for lane in range(LANES):
            if walkers.ticks[lane] < 0:
                _enter(entries, lane, leg, 1.0, walkers.state[lane] // headings)
                walkers.state[lane] = -1
