"""Who is in a run's population: its units, the animals and groups that they belong to, and their predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypedDict

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import warn
from dmove.common.term_records import TermRecord
from dmove.formulas.fixed_terms import check_fixed_names, fixed_columns
from dmove.formulas.predictors import TraitDesign, Traits, availability_calls
from dmove.inference.nesting import Nesting
from dmove.inference.stage_one.animal import StageOne
from dmove.inference.stage_two.hierarchy import Hierarchy, Predictors
from dmove.models.fitted.reader import Reader
from dmove.models.job import AnimalFit
from dmove.models.record import Details, FormulaSettings, Order
from dmove.models.selection.functional_response import HabitatMeans, check_has_availability, habitat_means

from .plan import Plan


class StudyTerms(TypedDict, total=False):
    """What is known of a study's terms once all its units have been fitted. Before that, it may be empty."""

    records: Mapping[str, TermRecord]  # By term.
    availability: Mapping[str, HabitatMeans]  # For each available() in `--by`.


def term_order(fits: Mapping[str, AnimalFit]) -> dict[str, Order]:
    """Return the terms of all units in the formula's order, each with the key that sorts it."""
    keys: dict[str, Order] = {}
    for fit in fits.values():
        keys.update(zip(fit.stage_one.terms, fit.order, strict=True))
    return {term: keys[term] for term in sorted(keys, key=keys.__getitem__)}


def reader_of_terms(plan: Plan, details: Mapping[str, Details], order: Mapping[str, Order]) -> Reader:
    """Return the model's reader with only what it needs to describe the terms, which is nothing from stage two."""
    return plan.reader(plan.model, plan.choices, details, pd.DataFrame(), order, {})


def study_terms(plan: Plan, fits: Mapping[str, AnimalFit]) -> StudyTerms:
    """Return the term records and the habitats' means. They follow from the formula, whenever a unit was stored."""
    details = {unit: fit.details for unit, fit in fits.items()}
    stage_ones = {unit: fit.stage_one for unit, fit in fits.items()}
    reader = reader_of_terms(plan, details, term_order(fits))
    _, habitats = availability_calls(plan.pooling.by)
    availability = {name: habitat_means(reader, expression, stage_ones) for name, expression in habitats.items()}
    return StudyTerms(records=reader.term_records, availability=availability)


def with_factors(stage_one: StageOne, records: Mapping[str, TermRecord]) -> StageOne:
    """Return a stage one that knows the factors of its terms, by which it finds their families of classes."""
    factors = tuple(records[term].factors for term in stage_one.terms)
    return replace(stage_one, factors=factors)


@dataclass(frozen=True)
class Members:
    """The units of a population. A unit is an animal, or with `--split` one period of an animal."""

    plan: Plan
    units: Sequence[str]
    terms: StudyTerms

    @property
    def term_records(self) -> Mapping[str, TermRecord]:
        """The record of each term, by its name."""
        return self.terms["records"]

    @property
    def availability(self) -> Mapping[str, HabitatMeans]:
        """The units' means for each available() in `--by`."""
        return self.terms.get("availability", {})

    @cached_property
    def _units_by_animal(self) -> dict[str, list[str]]:
        by_animal: dict[str, list[str]] = {}
        for unit in self.units:
            by_animal.setdefault(self.plan.animal_of(unit), []).append(unit)
        return by_animal

    @cached_property
    def animals(self) -> list[str]:
        """The animals, in the order of their first units."""
        return list(self._units_by_animal)

    @cached_property
    def groups(self) -> list[str]:
        """The groups of `--nest`, sorted. There are none without it."""
        if not self.plan.pooling.nest:
            return []
        return sorted(set(map(self.group_of, self.units)))

    def group_of(self, unit: str) -> str:
        """Return a unit's group of `--nest`, or "" if it is missing."""
        return self.plan.traits[str(self.plan.pooling.nest)].get(unit, "")

    def units_of(self, animal: str) -> list[str]:
        """Return an animal's units."""
        return list(self._units_by_animal.get(animal, ()))

    @cached_property
    def nesting(self) -> Nesting:
        """The index of each unit's animal and group."""
        unit_animals = [self.plan.animal_of(unit) for unit in self.units]
        animal_index = pd.Index(self.animals).get_indexer(unit_animals)
        group_index = None
        if self.groups:
            unit_groups = [self.group_of(unit) for unit in self.units]
            group_index = pd.Index(self.groups).get_indexer(unit_groups)
        return Nesting(animal_index, bool(self.plan.periods), group_index)

    @property
    def traits(self) -> Traits:
        """The plan's traits, and each available() as one more."""
        traits = dict(self.plan.traits)
        for name, means in self.availability.items():
            traits[name] = {unit: repr(mean) for unit, mean in means.available.items()}
        return traits

    @cached_property
    def design(self) -> TraitDesign | None:
        """The design of `--by`, if it was given."""
        by = self.plan.pooling.by
        return TraitDesign.of(by, self.traits, self.units) if by else None

    @cached_property
    def predictors(self) -> Predictors:
        """The units' predictors. There are none without `--by`."""
        if self.design is None:
            return Predictors(np.zeros((len(self.units), 0)))
        return self.design.predictors(self.nesting)

    def hierarchy(self, stage_ones: Mapping[str, StageOne], terms: Sequence[str]) -> Hierarchy:
        """Return the model of stage two for the units in `stage_ones`, which may be only some."""
        pooling = self.plan.pooling
        included = Members(self.plan, list(stage_ones), self.terms)
        predictors = self.predictors
        if len(included.units) != len(self.units):
            rows = pd.Index(self.units).get_indexer(included.units)
            predictors = replace(predictors, values=predictors.values[rows], groups={})

        fixed = fixed_columns(pooling.fixed, [self.term_records[term] for term in terms])
        if pooling.by and len(fixed) == len(terms):
            raise InputError(
                "Every term is --fixed, so --by has nothing to explain. Leave out one of the two.",
                code="all-terms-fixed",
            )
        if len(stage_ones) == 1:
            fixed = []  # There is nothing that a term could vary between.
        units = [with_factors(stage_one, self.term_records) for stage_one in stage_ones.values()]
        return Hierarchy(units, terms, pooling.prior, predictors, included.nesting, fixed)


def check_members(plan: Plan, units: Sequence[str], varying: Mapping[str, str] = {}) -> None:
    """Refuse what stage two could not do, as far as that is known before stage one.

    `varying` holds the tracks' columns that are no traits, each with a unit in which it varies.
    """
    pooling = plan.pooling
    _, habitats = availability_calls(pooling.by)
    if habitats:
        check_has_availability(plan.reader)
    # What was available is not known yet, so random numbers take its place.
    rng = np.random.default_rng(0)
    placeholders = {}
    for name in habitats:
        means = dict(zip(units, rng.random(len(units)).tolist(), strict=True))
        placeholders[name] = HabitatMeans([], means, {})
    members = Members(plan, units, StudyTerms(availability=placeholders))

    if pooling.nest:
        _check_each_animal_has_one_group(members, pooling.nest, varying)
        _check_groups(members, pooling.nest)
    if pooling.by:
        design = TraitDesign.of(pooling.by, members.traits, units, varying)
        if not habitats:
            design.predictors(members.nesting)  # This refuses those that cannot be estimated.
        if pooling.nest in design.formula.class_variables:
            raise InputError(
                f"--by and --nest both give each {pooling.nest} a mean of its own. Keep one of the two.",
                code="by-repeats-nest",
            )
    if plan.periods and len(members.animals) == len(units):
        raise InputError(
            f"`--split {pooling.split!r}` leaves every animal with one period, so differences between periods cannot "
            "be told from those between animals. Leave it out.",
            code="one-period-each",
        )
    if pooling.fixed:
        _check_fixed(plan)


def _check_each_animal_has_one_group(members: Members, nest: str, varying: Mapping[str, str]) -> None:
    plan = members.plan
    if nest not in plan.traits:
        if nest in varying:
            raise _group_varies(nest, plan.animal_of(varying[nest]))
        hint = choices_hint(nest, plan.traits) if plan.traits else "Give a table of them with --animals."
        raise InputError(f"--nest names the unknown trait {nest!r}. {hint}", code="unknown-trait")

    missing = {plan.animal_of(unit) for unit in members.units if not members.group_of(unit)}
    if missing:
        raise InputError(
            f"--nest: {nest} is missing for {listing(sorted(missing))}. Fill it in, or --exclude them.",
            code="trait-missing",
        )
    first_groups: dict[str, str] = {}
    for unit in members.units:
        animal = plan.animal_of(unit)
        group = members.group_of(unit)
        if first_groups.setdefault(animal, group) != group:
            raise _group_varies(nest, animal)


def _group_varies(nest: str, animal: str) -> InputError:
    return InputError(
        f"--nest: {nest} varies within the animal {animal}, and an animal can be in one group only. Give one value "
        "each with --animals.",
        code="trait-varies-within-animal",
    )


def _check_groups(members: Members, nest: str) -> None:
    groups = members.groups
    if len(groups) == 1:
        raise InputError(f"`--nest {nest}` puts all animals in one group. Leave it out.", code="only-one-group")
    if len(groups) == len(members.animals):
        raise InputError(
            f"`--nest {nest}` puts every animal in a group of its own. Leave it out.", code="one-animal-per-group"
        )
    if len({group.lower() for group in groups}) < len(groups):
        warn(
            f"--nest: values of {nest} differ only in letter case ({listing(groups)}), and count as different.",
            code="classes-differ-in-case",
        )


def _check_fixed(plan: Plan) -> None:
    if not plan.reader.has_likelihoods:
        raise InputError(
            "--fixed needs the animals' likelihoods, and draws from other samplers have none: no two animals' draws "
            "hold the same value. Leave it out.",
            code="fixed-needs-likelihoods",
        )
    if plan.pooling.sampling.route == "resample":
        raise InputError(
            "`--stage-two resample` cannot estimate a --fixed term, since no two animals' draws hold the same value. "
            "Use `--stage-two auto`.",
            code="fixed-needs-joint-route",
        )
    if isinstance(plan.model, FormulaSettings):
        added_terms = [*plan.reader.given_terms, *plan.model.added_terms]
        check_fixed_names(plan.pooling.fixed, plan.model.formula, added_terms)
