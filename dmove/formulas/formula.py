"""A formula's terms, and the columns that they make."""

import ast
import functools
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import Severity, warn

from . import expressions
from .columns import Choices, Coding, Column, Factor, Level, Levels, level_text
from .derivations import derivation, roots
from .expressions import Equality, Scope
from .splitting import split_terms

MOST_CLASSES = 100
MOST_COLUMNS = 200


class OwnFunction(NamedTuple):
    """A function that one model adds to its formulas."""

    name: str
    keeps_values: bool  # It reads its argument somewhere else, so that classes stay classes.
    is_for_steps: bool = False  # Its model has straight steps, and so along() and crosses() too.


class Formula:
    """Variables in `text_variables` are classes without C().

    In a model of choice, `shared` names the variables that are the same for all that could be chosen, such as the time
    of day. A term of those alone cancels, and makes no column. Classes in `whole` get a column for each, and no base.
    """

    def __init__(
        self,
        text: str,
        functions: Sequence[OwnFunction] = (),
        text_variables: Collection[str] = (),
        shared: Collection[str] | None = None,
        whole: Collection[str] = (),
    ) -> None:
        self.text, self.functions, self.shared, self.whole = text, functions, shared, whole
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
        self.derived = {name: made for name in self.variables if (made := derivation(name))}
        for name, made in self.derived.items():
            if made.is_of_a_step and not any(each.is_for_steps for each in functions):
                raise InputError(f"The term {name} describes a step, so only step selection can use it.")

    def require(self, known: Collection[str], kind: str = "layer") -> None:
        for name in (root for each in self.variables for root in roots(each, known)):
            if name not in known:
                odd = [each for each in known if not each.isidentifier()]
                quoting = f" Write odd names in backticks, as in `{odd[0]}`." if odd else ""
                raise InputError(f"The formula names the unknown {kind} {name!r}. {choices_hint(name, known)}{quoting}")

    def cancels(self, factors: Iterable[Factor]) -> bool:
        """Whether a product of factors is the same for all that could be chosen."""
        varying = set(self.variables) - set(self.shared or ())
        reading = (expressions.reads(each.node, varying, _keeping(self.functions)) for each in factors)
        return self.shared is not None and not any(reading)

    def require_effects(self, example: str, otherwise: str = " If it is meant as a layer, give --raster.") -> None:
        """A term that cancels may only come with an interaction, as tod does in elev * tod."""
        effective = [{each.label for each in term} for term in self.terms if not self.cancels(term)]
        for labels in ([each.label for each in term] for term in self.terms if self.cancels(term)):
            if not any(set(labels) < each for each in effective):
                typed = ":".join(labels)
                raise InputError(
                    f"The term {typed} is the same for all that an animal could choose at one time, so it cancels and "
                    f"cannot be estimated. Use it only in an interaction, as in {example}:{typed}.{otherwise}"
                )

    def calls(self, function: str, factor: Factor | None = None) -> bool:
        """Whether the formula, or one factor of it, uses a function."""
        nodes = (node for each in ([factor] if factor else self.factors) for node in ast.walk(each.node))
        return any(isinstance(node, ast.Call) and expressions.called(node) == function for node in nodes)

    @property
    def class_variables(self) -> list[str]:
        """Variables whose own values are classes, as opposed to those in C(elev > 500)."""
        return [factor.layer for factor in self.classes.values() if factor.layer]

    def level_name(self, label: str, level: Level, choices: Choices) -> str:
        return choices.level_name(self.classes[label].layer, level)

    @property
    def crossings(self) -> list[str]:
        return [name for name, made in self.derived.items() if made.function == expressions.CROSSES]

    @property
    def equalities(self) -> list[Equality]:
        return [each for f in self.factors for each in expressions.equalities(f.node, _keeping(self.functions))]

    @property
    def class_layers(self) -> list[str]:
        """Variables whose values must not be interpolated: those in C(cover) and in I(cover == 41)."""
        return list(dict.fromkeys([*self.class_variables, *(each.variable for each in self.equalities)]))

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

    def learn(
        self, used: Scope, animal: np.ndarray, earlier: Choices | None, codings: Mapping[str, Coding] = {}
    ) -> Choices:
        """Make the study's choices from its used rows. Those of an `earlier` run are kept."""
        choices = Choices(dict(earlier.bases), dict(earlier.states)) if earlier else Choices()
        own, zero_or_one = [f.name for f in self.functions], [name for name in codings if codings[name].is_indicator]
        choices.indicators = [
            f.label for f in self.factors if not f.is_class and expressions.is_indicator(f.node, own, zero_or_one)
        ]
        choices.legends = {name: dict(codings[name].legend) for name in self.variables if name in codings}
        choices.legends = {name: legend for name, legend in choices.legends.items() if legend}
        for key, variable, name in self.equalities:
            if isinstance(name, str) and variable in codings:
                choices.states[key] = {"values": codings[variable].values_named(name, variable)}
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
                choices.bases[label] = self._stated_base(label, codings, choices)
            elif choices.bases.get(label) not in levels[label] and levels[label]:
                # Every coefficient is a contrast with the base, so the base should be well known in every animal.
                uses = {level: animal[values == level] for level in levels[label]}
                choices.bases[label] = max(uses, key=lambda level: (len(np.unique(uses[level])), len(uses[level])))
        self._warn_of_unnamed(levels, choices)
        return choices

    def _warn_of_unnamed(self, levels: Levels, choices: Choices) -> None:
        for label, factor in self.classes.items():
            named = {value for values in choices.legend_of(factor).values() for value in values}
            if named and (unnamed := [level_text(each) for each in levels[label] if each not in named]):
                warn(
                    f"The legend of {label} has no name for {listing(unnamed)}. Each is a class of its own.",
                    code="unnamed-class",
                    severity=Severity.MINOR,
                )

    def _stated_base(self, label: str, codings: Mapping[str, Coding], choices: Choices) -> Level:
        base, factor = self.stated_bases[label], self.classes[label]
        if (variable := factor.layer) is None or variable not in codings:
            return base
        if level_text(base) in choices.legend_of(factor):  # A name that looks like a number wins.
            base = level_text(base)
        named = codings[variable].values_named(base, variable) if isinstance(base, str) else [base]
        values = np.unique(choices.merged(factor, np.array(named))).tolist()
        if len(values) > 1:
            raise InputError(
                f"The classes {listing(map(level_text, values))} of {label} are all {base!r}. Give one as base."
            )
        return values[0]

    def columns(self, levels: Levels, choices: Choices) -> list[Column]:
        columns = []
        for index, (term, has_base) in enumerate(zip(self.terms, self._with_bases, strict=True)):
            options: list[Iterable[Level | None]] = []
            for factor in term:
                if factor.is_class:
                    base = choices.bases.get(factor.label) if factor in has_base else None
                    options.append([level for level in levels[factor.label] if level != base])
                else:
                    width = choices.widths.get(factor.label)
                    options.append(range(1, width + 1) if width else [None])
            all_bases = tuple(choices.bases.get(f.label) if f.is_class else "" for f in term)
            every = () if self.cancels(term) else itertools.product(*options)
            columns += [Column.of(term, parts, index, choices) for parts in every if parts != all_bases]
        return _checked(columns)

    @functools.cached_property
    def _with_bases(self) -> list[set[Factor]]:
        """For each term, the factors whose base class is left out.

        As in R, it is when the term without this factor stands for it. That may be a term of the formula, one that
        cancels, or the sum of an earlier term's columns over all its classes.
        """

        def key(factors: Iterable[Factor]) -> frozenset[tuple[str, bool]]:
            return frozenset((each.label, each.is_class) for each in factors)

        present, found = {key(()), *map(key, self.terms)}, {}
        for term in sorted(self.terms, key=lambda term: not any(each.label in self.whole for each in term)):
            rests = {factor: [each for each in term if each is not factor] for factor in term if factor.is_class}
            found[term] = {factor for factor, rest in rests.items() if key(rest) in present or self.cancels(rest)}
            present |= {key(rest) for rest in rests.values() if not any(each.is_class for each in rest)}
        return [found[term] for term in self.terms]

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
            return choices.merged(factor, expressions.evaluate(factor.node, scope, choices.states))
        except (TypeError, OverflowError) as error:
            raise InputError(f"The term {factor.label} mixes text and numbers. Check its arithmetic.") from error


def _checked(columns: list[Column]) -> list[Column]:
    if len(columns) > MOST_COLUMNS:
        raise InputError(f"The formula makes {len(columns)} columns; the limit is {MOST_COLUMNS}. Merge classes.")
    names = [column.name for column in columns]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"The formula has {listing(sorted(repeated))} twice. Keep one.")
    return columns


def _factor(typed: str, is_name: bool, functions: Sequence[OwnFunction], text_variables: Collection[str]) -> Factor:
    node = ast.Name(typed) if is_name else expressions.parse(typed)
    label, base, is_class = typed, None, expressions.plain_variable(node, _keeping(functions)) in text_variables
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
        is_text = expressions.plain_variable(node, _keeping(functions)) in text_variables
        base = level_text(base) if is_text else _number(base)
    layer = expressions.plain_variable(node, _keeping(functions)) if is_class else None
    return Factor(label, node, names, is_class, base, expressions.is_indicator(node, own, ()), layer)


def _keeping(functions: Sequence[OwnFunction]) -> list[str]:
    return [each.name for each in functions if each.keeps_values]


def _number(base: Level) -> Level:
    try:
        return float(base)
    except ValueError:
        return base
