"""Who is in a run's population: its units, the animals and groups that they belong to, and their predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import warn
from dmove.formulas.fixed_terms import check_fixed_names, fixed_columns
from dmove.formulas.predictors import TraitDesign, Traits, availability_calls
from dmove.inference.nesting import Nesting
from dmove.inference.stage_one.animal import StageOne
from dmove.inference.stage_two.hierarchy import Hierarchy, Predictors
from dmove.models.job import AnimalFit
from dmove.models.record import FormulaSettings, Order
from dmove.models.selection.functional_response import HabitatMeans, check_has_availability, habitat_means

from .plan import Plan


def term_order(fits: Mapping[str, AnimalFit]) -> dict[str, Order]:
    """The terms of all units in the formula's order, each with the key that sorts it."""
    order = {term: key for fit in fits.values() for term, key in zip(fit.stage_one.terms, fit.order, strict=True)}
    return dict(sorted(order.items(), key=lambda each: each[1]))


def availability_of(plan: Plan, fits: Mapping[str, AnimalFit]) -> dict[str, HabitatMeans]:
    """For each available() in `--by`."""
    if not (calls := availability_calls(plan.pooling.by)[1]):
        return {}
    details = {unit: fit.details for unit, fit in fits.items()}
    reader = plan.reader(plan.model, plan.choices, details, pd.DataFrame(), term_order(fits), {})
    ones = {unit: fit.stage_one for unit, fit in fits.items()}
    return {name: habitat_means(reader, expression, ones) for name, expression in calls.items()}


@dataclass(frozen=True)
class Members:
    plan: Plan
    units: Sequence[str]
    availability: Mapping[str, HabitatMeans]

    @cached_property
    def animals(self) -> list[str]:
        return list(dict.fromkeys(map(self.plan.animal_of, self.units)))

    @cached_property
    def groups(self) -> list[str]:
        return sorted(set(map(self.group_of, self.units))) if self.plan.pooling.nest else []

    def group_of(self, unit: str) -> str:
        return self.plan.traits[str(self.plan.pooling.nest)].get(unit, "")

    def units_of(self, animal: str) -> list[str]:
        return [unit for unit in self.units if self.plan.animal_of(unit) == animal]

    @cached_property
    def nesting(self) -> Nesting:
        animal = pd.Index(self.animals).get_indexer(list(map(self.plan.animal_of, self.units)))
        group = pd.Index(self.groups).get_indexer(list(map(self.group_of, self.units))) if self.groups else None
        return Nesting(animal, bool(self.plan.periods), group)

    @property
    def traits(self) -> Traits:
        own = {name: {unit: repr(x) for unit, x in each.available.items()} for name, each in self.availability.items()}
        return self.plan.traits | own

    @cached_property
    def design(self) -> TraitDesign | None:
        by = self.plan.pooling.by
        return TraitDesign.of(by, self.traits, self.units) if by else None

    @cached_property
    def predictors(self) -> Predictors:
        return self.design.predictors(self.nesting) if self.design else Predictors(np.zeros((len(self.units), 0)))

    def hierarchy(self, ones: Mapping[str, StageOne], terms: Sequence[str]) -> Hierarchy:
        """Of the units in `ones`, which may be only some."""
        pooling, some = self.plan.pooling, Members(self.plan, list(ones), self.availability)
        whole, places = self.predictors, pd.Index(self.units).get_indexer(some.units)
        predictors = whole if len(places) == len(self.units) else replace(whole, values=whole.values[places], groups={})
        fixed = fixed_columns(pooling.fixed, terms)
        if pooling.by and len(fixed) == len(terms):
            raise InputError("Every term is --fixed, so --by has nothing to explain. Leave out one of the two.")
        alone = len(ones) == 1  # With one unit, there is nothing that a term could vary between.
        return Hierarchy(list(ones.values()), terms, pooling.prior, predictors, some.nesting, () if alone else fixed)


def check_members(plan: Plan, units: Sequence[str], varying: Mapping[str, str] = {}) -> None:
    """Refuse what stage two could not do, as far as that is known before stage one.

    `varying` holds the tracks' columns that are no traits, each with a unit in which it varies.
    """
    pooling, rng = plan.pooling, np.random.default_rng(0)
    if calls := availability_calls(pooling.by)[1]:
        check_has_availability(plan.reader)
    stand_ins = {
        name: HabitatMeans([], dict(zip(units, rng.random(len(units)).tolist(), strict=True)), {}) for name in calls
    }
    members = Members(plan, units, stand_ins)
    if pooling.nest:
        _check_groups(members, pooling.nest, varying)
    if pooling.by:
        design = TraitDesign.of(pooling.by, members.traits, units, varying)
        if not calls:
            design.predictors(members.nesting)
        if pooling.nest in design.formula.class_variables:
            raise InputError(f"--by and --nest both give each {pooling.nest} a mean of its own. Keep one of the two.")
    if plan.periods and len(members.animals) == len(units):
        raise InputError(
            f"--split {pooling.split!r} leaves every animal with one period, so differences between periods cannot be "
            "told from those between animals. Leave it out."
        )
    if pooling.fixed:
        _check_fixed(plan)


def _check_groups(members: Members, nest: str, varying: Mapping[str, str]) -> None:
    plan = members.plan
    if nest not in plan.traits and nest not in varying:
        known = choices_hint(nest, plan.traits) if plan.traits else "Give a table of them with --animals."
        raise InputError(f"--nest names the unknown trait {nest!r}. {known}")
    if nest in plan.traits and (missing := {plan.animal_of(u) for u in members.units if not members.group_of(u)}):
        raise InputError(f"--nest: {nest} is missing for {listing(sorted(missing))}. Fill it in, or --exclude them.")
    first: dict[str, str] = {}
    for unit in members.units if nest in plan.traits else [varying[nest]]:
        if nest not in plan.traits or first.setdefault(plan.animal_of(unit), own := members.group_of(unit)) != own:
            raise InputError(
                f"--nest: {nest} varies within the animal {plan.animal_of(unit)}, and an animal can be in one group "
                "only. Give one value each with --animals."
            )
    if len(members.groups) in (1, len(members.animals)):
        what = "all animals in one group" if len(members.groups) == 1 else "every animal in a group of its own"
        raise InputError(f"--nest {nest} puts {what}. Leave it out.")
    if len({each.lower() for each in members.groups}) < len(members.groups):
        warn(
            f"--nest: values of {nest} differ only in letter case ({listing(members.groups)}), and count as different."
        )


def _check_fixed(plan: Plan) -> None:
    if not plan.reader.has_likelihoods:
        raise InputError(
            "--fixed needs the animals' likelihoods, and draws from other samplers have none: no two animals' draws "
            "hold the same value. Leave it out."
        )
    if plan.pooling.sampling.route == "resample":
        raise InputError(
            "--stage-two resample cannot serve --fixed, since no two animals' draws hold the same value. Use "
            "--stage-two auto."
        )
    if isinstance(plan.model, FormulaSettings):
        check_fixed_names(plan.pooling.fixed, plan.model.formula, [*plan.reader.given_terms, *plan.model.added_terms])
