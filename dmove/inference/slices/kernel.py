"""The compiled moves.

Every move is an elliptical slice step (Murray, Adams and MacKay 2010) around a normal reference: the move's exact
normal prior times each unit's quadratic h'b - b'Lb/2. The step itself corrects for the difference between that
quadratic and the log-likelihood, so a poor quadratic costs time and never accuracy.

The terms that vary come first, and only they have rows in a precision or columns among the effects. Level 0 is that of
the units. The other levels whose Sigma is learnt come next, and those of shared errors last.
"""

import math
from typing import NamedTuple

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.compiling import compiled, entry_point, in_place, vectorised

from .heights import Masses, Nodes, along_line, close_line, log_likelihood, open_line

ALL_TERMS_MOVE = 0  # The index of the move that changes all varying terms of one unit at once.
SWITCHES_PER_SWEEP = 3
# Kinds of move. ALONE changes one unit's coefficients, and RIDGE does so along a direction in which its
# likelihood is nearly flat. SHIFT changes the effect of an animal or a group, and takes its units along. STRETCH shifts
# and scales all units together with B and xi, and is the only move of a fixed term. SHEAR moves one term of all units
# together with its regression on the other terms in one level.
ALONE, RIDGE, SHIFT, STRETCH, SHEAR = range(5)


class Moves(NamedTuple):
    """Move m changes the terms columns[m, :width[m]], of each active unit alone or of the whole population."""

    columns: Ints
    width: Ints
    kind: Ints
    level: Ints
    line: Ints  # The term, if the move has one only and that is a switch; else -1. Such moves come last.
    screened: Ints  # Where those moves start and stop that see only the quadratics. The lines follow them.
    active: Bools  # moves by units
    trust: Floats  # moves by units: 1 to use the unit's quadratic, 0 to do without
    linear: Floats  # h, by part
    curvature: Floats  # L, by part
    first_ridge: int
    ridge: Floats  # RIDGE moves by units by terms


class Priors(NamedTuple):
    design: Floats  # z, units by predictors
    mean: Floats  # of B, and then a row for each level's xi if those move
    precision: Floats
    scatter: Floats  # Sigma's prior is inverse Wishart, with Psi = scatter * xi xi' if xi moves, else scatter.
    learnt: int  # The number of levels that have such a Sigma.
    above: Ints  # levels from 1, by units: the row of the effect
    members: Ints  # The units, in an order that keeps those of each animal and group together.
    first_place: Ints  # by level; a place is a unit, an animal or a group
    spans: Ints  # by place: where its units start and stop among the members
    matrix: Ints  # by place: which of the chain's precisions is that of its effect


class Chain(NamedTuple):
    part: Ints  # by unit
    beta: Floats
    coefficients: Floats  # B, and then a row for each level's xi if those move
    precision: Floats  # Each learnt level's, and then those of the shared errors.
    effects: Floats
    log_likelihood: Floats  # NaN before the first sweep.


class Scratch(NamedTuple):
    offset: Floats  # units by terms: from the ellipse's centre to beta
    noise: Floats  # the ellipse's other axis
    beta: Floats
    log_likelihood: Floats
    matrix: Floats
    vectors: Floats  # gradient or offset, noise, and loadings of a move's own variables
    masses: Masses
    before: Chain  # The state before the screened moves.


@vectorised
def _slope(moves: Moves, part: int, beta: Floats, unit: int, term: int) -> float:
    """The gradient of the quadratic, h - Lb."""
    slope = moves.linear[part, term]
    for other in range(beta.shape[1]):
        slope -= moves.curvature[part, term, other] * beta[unit, other]
    return slope


@compiled
def _solve_transposed(lower: Floats, vector: Floats, size: int) -> None:
    for row in range(size - 1, -1, -1):
        total = vector[row]
        for inner in range(row + 1, size):
            total -= lower[inner, row] * vector[inner]
        vector[row] = total / lower[row, row]


@compiled
def _find_offset(matrix: Floats, vector: Floats, size: int) -> bool:
    """Overwrite the reference's precision Q with its Cholesky factor, and its gradient g with -Q^-1 g.

    That is the way from the reference's mean to the present point. Returns False if Q is not positive definite.
    """
    for row in range(size):
        for column in range(row + 1):
            total = matrix[row, column]
            for inner in range(column):
                total -= matrix[row, inner] * matrix[column, inner]
            if row == column and not total > 0:
                return False
            matrix[row, column] = math.sqrt(total) if row == column else total / matrix[column, column]
        total = -vector[row]
        for inner in range(row):
            total -= matrix[row, inner] * vector[inner]
        vector[row] = total / matrix[row, row]
    _solve_transposed(matrix, vector, size)
    return True


@compiled
def _find_axes(matrix: Floats, vectors: Floats, size: int, rng: np.random.Generator) -> bool:
    """From the reference's precision Q and gradient g, make the ellipse's axes: -Q^-1 g and a draw from N(0, Q^-1)."""
    if not _find_offset(matrix, vectors[0], size):
        return False
    for row in range(size):
        vectors[1, row] = rng.standard_normal()
    _solve_transposed(matrix, vectors[1], size)
    return True


@in_place
def _slice(
    nodes: Nodes, moves: Moves, chain: Chain, work: Scratch, move: int, units: Ints, rng: np.random.Generator
) -> float:
    """Step these units along beta + (cos t - 1) offset + (sin t) noise, and return the angle t."""
    # Along the ellipse the quadratics change by c by_c + s by_s - (c^2 by_cc + 2 c s by_cs + s^2 by_ss) / 2.
    by_c = by_s = by_cc = by_cs = by_ss = 0.0
    for unit in units:
        if moves.trust[move, unit]:
            for place in range(moves.width[move]):
                term = moves.columns[move, place]
                slope = _slope(moves, chain.part[unit], chain.beta, unit, term)
                offset, noise = work.offset[unit, term], work.noise[unit, term]
                by_c += slope * offset
                by_s += slope * noise
                for other_place in range(moves.width[move]):
                    other = moves.columns[move, other_place]
                    curvature = moves.curvature[chain.part[unit], term, other]
                    by_cc += offset * curvature * work.offset[unit, other]
                    by_cs += offset * curvature * work.noise[unit, other]
                    by_ss += noise * curvature * work.noise[unit, other]

    line, level, angle = moves.line[move], -rng.standard_exponential(), 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    for _ in range(100):
        c, s = math.cos(angle) - 1, math.sin(angle)
        gain = -(c * by_c + s * by_s - (c * c * by_cc + 2 * c * s * by_cs + s * s * by_ss) / 2)
        for unit in units:
            height = math.nan
            if line >= 0:
                work.beta[unit, line] = (
                    chain.beta[unit, line] + c * work.offset[unit, line] + s * work.noise[unit, line]
                )
                height = along_line(nodes, work.masses, chain.part[unit], unit, line, work.beta[unit, line])
            if math.isnan(height):
                for term in range(chain.beta.shape[1]):
                    work.beta[unit, term] = chain.beta[unit, term]
                for place in range(moves.width[move]):
                    term = moves.columns[move, place]
                    work.beta[unit, term] += c * work.offset[unit, term] + s * work.noise[unit, term]
                height = log_likelihood(nodes, work.masses, chain.part[unit], work.beta, unit, False)
            work.log_likelihood[unit] = height
            gain += height - chain.log_likelihood[unit]
        if gain > level:
            for unit in units:
                chain.log_likelihood[unit] = work.log_likelihood[unit]
                for place in range(moves.width[move]):
                    chain.beta[unit, moves.columns[move, place]] = work.beta[unit, moves.columns[move, place]]
            return angle
        if angle < 0:
            low = angle
        else:
            high = angle
        angle = low + (high - low) * rng.random()
    return 0.0


@vectorised
def _deviation(priors: Priors, chain: Chain, unit: int, term: int) -> float:
    """beta_jk less (B'z_j)_k and the effects above it."""
    deviation = chain.beta[unit, term]
    for row in range(priors.design.shape[1]):
        deviation -= priors.design[unit, row] * chain.coefficients[row, term]
    for level in range(len(priors.above)):
        deviation -= chain.effects[priors.above[level, unit], term]
    return deviation


@vectorised
def _effect(priors: Priors, chain: Chain, level: int, unit: int, term: int) -> float:
    """The part of beta_jk that belongs to a level."""
    return chain.effects[priors.above[level - 1, unit], term] if level else _deviation(priors, chain, unit, term)


@in_place
def _fill_reference(moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, unit: int, part: int) -> None:
    """The precision, and the gradient at beta, of N(B'z, Sigma) times the quadratic of one of the unit's parts."""
    trust, precision = moves.trust[move, unit], chain.precision[0]
    for term in range(len(precision)):
        work.vectors[2, term] = _deviation(priors, chain, unit, term)
    for place in range(moves.width[move]):
        term = moves.columns[move, place]
        work.vectors[0, place] = trust * _slope(moves, part, chain.beta, unit, term)
        for other in range(len(precision)):
            work.vectors[0, place] -= precision[term, other] * work.vectors[2, other]
        for other_place in range(place + 1):
            other = moves.columns[move, other_place]
            work.matrix[place, other_place] = precision[term, other] + trust * moves.curvature[part, term, other]


@in_place
def _aim_unit(
    moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, unit: int, rng: np.random.Generator
) -> bool:
    """The ellipse for one unit's beta, under N(B'z, Sigma)."""
    _fill_reference(moves, priors, chain, work, move, unit, chain.part[unit])
    found = _find_axes(work.matrix, work.vectors, moves.width[move], rng)
    for place in range(moves.width[move]):
        work.offset[unit, moves.columns[move, place]] = work.vectors[0, place]
        work.noise[unit, moves.columns[move, place]] = work.vectors[1, place]
    return found


@compiled
def _aim_along_ridge(
    moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, unit: int, rng: np.random.Generator
) -> bool:
    """The ellipse for one unit's beta along one direction v, under N(B'z, Sigma) alone."""
    terms, ridge = chain.precision.shape[1], moves.ridge[move - moves.first_ridge, unit]
    work.matrix[0, 0] = work.vectors[0, 0] = 0.0
    for term in range(terms):
        deviation = _deviation(priors, chain, unit, term)
        for other in range(terms):
            work.matrix[0, 0] += ridge[other] * chain.precision[0, other, term] * ridge[term]
            work.vectors[0, 0] -= ridge[other] * chain.precision[0, other, term] * deviation
    found = _find_axes(work.matrix, work.vectors, 1, rng)
    for term in range(terms):
        work.offset[unit, term] = work.vectors[0, 0] * ridge[term]
        work.noise[unit, term] = work.vectors[1, 0] * ridge[term]
    return found


@compiled
def _aim_shift(
    moves: Moves, chain: Chain, work: Scratch, move: int, units: Ints, row: int, matrix: int, rng: np.random.Generator
) -> bool:
    """The ellipse for the effect in this row, under N(0, Sigma_l), with the deviations of its units from it held."""
    width, precision, is_active = moves.width[move], chain.precision[matrix], False
    for unit in units:
        is_active |= moves.active[move, unit]
    if not is_active:
        return False
    for place in range(width):
        term = moves.columns[move, place]
        work.vectors[0, place] = 0.0
        for other in range(len(precision)):
            work.vectors[0, place] -= precision[term, other] * chain.effects[row, other]
        for other_place in range(place + 1):
            work.matrix[place, other_place] = precision[term, moves.columns[move, other_place]]
        for unit in units:
            trust, part = moves.trust[move, unit], chain.part[unit]
            work.vectors[0, place] += trust * _slope(moves, part, chain.beta, unit, term)
            for other_place in range(place + 1):
                work.matrix[place, other_place] += trust * moves.curvature[part, term, moves.columns[move, other_place]]
    found = _find_axes(work.matrix, work.vectors, width, rng)
    for unit in units:
        for place in range(width):
            work.offset[unit, moves.columns[move, place]] = work.vectors[0, place]
            work.noise[unit, moves.columns[move, place]] = work.vectors[1, place]
    return found


@in_place
def _step(work: Scratch, index: int, angle: float) -> float:
    """How far one of a move's own variables has gone along its ellipse."""
    return (math.cos(angle) - 1) * work.vectors[0, index] + math.sin(angle) * work.vectors[1, index]


@in_place
def _fill_loadings(moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, unit: int) -> None:
    """Write beta_jk = z_j'B_k + the sum over levels of xi_lk e_ljk; the loadings of (B_k, xi_k) are (z_j, e_jk).

    A fixed term is mu_k alone.
    """
    rows, predictors = chain.coefficients.shape[0], priors.design.shape[1]
    for place in range(moves.width[move]):
        term = moves.columns[move, place]
        for row in range(rows):
            if row and term >= chain.precision.shape[1]:
                loading = 0.0
            elif row < predictors:
                loading = priors.design[unit, row]
            else:
                loading = _effect(priors, chain, row - predictors, unit, term) / chain.coefficients[row, term]
            work.vectors[2, place * rows + row] = loading


@compiled
def _aim_population(
    moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, rng: np.random.Generator
) -> bool:
    """The ellipse for B and xi with every e_jk held: it shifts and stretches all units together."""
    rows, width = chain.coefficients.shape[0], moves.width[move]
    size = rows * width
    for index in range(size):
        row, term = index % rows, moves.columns[move, index // rows]
        for other in range(index):
            work.matrix[index, other] = 0.0
        work.matrix[index, index] = priors.precision[row, term]
        work.vectors[0, index] = priors.precision[row, term] * (priors.mean[row, term] - chain.coefficients[row, term])
    for unit in range(len(chain.beta)):
        if moves.trust[move, unit]:
            _fill_loadings(moves, priors, chain, work, move, unit)
            for place in range(width):
                term = moves.columns[move, place]
                slope = _slope(moves, chain.part[unit], chain.beta, unit, term)
                for index in range(place * rows, (place + 1) * rows):
                    work.vectors[0, index] += work.vectors[2, index] * slope
                    for other_place in range(place + 1):
                        weight = (
                            work.vectors[2, index]
                            * moves.curvature[chain.part[unit], term, moves.columns[move, other_place]]
                        )
                        for other in range(other_place * rows, (other_place + 1) * rows):
                            work.matrix[index, other] += weight * work.vectors[2, other]
    found = _find_axes(work.matrix, work.vectors, size, rng)
    for unit in range(len(chain.beta)):
        _fill_loadings(moves, priors, chain, work, move, unit)
        for place in range(width):
            offset = noise = 0.0
            for index in range(place * rows, (place + 1) * rows):
                offset += work.vectors[2, index] * work.vectors[0, index]
                noise += work.vectors[2, index] * work.vectors[1, index]
            work.offset[unit, moves.columns[move, place]] = offset
            work.noise[unit, moves.columns[move, place]] = noise
    return found


@compiled
def _turn_population(moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, angle: float) -> None:
    """Move B and xi as the units have moved. A level's effects and its Sigma stretch with xi."""
    rows, varying = chain.coefficients.shape[0], chain.precision.shape[1]
    for index in range(rows * moves.width[move]):
        row, term = index % rows, moves.columns[move, index // rows]
        before, level = chain.coefficients[row, term], row - priors.design.shape[1]
        after = before + _step(work, index, angle)
        chain.coefficients[row, term] = after
        if level >= 0 and term < varying:
            for other in range(varying):
                chain.precision[level, term, other] *= before / after
                chain.precision[level, other, term] *= before / after
            for place in range(priors.first_place[level], priors.first_place[level + 1] if level else 0):
                chain.effects[_row_of(priors, level, place), term] *= after / before


@vectorised
def _row_of(priors: Priors, level: int, place: int) -> int:
    """Among the effects, of an animal or a group."""
    return priors.above[level - 1, priors.members[priors.spans[place, 0]]]


@compiled
def _aim_shear(moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, rng: np.random.Generator) -> bool:
    """The ellipse for the regression of one term k on the others, with the units' residuals held.

    With d_j the level's part of beta_j, the move is d_j -> A d_j and Sigma -> A Sigma A', for A = I + e_k s' and
    s_k = 0. Its Jacobian is one, and with P = Sigma^-1 the log prior gains s' Psi P e_k - P_kk s' Psi s / 2. Place k of
    the move's variables shifts mu_k instead.
    """
    term, level = moves.columns[move, 0], moves.level[move]
    precision, terms, xi = chain.precision[level], chain.precision.shape[1], priors.design.shape[1] + level
    for other in range(terms):
        work.vectors[0, other] = 0.0
        for column in range(terms):
            psi = priors.scatter[other, column]
            if len(chain.coefficients) > xi:
                psi *= chain.coefficients[xi, other] * chain.coefficients[xi, column]
            work.matrix[other, column] = 0.0 if other == term or column == term else psi * precision[term, term]
            work.vectors[0, other] += psi * precision[column, term]
    work.matrix[term, term] = priors.precision[0, term]
    work.vectors[0, term] = priors.precision[0, term] * (priors.mean[0, term] - chain.coefficients[0, term])
    for unit in range(len(chain.beta)):
        loadings = work.beta[unit]
        for other in range(terms):
            loadings[other] = 1.0 if other == term else _effect(priors, chain, level, unit, other)
        slope = moves.trust[move, unit] * _slope(moves, chain.part[unit], chain.beta, unit, term)
        curvature = moves.trust[move, unit] * moves.curvature[chain.part[unit], term, term]
        for other in range(terms):
            work.vectors[0, other] += loadings[other] * slope
            for earlier in range(other + 1):
                work.matrix[other, earlier] += loadings[other] * curvature * loadings[earlier]
    found = _find_axes(work.matrix, work.vectors, terms, rng)
    for unit in range(len(chain.beta)):
        work.offset[unit, term] = work.noise[unit, term] = 0.0
        for other in range(terms):
            work.offset[unit, term] += work.beta[unit, other] * work.vectors[0, other]
            work.noise[unit, term] += work.beta[unit, other] * work.vectors[1, other]
    return found


@compiled
def _turn_shear(priors: Priors, chain: Chain, work: Scratch, level: int, term: int, angle: float) -> None:
    """Move mu_k, the level's effects and its P as the units have moved: P -> (I - s e_k') P (I - e_k s')."""
    precision, terms, shear = chain.precision[level], chain.precision.shape[1], work.vectors[2]
    for other in range(terms):
        shear[other] = _step(work, other, angle)
    chain.coefficients[0, term] += shear[term]
    shear[term] = 0.0
    for row in range(terms):
        for column in range(terms):
            precision[row, column] -= shear[row] * precision[term, column]
    for row in range(terms):
        for column in range(terms):
            precision[row, column] -= precision[row, term] * shear[column]
    for place in range(priors.first_place[level], priors.first_place[level + 1] if level else 0):
        effect = chain.effects[_row_of(priors, level, place)]
        for other in range(terms):
            effect[term] += shear[other] * effect[other]


@compiled
def _move(
    nodes: Nodes, moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, rng: np.random.Generator
) -> None:
    kind, level = moves.kind[move], moves.level[move]
    together, first = kind >= STRETCH, priors.first_place[level]
    for place in range(first, first + 1 if together else priors.first_place[level + 1]):
        start, stop = (0, len(priors.members)) if together else (priors.spans[place, 0], priors.spans[place, 1])
        units = priors.members[start:stop]
        row = _row_of(priors, level, place) if level else 0
        if kind == SHEAR:
            ready = _aim_shear(moves, priors, chain, work, move, rng)
        elif kind == STRETCH:
            ready = _aim_population(moves, priors, chain, work, move, rng)
        elif kind == SHIFT:
            ready = _aim_shift(moves, chain, work, move, units, row, priors.matrix[place], rng)
        elif kind == RIDGE:
            ready = moves.active[move, units[0]] and _aim_along_ridge(moves, priors, chain, work, move, units[0], rng)
        else:
            ready = moves.active[move, units[0]] and _aim_unit(moves, priors, chain, work, move, units[0], rng)
        if not ready:
            continue
        if moves.screened[0] <= move < moves.screened[1]:
            angle = math.pi / 2  # A new draw from the reference.
            for unit in units:
                for term in moves.columns[move, : moves.width[move]]:
                    chain.beta[unit, term] += work.noise[unit, term] - work.offset[unit, term]
        else:
            angle = _slice(nodes, moves, chain, work, move, units, rng)
        if kind == SHEAR:
            _turn_shear(priors, chain, work, level, moves.columns[move, 0], angle)
        elif kind == STRETCH:
            _turn_population(moves, priors, chain, work, move, angle)
        elif kind == SHIFT:
            for index in range(moves.width[move]):
                chain.effects[row, moves.columns[move, index]] += _step(work, index, angle)


@compiled
def _copy(source: Floats, target: Floats) -> None:
    for index in range(source.size):
        target.flat[index] = source.flat[index]


@compiled
def _copy_state(source: Chain, target: Chain) -> None:
    _copy(source.beta, target.beta)
    _copy(source.coefficients, target.coefficients)
    _copy(source.effects, target.effects)
    for level in range(len(source.precision)):
        _copy(source.precision[level], target.precision[level])


@compiled
def _missed(moves: Moves, chain: Chain) -> float:
    """The log-likelihoods less their quadratics."""
    missed = 0.0
    for unit in range(len(chain.beta)):
        part = chain.part[unit]
        missed += chain.log_likelihood[unit]
        for term in range(chain.beta.shape[1]):
            missed -= (
                chain.beta[unit, term] * (moves.linear[part, term] + _slope(moves, part, chain.beta, unit, term)) / 2
            )
    return missed


@compiled
def _evaluate(nodes: Nodes, chain: Chain, masses: Masses, by_group: bool) -> None:
    for unit in range(len(chain.beta)):
        chain.log_likelihood[unit] = log_likelihood(nodes, masses, chain.part[unit], chain.beta, unit, by_group)


@compiled
def _change_line(nodes: Nodes, chain: Chain, masses: Masses, before: int, line: int) -> None:
    for unit in range(len(chain.beta)):
        part = chain.part[unit]
        if before >= 0 and not close_line(nodes, masses, part, unit, before, chain.beta[unit, before]):
            log_likelihood(nodes, masses, part, chain.beta, unit, True)
        open_line(nodes, masses, part, unit, line, chain.beta[unit, line], chain.log_likelihood[unit])


@entry_point
def sweeps(
    nodes: Nodes, moves: Moves, priors: Priors, chain: Chain, work: Scratch, rng: np.random.Generator, draws: Floats
) -> None:
    """Make every move once for each row of `draws`, and write the first unit's coefficients there.

    The screened moves are one Metropolis proposal, so that they share one evaluation of the likelihoods.
    Their order is turned round half of the time, which makes them reversible for the quadratics.
    """
    start, stop, count = moves.screened[0], moves.screened[1], len(moves.width)
    if math.isnan(chain.log_likelihood[0]):
        _evaluate(nodes, chain, work.masses, stop < count)
    for draw in range(len(draws)):
        for move in range(start):
            _move(nodes, moves, priors, chain, work, move, rng)
        if start < stop:
            backwards, level = rng.random() < 0.5, _missed(moves, chain) - rng.standard_exponential()
            _copy_state(chain, work.before)
            for move in range(start, stop):
                _move(nodes, moves, priors, chain, work, start + stop - 1 - move if backwards else move, rng)
            _evaluate(nodes, chain, work.masses, stop < count)
            if not _missed(moves, chain) > level:
                _copy_state(work.before, chain)
                _evaluate(nodes, chain, work.masses, stop < count)
        elif stop < count:
            _evaluate(nodes, chain, work.masses, stop < count)
        for move in range(stop, count):
            if moves.line[move] != moves.line[move - 1]:
                _change_line(nodes, chain, work.masses, moves.line[move - 1], moves.line[move])
            _move(nodes, moves, priors, chain, work, move, rng)
        for term in range(draws.shape[1]):
            draws[draw, term] = chain.beta[0, term]


@compiled
def _factor_reference(moves: Moves, priors: Priors, chain: Chain, work: Scratch, unit: int, part: int) -> float:
    """For a part's reference N(m, (CC^T)^-1), leave C in the matrix and beta - m in the first vector.

    Returns log det C, or NaN if there is no such C.
    """
    terms = chain.precision.shape[1]
    _fill_reference(moves, priors, chain, work, ALL_TERMS_MOVE, unit, part)
    if not _find_offset(work.matrix, work.vectors[0], terms):
        return math.nan
    log_determinant = 0.0
    for term in range(terms):
        log_determinant += math.log(work.matrix[term, term])
    return log_determinant


@entry_point
def switch_parts(
    nodes: Nodes, moves: Moves, priors: Priors, chain: Chain, work: Scratch, rng: np.random.Generator
) -> None:
    """Metropolis steps to another part. They take beta along, as parts may lie far apart and inform other terms.

    beta keeps its scores u = C^T (beta - m) under the parts' references, so the proposal is beta' = m' + C'^-T u, and
    its Jacobian is det C / det C'.
    """
    terms, everything = chain.precision.shape[1], chain.beta.shape[1]
    for unit in range(len(chain.beta)):
        log_determinant = _factor_reference(moves, priors, chain, work, unit, chain.part[unit])
        if math.isnan(log_determinant):
            continue
        scores, proposed = work.offset[unit], work.beta[unit]
        for term in range(terms, everything):
            proposed[term] = chain.beta[unit, term]
        for term in range(terms):
            scores[term] = 0.0
            for later in range(term, terms):
                scores[term] += work.matrix[later, term] * work.vectors[0, later]
        first, count = nodes.first_part[unit], nodes.first_part[unit + 1] - nodes.first_part[unit]
        for _ in range(SWITCHES_PER_SWEEP):
            part = first + int(rng.random() * count)
            proposed_log_determinant = _factor_reference(moves, priors, chain, work, unit, part)
            if math.isnan(proposed_log_determinant):
                continue
            for term in range(terms):
                proposed[term] = scores[term]
            _solve_transposed(work.matrix, proposed, terms)
            for term in range(terms):
                proposed[term] += chain.beta[unit, term] - work.vectors[0, term]
            gain = log_determinant - proposed_log_determinant
            for term in range(terms):
                step = work.beta[unit, term] - chain.beta[unit, term]
                work.vectors[0, term], work.vectors[1, term] = step, _deviation(priors, chain, unit, term) + step / 2
            height = log_likelihood(nodes, work.masses, part, work.beta, unit, False)
            gain += height - chain.log_likelihood[unit]
            for term in range(terms):
                for other in range(terms):
                    gain -= work.vectors[0, term] * chain.precision[0, term, other] * work.vectors[1, other]
            if gain > math.log(1 - rng.random()):
                chain.part[unit], chain.log_likelihood[unit] = part, height
                log_determinant = proposed_log_determinant
                for term in range(terms):
                    chain.beta[unit, term] = proposed[term]
