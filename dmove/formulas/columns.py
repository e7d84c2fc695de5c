"""A formula's factors, the columns of the design matrix that they make, and the study's design info."""

import ast
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.term_records import FactorRecord, TermFactors
from dmove.store.records import ADDED

Level = float | str  # The value of one class.
Levels = Mapping[str, Collection[Level]]  # The classes of each factor, by its label.


@dataclass(frozen=True)
class Factor:
    """One side of an interaction. For C(cover, base=41), `label` and `node` are those of `cover`.

    Attributes:
        label: How it is written in the names of columns.
        node: Its expression.
        variables: The variables that the expression reads.
        is_class: Whether each of its values is a class, with a column of its own.
        base: The base class, if the formula states one.
        says_yes_or_no: Whether it is 0 or 1 whatever the layers hold, as I(cover == 41) is.
        layer: For classes that are a variable's own values, that variable.
    """

    label: str
    node: ast.expr = field(compare=False)
    variables: tuple[str, ...] = ()
    is_class: bool = False
    base: Level | None = None
    says_yes_or_no: bool = False
    layer: str | None = None


class Coding(NamedTuple):
    """What is known of a variable's values beyond those at the fixes."""

    is_indicator: bool = False  # Its values are 0 and 1.
    names: Mapping[str, Sequence[float]] = {}  # The values of each named class.
    legend: Mapping[str, list[float]] = {}  # The same, if each value has one name. These then are the classes.

    def values_named(self, name: str, variable: str) -> list[float]:
        """Return the values of the class with this name, in any letter case. `variable` is for the error."""
        values: set[float] = set()
        for class_name, class_values in self.names.items():
            if class_name.lower() == name.lower():
                values.update(class_values)
        if values:
            return sorted(values)
        hint = "Give the class's value, or names with --legend."
        if self.names:
            hint = choices_hint(name, self.names)
        raise InputError(f"The layer {variable!r} has no class {name!r}. {hint}", code="unknown-class")


@dataclass
class DesignInfo:
    """What is decided once for the whole study, so that every animal's design matrix means the same.

    It is stored with the run.

    Attributes:
        bases: The base class of each factor that has classes, by its label.
        states: By the text of an expression, what a transform such as scale() has learned, or the values that a
            class's name stands for in a comparison.
        widths: The number of columns of each basis such as poly(), by its label.
        indicators: The labels of the factors that are only ever 0 or 1.
        legends: For each variable with a legend, the values of each named class.
    """

    bases: dict[str, Level] = field(default_factory=dict)
    states: dict[str, Any] = field(default_factory=dict)
    widths: dict[str, int] = field(default_factory=dict)
    indicators: list[str] = field(default_factory=list, metadata=ADDED)
    legends: dict[str, dict[str, list[float]]] = field(default_factory=dict, metadata=ADDED)

    def legend_of(self, factor: Factor) -> Mapping[str, list[float]]:
        """Return the values of each of a factor's named classes."""
        return self.legends.get(factor.layer or "", {})

    def merge_classes(self, factor: Factor, values: Any) -> Any:
        """Return a factor's values, with those that share a name replaced by the lowest of them."""
        replacements = []
        for class_values in self.legend_of(factor).values():
            lowest = min(class_values, default=0.0)
            replacements += [(value, lowest) for value in class_values if value > lowest]
        if not replacements:
            return values
        old, new = np.array(sorted(replacements)).T
        index = old[:-1].searchsorted(values)
        return np.where(old[index] == values, new[index], values)

    def level_name(self, variable: str | None, level: Level) -> str:
        """Return the name of a class in the variable's legend, or else its value as text."""
        for name, values in self.legends.get(variable or "", {}).items():
            if level in values:
                return name
        return level_text(level)

    def is_indicator(self, factor: Factor) -> bool:
        """Return whether a factor marks a class. It is then not standardised, and its coefficient is a contrast."""
        return factor.is_class or factor.says_yes_or_no or factor.label in self.indicators


@dataclass(frozen=True)
class Column:
    """One column of the design matrix, which is the product of its factors and has one coefficient.

    Attributes:
        name: Such as "elev:cover[41]".
        factors: The factors of the formula's term that makes it.
        parts: For each factor its class, the number of its column of a basis, or None.
        term: The index of that term in the formula.
        is_indicator: Whether all its factors are indicators.
        has_classes: Whether some are.
        factor_records: Its factors as plain data.
    """

    name: str
    factors: tuple[Factor, ...]
    parts: tuple[Level | None, ...]
    term: int
    is_indicator: bool = True
    has_classes: bool = False
    factor_records: TermFactors = field(default=(), compare=False)

    @classmethod
    def of(
        cls, factors: tuple[Factor, ...], parts: tuple[Level | None, ...], term: int, design_info: DesignInfo
    ) -> "Column":
        """Return the named column that takes one part of each of a term's factors."""
        records = []
        for factor, part in zip(factors, parts, strict=True):
            name = factor.label
            if part is not None:
                name += f"[{design_info.level_name(factor.layer, part)}]"
            level = part if factor.is_class else None
            records.append(FactorRecord(factor.label, name, level))
        are_indicators = [design_info.is_indicator(factor) for factor in factors]
        return cls(
            name=":".join(record.name for record in records),
            factors=factors,
            parts=parts,
            term=term,
            is_indicator=all(are_indicators),
            has_classes=any(are_indicators),
            factor_records=tuple(records),
        )

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that its factors read, once each."""
        names = [name for factor in self.factors for name in factor.variables]
        return tuple(dict.fromkeys(names))

    @property
    def order(self) -> list[int | float | str]:
        """The key that sorts the columns of all animals into the formula's order."""
        parts = [part for part in self.parts if part is not None]
        return [self.term, *parts]

    def split(self, is_first: Callable[[Factor], bool]) -> tuple["Column", "Column"]:
        """Return two nameless columns whose product is this one: of the factors that pass the test, and of the rest."""
        indices = range(len(self.factors))
        first = [index for index in indices if is_first(self.factors[index])]
        rest = [index for index in indices if index not in first]
        return self._product_of(first), self._product_of(rest)

    def _product_of(self, indices: list[int]) -> "Column":
        factors = tuple(self.factors[index] for index in indices)
        parts = tuple(self.parts[index] for index in indices)
        return Column("", factors, parts, 0)


INTERCEPT = Column("Intercept", (), (), -1)


def level_text(level: Level) -> str:
    """Return a class's value as text, with no decimals for a whole number."""
    if isinstance(level, str):
        return level
    if float(level).is_integer():
        return str(int(level))
    return f"{level:.7g}"


def indicators(columns: list[Column]) -> np.ndarray:
    """Return whether each column is an indicator."""
    return np.array([column.is_indicator for column in columns], dtype=bool)


def term_factors(columns: list[Column]) -> tuple[TermFactors, ...]:
    """Return each column's factors, as a stage one takes them."""
    return tuple(column.factor_records for column in columns)


def require_finite(matrix: np.ndarray, columns: list[Column], where: str) -> None:
    """Refuse a design matrix, shaped (column, ...), that has a value which is not finite. `where` names its rows."""
    if not matrix.size:
        return
    is_finite = np.isfinite(matrix.reshape(len(columns), -1)).all(axis=1)
    if is_finite.all():
        return
    names = [columns[index].name for index in np.flatnonzero(~is_finite)]
    raise InputError(
        f"The term {listing(names)} is infinite or undefined {where}. Keep its argument in range, as in log(road + 1) "
        "for a layer with zeros.",
        code="term-not-finite",
    )
