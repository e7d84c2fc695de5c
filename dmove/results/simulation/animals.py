"""New animals from a run's posterior.

In one draw of the population, a new animal's coefficients in period p are b = m + (z_p - z_m) E + R a + W e_p. Here m
is the mean of the population or of its group, z are its predictors, E their effects, and a and e_p are standard normal.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dmove.common.errors import InputError
from dmove.formulas.predictors import TraitDesign
from dmove.inference.nesting import averaged, owners_of
from dmove.inference.stage_two.quantities import covariance_root
from dmove.models.fitted.terms import Conditions
from dmove.runs.finished import FinishedRun
from dmove.runs.plan import generator

MOST_REDRAWS = 100

CanMove = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Population:
    """Arrays begin with the posterior's draws, except those of the units."""

    means: np.ndarray  # m - z_m E, for each group or for all
    effects: np.ndarray
    between: np.ndarray  # R
    within: np.ndarray  # W
    group_of_unit: np.ndarray
    design: TraitDesign | None  # With the traits that are held.
    changing: Sequence[str]  # The clock's variables that begin a new period.

    @classmethod
    def of(cls, run: FinishedRun, traits: Conditions, changing: Sequence[str]) -> Self:
        names = "mu", "sigma", "correlation", "effect", "beta", "beta_group", "beta_period", "sigma_within"
        draws = {name: np.concatenate(each) for name, each in run.draws(*names).items()}
        members, (count, _, size) = run.members, draws["beta"].shape
        nesting, predictors = members.nesting, members.predictors.values
        effects, of_animals = draws.get("effect", np.zeros((count, 0, size))), averaged(predictors, nesting.animal)
        group = np.zeros(len(predictors), int) if nesting.group is None else nesting.group
        means = (
            draws["beta_group"] if "beta_group" in draws else draws["mu"][:, None] if "mu" in draws else draws["beta"]
        )
        means = means - averaged(of_animals, owners_of(nesting.animal, group)) @ effects

        sigma, correlation = draws.get("sigma", np.zeros((count, size))), np.tile(np.eye(size), (count, 1, 1))
        if "correlation" in draws:
            varying = np.flatnonzero(sigma.any(axis=0))
            first, second = (varying[each] for each in np.triu_indices(len(varying), 1))
            correlation[:, first, second] = correlation[:, second, first] = draws["correlation"]
        within = np.zeros((count, size, 0))
        if "sigma_within" in draws:
            is_diagonal = run.plan.pooling.prior.covariance == "diagonal"
            expected = draws["beta"][:, nesting.animal] + (predictors - of_animals[nesting.animal]) @ effects
            root = np.eye(size) if is_diagonal else _correlation_root(draws["beta_period"] - expected)
            within = draws["sigma_within"][..., None] * root
        design = members.design and replace(
            members.design, values=members.design.values | {n: np.full(len(group), v) for n, v in traits.items()}
        )
        return cls(means, effects, sigma[..., None] * covariance_root(correlation), within, group, design, changing)

    def predictors(self, units: np.ndarray, clock: Mapping[str, np.ndarray] = {}) -> tuple[np.ndarray, np.ndarray]:
        """Of animals that are like these units, at these times; and whether the study had such times."""
        if (design := self.design) is None:
            return np.zeros((len(units), 0)), np.ones(len(units), dtype=bool)
        now = {name: clock[name] for name in design.values if name in clock and name in self.changing}
        is_known = np.ones(len(units), dtype=bool)
        for name in now.keys() & set(design.formula.class_variables):
            is_known &= np.isin(now[name], design.values[name])
        return replace(design, values={n: v[units] for n, v in design.values.items()} | now).matrix(), is_known

    def possible_draws(self, can_move: CanMove) -> np.ndarray:
        """Those in which an average animal can move."""
        units = np.arange(len(self.group_of_unit))
        average = self.means[:, self.group_of_unit].mean(axis=1) + self.predictors(units)[0].mean(axis=0) @ self.effects
        if (can := can_move(average)).mean() < 0.5:
            raise InputError(
                f"In {1 - can.mean():.0%} of the posterior, step lengths follow no gamma, so there is no movement to "
                "simulate. See the kernel in `dmove summary`; more steps, or fewer terms of movement, may mend it."
            )
        return np.flatnonzero(can)

    def animals(self, draws: np.ndarray, units: np.ndarray, can_move: CanMove, rng: np.random.Generator) -> "Animals":
        """One for each draw, like its unit in traits and group."""
        means = self.means[draws, self.group_of_unit[units]]
        by_traits = np.vecdot(self.predictors(units)[0][:, None], self.effects[draws].mT)
        own, wanted, redrawn = means.copy(), np.arange(len(draws)), np.zeros(len(draws), dtype=bool)
        for _ in range(MOST_REDRAWS):
            noise = rng.standard_normal((len(wanted), 1, means.shape[1]))
            own[wanted] = means[wanted] + np.vecdot(self.between[draws[wanted]], noise)
            wanted = wanted[~can_move(own[wanted] + by_traits[wanted])]
            redrawn[wanted] = True
            if not len(wanted):
                break
        few = replace(self, means=self.means[:0], between=self.between[:0], effects=self.effects[draws])
        return Animals(replace(few, within=self.within[draws]), own, units, int(rng.integers(2**63)), can_move, redrawn)


class Animals:
    """Gives their coefficients at any time. An animal that returns to a period finds it as it was."""

    def __init__(
        self,
        population: Population,
        own: np.ndarray,
        units: np.ndarray,
        seed: int,
        can_move: CanMove,
        redrawn: np.ndarray,
    ) -> None:
        """The population has one draw for each of the animals. `redrawn` marks those that could not move at first."""
        self._can_move, self.redrawn = can_move, redrawn
        self._population, self._own, self._units, self._seed = population, own, units, seed
        self._now, self._is_known = own.copy(), np.ones(len(own), dtype=bool)
        self._periods = np.full((len(own), 1 + len(population.changing)), None)

    def __call__(self, who: np.ndarray, clock: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        population, periods = self._population, np.full((len(who), self._periods.shape[1]), "", object)
        for place, name in enumerate(population.changing):
            periods[:, place] = clock[name]
        if (is_new := (periods != self._periods[who]).any(axis=1)).any():
            new, periods = who[is_new], periods[is_new]
            now = {name: each[is_new] for name, each in clock.items()}
            predictors, self._is_known[new] = population.predictors(self._units[new], now)
            self._now[new] = self._own[new] + np.vecdot(predictors[:, None], population.effects[new].mT)
            for period in set(map(tuple, periods)) if population.within.size else ():
                self._vary(new[(periods == np.array(period, object)).all(axis=1)], period)
            self._periods[new] = periods
        return self._now[who], self._is_known[who]

    def _vary(self, who: np.ndarray, period: tuple[object, ...]) -> None:
        """Add W e_p. The numbers are drawn for all animals, so that each one's do not depend on its company."""
        rng, within = generator(self._seed, *map(str, period)), self._population.within
        for _ in range(MOST_REDRAWS):
            tried = self._now[who] + np.vecdot(within[who], rng.standard_normal((len(within), 1, within.shape[2]))[who])
            can = self._can_move(tried)
            self._now[who[can]] = tried[can]
            if not len(who := who[~can]):
                break
            self.redrawn[who] = True


def _correlation_root(deviations: np.ndarray) -> np.ndarray:
    """A run keeps only the SDs between periods, so their correlations are those of the periods' own deviations."""
    flat = deviations.reshape(-1, deviations.shape[-1])
    sd = np.sqrt(np.square(flat).mean(axis=0))
    scaled = flat / np.where(sd > 0, sd, 1)
    return covariance_root(scaled.T @ scaled / len(flat))
