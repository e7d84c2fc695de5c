"""The compiled inner loops of the joint route. They share one file because Numba's cache goes stale across files.

Every move is an elliptical slice step (Murray, Adams and MacKay 2010) around a normal reference: the move's exact
normal prior times each animal's quadratic h'b - b'Lb/2. The step itself corrects for the difference between that
quadratic and the log-likelihood, so a poor quadratic costs time and never accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.compiling import compiled, entry_point, vectorised

ALL_TERMS_MOVE = 0  # The index of the move that changes all terms of one animal at once.
SWITCHES_PER_SWEEP = 3
# Kinds of move. ALONE changes one animal's coefficients, and RIDGE does so along the one direction in which its
# likelihood is nearly flat. STRETCH shifts and scales all animals together with B and xi. SHEAR moves one term of all
# animals together with its regression on the other terms.
ALONE, RIDGE, STRETCH, SHEAR = range(4)


class Nodes(NamedTuple):
    """All likelihoods: each animal has parts, each part strata, each stratum groups, and each group nodes.

    A group's nodes agree in the two-valued terms, whose moves then need no pass over them.
    """

    first_part: Ints  # by animal
    first_stratum: Ints  # by part
    first_group: Ints  # by stratum
    first_node: Ints  # by group
    first_pattern: Ints  # by part
    pattern: Ints  # by group
    patterns: Floats  # by terms; zero for the continuous ones
    involves: Bools  # strata by terms: whether a two-valued term is ever not zero; a last column is all True
    continuous: Ints  # which terms the rows of `values` are
    values: Floats
    log_weight: Floats
    used_count: Floats  # by stratum
    used_sum: Floats  # by part, like the next
    log_evidence: Floats
    poisson: bool


class Moves(NamedTuple):
    """Move m changes the terms columns[m, :width[m]], of each active animal alone or of the whole population."""

    columns: Ints
    width: Ints
    kind: Ints
    continuous: Bools
    active: Bools  # moves by animals
    trust: Floats  # moves by animals: 1 to use the animal's quadratic, 0 to do without
    linear: Floats  # h, by part
    curvature: Floats  # L, by part
    ridge: Floats  # animals by terms


class Priors(NamedTuple):
    design: Floats  # z, animals by predictors
    mean: Floats  # of B, and then a row for xi if it moves
    precision: Floats
    scatter: Floats  # Sigma's prior is inverse Wishart, with Psi = scatter * xi xi' if xi moves, else scatter.


class Chain(NamedTuple):
    part: Ints  # by animal
    beta: Floats
    coefficients: Floats  # B, and then a row for xi if it moves
    precision: Floats
    log_mass: Floats  # by group, without the two-valued terms
    log_likelihood: Floats


class Scratch(NamedTuple):
    offset: Floats  # animals by terms: from the ellipse's centre to beta
    noise: Floats  # the ellipse's other axis
    beta: Floats
    log_mass: Floats
    log_likelihood: Floats
    unchanged: Floats  # the log-likelihood of the strata that a move does not involve
    intensity: Floats
    effect: Floats  # by pattern
    bounds: Ints  # by stratum that a move involves, like the next two
    used_count: Floats
    log_total: Floats
    matrix: Floats
    vectors: Floats  # gradient or offset, noise, and loadings of a move's own variables


@vectorised
def _log_sum_exp(values: Floats, bounds: Ints, found: Floats) -> None:
    """Set found[i] to log sum exp of the values from bounds[i] to bounds[i + 1]. values[0] belongs to bounds[0], and
    `values` is overwritten.
    """
    for run in range(len(bounds) - 1):
        own = values[bounds[run] - bounds[0] : bounds[run + 1] - bounds[0]]
        peak = own[0]
        for index in range(len(own)):
            peak = max(peak, own[index])
        for index in range(len(own)):
            own[index] -= peak
        found[run] = peak
    # One loop for all runs, since those of step selection are too short to fill the processor's registers.
    for index in range(bounds[-1] - bounds[0]):
        # exp(x) = exp(x / 256)^256, to a relative 1e-12 where it matters; unlike math.exp, this runs in SIMD.
        x = max(values[index], -64.0) / 256
        y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))))
        y *= y
        y *= y
        y *= y
        y *= y
        y *= y
        y *= y
        y *= y
        values[index] = y * y
    for run in range(len(bounds) - 1):
        own = values[bounds[run] - bounds[0] : bounds[run + 1] - bounds[0]]
        total = 0.0
        for index in range(len(own)):
            total += own[index]
        found[run] += math.log(total)


@vectorised
def _fill_log_mass(nodes: Nodes, work: Scratch, animal: int, part: int) -> None:
    """Compute log sum w exp(x'b) over the nodes of each of the part's groups, at the proposed beta."""
    first, last = nodes.first_group[nodes.first_stratum[part]], nodes.first_group[nodes.first_stratum[part + 1]]
    start, stop = nodes.first_node[first], nodes.first_node[last]
    intensity, log_weight = work.intensity, nodes.log_weight[start:stop]
    for index in range(stop - start):
        intensity[index] = log_weight[index]
    for row in range(len(nodes.continuous)):
        b, values = work.beta[animal, nodes.continuous[row]], nodes.values[row, start:stop]
        for index in range(stop - start):
            intensity[index] += b * values[index]
    _log_sum_exp(intensity, nodes.first_node[first : last + 1], work.log_mass[first:last])


@vectorised
def _log_likelihood(
    nodes: Nodes, work: Scratch, animal: int, part: int, beta: Floats, log_mass: Floats, only: int
) -> float:
    """The part's log-likelihood, summed over those strata that column `only` of `nodes.involves` marks."""
    result = -nodes.log_evidence[part]
    for term in range(beta.shape[1]):
        result += nodes.used_sum[part, term] * beta[animal, term]
    for pattern in range(nodes.first_pattern[part], nodes.first_pattern[part + 1]):
        effect = 0.0
        for term in range(beta.shape[1]):
            effect += nodes.patterns[pattern, term] * beta[animal, term]
        work.effect[pattern] = effect
    strata = groups = 0
    for stratum in range(nodes.first_stratum[part], nodes.first_stratum[part + 1]):
        if nodes.involves[stratum, only]:
            for group in range(nodes.first_group[stratum], nodes.first_group[stratum + 1]):
                work.intensity[groups] = log_mass[group] + work.effect[nodes.pattern[group]]
                groups += 1
            work.used_count[strata] = nodes.used_count[stratum]
            strata += 1
            work.bounds[strata] = groups
    _log_sum_exp(work.intensity, work.bounds[: strata + 1], work.log_total)
    for stratum in range(strata):
        log_total = work.log_total[stratum]
        result -= math.exp(min(log_total, 600.0)) if nodes.poisson else work.used_count[stratum] * log_total
    return result


@compiled
def _slope(moves: Moves, part: int, beta: Floats, animal: int, term: int) -> float:
    """The gradient of the quadratic, h - Lb."""
    slope = moves.linear[part, term]
    for other in range(beta.shape[1]):
        slope -= moves.curvature[part, term, other] * beta[animal, other]
    return slope


@compiled
def _accept(nodes: Nodes, chain: Chain, work: Scratch, animal: int, log_mass: Floats) -> None:
    part = chain.part[animal]
    chain.log_likelihood[animal] = work.log_likelihood[animal]
    for term in range(chain.beta.shape[1]):
        chain.beta[animal, term] = work.beta[animal, term]
    for group in range(nodes.first_group[nodes.first_stratum[part]], nodes.first_group[nodes.first_stratum[part + 1]]):
        chain.log_mass[group] = log_mass[group]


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
        vectors[1, row] = math.sqrt(-2 * math.log(1 - rng.random())) * math.cos(2 * math.pi * rng.random())
    _solve_transposed(matrix, vectors[1], size)
    return True


@compiled
def _slice(
    nodes: Nodes, moves: Moves, chain: Chain, work: Scratch, move: int, first: int, last: int, rng: np.random.Generator
) -> float:
    """Step animals first..last along beta + (cos t - 1) offset + (sin t) noise, and return the angle t."""
    # Along the ellipse the quadratics change by c by_c + s by_s - (c^2 by_cc + 2 c s by_cs + s^2 by_ss) / 2.
    by_c = by_s = by_cc = by_cs = by_ss = 0.0
    for animal in range(first, last):
        if moves.trust[move, animal]:
            for place in range(moves.width[move]):
                term = moves.columns[move, place]
                slope = _slope(moves, chain.part[animal], chain.beta, animal, term)
                offset, noise = work.offset[animal, term], work.noise[animal, term]
                by_c += slope * offset
                by_s += slope * noise
                for other_place in range(moves.width[move]):
                    other = moves.columns[move, other_place]
                    curvature = moves.curvature[chain.part[animal], term, other]
                    by_cc += offset * curvature * work.offset[animal, other]
                    by_cs += offset * curvature * work.noise[animal, other]
                    by_ss += noise * curvature * work.noise[animal, other]

    log_mass = work.log_mass if moves.continuous[move] else chain.log_mass
    everything = chain.beta.shape[1]
    # A class occurs in few of the many strata of step selection, and its move need not look at the rest.
    few = moves.width[move] == 1 and not moves.continuous[move] and len(nodes.used_count) > len(nodes.used_sum)
    only = moves.columns[move, 0] if few else everything
    for animal in range(first, last):
        work.unchanged[animal] = 0.0
        if few:
            involved = _log_likelihood(nodes, work, animal, chain.part[animal], chain.beta, log_mass, only)
            work.unchanged[animal] = chain.log_likelihood[animal] - involved
    level = math.log(1 - rng.random())
    angle = 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    for _ in range(100):
        c, s = math.cos(angle) - 1, math.sin(angle)
        gain = -(c * by_c + s * by_s - (c * c * by_cc + 2 * c * s * by_cs + s * s * by_ss) / 2)
        for animal in range(first, last):
            for term in range(chain.beta.shape[1]):
                work.beta[animal, term] = chain.beta[animal, term]
            for place in range(moves.width[move]):
                term = moves.columns[move, place]
                work.beta[animal, term] += c * work.offset[animal, term] + s * work.noise[animal, term]
            part = chain.part[animal]
            if moves.continuous[move]:
                _fill_log_mass(nodes, work, animal, part)
            involved = _log_likelihood(nodes, work, animal, part, work.beta, log_mass, only)
            work.log_likelihood[animal] = involved + work.unchanged[animal]
            gain += work.log_likelihood[animal] - chain.log_likelihood[animal]
        if gain > level:
            for animal in range(first, last):
                _accept(nodes, chain, work, animal, log_mass)
            return angle
        if angle < 0:
            low = angle
        else:
            high = angle
        angle = low + (high - low) * rng.random()
    return 0.0


@compiled
def _deviation(priors: Priors, chain: Chain, animal: int, term: int) -> float:
    """beta_jk - (B'z_j)_k."""
    deviation = chain.beta[animal, term]
    for row in range(priors.design.shape[1]):
        deviation -= priors.design[animal, row] * chain.coefficients[row, term]
    return deviation


@compiled
def _fill_reference(
    moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, animal: int, part: int
) -> None:
    """The precision, and the gradient at beta, of N(B'z, Sigma) times the quadratic of one of the animal's parts."""
    trust = moves.trust[move, animal]
    for term in range(chain.beta.shape[1]):
        work.vectors[2, term] = _deviation(priors, chain, animal, term)
    for place in range(moves.width[move]):
        term = moves.columns[move, place]
        work.vectors[0, place] = trust * _slope(moves, part, chain.beta, animal, term)
        for other in range(chain.beta.shape[1]):
            work.vectors[0, place] -= chain.precision[term, other] * work.vectors[2, other]
        for other_place in range(place + 1):
            other = moves.columns[move, other_place]
            work.matrix[place, other_place] = chain.precision[term, other] + trust * moves.curvature[part, term, other]


@compiled
def _aim_animal(
    moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, animal: int, rng: np.random.Generator
) -> bool:
    """The ellipse for one animal's beta, under N(B'z, Sigma)."""
    _fill_reference(moves, priors, chain, work, move, animal, chain.part[animal])
    found = _find_axes(work.matrix, work.vectors, moves.width[move], rng)
    for place in range(moves.width[move]):
        work.offset[animal, moves.columns[move, place]] = work.vectors[0, place]
        work.noise[animal, moves.columns[move, place]] = work.vectors[1, place]
    return found


@compiled
def _aim_along_ridge(
    moves: Moves, priors: Priors, chain: Chain, work: Scratch, animal: int, rng: np.random.Generator
) -> bool:
    """The ellipse for one animal's beta along one direction v, under N(B'z, Sigma) alone."""
    terms, ridge = chain.beta.shape[1], moves.ridge[animal]
    work.matrix[0, 0] = work.vectors[0, 0] = 0.0
    for term in range(terms):
        deviation = _deviation(priors, chain, animal, term)
        for other in range(terms):
            work.matrix[0, 0] += ridge[other] * chain.precision[other, term] * ridge[term]
            work.vectors[0, 0] -= ridge[other] * chain.precision[other, term] * deviation
    found = _find_axes(work.matrix, work.vectors, 1, rng)
    for term in range(terms):
        work.offset[animal, term] = work.vectors[0, 0] * ridge[term]
        work.noise[animal, term] = work.vectors[1, 0] * ridge[term]
    return found


@compiled
def _fill_loadings(moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, animal: int) -> None:
    """Write beta_jk = z_j'B_k + xi_k e_jk; the loadings of (B_k, xi_k) are (z_j, e_jk)."""
    rows, predictors = chain.coefficients.shape[0], priors.design.shape[1]
    for place in range(moves.width[move]):
        term = moves.columns[move, place]
        for row in range(predictors):
            work.vectors[2, place * rows + row] = priors.design[animal, row]
        if rows > predictors:
            scale = chain.coefficients[predictors, term]
            work.vectors[2, place * rows + predictors] = _deviation(priors, chain, animal, term) / scale


@compiled
def _aim_population(
    moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, rng: np.random.Generator
) -> bool:
    """The ellipse for B and xi with every e_jk held: it shifts and stretches all animals together."""
    rows, width = chain.coefficients.shape[0], moves.width[move]
    size = rows * width
    for index in range(size):
        row, term = index % rows, moves.columns[move, index // rows]
        for other in range(index):
            work.matrix[index, other] = 0.0
        work.matrix[index, index] = priors.precision[row, term]
        work.vectors[0, index] = priors.precision[row, term] * (priors.mean[row, term] - chain.coefficients[row, term])
    for animal in range(len(chain.beta)):
        if moves.trust[move, animal]:
            _fill_loadings(moves, priors, chain, work, move, animal)
            for place in range(width):
                term = moves.columns[move, place]
                slope = _slope(moves, chain.part[animal], chain.beta, animal, term)
                for index in range(place * rows, (place + 1) * rows):
                    work.vectors[0, index] += work.vectors[2, index] * slope
                    for other_place in range(place + 1):
                        weight = (
                            work.vectors[2, index]
                            * moves.curvature[chain.part[animal], term, moves.columns[move, other_place]]
                        )
                        for other in range(other_place * rows, (other_place + 1) * rows):
                            work.matrix[index, other] += weight * work.vectors[2, other]
    found = _find_axes(work.matrix, work.vectors, size, rng)
    for animal in range(len(chain.beta)):
        _fill_loadings(moves, priors, chain, work, move, animal)
        for place in range(width):
            offset = noise = 0.0
            for index in range(place * rows, (place + 1) * rows):
                offset += work.vectors[2, index] * work.vectors[0, index]
                noise += work.vectors[2, index] * work.vectors[1, index]
            work.offset[animal, moves.columns[move, place]] = offset
            work.noise[animal, moves.columns[move, place]] = noise
    return found


@compiled
def _turn_population(moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, angle: float) -> None:
    """Move B and xi as the animals have moved. Row and column k of Sigma stretch with xi_k."""
    rows = chain.coefficients.shape[0]
    for index in range(rows * moves.width[move]):
        row, term = index % rows, moves.columns[move, index // rows]
        before = chain.coefficients[row, term]
        after = before + (math.cos(angle) - 1) * work.vectors[0, index] + math.sin(angle) * work.vectors[1, index]
        chain.coefficients[row, term] = after
        if row == priors.design.shape[1]:
            for other in range(len(chain.precision)):
                chain.precision[term, other] *= before / after
                chain.precision[other, term] *= before / after


@compiled
def _aim_shear(moves: Moves, priors: Priors, chain: Chain, work: Scratch, move: int, rng: np.random.Generator) -> bool:
    """The ellipse for the regression of one term k on the others, with the animals' residuals held.

    With d_j = beta_j - B'z_j, the move is d_j -> A d_j and Sigma -> A Sigma A', for A = I + e_k s' and s_k = 0. Its
    Jacobian is one, and with P = Sigma^-1 the log prior gains s' Psi P e_k - P_kk s' Psi s / 2. Place k of the
    move's variables shifts mu_k instead.
    """
    terms, term, predictors = chain.beta.shape[1], moves.columns[move, 0], priors.design.shape[1]
    for other in range(terms):
        work.vectors[0, other] = 0.0
        for column in range(terms):
            psi = priors.scatter[other, column]
            if len(chain.coefficients) > predictors:
                psi *= chain.coefficients[predictors, other] * chain.coefficients[predictors, column]
            work.matrix[other, column] = 0.0 if other == term or column == term else psi * chain.precision[term, term]
            work.vectors[0, other] += psi * chain.precision[column, term]
    work.matrix[term, term] = priors.precision[0, term]
    work.vectors[0, term] = priors.precision[0, term] * (priors.mean[0, term] - chain.coefficients[0, term])
    for animal in range(len(chain.beta)):
        loadings = work.beta[animal]
        for other in range(terms):
            loadings[other] = 1.0 if other == term else _deviation(priors, chain, animal, other)
        slope = moves.trust[move, animal] * _slope(moves, chain.part[animal], chain.beta, animal, term)
        curvature = moves.trust[move, animal] * moves.curvature[chain.part[animal], term, term]
        for other in range(terms):
            work.vectors[0, other] += loadings[other] * slope
            for earlier in range(other + 1):
                work.matrix[other, earlier] += loadings[other] * curvature * loadings[earlier]
    found = _find_axes(work.matrix, work.vectors, terms, rng)
    for animal in range(len(chain.beta)):
        work.offset[animal, term] = work.noise[animal, term] = 0.0
        for other in range(terms):
            work.offset[animal, term] += work.beta[animal, other] * work.vectors[0, other]
            work.noise[animal, term] += work.beta[animal, other] * work.vectors[1, other]
    return found


@compiled
def _turn_shear(chain: Chain, work: Scratch, term: int, angle: float) -> None:
    """Move mu_k and P as the animals have moved: P -> (I - s e_k') P (I - e_k s')."""
    terms, shear = len(chain.precision), work.vectors[2]
    for other in range(terms):
        shear[other] = (math.cos(angle) - 1) * work.vectors[0, other] + math.sin(angle) * work.vectors[1, other]
    chain.coefficients[0, term] += shear[term]
    shear[term] = 0.0
    for row in range(terms):
        for column in range(terms):
            chain.precision[row, column] -= shear[row] * chain.precision[term, column]
    for row in range(terms):
        for column in range(terms):
            chain.precision[row, column] -= chain.precision[row, term] * shear[column]


@entry_point
def sweep(nodes: Nodes, moves: Moves, priors: Priors, chain: Chain, work: Scratch, rng: np.random.Generator) -> None:
    """Make every move once, on one chain."""
    animals = len(chain.beta)
    for move in range(len(moves.width)):
        kind = moves.kind[move]
        together = kind >= STRETCH
        for first in range(1 if together else animals):
            if kind == SHEAR:
                ready = _aim_shear(moves, priors, chain, work, move, rng)
            elif kind == STRETCH:
                ready = _aim_population(moves, priors, chain, work, move, rng)
            elif kind == RIDGE:
                ready = moves.active[move, first] and _aim_along_ridge(moves, priors, chain, work, first, rng)
            else:
                ready = moves.active[move, first] and _aim_animal(moves, priors, chain, work, move, first, rng)
            if ready:
                angle = _slice(nodes, moves, chain, work, move, first, animals if together else first + 1, rng)
                if kind == SHEAR:
                    _turn_shear(chain, work, moves.columns[move, 0], angle)
                elif kind == STRETCH:
                    _turn_population(moves, priors, chain, work, move, angle)


@compiled
def _factor_reference(moves: Moves, priors: Priors, chain: Chain, work: Scratch, animal: int, part: int) -> float:
    """For a part's reference N(m, (CC^T)^-1), leave C in the matrix and beta - m in the first vector.

    Returns log det C, or NaN if there is no such C.
    """
    terms = chain.beta.shape[1]
    _fill_reference(moves, priors, chain, work, ALL_TERMS_MOVE, animal, part)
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
    terms = chain.beta.shape[1]
    for animal in range(len(chain.beta)):
        log_determinant = _factor_reference(moves, priors, chain, work, animal, chain.part[animal])
        if math.isnan(log_determinant):
            continue
        scores, proposed = work.offset[animal], work.beta[animal]
        for term in range(terms):
            scores[term] = 0.0
            for later in range(term, terms):
                scores[term] += work.matrix[later, term] * work.vectors[0, later]
        first, count = nodes.first_part[animal], nodes.first_part[animal + 1] - nodes.first_part[animal]
        for _ in range(SWITCHES_PER_SWEEP):
            part = first + int(rng.random() * count)
            proposed_log_determinant = _factor_reference(moves, priors, chain, work, animal, part)
            if math.isnan(proposed_log_determinant):
                continue
            for term in range(terms):
                proposed[term] = scores[term]
            _solve_transposed(work.matrix, proposed, terms)
            for term in range(terms):
                proposed[term] += chain.beta[animal, term] - work.vectors[0, term]
            gain = log_determinant - proposed_log_determinant
            for term in range(terms):
                step = work.beta[animal, term] - chain.beta[animal, term]
                work.vectors[0, term], work.vectors[1, term] = step, _deviation(priors, chain, animal, term) + step / 2
            _fill_log_mass(nodes, work, animal, part)
            work.log_likelihood[animal] = _log_likelihood(nodes, work, animal, part, work.beta, work.log_mass, terms)
            gain += work.log_likelihood[animal] - chain.log_likelihood[animal]
            for term in range(terms):
                for other in range(terms):
                    gain -= work.vectors[0, term] * chain.precision[term, other] * work.vectors[1, other]
            if gain > math.log(1 - rng.random()):
                chain.part[animal], log_determinant = part, proposed_log_determinant
                _accept(nodes, chain, work, animal, work.log_mass)
