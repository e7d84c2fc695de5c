"""Widen each animal's likelihood by as much as its fixes' clustering calls for.

With b0 the mode and T a matrix that gives the estimates their inflated covariance, L(b) becomes L(b0 + T^-1 (b - b0))
(Chandler and Bate 2007). The map is affine, so the stage-one draws and the compact likelihood follow exactly, and
nothing is refitted. T mixes only numeric terms that are bounded on both sides. The others are stretched one by one, so
that a one-sided term's long tail does not leak into others, and classes stay classes, which the joint route needs to
be fast.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.likelihood import Component
from dmove.inference.nesting import summed
from dmove.inference.posterior import WorkingPrior
from dmove.inference.stage_one.animal import Clustering, StageOne
from dmove.inference.stage_one.one_sided import bases_never_used, never_used, one_sided_directions

# A study shows dependence if some term's excess is this many standard errors. Chance alone seldom does that.
CLEAR_EXCESS = 3.3
LEAST_CHANCE = 0.01  # Simulations of an animal with few fixes can agree by luck.
# Student's t with 2 / doubt degrees of freedom has a 95% interval about sqrt(1 + 1.4 doubt) times the normal's.
PER_DOUBT = 1.4
FEWEST_TO_COMPARE = 4  # Animals.


@dataclass(frozen=True)
class Widening:
    """The arrays are factors on a variance, as units by the study's terms. The first two are never below one."""

    own: Floats  # All that the clustering of the unit's fixes calls for.
    unshared: Floats  # That, less the error that the unit has in common with the others.
    # The difference, in parts: what it shares within each level above it, and last what it shares with all units.
    shared: Floats

    @classmethod
    def of(
        cls, animals: Sequence[StageOne], columns: Sequence[Ints], varies: Bools, above: Sequence[Ints]
    ) -> "Widening | None":
        """None unless all units were measured, and their fixes cluster by more than chance explains.

        Shared errors are set aside so that they do not distort a spread, and only a term that `varies` has one.
        """
        measured = [one.clustering for one in animals if one.clustering is not None]
        if len(measured) < len(animals):
            return None
        own, is_clear = np.ones((len(animals), len(varies))), False
        correlation = np.zeros((len(above) + 1, *own.shape))
        two_sided = [is_two_sided(one) for one in animals]
        for term in range(len(varies)):
            found = [(j, int(k)) for j, each in enumerate(columns) for k in np.flatnonzero(each == term)]
            for j, k in found:
                own[j, term] = max(1, measured[j].inflation[:, k].max())
            if not (found := [(j, k) for j, k in found if two_sided[j][k]]):
                continue
            inflation, chance, doubt = (
                np.transpose([getattr(measured[j], name)[:, k] for j, k in found])
                for name in ("inflation", "chance", "doubt")
            )
            as_estimated, given_others = map(moderated, inflation, doubt)
            # A class is stretched alone, so its factor must also serve its contrasts with classes other than the base.
            moments, units = animals[found[0][0]].moments, [j for j, _ in found]
            is_class = moments is not None and moments.indicator[found[0][1]]
            own[units, term] = np.maximum(as_estimated, given_others * is_class).clip(1)
            is_clear |= chi_square_score(inflation, chance).sum(axis=1).max() > CLEAR_EXCESS * math.sqrt(len(found))
            if len(found) > 1:
                errors = np.array([measured[j].errors[k] for j, k in found])
                errors = errors[:, errors.any(axis=0)]
                correlation[:, units, term] = _correlations(errors, [each[units] for each in above]) * varies[term]
                with_others = errors @ errors.sum(axis=0) - np.vecdot(errors, errors)
                is_clear = is_clear or _shared_score(errors, with_others.mean(), chance[0]) > CLEAR_EXCESS
        unshared = np.maximum(1, own * (1 - correlation[0]))
        parts = -np.diff(correlation, axis=0, append=0) / np.maximum(correlation[0], 1e-300)
        return cls(own, unshared, (own - unshared) * parts) if is_clear else None


def _correlations(errors: Floats, above: Sequence[Ints]) -> Floats:
    """For each level, and last the whole study: each unit's mean correlation with the units that it first meets there.

    Near relatives are taken to share at least as much as far ones, and opposed errors to share nothing.
    """
    totals, counts = [np.vecdot(errors, errors)], [np.ones(len(errors), dtype=int)]
    for level in [*above, np.zeros(len(errors), dtype=int)]:
        owner = np.unique(level, return_inverse=True)[1]
        totals.append(np.vecdot(errors, summed(errors, owner)[owner]))
        counts.append(np.bincount(owner)[owner])
    met = np.diff(counts, axis=0)
    means = np.where(met > 0, np.diff(totals, axis=0) / np.maximum(met, 1), 0).clip(0, 1)
    return np.maximum.accumulate(means[::-1])[::-1]


def moderated(inflation: Floats, doubt: Floats) -> Floats:
    """The animals' inflations, allowing for their being estimates.

    A broad layer has few independent patches in one range, so its inflation is uncertain. Pooling would trust most the
    animals where it came out too low. So each is drawn towards the others', as far as they differ by no more than
    their doubt explains (Smyth 2004), and what doubt is left widens it as Student's t would.
    """
    doubt = np.maximum(doubt, LEAST_CHANCE)
    if len(inflation) >= FEWEST_TO_COMPARE:
        logs = np.log(np.maximum(inflation, LEAST_CHANCE)) + doubt / 2
        between = max(logs.var(ddof=1) - doubt.mean(), 0) + (logs.var(ddof=1) + doubt.mean()) / len(logs)
        weight = doubt / (doubt + between)
        inflation, doubt = (1 - weight) * inflation + weight * np.exp(logs.mean()), (1 - weight) * doubt
    return inflation * (1 + PER_DOUBT * doubt)


def chi_square_score(ratio: Floats, variance: Floats) -> Floats:
    """A ratio of variances as a standard normal, through the cube root of a chi-square (Wilson and Hilferty 1931)."""
    ninth = np.maximum(variance, LEAST_CHANCE) / 9
    return (np.cbrt(ratio) - 1 + ninth) / np.sqrt(ninth)


def _shared_score(errors: Floats, excess: float, chance: Floats) -> float:
    """Whether the animals' errors agree more than those of independent animals would.

    The correlations' sum of squares says what chance gives, unless real agreement inflates it. Two independent animals'
    correlation has a variance of at most half the geometric mean of their `chance`, which puts a cap on that.
    """
    products = errors @ errors.T if len(errors) < errors.shape[1] else errors.T @ errors
    chance = np.maximum(chance, LEAST_CHANCE)
    found = np.square(products).sum() - np.square(np.vecdot(errors, errors)).sum()
    between = min(found, (np.sqrt(chance).sum() ** 2 - chance.sum()) / 2)
    return float(chi_square_score(np.array(1 + excess), 2 * between / len(errors) ** 2))


def is_two_sided(one: StageOne) -> Bools:
    """The terms that the animal's data bound from both sides."""
    assert one.moments is not None
    in_families = np.any(bases_never_used(one), axis=0)
    return one.informed & ~never_used(one.moments) & ~in_families


def _stretch(clustering: Clustering, inflation: Floats, terms: Bools) -> Floats:
    """T for which T G0 T' has the real errors' correlations and these inflations, and is nowhere narrower than G0.

    Two layers that share a broad trend differ only in detail. Each one's estimate is then hardly inflated, but the
    sum of the two, which a map shows, is as inflated as the trend.
    """
    real, null = (each[np.ix_(terms, terms)] for each in (clustering.covariance, clustering.null_covariance))
    sd = np.sqrt(null.diagonal())
    scale = np.sqrt(inflation[terms] / np.maximum(real.diagonal(), 1e-9 * sd**2))
    spread, axes = np.linalg.eigh(null / np.outer(sd, sd))
    root = axes * np.sqrt(spread.clip(1e-12))
    whitener = np.linalg.inv(root)
    factors, directions = np.linalg.eigh(whitener @ (real * np.outer(scale, scale)) @ whitener.T)
    return sd[:, None] * (root @ (directions * np.sqrt(factors.clip(1))) @ directions.T @ whitener) / sd


def widened(one: StageOne, inflation: Floats) -> StageOne:
    """The animal's stage one for the coefficients `matrix @ b + offset`."""
    assert one.clustering is not None and one.moments is not None and one.working_prior is not None
    if not one.terms:
        return one
    moments, mode, ((part,), prior) = one.moments, one.clustering.mode, (one.components, one.working_prior)
    factor = np.where(one.informed & ~never_used(moments), np.sqrt(inflation), 1)
    for direction in bases_never_used(one):  # Unequal factors would turn the direction.
        factor[direction != 0] = factor[direction != 0].max()
    matrix = np.diag(factor)
    if (numeric := is_two_sided(one) & ~moments.indicator & (one.clustering.null_covariance.diagonal() > 0)).sum() > 1:
        matrix[np.ix_(numeric, numeric)] = _stretch(one.clustering, inflation, numeric)
    if part.likelihood.poisson:  # The intercept's factor is for the log rate at the terms' means.
        matrix[0, 1:] = factor[0] * moments.mean[1:] - moments.mean[1:] @ matrix[1:, 1:]
    offset = mode - matrix @ mode
    for direction in one_sided_directions(one):
        # A class where n uses were expected and none made has the likelihood exp(-n e^b). Fewer independent uses move
        # its bound by the log of their ratio, wherever the working prior happened to put the mode.
        unit, own = direction / np.square(direction).sum(), direction != 0
        before, after = (np.quantile(each @ unit, 0.05) for each in (one.draws, one.draws @ matrix.T + offset))
        offset += direction * (before - np.log(inflation[own].max()) - after)
    inverse, likelihood = np.linalg.inv(matrix), part.likelihood
    likelihood = replace(likelihood, log_weight=likelihood.log_weight - (inverse @ offset) @ likelihood.nodes)
    return replace(
        one,
        draws=one.draws @ matrix.T + offset,
        components=(Component(likelihood.with_terms(inverse.T), part.log_evidence, matrix @ part.centre + offset),),
        working_prior=WorkingPrior(matrix @ prior.mean + offset, prior.root @ inverse),
    )
