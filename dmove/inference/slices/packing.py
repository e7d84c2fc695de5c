"""The units' likelihoods, laid out in the flat arrays that the compiled code reads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmove.inference import lanes
from dmove.inference.arrays import Bools, Floats, Ints, group_columns
from dmove.inference.lanes import LANES
from dmove.inference.likelihood import Component, Likelihood

from .heights import Masses, Nodes
from .kernel import Chain, Scratch

MOST_ROWS_IN_LANE = 128  # A stratum with more nodes is spread over all lanes, so that a tile stays in the cache.
NO_WEIGHT = -1e30


class _Part(NamedTuple):
    """As in `Nodes`, and numbered within the part."""

    is_spread: bool
    used_sum: Floats
    log_constant: float
    tile_rows: Ints
    lane_count: Floats
    table: Floats
    pattern: Ints
    continues: Floats
    patterns: Floats
    used_count: Floats
    groups: Ints  # How many each stratum has.
    group_end: Ints
    group_pattern: Ints
    switched: Floats
    slots: Ints  # How many each term has.
    slot_stratum: Ints
    entries: Ints  # How many each slot has.
    entry_group: Ints


def pack(units: Sequence[Sequence[Component]]) -> Nodes:
    components = [part for own in units for part in own]
    is_switch = np.all([_is_switch(each.likelihood.nodes) for each in components], axis=0)
    parts = [_laid_out(each.likelihood, is_switch) for each in components]
    first_stratum, first_pattern, first_of_groups = (
        _offsets([len(getattr(part, name)) for part in parts]) for name in ("used_count", "patterns", "group_end")
    )

    def joined(name: str, first: Ints | None = None) -> np.ndarray:
        """`first` numbers each part's indexes through the whole study. Unsigned ones need no test for a wrap."""
        own = [getattr(part, name) for part in parts]
        return np.concatenate(own) if first is None else np.concatenate([*map(np.add, own, first)]).astype(np.uint32)

    table = lanes.zeros(sum(len(part.table) for part in parts), np.float32)
    np.concatenate([part.table for part in parts], out=table)
    return Nodes(
        first_part=_offsets([len(own) for own in units]),
        first_tile=_offsets([len(part.tile_rows) for part in parts]),
        first_stratum=first_stratum,
        first_pattern=first_pattern,
        is_spread=np.array([part.is_spread for part in parts]),
        used_sum=np.array([part.used_sum for part in parts]),
        log_constant=np.array(
            [part.log_constant - each.log_evidence for part, each in zip(parts, components, strict=True)]
        ),
        first_row=_offsets(joined("tile_rows")),
        lane_count=joined("lane_count"),
        table=table,
        pattern=joined("pattern", first_pattern),
        continues=joined("continues"),
        continuous=np.flatnonzero(~is_switch),
        patterns=np.ascontiguousarray(joined("patterns")),
        first_group=_offsets(joined("groups")),
        used_count=joined("used_count"),
        group_end=joined("group_end").astype(np.uint32),
        group_pattern=joined("group_pattern", first_pattern),
        switched=np.array([part.switched for part in parts]),
        first_slot=_offsets(joined("slots")),
        slot_stratum=joined("slot_stratum", first_stratum),
        first_entry=_offsets(joined("entries")),
        entry_group=joined("entry_group", first_of_groups),
        poisson=components[0].likelihood.poisson,
    )


def scratch_for(nodes: Nodes, chain: Chain) -> Scratch:
    (offset, noise, beta), size = np.zeros((3, *chain.beta.shape)), chain.coefficients.size
    matrix, vectors, before = np.zeros((size, size)), np.zeros((3, size)), Chain._make(map(np.copy, chain))
    return Scratch(offset, noise, beta, np.zeros(len(beta)), matrix, vectors, _masses(nodes), before)


def _masses(nodes: Nodes) -> Masses:
    units = len(nodes.first_part) - 1
    most_slots = np.diff(nodes.first_slot).reshape(nodes.switched.shape).max(axis=1)
    first_line_row = _offsets(-(-np.maximum.reduceat(most_slots, nodes.first_part[:-1]) // LANES))
    on, off, uses = (lanes.zeros(first_line_row[-1] + 1) for _ in range(3))
    return Masses(
        intensity=lanes.zeros(np.diff(nodes.first_row).max()),
        effect=np.zeros(len(nodes.patterns)),
        of_group=np.zeros(len(nodes.group_end)),
        of_stratum=np.zeros(len(nodes.used_count)),
        first_line_row=first_line_row,
        on=on,
        off=off,
        uses=uses,
        line_start=np.zeros(units),
        line_base=np.zeros(units),
    )


def _laid_out(likelihood: Likelihood, is_switch: Bools) -> _Part:
    likelihood, log_constant = (likelihood, 0.0) if likelihood.poisson else _centred(likelihood, ~is_switch)
    nodes, rows, strata = likelihood.nodes, likelihood.rows, len(likelihood.used_counts)
    order, starts = group_columns(np.packbits(nodes[is_switch] != 0, axis=0))
    patterns, pattern = nodes[:, order[starts]].T * is_switch, np.empty(len(order), dtype=np.int64)
    pattern[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    # Each lane's nodes, in the order of their patterns. Tiles are filled up with copies that count for nothing.
    node = np.argsort(pattern.reshape(strata, rows), kind="stable") + rows * np.arange(strata)[:, None]
    used_count, log_weight = (
        np.ones(1) if likelihood.poisson else np.array(likelihood.used_counts),
        likelihood.log_weight[node],
    )
    if is_spread := strata == 1 or rows > MOST_ROWS_IN_LANE:
        filling, lane_count = [(0, 0), (0, -rows % LANES)], np.repeat(used_count / LANES, LANES)
        log_weight = np.pad(log_weight, filling, constant_values=NO_WEIGHT)
    else:
        filling = [(0, -strata % LANES), (0, 0)]
        used_count = lane_count = np.pad(used_count, filling[0])
        log_weight = np.pad(log_weight, filling)
    node = np.pad(node, filling, "edge").reshape(len(lane_count), -1)

    def tiled(by_lane: np.ndarray) -> np.ndarray:
        """From lanes by rows, after any other axis, to the rows of the tiles by that axis by lanes."""
        by_tile = by_lane.reshape(-1, len(node) // LANES, LANES, node.shape[1])
        return np.ascontiguousarray(by_tile.transpose(1, 3, 0, 2)).reshape(-1, LANES)

    pattern = pattern[node]
    lane, row = np.nonzero(np.diff(pattern, append=-1))
    group_stratum, group_pattern = lane // LANES if is_spread else lane, pattern[lane, row]
    term, entry_group = np.nonzero((patterns != 0).T[:, group_pattern])
    slots, entries = np.unique(term * len(used_count) + group_stratum[entry_group], return_counts=True)
    return _Part(
        is_spread=is_spread,
        used_sum=likelihood.used_sum,
        log_constant=log_constant,
        tile_rows=np.full(len(node) // LANES, node.shape[1]),
        lane_count=lane_count.reshape(-1, LANES).astype(float),
        table=tiled(np.concatenate([log_weight.reshape(1, *node.shape), nodes[~is_switch][:, node]])),
        pattern=tiled(pattern),
        continues=tiled(np.diff(pattern, prepend=-1) == 0).astype(np.float32),
        patterns=patterns,
        used_count=used_count.astype(float),
        groups=np.bincount(group_stratum),
        group_end=row * LANES + lane % LANES,
        group_pattern=group_pattern,
        switched=patterns.max(axis=0),
        slots=np.bincount(slots // len(used_count), minlength=len(nodes)),
        slot_stratum=slots % len(used_count),
        entries=entries,
        entry_group=entry_group,
    )


def _centred(likelihood: Likelihood, terms: Bools) -> tuple[Likelihood, float]:
    """With these terms and the log weights measured from each stratum's first node, so that single precision holds
    them; and the constant that is lost.
    """
    counts, rows = np.array(likelihood.used_counts), likelihood.rows
    origin, heaviest = likelihood.nodes[:, ::rows] * terms[:, None], likelihood.log_weight.reshape(-1, rows).max(axis=1)
    nodes, log_weight = likelihood.nodes - origin.repeat(rows, axis=1), likelihood.log_weight - heaviest.repeat(rows)
    centred = replace(likelihood, used_sum=likelihood.used_sum - origin @ counts, nodes=nodes, log_weight=log_weight)
    return centred, -float(heaviest @ counts)


def _offsets(sizes: Sequence[int] | Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _is_switch(nodes: Floats) -> Bools:
    return ((nodes == 0) | (nodes == nodes.max(axis=1, keepdims=True))).all(axis=1)
