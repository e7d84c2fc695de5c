"""A finished run's formula, ready to be evaluated under other conditions."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing
from dmove.formulas.columns import INTERCEPT, Coding, Column, DesignInfo, Level
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.models.record import HabitatDetails, Order

Conditions = Mapping[str, Any]  # A value or an array of values for each of some variables.
CLOCK_SPANS = {"hour": (0.0, 24.0), "doy": (1.0, 365.0)}


@dataclass(frozen=True)
class Terms:
    """The columns of a study's design matrix, and the values that their variables had.

    Attributes:
        formula: With all that the model adds to it.
        design_info: The study's design info.
        columns: One for each coefficient, in the run's order.
        ranges: The least and the greatest value of each layer, over what was available.
        typical: A typical value of every variable.
        held_ranges: The least and the greatest value of each of the fixes' own variables that is a number.
    """

    formula: Formula
    design_info: DesignInfo
    columns: list[Column]
    ranges: dict[str, tuple[float, float]]
    typical: dict[str, Any]
    held_ranges: dict[str, tuple[float, float]]

    @classmethod
    def of(
        cls, formula: Formula, design_info: DesignInfo, order: Mapping[str, Order], details: Collection[HabitatDetails]
    ) -> Self:
        """Return the terms of a run, from the keys that sort them and from the details of all its units."""
        units = list(details)
        by_unit = [unit.typical for unit in units]
        unit_values = {name: sorted(values[name] for values in by_unit) for name in by_unit[0]}
        typical = {}
        for name, values in unit_values.items():
            typical[name] = design_info.bases.get(name, values[len(values) // 2])

        columns = [_column_with_key(key, formula, design_info) for key in order.values()]
        terms = cls(formula, design_info, columns, _layer_ranges(units), typical, _held_ranges(units))

        # An indicator's class is compared with the rest of the layer, as a class is with its base.
        for name, ends in terms.ranges.items():
            marked = terms.marked_values(name)
            if marked:
                candidates = [typical[name], *unit_values[name], *ends, max(marked) + 1]
                typical[name] = next(value for value in candidates if value not in marked)
        return terms

    def column(self, name: str) -> Column:
        """Return the column with this name."""
        return next(column for column in self.columns if column.name == name)

    @property
    def settable(self) -> dict[str, str]:
        """The names that conditions may have, each with the variable that it is a value of."""
        return {name: name for name in self.typical}

    @property
    def mapped_layers(self) -> list[str]:
        """The layers that a map reads. It holds the other variables."""
        return list(self.ranges)

    def involves_habitat(self, column: Column) -> bool:
        """Return whether a column depends on the habitat that is chosen."""
        return any(name in self.ranges for name in column.variables)

    @property
    def is_habitat(self) -> np.ndarray:
        """Whether each column involves habitat."""
        return np.array([self.involves_habitat(column) for column in self.columns])

    def span(self, name: str) -> tuple[float, float]:
        """Return the least and the greatest value of a number. Format 1 lacks those of the fixes' own variables."""
        spans = CLOCK_SPANS | self.ranges | self.held_ranges
        if name in spans:
            return spans[name]
        return self.typical[name], self.typical[name]

    def usual_values(self, name: str) -> list[float] | None:
        """Return a low, a middle and a high value of one of the model's own variables, or None for any other."""
        return None

    def marked_values(self, name: str) -> list[float]:
        """Return the values of a variable that indicators pick out, if the formula does nothing else with it."""
        factors = [factor for factor in self.formula.factors if name in factor.variables]
        if name in self.formula.class_variables or not all(map(self.design_info.is_indicator, factors)):
            return []
        marked: set[Any] = set()
        for key, variable, value in self.formula.equalities:
            if variable == name:
                named_class = self.design_info.states.get(key)
                marked.update(named_class["values"] if named_class else [value])
        if marked:
            return sorted(marked)
        holds_zeros_and_ones = any(not factor.is_class and not factor.says_yes_or_no for factor in factors)
        return [1.0] if holds_zeros_and_ones else []

    def levels(self, label: str) -> list[Level]:
        """Return the classes that the run knows, of the factor with this label."""
        levels = {self.design_info.bases[label]}
        for column in self.columns:
            for factor in column.factor_records:
                if factor.label == label and factor.level is not None:
                    levels.add(factor.level)
        return sorted(levels)

    def level_names(self, variable: str | None, levels: Iterable[Level]) -> list[str]:
        """Return the names of some classes of a variable."""
        return [self.design_info.level_name(variable, level) for level in levels]

    def with_class_values(self, conditions: Conditions) -> Conditions:
        """Return the conditions with a value in place of each class's name."""
        converted = dict(conditions)
        for variable, value in conditions.items():
            is_name = isinstance(value, str) and not value.isdigit()
            if is_name and variable in self.design_info.legends:
                coding = Coding(names=self.design_info.legends[variable])
                converted[variable] = coding.values_named(value, variable)[0]
        return converted

    def scope(self, conditions: Conditions) -> Scope:
        """Return the scope of some conditions, in which what is not given is typical."""
        return Scope(self.typical | typed_conditions(conditions, self.typical))

    def matrix(self, scope: Scope, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Return the design matrix, shaped (term, *shape)."""
        matrix = self.formula.matrix(scope, self.columns, self.design_info, shape or (1,))
        return matrix.reshape(len(self.columns), *shape)

    def change(self, conditions: Conditions, reference: Conditions, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Return the terms under `conditions` less those under `reference`, shaped (term, *shape)."""
        scope = self.scope(conditions)
        reference_scope = self.scope(reference)
        self.require_known_classes(scope)
        self.require_known_classes(reference_scope)
        return self.matrix(scope, shape) - self.matrix(reference_scope, shape)

    def unknown_classes(self, scope: Scope) -> Any:
        """Return where a class occurs that the run never met. Its columns would all be zero, as if it were the base."""
        is_unknown: Any = np.False_
        for label, values in self.formula.class_values(scope, self.design_info).items():
            is_unknown = is_unknown | ~np.isin(values, self.levels(label))
        return is_unknown

    def require_known_classes(self, scope: Scope) -> None:
        """Refuse a scope that has a class which the run never met."""
        if not np.any(self.unknown_classes(scope)):
            return
        lists = []
        for label, factor in self.formula.classes.items():
            names = self.level_names(factor.layer, self.levels(label))
            lists.append(f"{label}: {listing(names, 30)}")
        raise InputError(
            f"A class was given that no animal met. The run knows these: {'; '.join(lists)}.", code="class-not-met"
        )

    def out_of_range(self, conditions: Conditions) -> dict[str, Any]:
        """Return where each given variable is outside the range that it had in the study."""
        is_outside = {}
        for name, (low, high) in (self.ranges | self.held_ranges).items():
            if name in conditions:
                values = np.asarray(conditions[name], dtype=float)
                is_outside[name] = (values < low) | (values > high)
        return is_outside


def typed_conditions(conditions: Conditions, examples: Conditions) -> dict[str, np.ndarray]:
    """Return each value as an array of text or of numbers, whichever its variable has in `examples`."""
    arrays = {}
    for name, value in conditions.items():
        if name not in examples:
            raise InputError(
                f"The formula has no variable {name!r}. {choices_hint(name, examples)}", code="unknown-variable"
            )
        dtype = str if isinstance(examples[name], str) else float
        try:
            arrays[name] = np.asarray(value, dtype=dtype)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is {value!r}. Give a number.", code="not-a-number") from error
    return arrays


def _column_with_key(key: list[Any], formula: Formula, design_info: DesignInfo) -> Column:
    """Return the column whose `order` is `key`."""
    index, *listed_parts = key
    if index < 0:
        return INTERCEPT
    factors = formula.terms[index]
    parts = []
    for factor in factors:
        has_parts = factor.is_class or factor.label in design_info.widths
        parts.append(listed_parts.pop(0) if has_parts else None)
    return Column.of(factors, tuple(parts), index, design_info)


def _layer_ranges(units: list[HabitatDetails]) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name in units[0].layers:
        low = min(unit.layers[name].min for unit in units)
        high = max(unit.layers[name].max for unit in units)
        ranges[name] = (low, high)
    return ranges


def _held_ranges(units: list[HabitatDetails]) -> dict[str, tuple[float, float]]:
    """Return the ranges that all units have. A unit that was stored in format 1 has none."""
    ranges = {}
    for name in units[0].held_ranges:
        if all(name in unit.held_ranges for unit in units):
            ends = [unit.held_ranges[name] for unit in units]
            ranges[name] = (np.min(ends), np.max(ends))
    return ranges
