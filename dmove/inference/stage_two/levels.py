"""The levels above the units, and the Gibbs step for their effects.

A unit's coefficients are b_u ~ N(B'z_u + the sum of the effects of the nodes above it, Sigma_0). A node is an animal or
a group, and its effect is N(0, Sigma_l). A level of errors has the same nodes as the level above it, and holds the
error that each one's units share because their fixes cluster in the same places. Its covariances are known.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmove.inference.arrays import Floats, Ints
from dmove.inference.nesting import Nesting, owners_of, summed


@dataclass(frozen=True)
class Level:
    nodes: slice  # Its rows among the effects of all levels.
    of_unit: Ints  # Each unit's node, counted within the level.
    of_lower: Ints  # The same for each node of the level below.
    number: int  # Of its Sigma, where the units' is 0; or for errors, that of the level whose nodes it has.
    errors: Floats | None = None  # Their covariances, as nodes by terms by terms, as typed.

    @property
    def rows(self) -> Ints:
        """Each unit's row among the effects."""
        return self.nodes.start + self.of_unit


def stacked(nesting: Nesting, errors: Sequence[Floats]) -> list[Level]:
    """From the lowest. `errors` has covariances for each level of the nesting, or is empty."""
    levels, lower, start = [], np.arange(len(nesting.animal)), 0
    for place, of_unit in enumerate(nesting.above):
        for known in [*errors[place : place + 1], None]:
            stop = start + int(of_unit.max()) + 1
            levels.append(Level(slice(start, stop), of_unit, owners_of(lower, of_unit), 1 + place, known))
            lower, start = of_unit, stop
    return levels


@dataclass(frozen=True)
class Gathered:
    """What each node's units say of the sum v of the effects from there up: y ~ N(X vec B + v, 1 / curvature)."""

    table: Floats  # [X y], as chains by nodes by terms by columns
    curvature: Floats


def gathered(
    levels: Sequence[Level], covariances: Sequence[Floats], table: Floats, precision: Floats
) -> tuple[list[Gathered], Floats]:
    """Integrate out the effects, from the lowest level up. Also returns [X y]' C^-1 [X y], for y's whole covariance C.

    Each node takes the weighted mean of its members, and their scatter about it is added to that product. Nothing is
    subtracted from it, so it stays positive however small a Sigma is.
    """
    found, product, weight = [], np.zeros(1), precision[:, None]
    for level, covariance in zip(levels, covariances, strict=True):
        weights = np.broadcast_to(weight, (*table.shape[:2], *weight.shape[2:]))
        curvature = summed(weights, level.of_lower, axis=1)
        variance = np.linalg.inv(curvature)
        means = variance @ summed(weight @ table, level.of_lower, axis=1)
        product = product + _scatter(table - means[:, level.of_lower], weight)
        found.append(Gathered(means, curvature))
        table, weight = means, np.linalg.inv(variance + covariance)
    return found, product + _scatter(table, weight)


def _scatter(table: Floats, weight: Floats) -> Floats:
    shape = (len(table), table.shape[1] * table.shape[2], table.shape[3])
    return table.reshape(shape).mT @ (weight @ table).reshape(shape)
