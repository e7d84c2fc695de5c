"""A formula's terms, and the design matrix that they make."""

import ast
import functools
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import Severity, warn

from . import expressions
from .columns import Coding, Column, DesignInfo, Factor, Level, Levels, level_text
from .derivations import Derivation, derivation, roots
from .expressions import Equality, Scope
from .splitting import TypedFactor, split_terms

MAX_CLASSES = 100  # Of one factor.
MAX_COLUMNS = 200  # Of the design matrix.
MAX_SHARE_BEYOND_KNOTS = 0.01  # Of the fixes, without a warning.


class ModelFunction(NamedTuple):
    """A function that one model adds to its formulas."""

    name: str
    # It gives its argument's value somewhere else, as start() does, so that classes stay classes. Otherwise it gives
    # the change in its argument between here and there, as grad() does.
    keeps_values: bool
    is_for_steps: bool = False  # Its model has straight steps, and so along() and crosses() too.


class Formula:
    """A formula, parsed and checked.

    Args:
        text: As the user typed it.
        functions: Those that the model adds.
        text_variables: The variables that hold text, which are classes without C().
        shared: In a model of choice, the variables that are the same for all that could be chosen, such as the time
            of day. A term of those alone cancels, and makes no column.
        whole: The labels of the factors that get a column for every class, and have no base.

    Attributes:
        terms: The factors of each term.
        factors: All factors, once each.
        variables: All variables that they read, once each.
        classes: The factors that have classes, by their labels.
        stated_bases: The base classes that the text gives, by the factors' labels.
        derived: How each derived layer among the variables is made.
    """

    def __init__(
        self,
        text: str,
        functions: Sequence[ModelFunction] = (),
        text_variables: Collection[str] = (),
        shared: Collection[str] | None = None,
        whole: Collection[str] = (),
    ) -> None:
        self.text = text
        self.functions = functions
        self.shared = shared
        self.whole = whole

        self.terms: list[tuple[Factor, ...]] = []
        for term in split_terms(text):
            factors = [_parse_factor(typed, functions, text_variables) for typed in term]
            self.terms.append(tuple(factors))
        self.factors = list(dict.fromkeys(itertools.chain(*self.terms)))
        names = [name for factor in self.factors for name in factor.variables]
        self.variables = list(dict.fromkeys(names))
        self.classes = {factor.label: factor for factor in self.factors if factor.is_class}
        self.stated_bases = self._find_stated_bases()
        self.derived = self._find_derived_layers()

    def _find_stated_bases(self) -> dict[str, Level]:
        bases = {factor.label: factor.base for factor in self.factors if factor.base is not None}
        for factor in self.factors:
            if factor.base not in (None, bases.get(factor.label)):
                raise InputError(
                    f"The formula gives {factor.label} two different base classes. Keep one.", code="two-base-classes"
                )
        return bases

    def _find_derived_layers(self) -> dict[str, Derivation]:
        derived = {}
        for name in self.variables:
            if recipe := derivation(name):
                derived[name] = recipe
        has_steps = any(function.is_for_steps for function in self.functions)
        for name, recipe in derived.items():
            if recipe.describes_step and not has_steps:
                raise InputError(
                    f"The term {name} describes a step, so only step selection can use it.", code="term-needs-steps"
                )
        return derived

    @property
    def class_variables(self) -> list[str]:
        """The variables whose own values are classes, as opposed to those in C(elev > 500)."""
        return [factor.layer for factor in self.classes.values() if factor.layer]

    @property
    def crossings(self) -> list[str]:
        """The variables that say whether a step crosses some features."""
        return [name for name, recipe in self.derived.items() if recipe.function == expressions.CROSSES]

    @property
    def equalities(self) -> list[Equality]:
        """Each comparison of a variable with one value."""
        keeping = _value_keeping(self.functions)
        return [test for factor in self.factors for test in expressions.equalities(factor.node, keeping)]

    @property
    def class_layers(self) -> list[str]:
        """The variables whose values must not be interpolated: those in C(cover) and in I(cover == 41)."""
        compared = [equality.variable for equality in self.equalities]
        return list(dict.fromkeys(self.class_variables + compared))

    def calls(self, function: str, factor: Factor | None = None) -> bool:
        """Return whether the formula, or one factor of it, uses a function."""
        for searched in [factor] if factor else self.factors:
            if function in map(expressions.called, ast.walk(searched.node)):
                return True
        return False

    def cancels(self, factors: Iterable[Factor]) -> bool:
        """Return whether a product of factors is the same for all that could be chosen."""
        if self.shared is None:
            return False
        varying = set(self.variables) - set(self.shared)
        keeping = _value_keeping(self.functions)
        return not any(expressions.reads(factor.node, varying, keeping) for factor in factors)

    def require_variables(self, names: Collection[str], kind: str = "layer") -> None:
        """Refuse a formula that needs a variable which is not among `names`. `kind` says what those are."""
        for variable in self.variables:
            for root in roots(variable, names):
                if root in names:
                    continue
                hint = choices_hint(root, names)
                odd_names = [name for name in names if not name.isidentifier()]
                if odd_names:
                    hint += f" Write odd names in backticks, as in `{odd_names[0]}`."
                raise InputError(f"The formula names the unknown {kind} {root!r}. {hint}", code="unknown-variable")

    def require_effects(self, example: str, otherwise: str = " If it is meant as a layer, give --raster.") -> None:
        """Refuse a term that cancels, unless it comes with an interaction, as tod does in elev * tod.

        The error suggests an interaction with `example`, and ends with `otherwise`.
        """
        estimable = [set(_labels(term)) for term in self.terms if not self.cancels(term)]
        for term in filter(self.cancels, self.terms):
            labels = _labels(term)
            if any(set(labels) < interaction for interaction in estimable):
                continue
            typed = ":".join(labels)
            raise InputError(
                f"The term {typed} is the same for all that an animal could choose at one time, so it cancels and "
                f"cannot be estimated. Use it only in an interaction, as in {example}:{typed}.{otherwise}",
                code="term-cancels",
            )

    def level_name(self, label: str, level: Level, design_info: DesignInfo) -> str:
        """Return the name of one class of the factor with this label."""
        return design_info.level_name(self.classes[label].layer, level)

    def class_values(self, scope: Scope, design_info: DesignInfo) -> dict[str, np.ndarray]:
        """Return the class of each row, for each factor that has classes."""
        return {label: self._evaluate(factor, scope, design_info) for label, factor in self.classes.items()}

    def levels(self, scopes: Iterable[Scope], design_info: DesignInfo) -> dict[str, list[Level]]:
        """Return the classes that occur in any of the scopes, sorted, for each factor that has classes."""
        if not self.classes:
            return {}  # The scopes may be costly to make.
        seen: dict[str, set[Level]] = {label: set() for label in self.classes}
        for scope in scopes:
            for label, values in self.class_values(scope, design_info).items():
                distinct = np.unique(values).tolist()
                seen[label].update(level for level in distinct if level == level)  # NaN is no class.
                if len(seen[label]) > MAX_CLASSES:
                    raise InputError(
                        f"{label} has over {MAX_CLASSES} different values, too many for classes. "
                        "Use it as a number, without C(), or merge its classes.",
                        code="too-many-classes",
                    )
        return {label: sorted(levels) for label, levels in seen.items()}

    def learn_design_info(
        self, used: Scope, animal: np.ndarray, earlier: DesignInfo | None, codings: Mapping[str, Coding] = {}
    ) -> DesignInfo:
        """Return the study's design info.

        Args:
            used: The variables at the used rows of all animals.
            animal: The number of each row's animal.
            earlier: The design info of the run that is being updated, whose bases and states are kept.
            codings: What else is known of the variables.
        """
        design_info = DesignInfo()
        if earlier:
            design_info.bases.update(earlier.bases)
            design_info.states.update(earlier.states)
        self._learn_codings(codings, design_info)
        self._learn_transforms(used, design_info)

        levels = self.levels([used], design_info)
        for label, values in self.class_values(used, design_info).items():
            if label in self.stated_bases:
                design_info.bases[label] = self._value_of_stated_base(label, codings, design_info)
            elif levels[label] and design_info.bases.get(label) not in levels[label]:
                design_info.bases[label] = _most_widely_used(levels[label], values, animal)
        self._warn_of_unnamed_classes(levels, design_info)
        return design_info

    def _learn_codings(self, codings: Mapping[str, Coding], design_info: DesignInfo) -> None:
        function_names = [function.name for function in self.functions]
        zero_or_one = [name for name, coding in codings.items() if coding.is_indicator]
        for factor in self.factors:
            if not factor.is_class and expressions.is_indicator(factor.node, function_names, zero_or_one):
                design_info.indicators.append(factor.label)
        for name in self.variables:
            if name in codings and codings[name].legend:
                design_info.legends[name] = dict(codings[name].legend)
        for key, variable, value in self.equalities:
            if isinstance(value, str) and variable in codings:
                design_info.states[key] = {"values": codings[variable].values_named(value, variable)}

    def _learn_transforms(self, used: Scope, design_info: DesignInfo) -> None:
        for factor in self.factors:
            values = self._evaluate(factor, used, design_info)  # This fills in the states.
            if isinstance(values, dict):
                design_info.widths[factor.label] = len(values)
            share = expressions.share_beyond_knots(factor.node, used, design_info.states)
            if share > MAX_SHARE_BEYOND_KNOTS:
                warn(
                    f"{share:.0%} of the fixes lie beyond the knots of {factor.label}, which were set when the run was "
                    "first fitted. Give --overwrite to set them anew.",
                    code="fixes-beyond-knots",
                )

    def _value_of_stated_base(self, label: str, codings: Mapping[str, Coding], design_info: DesignInfo) -> Level:
        base = self.stated_bases[label]
        factor = self.classes[label]
        if factor.layer is None or factor.layer not in codings:
            return base
        if level_text(base) in design_info.legend_of(factor):  # A name that looks like a number wins.
            base = level_text(base)
        values = codings[factor.layer].values_named(base, factor.layer) if isinstance(base, str) else [base]
        classes = np.unique(design_info.merge_classes(factor, np.array(values))).tolist()
        if len(classes) > 1:
            raise InputError(
                f"The classes {listing(map(level_text, classes))} of {label} are all {base!r}. Give one as base.",
                code="ambiguous-base-class",
            )
        return classes[0]

    def _warn_of_unnamed_classes(self, levels: Levels, design_info: DesignInfo) -> None:
        for label, factor in self.classes.items():
            named = set(itertools.chain(*design_info.legend_of(factor).values()))
            unnamed = [level_text(level) for level in levels[label] if level not in named]
            if named and unnamed:
                warn(
                    f"The legend of {label} has no name for {listing(unnamed)}. Each is a class of its own.",
                    code="unnamed-class",
                    severity=Severity.MINOR,
                )

    def columns(self, levels: Levels, design_info: DesignInfo) -> list[Column]:
        """Return the columns of the design matrix, for an animal that met the classes in `levels`."""
        columns = []
        for index, term in enumerate(self.terms):
            if self.cancels(term):
                continue
            contrasted = self._contrasted_factors[term]
            options = [_parts_of(factor, factor in contrasted, levels, design_info) for factor in term]
            all_bases = tuple(design_info.bases.get(factor.label) if factor.is_class else "" for factor in term)
            for parts in itertools.product(*options):
                if parts != all_bases:
                    columns.append(Column.of(term, parts, index, design_info))
        _check_columns(columns)
        return columns

    @functools.cached_property
    def _contrasted_factors(self) -> dict[tuple[Factor, ...], set[Factor]]:
        """For each term, the factors whose base class is left out.

        As in R, it is left out when the term without this factor stands for it. That may be a term of the formula, one
        that cancels, or the sum of an earlier term's columns over all its classes.
        """

        def identity(factors: Iterable[Factor]) -> frozenset[tuple[str, bool]]:
            return frozenset((factor.label, factor.is_class) for factor in factors)

        def has_no_whole_factor(term: tuple[Factor, ...]) -> bool:
            return not any(factor.label in self.whole for factor in term)

        spanned = {identity(()), *map(identity, self.terms)}
        contrasted: dict[tuple[Factor, ...], set[Factor]] = {}
        for term in sorted(self.terms, key=has_no_whole_factor):
            contrasted[term] = set()
            newly_spanned = set()
            for factor in term:
                if not factor.is_class:
                    continue
                rest = [other for other in term if other is not factor]
                if identity(rest) in spanned or self.cancels(rest):
                    contrasted[term].add(factor)
                if not any(other.is_class for other in rest):
                    newly_spanned.add(identity(rest))
            spanned |= newly_spanned
        return contrasted

    def matrix(
        self, scope: Scope, columns: list[Column], design_info: DesignInfo, shape: tuple[int, ...]
    ) -> np.ndarray:
        """Return the design matrix, shaped (column, *shape)."""
        values = {factor: self._evaluate(factor, scope, design_info) for factor in self.factors}
        matrix = np.empty((len(columns), *shape))
        with np.errstate(all="ignore"):
            for row, column in zip(matrix, columns, strict=True):
                row[...] = _product_of_factors(column, values)
        return matrix

    def _evaluate(self, factor: Factor, scope: Scope, design_info: DesignInfo) -> Any:
        try:
            values = expressions.evaluate(factor.node, scope, design_info.states)
            return design_info.merge_classes(factor, values)
        except (TypeError, OverflowError) as error:
            raise InputError(
                f"The term {factor.label} mixes text and numbers. Check its arithmetic.", code="text-in-arithmetic"
            ) from error


def _product_of_factors(column: Column, values: Mapping[Factor, Any]) -> Any:
    """Return a column's values from those of its factors. The intercept, which has none, is 1."""
    operands = []
    for factor, part in zip(column.factors, column.parts, strict=True):
        if factor.is_class:
            operands.append(values[factor] == part)
        elif part is None:
            operands.append(values[factor])
        else:
            operands.append(values[factor][part])
    # Not starting from 1 saves a pass over the rows.
    return functools.reduce(np.multiply, operands) if operands else 1.0


def _parts_of(factor: Factor, is_contrasted: bool, levels: Levels, design_info: DesignInfo) -> Iterable[Level | None]:
    """Return the classes or the columns of a basis that a factor brings to a term, or None alone for a number."""
    if factor.is_class:
        base = design_info.bases.get(factor.label) if is_contrasted else None
        return [level for level in levels[factor.label] if level != base]
    width = design_info.widths.get(factor.label)
    return range(1, width + 1) if width else [None]


def _most_widely_used(levels: list[Level], values: np.ndarray, animal: np.ndarray) -> Level:
    """Return the class that the most animals used, and among those the one with the most uses.

    Every coefficient is a contrast with the base, so the base should be well known in every animal.
    """

    def animals_and_uses(level: Level) -> tuple[int, int]:
        users = animal[values == level]
        return len(np.unique(users)), len(users)

    return max(levels, key=animals_and_uses)


def _check_columns(columns: list[Column]) -> None:
    if len(columns) > MAX_COLUMNS:
        raise InputError(
            f"The formula makes {len(columns)} columns; the limit is {MAX_COLUMNS}. Merge classes.",
            code="too-many-columns",
        )
    names = [column.name for column in columns]
    repeated = {name for name in names if names.count(name) > 1}
    if repeated:
        raise InputError(f"The formula has {listing(sorted(repeated))} twice. Keep one.", code="repeated-term")


def _parse_factor(typed: TypedFactor, functions: Sequence[ModelFunction], text_variables: Collection[str]) -> Factor:
    node = ast.Name(typed.text) if typed.is_name else expressions.parse(typed.text)
    label = typed.text
    base = None
    is_wrapped_in_c = expressions.called(node) == "C"
    if is_wrapped_in_c:
        assert isinstance(node, ast.Call)
        base = _base_argument(node, typed.text)
        node = node.args[0]
        label = _label_of_classes(node)
    variable = expressions.plain_variable(node, _value_keeping(functions))
    is_text = variable in text_variables
    is_class = is_wrapped_in_c or is_text

    function_names = tuple(function.name for function in functions)
    names = expressions.variables(node, typed.text, function_names, top=not is_class)
    variables = tuple(dict.fromkeys(names))
    if not variables:
        raise InputError(
            f"The term {typed.text} is a constant. Name a layer in it, or leave it out.", code="term-without-layer"
        )
    if base is not None:
        base = level_text(base) if is_text else _as_number_if_possible(base)
    return Factor(
        label,
        node,
        variables,
        is_class,
        base,
        says_yes_or_no=expressions.is_indicator(node, function_names, ()),
        layer=variable if is_class else None,
    )


def _base_argument(call: ast.Call, typed: str) -> Level | None:
    """Check a call of C(), and return the base class that it gives, if any."""
    if len(call.args) != 1 or any(keyword.arg != "base" for keyword in call.keywords):
        raise InputError(
            f"The term {typed} cannot be read. Write C(layer) or C(layer, base=41).", code="unreadable-term"
        )
    if not call.keywords:
        return None
    base = expressions.literal(call.keywords[0].value, typed)
    if not isinstance(base, int | float | str | None):
        raise InputError(f"In the term {typed}, base must be one class.", code="bad-base-class")
    return base


def _label_of_classes(argument: ast.expr) -> str:
    if isinstance(argument, ast.Name):
        return argument.id
    if isinstance(argument, ast.Call):
        return ast.unparse(argument)
    return f"({ast.unparse(argument)})"


def _as_number_if_possible(base: Level) -> Level:
    try:
        return float(base)
    except ValueError:
        return base


def _labels(term: Iterable[Factor]) -> list[str]:
    return [factor.label for factor in term]


def _value_keeping(functions: Sequence[ModelFunction]) -> list[str]:
    return [function.name for function in functions if function.keeps_values]
