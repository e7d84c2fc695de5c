"""The compact likelihoods in compiled code. Numba's cache misses changes here: clear it after editing this file.

A switch is a term that is either zero or one other value h, as a class is. With all other coefficients held, a stratum
has the mass off + on exp(h d) after a switch's coefficient has moved by d. So along that line the log-likelihood needs
one log for each stratum that has the switch, and no pass over the nodes.
"""

import math
from typing import NamedTuple

from dmove.inference import lanes
from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.compiling import compiled, in_place, vectorised
from dmove.inference.lanes import LANES, every, load, store

# Along a line, masses are not held as logs. So they are exact only this far, and must be made anew beyond.
LONGEST_LINE = 300.0
MOST_LOG_RATE = 600.0


class Nodes(NamedTuple):
    """All likelihoods: each unit has parts, each part tiles, and each tile rows of eight nodes.

    A tile's lanes are eight strata, or all belong to one if its part `is_spread`. The nodes of a lane that have the
    same pattern of switches are a group, and a stratum that has a switch on is one of that switch's slots.
    """

    first_part: Ints  # by unit
    first_tile: Ints  # by part, like the next five
    first_stratum: Ints
    first_pattern: Ints
    is_spread: Bools
    used_sum: Floats
    log_constant: Floats
    first_row: Ints  # by tile, like the next
    lane_count: Floats
    table: Floats  # For each row: its log weights, and then its values of each continuous term. Memory sets the pace.
    pattern: Ints  # by row, like the next
    continues: Floats  # 1 where a node is in the group of the node above it
    continuous: Ints  # The terms that are no switches.
    patterns: Floats  # by terms; zero for the continuous ones
    first_group: Ints  # by stratum, like the next
    used_count: Floats
    group_end: Ints  # Its last node, counted within the tile.
    group_pattern: Ints
    switched: Floats  # h, as parts by terms
    first_slot: Ints  # by part and term, flattened
    slot_stratum: Ints
    first_entry: Ints  # by slot
    entry_group: Ints  # The groups in which the slot's switch is on.
    poisson: bool


class Masses(NamedTuple):
    """One chain's room for evaluating them."""

    intensity: Floats  # rows of one tile
    effect: Floats  # by pattern
    of_group: Floats
    of_stratum: Floats
    first_line_row: Ints  # by unit, into the next three, which are by slot of the present line
    on: Floats
    off: Floats
    uses: Floats
    line_start: Floats  # by unit: the switch's coefficient when the line was opened
    line_base: Floats  # by unit: the log-likelihood less its part that `along_line` gives


@compiled
def log_likelihood(nodes: Nodes, masses: Masses, part: int, beta: Floats, unit: int, by_group: bool) -> float:
    """At beta[unit]. With `by_group`, the masses of the groups and the strata are kept, for lines to start from."""
    table, intensity, terms, width = nodes.table, masses.intensity, beta.shape[1], len(nodes.continuous)
    result = nodes.log_constant[part]
    for term in range(terms):
        result += nodes.used_sum[part, term] * beta[unit, term]
    for pattern in range(nodes.first_pattern[part], nodes.first_pattern[part + 1]):
        masses.effect[pattern] = _dot(nodes.patterns, pattern, beta, unit)
    stratum, strata_in_tile, lost = nodes.first_stratum[part], 1 if nodes.is_spread[part] else LANES, every(0.0)
    for tile in range(nodes.first_tile[part], nodes.first_tile[part + 1]):
        start, rows = nodes.first_row[tile], nodes.first_row[tile + 1] - nodes.first_row[tile]
        for row in range(rows):
            value = load(table, (start + row) * (1 + width))
            if width < terms:
                value = value + lanes.gather(masses.effect, nodes.pattern, start + row)
            store(intensity, row, value)
        for place in range(width):
            b = every(beta[unit, nodes.continuous[place]])
            for row in range(rows):
                store(intensity, row, load(intensity, row) + b * load(table, (start + row) * (1 + width) + 1 + place))
        peak, total = load(intensity, 0), every(0.0)
        for row in range(1, rows):
            peak = lanes.larger(peak, load(intensity, row))
        if nodes.is_spread[part]:
            peak = every(lanes.most(peak))
        for row in range(rows):
            value = lanes.exp(load(intensity, row) - peak)
            store(intensity, row, value)
            total = total + value
        if nodes.is_spread[part]:
            total = every(lanes.total(total))
        scale = math.exp(min(lanes.most(peak), MOST_LOG_RATE)) if nodes.poisson else 1.0
        lost = lost + load(nodes.lane_count, tile) * (
            every(scale) * total if nodes.poisson else peak + lanes.log(total)
        )
        if by_group:
            running = every(0.0)
            for row in range(rows):
                running = running * load(nodes.continues, start + row) + load(intensity, row)
                store(intensity, row, running)
            for group in range(nodes.first_group[stratum], nodes.first_group[stratum + strata_in_tile]):
                masses.of_group[group] = scale * intensity.flat[nodes.group_end[group]]
            store(intensity, 0, total)
            for lane in range(strata_in_tile):
                masses.of_stratum[stratum + lane] = scale * intensity[0, lane]
            stratum += strata_in_tile
    return result - lanes.total(lost)


@vectorised
def _dot(left: Floats, left_row: int, right: Floats, right_row: int) -> float:
    total = 0.0
    for term in range(left.shape[1]):
        total += left[left_row, term] * right[right_row, term]
    return total


@in_place
def _slots(nodes: Nodes, part: int, term: int) -> tuple[int, int]:
    place = part * nodes.patterns.shape[1] + term
    return nodes.first_slot[place], nodes.first_slot[place + 1]


@in_place
def open_line(nodes: Nodes, masses: Masses, part: int, unit: int, term: int, b: float, height: float) -> None:
    """Split the masses by the switch `term`, at a point where its coefficient is b and log L is `height`."""
    (first, last), origin = _slots(nodes, part, term), masses.first_line_row[unit]
    if (last - first) % LANES:
        filled = origin + (last - first) // LANES
        store(masses.on, filled, every(0.0))
        store(masses.off, filled, every(1.0))
        store(masses.uses, filled, every(0.0))
    for slot in range(first, last):
        stratum, on = nodes.slot_stratum[slot], 0.0
        for entry in range(nodes.first_entry[slot], nodes.first_entry[slot + 1]):
            on += masses.of_group[nodes.entry_group[entry]]
        off = masses.of_stratum[stratum] - on
        if off < 1e-4 * on:  # The difference has lost too many digits.
            off = 0.0
            for group in range(nodes.first_group[stratum], nodes.first_group[stratum + 1]):
                off += masses.of_group[group] * (nodes.patterns[nodes.group_pattern[group], term] == 0)
        row, lane = origin + ((slot - first) >> 3), (slot - first) & 7
        masses.on[row, lane], masses.off[row, lane], masses.uses[row, lane] = on, off, nodes.used_count[stratum]
    masses.line_start[unit], masses.line_base[unit] = b, 0.0
    masses.line_base[unit] = height - along_line(nodes, masses, part, unit, term, b)


@in_place
def along_line(nodes: Nodes, masses: Masses, part: int, unit: int, term: int, b: float) -> float:
    """The log-likelihood where the open line's switch has the coefficient b, or NaN if that is too far."""
    (first, last), origin = _slots(nodes, part, term), masses.first_line_row[unit]
    if first == last:
        return masses.line_base[unit] + nodes.used_sum[part, term] * b
    change = (b - masses.line_start[unit]) * nodes.switched[part, term]
    if not abs(change) < LONGEST_LINE:
        return math.nan
    factor, lost = lanes.exp(every(change)), every(0.0)
    for row in range(origin, origin + (last - first + LANES - 1) // LANES):
        mass = load(masses.off, row) + load(masses.on, row) * factor
        lost = lost + load(masses.uses, row) * (mass if nodes.poisson else lanes.log(mass))
    return masses.line_base[unit] + nodes.used_sum[part, term] * b - lanes.total(lost)


@in_place
def close_line(nodes: Nodes, masses: Masses, part: int, unit: int, term: int, b: float) -> bool:
    """Bring the masses to the point where the line ended. Returns False if that is too far."""
    (first, last), origin = _slots(nodes, part, term), masses.first_line_row[unit]
    change = (b - masses.line_start[unit]) * nodes.switched[part, term]
    if not abs(change) < LONGEST_LINE:
        return False
    factor = math.exp(change)
    for slot in range(first, last):
        row, lane = origin + ((slot - first) >> 3), (slot - first) & 7
        masses.of_stratum[nodes.slot_stratum[slot]] = masses.off[row, lane] + masses.on[row, lane] * factor
    for entry in range(nodes.first_entry[first], nodes.first_entry[last]):
        masses.of_group[nodes.entry_group[entry]] *= factor
    return True
