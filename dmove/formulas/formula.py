"""A formula's terms, and the columns that they make."""

import ast
import functools
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import warn

from . import expressions
from .expressions import Scope
from .splitting import split_terms

MOST_CLASSES = 100
MOST_COLUMNS = 200

Level = float | str
Levels = Mapping[str, Collection[Level]]


class OwnFunction(NamedTuple):
    """A function that one model adds to its formulas."""

    name: str
    keeps_values: bool  # It reads its argument somewhere else, so that classes stay classes.


@dataclass(frozen=True)
class Factor:
    """One side of an interaction. For C(cover, base=41), `label` and `node` are those of `cover`."""

    label: str
    node: ast.expr = field(compare=False)
    variables: tuple[str, ...] = ()
    is_class: bool = False
    base: Level | None = None


@dataclass(frozen=True)
class Column:
    name: str
    factors: tuple[Factor, ...]
    parts: tuple[Level | None, ...]  # For each factor its class, its column of a basis, or None.
    term: int

    @property
    def is_indicator(self) -> bool:
        return all(factor.is_class for factor in self.factors)

    @property
    def has_classes(self) -> bool:
        return any(factor.is_class for factor in self.factors)

    @property
    def order(self) -> list[int | float | str]:
        """Sorts the columns of all animals into the formula's order."""
        return [self.term, *(part for part in self.parts if part is not None)]


INTERCEPT = Column("Intercept", (), (), -1)


@dataclass
class Choices:
    """What is decided once for the whole study, and stored with the run."""

    bases: dict[str, Level] = field(default_factory=dict)
    states: dict[str, Any] = field(default_factory=dict)
    widths: dict[str, int] = field(default_factory=dict)


def level_text(level: Level) -> str:
    return level if isinstance(level, str) else str(int(level)) if float(level).is_integer() else f"{level:.7g}"


class Formula:
    """Variables in `text_variables` are classes without C()."""

    def __init__(self, text: str, functions: Sequence[OwnFunction] = (), text_variables: Collection[str] = ()) -> None:
        self.text, self.functions = text, functions
        self.terms = [
            tuple(_factor(typed, is_name, functions, text_variables) for typed, is_name in term)
            for term in split_terms(text)
        ]
        self.factors = list(dict.fromkeys(itertools.chain(*self.terms)))
        self.variables = list(dict.fromkeys(name for factor in self.factors for name in factor.variables))
        stated = {factor.label: factor.base for factor in self.factors if factor.base is not None}
        for factor in self.factors:
            if factor.base not in (None, stated.get(factor.label)):
                raise InputError(f"The formula gives {factor.label} two different base classes. Keep one.")
        self.stated_bases: dict[str, Level] = stated
        self.classes = {factor.label: factor for factor in self.factors if factor.is_class}

    def require(self, known: Collection[str], kind: str = "layer") -> None:
        for name in self.variables:
            if name not in known:
                odd = [each for each in known if not each.isidentifier()]
                quoting = f" Write odd names in backticks, as in `{odd[0]}`." if odd else ""
                raise InputError(f"The formula names the unknown {kind} {name!r}. {choices_hint(name, known)}{quoting}")

    def calls(self, function: str, factor: Factor | None = None) -> bool:
        """Whether the formula, or one factor of it, uses a function."""
        nodes = (node for each in ([factor] if factor else self.factors) for node in ast.walk(each.node))
        return any(isinstance(node, ast.Call) and expressions.called(node) == function for node in nodes)

    @property
    def class_variables(self) -> list[str]:
        """Variables whose own values are classes, as opposed to those in C(elev > 500)."""
        return [name for factor in self.classes.values() if (name := _plain_variable(factor.node, self.functions))]

    def class_values(self, scope: Scope, choices: Choices) -> dict[str, np.ndarray]:
        return {label: self._value(factor, scope, choices) for label, factor in self.classes.items()}

    def levels(self, scopes: Iterable[Scope], choices: Choices) -> dict[str, list[Level]]:
        """The classes that occur."""
        found: dict[str, set[Level]] = {label: set() for label in self.classes}
        for scope in scopes if found else ():
            for label, values in self.class_values(scope, choices).items():
                found[label].update(level for level in np.unique(values).tolist() if level == level)
                if len(found[label]) > MOST_CLASSES:
                    raise InputError(
                        f"{label} has over {MOST_CLASSES} different values, too many for classes. "
                        "Use it as a number, without C(), or merge its classes."
                    )
        return {label: sorted(levels) for label, levels in found.items()}

    def learn(self, used: Scope, animal: np.ndarray, earlier: Choices | None) -> Choices:
        """Make the study's choices from its used rows. Those of an `earlier` run are kept."""
        choices = Choices(dict(earlier.bases), dict(earlier.states)) if earlier else Choices()
        for factor in self.factors:
            if isinstance(value := self._value(factor, used, choices), dict):
                choices.widths[factor.label] = len(value)
            if (share := expressions.share_beyond_knots(factor.node, used, choices.states)) > 0.01:
                warn(
                    f"{share:.0%} of the fixes lie beyond the knots of {factor.label}, which were set when the run was "
                    "first fitted. Give --overwrite to set them anew."
                )
        levels = self.levels([used], choices)
        for label, values in self.class_values(used, choices).items():
            if label in self.stated_bases:
                choices.bases[label] = self.stated_bases[label]
            elif choices.bases.get(label) not in levels[label] and levels[label]:
                # Every coefficient is a contrast with the base, so the base should be well known in every animal.
                uses = {level: animal[values == level] for level in levels[label]}
                choices.bases[label] = max(uses, key=lambda level: (len(np.unique(uses[level])), len(uses[level])))
        return choices

    def columns(self, levels: Levels, choices: Choices) -> list[Column]:
        columns = []
        present: set[frozenset] = {frozenset((f.label, f.is_class) for f in term) for term in self.terms} | {
            frozenset()
        }
        for index, term in enumerate(self.terms):
            options: list[Iterable[Level | None]] = []
            for factor in term:
                if factor.is_class:
                    # As in R: the base class is left out when the term without this factor stands for it.
                    rest = frozenset((f.label, f.is_class) for f in term if f is not factor)
                    base = choices.bases.get(factor.label) if rest in present else None
                    options.append([level for level in levels[factor.label] if level != base])
                else:
                    width = choices.widths.get(factor.label)
                    options.append(range(1, width + 1) if width else [None])
            all_bases = tuple(choices.bases.get(f.label) if f.is_class else "" for f in term)
            for parts in itertools.product(*options):
                names = (
                    f.label if p is None else f"{f.label}[{level_text(p)}]" for f, p in zip(term, parts, strict=True)
                )
                if parts != all_bases:
                    columns.append(Column(":".join(names), term, parts, index))
        return _checked(columns)

    def matrix(self, scope: Scope, columns: list[Column], choices: Choices, shape: tuple[int, ...]) -> np.ndarray:
        """The columns' values, shaped (column, *shape)."""
        values = {factor: self._value(factor, scope, choices) for factor in self.factors}
        matrix = np.empty((len(columns), *shape))
        with np.errstate(all="ignore"):
            for row, column in zip(matrix, columns, strict=True):
                parts = (
                    values[f] == part if f.is_class else values[f] if part is None else values[f][part]
                    for f, part in zip(column.factors, column.parts, strict=True)
                )
                row[...] = functools.reduce(np.multiply, parts, next(parts, 1.0))
        return matrix

    def _value(self, factor: Factor, scope: Scope, choices: Choices) -> Any:
        try:
            return expressions.evaluate(factor.node, scope, choices.states)
        except (TypeError, OverflowError) as error:
            raise InputError(f"The term {factor.label} mixes text and numbers. Check its arithmetic.") from error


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


def _checked(columns: list[Column]) -> list[Column]:
    if len(columns) > MOST_COLUMNS:
        raise InputError(f"The formula makes {len(columns)} columns; the limit is {MOST_COLUMNS}. Merge classes.")
    names = [column.name for column in columns]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"The formula has {listing(sorted(repeated))} twice. Keep one.")
    return columns


def _factor(typed: str, is_name: bool, functions: Sequence[OwnFunction], text_variables: Collection[str]) -> Factor:
    node = ast.Name(typed) if is_name else expressions.parse(typed)
    label, base, is_class = typed, None, _plain_variable(node, functions) in text_variables
    if expressions.called(node) == "C" and isinstance(node, ast.Call):
        if len(node.args) != 1 or any(keyword.arg != "base" for keyword in node.keywords):
            raise InputError(f"The term {typed} cannot be read. Write C(layer) or C(layer, base=41).")
        base = expressions.literal(node.keywords[0].value, typed) if node.keywords else None
        if not isinstance(base, int | float | str | None):
            raise InputError(f"In the term {typed}, base must be one class.")
        node, is_class = node.args[0], True
        label = node.id if isinstance(node, ast.Name) else ast.unparse(node)
        label = label if isinstance(node, ast.Name | ast.Call) else f"({label})"
    own = tuple(each.name for each in functions)
    names = tuple(dict.fromkeys(expressions.variables(node, typed, own, top=not is_class)))
    if not names:
        raise InputError(f"The term {typed} is a constant. Name a layer in it, or leave it out.")
    if base is not None:
        is_text = _plain_variable(node, functions) in text_variables
        base = level_text(base) if is_text else _number(base)
    return Factor(label, node, names, is_class, base)


def _plain_variable(node: ast.expr, functions: Sequence[OwnFunction]) -> str | None:
    """The variable whose own values an expression has."""
    keeping = [each.name for each in functions if each.keeps_values]
    if isinstance(node, ast.Call) and expressions.called(node) in keeping and node.args:
        node = node.args[0]
    return node.id if isinstance(node, ast.Name) else None


def _number(base: Level) -> Level:
    try:
        return float(base)
    except ValueError:
        return base
