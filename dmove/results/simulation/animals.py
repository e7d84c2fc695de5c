"""New animals from a run's posterior.

In one draw of the population, a new animal's coefficients in the period p are

    b = m + (z_p - z_m) E + R a + W e_p

Here m is the mean of the population, or of the animal's group. z_p is the animal's predictors in that period, z_m is
their mean among the study's animals of that group, and E is their effects. RR' is the covariance between animals, WW'
is that between one animal's periods, and a and e_p are standard normal. An a or e_p is drawn again if it leaves the
animal without a proper distribution of movement. The terms in a and e_p come from `inference/stage_two/new_animal.py`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dmove.common.errors import InputError
from dmove.formulas.predictors import TraitDesign
from dmove.inference.nesting import averaged, owners_of
from dmove.inference.stage_two.new_animal import PredictiveDistribution, times
from dmove.inference.stage_two.quantities import covariance_root
from dmove.models.fitted.terms import Conditions
from dmove.runs.finished import FinishedRun
from dmove.runs.plan import generator

MAX_REDRAWS = 100  # Of one a or e_p.
MIN_MOVING_SHARE = 0.5  # Of the posterior's draws, in which an average animal must be able to move.

# Given rows of coefficients, such a function returns whether each gives a proper distribution of movement.
CanMove = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class PopulationDraws:
    """Posterior draws of all that describes the population.

    Attributes:
        means: m - z_m E, shaped (draws, groups, terms). A study without groups has one.
        effects: E, shaped (draws, predictors, terms).
        between: R, shaped (draws, terms, terms).
        within: W, shaped (draws, terms, terms), or (draws, terms, 0) if there are no periods.
        group_of_unit: The group of each of the study's units.
        design: The units' traits, with those that the user holds replaced, or None if there are no predictors.
        changing: The clock's variables whose change begins a new period.
    """

    means: np.ndarray
    effects: np.ndarray
    between: np.ndarray
    within: np.ndarray
    group_of_unit: np.ndarray
    design: TraitDesign | None
    changing: Sequence[str]

    @classmethod
    def of(cls, run: FinishedRun, traits: Conditions, changing: Sequence[str]) -> Self:
        """Return a run's population, in which every animal has these `traits`."""
        by_chain = run.draws(
            "mu", "sigma", "correlation", "effect", "beta", "beta_group", "beta_period", "sigma_within"
        )
        draws = {name: np.concatenate(chains) for name, chains in by_chain.items()}
        draw_count, _, term_count = draws["beta"].shape
        effects = draws.get("effect", np.zeros((draw_count, 0, term_count)))

        members = run.members
        animal = members.nesting.animal
        group = members.nesting.group
        if group is None:
            group = np.zeros(len(animal), int)
        unit_predictors = members.predictors.values
        animal_predictors = averaged(unit_predictors, animal)
        group_predictors = averaged(animal_predictors, owners_of(animal, group))
        means = _group_means(draws) - group_predictors @ effects

        within = np.zeros((draw_count, term_count, 0))
        if "sigma_within" in draws:
            if run.plan.pooling.prior.covariance == "diagonal":
                root = np.eye(term_count)
            else:
                expected = draws["beta"][:, animal] + (unit_predictors - animal_predictors[animal]) @ effects
                root = _correlation_root(draws["beta_period"] - expected)
            within = draws["sigma_within"][..., None] * root

        design = members.design
        if design:
            held = {name: np.full(len(group), value) for name, value in traits.items()}
            design = replace(design, values=design.values | held)
        return cls(means, effects, _root_between_animals(draws), within, group, design, changing)

    def predictors(self, units: np.ndarray, clock: Mapping[str, np.ndarray] = {}) -> tuple[np.ndarray, np.ndarray]:
        """Return z for animals that are like these units at these times, and whether the study met such times."""
        is_known_time = np.ones(len(units), dtype=bool)
        design = self.design
        if design is None:
            return np.zeros((len(units), 0)), is_known_time

        traits = {name: values[units] for name, values in design.values.items()}
        for name in design.values:
            if name in clock and name in self.changing:
                traits[name] = clock[name]
                if name in design.formula.class_variables:
                    is_known_time &= np.isin(clock[name], design.values[name])
        return replace(design, values=traits).matrix(), is_known_time

    def possible_draws(self, can_move: CanMove) -> np.ndarray:
        """Return the indices of the draws in which an average animal can move."""
        predictors, _ = self.predictors(np.arange(len(self.group_of_unit)))
        average = self.means[:, self.group_of_unit].mean(axis=1) + predictors.mean(axis=0) @ self.effects
        is_possible = can_move(average)
        if is_possible.mean() < MIN_MOVING_SHARE:
            raise InputError(
                f"In {1 - is_possible.mean():.0%} of the posterior, step lengths have no proper gamma distribution, "
                "so there is no movement to simulate. See the movement kernel in the summary; more steps, or fewer "
                "terms of movement, may mend it.",
                code="improper-step-lengths",
            )
        return np.flatnonzero(is_possible)

    def animals(
        self,
        draws: np.ndarray,
        units: np.ndarray,
        can_move: CanMove,
        rng: np.random.Generator,
    ) -> "NewAnimals":
        """Return a new animal for each of the `draws`, with the traits and the group of its entry in `units`."""
        means = self.means[draws, self.group_of_unit[units]]
        # Its states are the animals, each in its own draw of the population.
        predictive = PredictiveDistribution(means[None], self.between[draws], self.within[draws])
        effects = self.effects[draws]
        predictors, _ = self.predictors(units)
        from_traits = times(effects.mT, predictors)

        lasting = means.copy()
        redrawn = np.zeros(len(draws), dtype=bool)
        pending = np.arange(len(draws))
        for _ in range(MAX_REDRAWS):
            noise = rng.standard_normal((len(pending), means.shape[1]))
            lasting[pending] = predictive.animal_means(pending, noise)[0]
            pending = pending[~can_move(lasting[pending] + from_traits[pending])]
            redrawn[pending] = True
            if not len(pending):
                break

        # From here on the animals need only their own draws of E, and `predictive`.
        by_animal = replace(
            self, means=self.means[:0], between=self.between[:0], effects=effects, within=self.within[:0]
        )
        return NewAnimals(by_animal, predictive, lasting, units, int(rng.integers(2**63)), can_move, redrawn)


class NewAnimals:
    """The source of some new animals' coefficients at any time. One that returns to a period finds it as it was.

    Attributes:
        redrawn: Which animals could not move as they were first drawn.
    """

    def __init__(
        self,
        population: PopulationDraws,
        predictive: PredictiveDistribution,
        lasting: np.ndarray,
        units: np.ndarray,
        seed: int,
        can_move: CanMove,
        redrawn: np.ndarray,
    ) -> None:
        """`population` has E, and `predictive` has W, for each animal. `lasting` is m - z_m E + R a, by animal."""
        self.redrawn = redrawn
        self._population = population
        self._predictive = predictive
        self._lasting = lasting
        self._units = units
        self._seed = seed
        self._can_move = can_move
        # What holds in each animal's present period. At first none has a period.
        self._coefficients = lasting.copy()
        self._is_known_time = np.ones(len(lasting), dtype=bool)
        self._periods = np.full((len(lasting), 1 + len(population.changing)), None)

    def __call__(self, animals: np.ndarray, clock: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return b for the animals with these indices at these times, and whether the study met such times."""
        # A period is a row of the clock's values. The spare last column gives it one even if nothing changes.
        periods = np.full((len(animals), self._periods.shape[1]), "", object)
        for index, name in enumerate(self._population.changing):
            periods[:, index] = clock[name]

        is_new = (periods != self._periods[animals]).any(axis=1)
        if is_new.any():
            new_clock = {name: values[is_new] for name, values in clock.items()}
            self._begin_periods(animals[is_new], periods[is_new], new_clock)
        return self._coefficients[animals], self._is_known_time[animals]

    def _begin_periods(self, animals: np.ndarray, periods: np.ndarray, clock: Mapping[str, np.ndarray]) -> None:
        population = self._population
        predictors, is_known_time = population.predictors(self._units[animals], clock)
        self._is_known_time[animals] = is_known_time
        self._coefficients[animals] = self._lasting[animals] + times(population.effects[animals].mT, predictors)
        self._periods[animals] = periods
        if self._predictive.own.size:
            for period in set(map(tuple, periods)):
                is_in_period = (periods == np.array(period, object)).all(axis=1)
                self._add_period_effect(animals[is_in_period], period)

    def _add_period_effect(self, pending: np.ndarray, period: tuple[object, ...]) -> None:
        """Add W e_p to the coefficients of the animals with these indices."""
        rng = generator(self._seed, *map(str, period))
        animal_count, _, column_count = self._predictive.own.shape
        for _ in range(MAX_REDRAWS):
            # Numbers are drawn for all animals, so that each one's do not depend on who else begins the period.
            noise = rng.standard_normal((animal_count, column_count))
            proposed = self._coefficients[pending] + self._predictive.period_effects(pending, noise[pending])
            is_accepted = self._can_move(proposed)
            self._coefficients[pending[is_accepted]] = proposed[is_accepted]
            pending = pending[~is_accepted]
            if not len(pending):
                break
            self.redrawn[pending] = True


def _group_means(draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return m, shaped (draws, groups, terms). A study of one animal has only that animal's coefficients."""
    if "beta_group" in draws:
        return draws["beta_group"]
    if "mu" in draws:
        return draws["mu"][:, None]
    return draws["beta"]


def _root_between_animals(draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return R from the stored SDs and correlations. Only the terms that vary between animals have correlations."""
    draw_count, _, term_count = draws["beta"].shape
    sigma = draws.get("sigma", np.zeros((draw_count, term_count)))
    correlation = np.tile(np.eye(term_count), (draw_count, 1, 1))
    if "correlation" in draws:
        varying = np.flatnonzero(sigma.any(axis=0))
        first, second = np.triu_indices(len(varying), 1)
        correlation[:, varying[first], varying[second]] = draws["correlation"]
        correlation[:, varying[second], varying[first]] = draws["correlation"]
    return sigma[..., None] * covariance_root(correlation)


def _correlation_root(deviations: np.ndarray) -> np.ndarray:
    """Return a root of the correlation matrix of the periods' deviations, shaped (draws, periods, terms).

    A run keeps only the SDs between periods, so the correlations must come from the periods themselves.
    """
    flat = deviations.reshape(-1, deviations.shape[-1])
    sd = np.sqrt(np.square(flat).mean(axis=0))
    scaled = flat / np.where(sd > 0, sd, 1)
    return covariance_root(scaled.T @ scaled / len(flat))
