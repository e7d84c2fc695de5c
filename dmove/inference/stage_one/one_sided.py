"""Directions in which an animal's likelihood has no maximum, because some class was never used."""

from collections.abc import Hashable, Sequence

import numpy as np

from dmove.common.term_records import FactorRecord, TermFactors
from dmove.inference.arrays import Bools, Floats

from .animal import Moments, StageOne


def never_used(moments: Moments) -> Bools:
    """Return which terms are zero at every use. Their coefficients can fall without limit."""
    return (moments.mean == 0) & (moments.sd == 0)


def bases_never_used(stage_one: StageOne) -> list[Floats]:
    """Return a direction for each family of classes that covers all uses, and so can rise together without limit.

    A direction has an entry for each term, which is 1 for the family's classes. Families are judged among all rows,
    and also within each indicator with which they interact. If forest is used only at night, forest:tod[night] can
    rise as far as forest falls, so forest has -1 in the direction.
    """
    moments = stage_one.moments
    assert moments is not None
    indicators = np.flatnonzero(_are_varying_indicators(moments)).tolist()
    directions: list[Floats] = []
    for parent, members in _families(stage_one.factors, indicators):
        # An indicator's mean is its share of the uses.
        share_to_cover = 1.0 if parent is None else moments.mean[parent]
        if share_to_cover > 0 and np.isclose(moments.mean[members].sum(), share_to_cover, rtol=1e-9):
            direction = np.zeros(len(stage_one.terms))
            direction[members] = 1
            if parent is not None:
                direction[parent] = -1
            directions.append(direction)
    return directions


def one_sided_directions(stage_one: StageOne) -> list[Floats]:
    """Return the directions of both kinds of unused class, each pointing the way in which the likelihood rises."""
    moments = stage_one.moments
    assert moments is not None
    is_unused_class = never_used(moments) & _are_varying_indicators(moments)
    falling = -np.eye(len(stage_one.terms))[is_unused_class]
    return [*falling, *bases_never_used(stage_one)]


def _are_varying_indicators(moments: Moments) -> Bools:
    return moments.indicator & (moments.available_sd > 0)


def _families(factors: Sequence[TermFactors], indicators: list[int]) -> list[tuple[int | None, list[int]]]:
    """Return the sets of indicators that exclude each other, because they differ only in the class of one factor.

    Each comes with its parent, which is an indicator by which all its members are multiplied, or None. Terms are given
    by their indices in `factors`.
    """
    families: dict[tuple[int | None, Hashable], list[int]] = {}
    for term in indicators:
        families.setdefault((None, _family_key(factors[term])), []).append(term)
        for parent in indicators:
            rest = _without_parent(factors[term], factors[parent])
            if rest:
                families.setdefault((parent, _family_key(rest)), []).append(term)
    return [(parent, members) for (parent, _), members in families.items()]


def _without_parent(factors: TermFactors, parent: TermFactors) -> TermFactors:
    """Return a term's other factors if it begins or ends with those of `parent`, and else none."""
    count = len(parent)
    if count and factors[:count] == parent:
        return factors[count:]
    if count and factors[-count:] == parent:
        return factors[:-count]
    return ()


def _family_key(factors: TermFactors) -> Hashable:
    """Return a term's factors without the class of the last one that has classes."""
    key: list[FactorRecord | str] = list(factors)
    with_classes = [index for index, factor in enumerate(factors) if factor.level is not None]
    if with_classes:
        last = with_classes[-1]
        key[last] = factors[last].label
    return tuple(key)
