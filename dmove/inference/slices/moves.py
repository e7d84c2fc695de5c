"""Which moves the joint route makes, and the quadratics h'b - b'Lb/2 that guide them. None changes the target."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints, exp_in_place
from dmove.inference.likelihood import Component, Likelihood, positive
from dmove.inference.posterior import Posterior, WorkingPrior

from . import kernel
from .kernel import ALONE, RIDGE, SHEAR, SHIFT, STRETCH

# A term is rough for a unit when its curvature varies by more than this fraction between draws.
ROUGHNESS = 0.5
MOST_RIDGES = 4
FLAT = 0.08  # A direction is flat when its curvature is under this share of the curvature of its terms taken singly.
# In units of the prior's scale. With units spread far wider, a shear makes Sigma singular by rounding.
MOST_SHEARED_SPREAD = 1e3
WELL_GUIDED = 0.7  # If its quadratic errs by less, a unit moves far with all terms at once.
LEAST_SPREAD = 1e-3  # At the start, a term that no unit informs is zero in every chain.


class Planner:
    def __init__(
        self,
        units: Sequence[Sequence[Component]],
        informed: Bools,
        continuous: Ints,
        priors: kernel.Priors,
        shear_scale: Floats | None = None,
    ) -> None:
        """`shear_scale` is the prior's scale of each term that varies, if their correlations are learnt."""
        self._levels, self._learnt, self._varying = len(priors.first_place) - 1, priors.learnt, len(priors.scatter)
        self._units, self._informed, self._continuous, self._shear_scale = units, informed, continuous, shear_scale
        self._modes = [[part.centre for part in parts] for parts in units]

    def moves(self, draws: Floats) -> kernel.Moves:
        """For a unit's recent draws, L is their mean curvature, and h = mean gradient + L mean draw.

        `draws` is units by draws by terms.
        """
        spread = np.maximum(draws.std(axis=(0, 1)), LEAST_SPREAD)
        like_the_population = WorkingPrior(draws.mean(axis=(0, 1)), np.diag(1 / spread))
        quadratics: list[tuple[Floats, Floats]] = []
        usual, rough, guided = [], [], []
        for unit, (parts, points) in enumerate(zip(self._units, draws, strict=True)):
            places = likeliest(parts, points)
            found = [_Local.at(parts[place].likelihood, points[places == place]) for place in np.unique(places)]
            usual.append(np.average([each.curvature for each in found], 0, [len(each.heights) for each in found]))
            diagonals = np.vstack([each.diagonals for each in found])
            rough.append(diagonals.std(axis=0) > ROUGHNESS * diagonals.mean(axis=0))
            if len(parts) == 1:
                linear = found[0].gradient + usual[-1] @ points.mean(axis=0)
                quadratics.append((linear, usual[-1]))
                missed = found[0].heights - np.vecdot(points, linear - points @ usual[-1] / 2)
            else:
                quadratics += self._at_modes(unit, like_the_population)
            guided.append(len(parts) == 1 and missed.std() < WELL_GUIDED)
        linear, curvature = map(np.array, zip(*quadratics, strict=True))
        shears = (scale := self._shear_scale) is not None and (
            spread[: self._varying] < MOST_SHEARED_SPREAD * scale
        ).all()
        return self._plan(
            np.array(rough) & self._informed, np.array(guided), bool(shears), np.array(usual), linear, curvature
        )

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

    def _plan(
        self, rough: Bools, guided: Bools, shears: bool, usual: Floats, linear: Floats, curvature: Floats
    ) -> kernel.Moves:
        """Move all terms at once. A rough term has a long flat tail that no quadratic covers, so it also moves alone.

        Where the units say little of a term, they would hold its correlations still were it not for the shear.
        """
        units, terms = rough.shape
        everyone, all_terms, rough_terms = np.ones(units, dtype=bool), np.arange(terms), rough.any(axis=0)
        smooth = all_terms[~rough_terms]

        def of_units(columns: Ints, active: Bools, trusted: Bools) -> list[_Move]:
            varying = columns[columns < self._varying]
            levels = range(self._levels) if len(varying) and active.any() else []
            return [_Move(SHIFT if level else ALONE, level, varying, active, trusted) for level in levels]

        def of_population(columns: Ints, trusted: Bools) -> list[_Move]:
            sheared = columns[columns < self._varying] if shears else columns[:0]
            return [_Move(STRETCH, 0, columns, everyone, trusted)] * bool(self._learnt and len(columns)) + [
                _Move(SHEAR, level, np.array([term]), everyone, everyone)
                for term in sheared
                for level in range(self._learnt)
            ]

        # The first is kernel.ALL_TERMS_MOVE, even if no term varies.
        # Without a population, only its own quadratic ties a rough term to the others.
        exact = of_units(all_terms, guided | bool(self._learnt) | ~rough.any(axis=1), everyone) or [
            _Move(ALONE, 0, all_terms[:0], ~everyone, everyone)
        ]
        if self._learnt and (self._varying < terms or not guided.all()):
            exact += of_population(all_terms, everyone)[:1]
        if rough_terms.any():
            exact += of_units(smooth, ~guided, everyone)
        switches = ~np.isin(all_terms, self._continuous)
        among = switches & (all_terms < self._varying)
        # A population holds a unit's ridges in, so that one of them is enough.
        ridges = np.stack([_ridges(own, among, 1 if self._learnt else MOST_RIDGES) for own in usual], axis=1)
        ridges, first_ridge = ridges[ridges.any(axis=(1, 2))], len(exact)
        exact += [_Move(RIDGE, 0, all_terms[among], each.any(axis=1), ~everyone) for each in ridges]
        screened = of_population(smooth, everyone)
        lines: list[_Move] = []
        for term in np.flatnonzero(rough_terms):
            own, trusted = np.array([term]), ~rough[:, term]
            (lines if switches[term] else exact).extend(of_units(own, ~trusted, trusted) + of_population(own, trusted))
        kinds, levels, columns, active, trusts = zip(*exact, *screened, *lines, strict=True)
        return kernel.Moves(
            columns=np.array([np.resize(each, terms) for each in columns], dtype=np.int64),
            width=np.array([len(each) for each in columns], dtype=np.int64),
            kind=np.array(kinds, dtype=np.int64),
            level=np.array(levels, dtype=np.int64),
            line=np.array([-1] * (len(kinds) - len(lines)) + [each.columns[0] for each in lines], dtype=np.int64),
            screened=np.cumsum([len(exact), len(screened)]),
            active=np.array(active),
            trust=np.array(trusts, dtype=float),
            linear=linear,
            curvature=curvature,
            first_ridge=first_ridge,
            ridge=np.ascontiguousarray(ridges),
        )


class _Move(NamedTuple):
    kind: int
    level: int
    columns: Ints
    active: Bools  # by unit
    trusted: Bools  # Whether the unit's quadratic guides it.


class _Local(NamedTuple):
    """A log-likelihood at some points."""

    heights: Floats
    gradient: Floats  # The mean, like the next.
    curvature: Floats
    diagonals: Floats  # Of the curvature at each.

    @classmethod
    def at(cls, likelihood: Likelihood, points: Floats) -> "_Local":
        """The curvature is sum_g n_g (E_g xx' - m_g m_g'), with nodes measured from near m_g for accuracy."""
        count, terms = points.shape
        shares = (points @ likelihood.nodes + likelihood.log_weight).reshape(count, -1, likelihood.rows)
        peak = exp_in_place(shares)
        totals, nodes = shares.sum(axis=2), likelihood.nodes.reshape(terms, *shares.shape[1:])
        shares /= totals[..., None]
        heights = likelihood.given_log_mass(points, (peak + np.log(totals)).T)
        counts = np.broadcast_to(likelihood.used_counts, peak.shape)
        if likelihood.poisson:
            counts = totals * np.exp(np.minimum(peak, 300.0))
        origin = np.vecdot(nodes, shares.mean(axis=0)) * (not likelihood.poisson)
        nodes = nodes - origin[..., None]
        means = shares.swapaxes(0, 1) @ nodes.transpose(1, 2, 0)  # strata by points by terms
        weighted = means * counts.T[..., None]
        gradient = likelihood.used_sum - origin @ counts.mean(axis=0) - weighted.sum(axis=0).mean(axis=0)
        masses, nodes = (shares * counts[..., None]).reshape(count, -1), nodes.reshape(terms, -1)
        curvature, diagonals = (nodes * masses.mean(axis=0)) @ nodes.T, masses @ np.square(nodes).T
        if not likelihood.poisson:
            curvature -= weighted.reshape(-1, terms).T @ means.reshape(-1, terms) / count
            diagonals -= (weighted * means).sum(axis=0)
        return cls(heights, gradient, curvature if counts.min() >= 0 else positive(curvature), np.abs(diagonals))


def likeliest(parts: Sequence[Component], points: Floats) -> Ints:
    """For each point, the index of the part whose likelihood is highest there."""
    if len(parts) == 1:
        return np.zeros(len(points), dtype=np.int64)
    return np.argmax([part.likelihood(points) - part.log_evidence for part in parts], axis=0)


def _ridges(curvature: Floats, among: Bools, most: int) -> Floats:
    """The flattest directions among these terms, with zeros for those that are not nearly flat.

    If a unit hardly uses the base class, for example, all other classes can rise together.
    """
    among, ridges = among & (curvature.diagonal() > 0), np.zeros((most, len(among)))
    scale = np.sqrt(curvature.diagonal()[among])
    flatness, directions = np.linalg.eigh(curvature[np.ix_(among, among)] / np.outer(scale, scale))
    found = directions.T[flatness < FLAT][:most] / scale
    ridges[: len(found), among] = found
    return ridges
