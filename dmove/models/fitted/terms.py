"""A finished run's formula, ready to be evaluated under other conditions."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing
from dmove.formulas.columns import INTERCEPT, Choices, Coding, Column, Level
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.models.record import HabitatDetails, Order

Conditions = Mapping[str, Any]
CLOCK_SPANS = {"hour": (0.0, 24.0), "doy": (1.0, 365.0)}


@dataclass(frozen=True)
class Terms:
    formula: Formula
    choices: Choices
    columns: list[Column]
    ranges: dict[str, tuple[float, float]]  # Of each layer, over what was available.
    typical: dict[str, Any]  # Of every variable.
    held_ranges: dict[str, tuple[float, float]]  # Of the fixes' own variables that are numbers.

    @classmethod
    def of(
        cls, formula: Formula, choices: Choices, order: Mapping[str, Order], details: Collection[HabitatDetails]
    ) -> Self:
        columns = [_column(key, formula, choices) for key in order.values()]
        layers, own = [each.layers for each in details], [each.typical for each in details]
        ranges = {
            name: (min(each[name].min for each in layers), max(each[name].max for each in layers)) for name in layers[0]
        }
        typical = {name: sorted(each[name] for each in own)[len(own) // 2] for name in own[0]}
        typical |= {label: base for label, base in choices.bases.items() if label in typical}
        known = [each.held_ranges for each in details]  # An earlier release stored none.
        ends = {name: [each[name] for each in known] for name in known[0] if all(name in each for each in known)}
        terms = cls(formula, choices, columns, ranges, typical, {n: (np.min(e), np.max(e)) for n, e in ends.items()})
        for name in ranges:  # An indicator's class is compared with the rest of the layer, as a class is with its base.
            if marked := terms.marked_values(name):
                candidates = [typical[name], *sorted(each[name] for each in own), *ranges[name], max(marked) + 1]
                typical[name] = next(each for each in candidates if each not in marked)
        return terms

    def marked_values(self, name: str) -> list[float]:
        """The values of a layer that indicators pick out, if the formula does nothing else with it."""
        uses = [factor for factor in self.formula.factors if name in factor.variables]
        if name in self.formula.class_variables or not all(map(self.choices.is_indicator, uses)):
            return []
        compared = [each for each in self.formula.equalities if each.variable == name]
        named = (self.choices.states.get(key, {"values": [value]})["values"] for key, _, value in compared)
        marked = sorted({value for values in named for value in values})
        return marked or ([1.0] if any(not factor.is_class and not factor.says_yes_or_no for factor in uses) else [])

    @property
    def settable(self) -> dict[str, str]:
        """The names that conditions may have, each with the variable that it is a value of."""
        return {name: name for name in self.typical}

    def span(self, name: str) -> tuple[float, float]:
        """Of a number. An earlier release did not store those of the fixes' own variables."""
        return (self.ranges | self.held_ranges).get(name) or CLOCK_SPANS.get(name) or (self.typical[name],) * 2

    def usual_values(self, name: str) -> list[float] | None:
        """A low, a middle and a high value of one of the model's own variables."""
        return None

    def level_names(self, variable: str | None, levels: Iterable[Level]) -> list[str]:
        return [self.choices.level_name(variable, each) for each in levels]

    def with_values(self, conditions: Conditions) -> Conditions:
        """The same, with a value in place of each class's name."""
        legends = {name: Coding(names=legend) for name, legend in self.choices.legends.items()}
        return {
            name: legends[name].values_named(value, name)[0]
            if name in legends and isinstance(value, str) and not value.isdigit()
            else value
            for name, value in conditions.items()
        }

    def column(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)

    @property
    def mapped_layers(self) -> list[str]:
        """Those that a map reads. It holds the other variables."""
        return list(self.ranges)

    def involves_habitat(self, column: Column) -> bool:
        return any(self.ranges.keys() & set(factor.variables) for factor in column.factors)

    @property
    def is_habitat(self) -> np.ndarray:
        return np.array([self.involves_habitat(column) for column in self.columns])

    def levels(self, label: str) -> list[Level]:
        """The classes that the run knows."""
        met = {
            p for c in self.columns for f, p in zip(c.factors, c.parts, strict=True) if f.is_class and f.label == label
        }
        return sorted({self.choices.bases[label], *(each for each in met if each is not None)})

    def scope(self, conditions: Conditions) -> Scope:
        """What is not given is typical."""
        return Scope(self.typical | typed_conditions(conditions, self.typical))

    def change(self, conditions: Conditions, reference: Conditions, shape: tuple[int, ...] = ()) -> np.ndarray:
        """The terms under `conditions`, less those under `reference`."""
        scopes = [self.scope(each) for each in (conditions, reference)]
        for scope in scopes:
            self.require_known_classes(scope)
        return np.subtract(*(self.matrix(scope, shape) for scope in scopes))

    def matrix(self, scope: Scope, shape: tuple[int, ...] = ()) -> np.ndarray:
        return self.formula.matrix(scope, self.columns, self.choices, shape or (1,)).reshape(len(self.columns), *shape)

    def unknown_classes(self, scope: Scope) -> Any:
        """Where a class occurs that the run never met. Its columns would all be zero, as if it were the base."""
        unknown: Any = np.False_
        for label, values in self.formula.class_values(scope, self.choices).items():
            unknown = unknown | ~np.isin(values, self.levels(label))
        return unknown

    def require_known_classes(self, scope: Scope) -> None:
        if np.any(self.unknown_classes(scope)):
            known = "; ".join(
                f"{label}: {listing(self.level_names(factor.layer, self.levels(label)), 30)}"
                for label, factor in self.formula.classes.items()
            )
            raise InputError(f"A class was given that no animal met. The run knows these: {known}.")

    def out_of_range(self, conditions: Conditions) -> dict[str, Any]:
        return {
            name: (np.asarray(conditions[name], dtype=float) < low) | (np.asarray(conditions[name], dtype=float) > high)
            for name, (low, high) in (self.ranges | self.held_ranges).items()
            if name in conditions
        }


def typed_conditions(conditions: Conditions, examples: Conditions) -> dict[str, np.ndarray]:
    """Each value as text or as a number, whichever its variable has in `examples`."""
    given = {}
    for name, value in conditions.items():
        if name not in examples:
            raise InputError(f"The formula has no variable {name!r}. {choices_hint(name, examples)}")
        try:
            given[name] = np.asarray(value, dtype=str if isinstance(examples[name], str) else float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is {value!r}. Give a number.") from error
    return given


def _column(key: list[Any], formula: Formula, choices: Choices) -> Column:
    index, *parts = key
    if index < 0:
        return INTERCEPT
    factors = formula.terms[index]
    own = tuple(parts.pop(0) if f.is_class or f.label in choices.widths else None for f in factors)
    return Column.of(factors, own, index, choices)
