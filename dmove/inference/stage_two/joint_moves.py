"""Which moves the joint route makes, and the quadratics h'b - b'Lb/2 that guide them. None changes the target."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.likelihood import Component
from dmove.inference.posterior import Posterior, WorkingPrior

from . import joint_kernel as kernel
from .joint_kernel import ALONE, RIDGE, SHEAR, SHIFT, STRETCH
from .prior import Hyperprior

# A term is rough for a unit when its curvature varies by more than this fraction between draws.
ROUGHNESS = 0.5
FLAT = 0.02  # A direction is flat when its curvature is under this share of the curvature of its terms taken singly.
# In units of the prior's scale. With units spread far wider, a shear makes Sigma singular by rounding.
MOST_SHEARED_SPREAD = 1e3
LEAST_SPREAD = 1e-3  # At the start, a term that no unit informs is zero in every chain.


class Planner:
    def __init__(
        self,
        units: Sequence[Sequence[Component]],
        informed: Bools,
        continuous: Ints,
        prior: Hyperprior,
        levels: int,
        learnt: int,
    ) -> None:
        """The terms that vary come first. The first `learnt` of the `levels` have a Sigma to be learnt."""
        self._levels, self._learnt, self._varying = levels, learnt, int(prior.varies.sum())
        self._units, self._informed, self._continuous, self._prior = units, informed, continuous, prior
        self._modes = [[part.centre for part in parts] for parts in units]

    def moves(self, draws: Floats) -> kernel.Moves:
        """For a unit's recent draws, L is their mean curvature, and h = mean gradient + L mean draw.

        `draws` is units by draws by terms.
        """
        spread = np.maximum(draws.std(axis=(0, 1)), LEAST_SPREAD)
        like_the_population = WorkingPrior(draws.mean(axis=(0, 1)), np.diag(1 / spread))
        quadratics, usual, rough = [], [], []
        for unit, (parts, points) in enumerate(zip(self._units, draws, strict=True)):
            places = zip(likeliest(parts, points), points, strict=True)
            derivatives = (parts[place].likelihood.derivatives(point) for place, point in places)
            gradients, curvatures = map(np.array, zip(*derivatives, strict=True))
            usual.append(curvatures.mean(axis=0))
            if len(parts) == 1:
                quadratics.append((gradients.mean(axis=0) + usual[-1] @ points.mean(axis=0), usual[-1]))
            else:
                quadratics += self._at_modes(unit, like_the_population)
            diagonals = curvatures.diagonal(axis1=1, axis2=2)
            rough.append(diagonals.std(axis=0) > ROUGHNESS * diagonals.mean(axis=0))
        linear, curvature = map(np.array, zip(*quadratics, strict=True))
        shears = not self._prior.diagonal and (spread[: self._varying] < MOST_SHEARED_SPREAD * self._prior.scale).all()
        return self._plan(np.array(rough) & self._informed, bool(shears), np.array(usual), linear, curvature)

    def _at_modes(self, unit: int, prior: WorkingPrior) -> list[tuple[Floats, Floats]]:
        """Each part needs its own quadratic, since one path may cross a class that another never meets."""
        quadratics: list[tuple[Floats, Floats]] = []
        modes = self._modes[unit]
        for place, part in enumerate(self._units[unit]):
            # A term in huge units can make the curvature singular by rounding. The last mode then serves.
            with suppress(np.linalg.LinAlgError):
                modes[place] = Posterior(part.likelihood, prior).mode(modes[place])[0]
            gradient, curvature = part.likelihood.derivatives(modes[place])
            quadratics.append((gradient + curvature @ modes[place], curvature))
        return quadratics

    def _plan(self, rough: Bools, shears: bool, usual: Floats, linear: Floats, curvature: Floats) -> kernel.Moves:
        """Move all terms at once. A rough term has a long flat tail that no quadratic covers, so it also moves alone.

        Few units inform such a term, and the others would hold its correlations still were it not for the shear.
        """
        units, terms = rough.shape
        everyone, all_terms, rough_terms = np.ones(units, dtype=bool), np.arange(terms), rough.any(axis=0)
        # (kind, level, terms, active units, units whose quadratic is trusted); the first is kernel.ALL_TERMS_MOVE.
        plan: list[tuple[int, int, Ints, Any, Any]] = []

        def add(columns: Ints, active: Bools, trusted: Bools) -> None:
            if len(varying := columns[columns < self._varying]) or not plan:
                plan.extend(
                    (SHIFT if level else ALONE, level, varying, active, trusted) for level in range(self._levels)
                )
            plan.append((STRETCH, 0, columns, everyone, trusted))

        add(all_terms, everyone, everyone)
        if rough_terms.any() and not rough_terms.all():
            add(all_terms[~rough_terms], everyone, everyone)
        for term in np.flatnonzero(rough_terms):
            add(np.array([term]), rough[:, term], ~rough[:, term])
            if shears and term < self._varying:
                plan += [(SHEAR, level, np.array([term]), everyone, everyone) for level in range(self._learnt)]
        two_valued = ~np.isin(all_terms, self._continuous) & (all_terms < self._varying)
        ridge = np.array([_ridge(own, two_valued & ~each) for own, each in zip(usual, rough, strict=True)])
        if ridge.any():
            plan.append((RIDGE, 0, all_terms[two_valued], ridge.any(axis=1), ~everyone))
        kinds, levels, columns, active, trusted = zip(*plan, strict=True)
        return kernel.Moves(
            columns=np.array([np.resize(each, terms) for each in columns], dtype=np.int64),
            width=np.array([len(each) for each in columns], dtype=np.int64),
            kind=np.array(kinds, dtype=np.int64),
            level=np.array(levels, dtype=np.int64),
            continuous=np.array([np.isin(each, self._continuous).any() for each in columns]),
            active=np.array(active),
            trust=np.array(trusted, dtype=float),
            linear=linear,
            curvature=curvature,
            ridge=ridge,
        )


def likeliest(parts: Sequence[Component], points: Floats) -> Ints:
    """For each point, the index of the part whose likelihood is highest there."""
    if len(parts) == 1:
        return np.zeros(len(points), dtype=np.int64)
    return np.argmax([part.likelihood(points) - part.log_evidence for part in parts], axis=0)


def _ridge(curvature: Floats, among: Bools) -> Floats:
    """The direction among these terms in which the likelihood is nearly flat, or zeros.

    If a unit hardly uses the base class, for example, all other classes can rise together.
    """
    among, ridge = among & (curvature.diagonal() > 0), np.zeros(len(among))
    scale = np.sqrt(curvature.diagonal()[among])
    if among.sum() > 1:
        flatness, directions = np.linalg.eigh(curvature[np.ix_(among, among)] / np.outer(scale, scale))
        ridge[among] = directions[:, 0] / scale * (flatness[0] < FLAT)
    return ridge
