"""Directions in which an animal's likelihood has no maximum, because some class was never used."""

from collections.abc import Sequence

import numpy as np

from dmove.inference.arrays import Bools, Floats

from .animal import Moments


def never_used(moments: Moments) -> Bools:
    """The terms that are zero at every use. Their coefficients can fall without limit."""
    return (moments.mean == 0) & (moments.sd == 0)


def bases_never_used(terms: Sequence[str], moments: Moments) -> list[Floats]:
    """Each set of classes that cover all uses, and so can rise together without limit, as a direction of ones.

    That is judged for the classes of one layer among all rows, and within each indicator with which they interact. If
    forest is used only at night, forest:tod[night] can rise as far as forest falls, which has -1 in the direction.
    """
    classes = np.flatnonzero(moments.indicator & (moments.available_sd > 0)).tolist()
    families: dict[tuple[int | None, str], list[int]] = {}
    for place in classes:
        term = terms[place]
        families.setdefault((None, term.rsplit("[", 1)[0]), []).append(place)
        for parent in classes:
            for rest in {term.removeprefix(f"{terms[parent]}:"), term.removesuffix(f":{terms[parent]}")} - {term}:
                families.setdefault((parent, rest.rsplit("[", 1)[0]), []).append(place)
    directions: list[Floats] = []
    for (within, _), members in families.items():
        used = 1.0 if within is None else moments.mean[within]
        if used > 0 and np.isclose(moments.mean[members].sum(), used, rtol=1e-9):
            direction = np.zeros(len(terms))
            direction[members], direction[[] if within is None else [within]] = 1, -1
            directions.append(direction)
    return directions


def one_sided_directions(terms: Sequence[str], moments: Moments) -> list[Floats]:
    """Those of classes, each pointing the way in which the likelihood rises."""
    unused = never_used(moments) & moments.indicator & (moments.available_sd > 0)
    return [*-np.eye(len(terms))[unused], *bases_never_used(terms, moments)]
