"""A formula's factors, the columns that they make, and what is decided about those for the whole study."""

import ast
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing
from dmove.store.records import ADDED

Level = float | str
Levels = Mapping[str, Collection[Level]]


@dataclass(frozen=True)
class Factor:
    """One side of an interaction. For C(cover, base=41), `label` and `node` are those of `cover`."""

    label: str
    node: ast.expr = field(compare=False)
    variables: tuple[str, ...] = ()
    is_class: bool = False
    base: Level | None = None
    says_yes_or_no: bool = False  # As I(cover == 41) does, whatever the layer holds.
    layer: str | None = None  # For classes that are a variable's own values, that variable.


class Coding(NamedTuple):
    """What is known of a variable's values beyond those at the fixes."""

    is_indicator: bool = False  # They are 0 and 1.
    names: Mapping[str, Sequence[float]] = {}  # The values of each named class.
    legend: Mapping[str, list[float]] = {}  # The same, if each value has one name. These then are the classes.

    def values_named(self, name: str, variable: str) -> list[float]:
        """Letter case does not count."""
        found = sorted({value for each, own in self.names.items() if each.lower() == name.lower() for value in own})
        if not found:
            hint = choices_hint(name, self.names) if self.names else "Give the class's value, or names with --legend."
            raise InputError(f"The layer {variable!r} has no class {name!r}. {hint}")
        return found


@dataclass
class Choices:
    """What is decided once for the whole study, and stored with the run."""

    bases: dict[str, Level] = field(default_factory=dict)
    states: dict[str, Any] = field(default_factory=dict)
    widths: dict[str, int] = field(default_factory=dict)
    indicators: list[str] = field(
        default_factory=list, metadata=ADDED
    )  # The labels of factors that are only ever 0 or 1.
    legends: dict[str, dict[str, list[float]]] = field(default_factory=dict, metadata=ADDED)  # By variable.

    def legend_of(self, factor: Factor) -> Mapping[str, list[float]]:
        return self.legends.get(factor.layer or "", {})

    def merged(self, factor: Factor, values: Any) -> Any:
        """Values that share a name are one class, for which the lowest of them stands."""
        pairs = sorted((each, min(own)) for own in self.legend_of(factor).values() for each in own if each > min(own))
        if not pairs:
            return values
        old, new = np.array(pairs).T
        place = old[:-1].searchsorted(values)
        return np.where(old[place] == values, new[place], values)

    def level_name(self, variable: str | None, level: Level) -> str:
        legend = self.legends.get(variable or "", {})
        return next((name for name, values in legend.items() if level in values), level_text(level))

    def is_indicator(self, factor: Factor) -> bool:
        """Such a factor marks a class, so it is not standardised, and its coefficient is a contrast."""
        return factor.is_class or factor.says_yes_or_no or factor.label in self.indicators


@dataclass(frozen=True)
class Column:
    name: str
    factors: tuple[Factor, ...]
    parts: tuple[Level | None, ...]  # For each factor its class, its column of a basis, or None.
    term: int
    is_indicator: bool = True  # All its factors are indicators.
    has_classes: bool = False  # Some are.

    @classmethod
    def of(cls, factors: tuple[Factor, ...], parts: tuple[Level | None, ...], term: int, choices: Choices) -> "Column":
        names = (
            f.label if p is None else f"{f.label}[{choices.level_name(f.layer, p)}]"
            for f, p in zip(factors, parts, strict=True)
        )
        marks = [choices.is_indicator(factor) for factor in factors]
        return cls(":".join(names), factors, parts, term, all(marks), any(marks))

    def split(self, is_first: Callable[[Factor], bool]) -> tuple["Column", "Column"]:
        """Two nameless columns whose product is this one: of the factors that pass the test, and of the others."""

        def of(wanted: bool) -> "Column":
            kept = [n for n, factor in enumerate(self.factors) if is_first(factor) == wanted]
            return Column("", tuple(self.factors[n] for n in kept), tuple(self.parts[n] for n in kept), 0)

        return of(True), of(False)

    @property
    def order(self) -> list[int | float | str]:
        """Sorts the columns of all animals into the formula's order."""
        return [self.term, *(part for part in self.parts if part is not None)]


INTERCEPT = Column("Intercept", (), (), -1)


def level_text(level: Level) -> str:
    return level if isinstance(level, str) else str(int(level)) if float(level).is_integer() else f"{level:.7g}"


def indicators(columns: list[Column]) -> np.ndarray:
    return np.array([column.is_indicator for column in columns], dtype=bool)


def require_finite(matrix: np.ndarray, columns: list[Column], where: str) -> None:
    bad = ~np.isfinite(matrix.reshape(len(columns), -1)).all(axis=1) if matrix.size else []
    if any(bad):
        names = listing(column.name for column, each in zip(columns, bad, strict=True) if each)
        raise InputError(
            f"The term {names} is infinite or undefined {where}. Keep its argument in range, as in log(road + 1) for a "
            "layer with zeros."
        )
