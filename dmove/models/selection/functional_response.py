"""The mean of a habitat over what an animal had available and over what it used, for `--by "available(forest)"`.

Stage one keeps those means for every term x_k. If a habitat is h = c + sum over k of w_k x_k, then its mean is
c + sum over k of w_k mean(x_k), so nothing is read or fitted again. The constant c and the weights w_k are found by
algebra, which covers other units, a base class, a union of classes, and most spellings. What algebra does not see, as
that a spline of x can reproduce x, or that abs(x) is x where x is positive, is tried on values in the layers' ranges.
"""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmove.common.errors import InputError, listing
from dmove.common.term_records import TermRole
from dmove.formulas import expressions
from dmove.formulas.columns import INTERCEPT, Coding, Column
from dmove.formulas.formula import Formula
from dmove.formulas.polynomials import as_linear_combination
from dmove.formulas.symbolic import Expander
from dmove.formulas.transforms import STATEFUL_TRANSFORMS
from dmove.inference.stage_one.animal import StageOne
from dmove.models.fitted.reader import Reader
from dmove.models.fitted.terms import Terms

from .reader import SelectionReader

ROUNDING_ERROR = 1e-9  # As a share of the size of what is summed.
MAX_WHOLE_NUMBERS = 10_000  # That are listed as the possible values of one layer.
GRID_POINTS = 4001  # Trial values over the range of one layer.
TRIAL_ROWS = 4 * GRID_POINTS  # Random combinations of the layers' trial values, which hold each value at least once.
MAX_MISFIT = 1e-7  # Of an exact fit on trial values, as a share of the habitat's range.

Combination = tuple[float, dict[str, float]]  # The constant c, and the weights w_k by the names of their terms.


@dataclass(frozen=True)
class HabitatMeans:
    """The means of one habitat, by unit."""

    terms: list[str]  # Those of which the habitat is made.
    available: dict[str, float]
    used: dict[str, float]


def check_has_availability(reader: type[Reader]) -> None:
    """Refuse available() for a model in which nothing counts as available."""
    if not issubclass(reader, SelectionReader):
        raise InputError(
            "`--by available()` needs a model of selection, since only that says what was available. Work out each "
            "animal's value, and give it as a trait with --animals.",
            code="availability-needs-selection",
        )


def habitat_means(reader: Reader, expression: str, units: Mapping[str, StageOne]) -> HabitatMeans:
    """Return each unit's means of the habitat that `expression` describes."""
    assert isinstance(reader, SelectionReader)
    constant, weights = habitat_as_sum(reader.terms, _plain_habitat_columns(reader), expression)
    available = {}
    used = {}
    for unit, stage_one in units.items():
        moments = stage_one.moments
        assert moments is not None
        unit_weights = np.array([weights.get(term, 0.0) for term in stage_one.terms])
        available[unit] = _sum_or_zero(np.append(constant, unit_weights * moments.available_mean))
        used[unit] = _sum_or_zero(np.append(constant, unit_weights * moments.mean))
    return HabitatMeans(list(weights), available, used)


def _sum_or_zero(parts: np.ndarray) -> float:
    """Return a sum without its rounding error if it should be zero, since its logarithm would pass for a number."""
    total = float(parts.sum())
    return total if abs(total) > ROUNDING_ERROR * np.abs(parts).sum() else 0.0


def _plain_habitat_columns(reader: SelectionReader) -> list[Column]:
    """Return the columns that depend only on the layers at the place that is chosen."""
    formula = reader.terms.formula
    columns = []
    for column, record in zip(reader.terms.columns, reader.term_records.values(), strict=True):
        reads_elsewhere = any(
            formula.calls(function.name, factor) for function in formula.functions for factor in column.factors
        )
        if record.role is TermRole.HABITAT and not reads_elsewhere:
            columns.append(column)
    return columns


def habitat_as_sum(terms: Terms, columns: Sequence[Column], expression: str) -> Combination:
    """Return the constant, and the weights of those of `columns`, whose sum is the habitat `expression`."""
    names = [column.name for column in columns]
    for name in names:
        if name.replace(" ", "") == expression.replace(" ", ""):
            return 0.0, {name: 1.0}
    hint = f"Name one of {listing(names, 30)}, or add" if names else "Add"
    hint += " the term to --formula, outside any interaction."

    names_a_column = "[" in expression and " in " not in expression
    habitat = None if names_a_column else Formula(f"I({expression})")
    if habitat is None or not terms.ranges.keys() >= set(habitat.variables):
        raise InputError(
            f"--by: available({expression}) is no habitat of the run's formula. {hint}", code="unknown-habitat"
        )
    combination = _solve(terms, columns, habitat)
    if combination is None:
        raise InputError(
            f"--by: the mean of {expression} does not follow from those of the formula's terms. {hint}",
            code="habitat-not-derivable",
        )
    return combination


def _solve(terms: Terms, columns: Sequence[Column], habitat: Formula) -> Combination | None:
    """Return the constant and the weights, or None if the habitat is no such sum or does not vary."""
    states = dict(terms.design_info.states)
    for key, variable, value in habitat.equalities:
        if isinstance(value, str) and key not in states:
            coding = Coding(names=terms.design_info.legends.get(variable, {}))
            states[key] = {"values": coding.values_named(value, variable)}
    for part in ast.walk(habitat.factors[0].node):
        if expressions.called(part) in STATEFUL_TRANSFORMS and ast.unparse(part) not in states:
            return None  # It has no centre or scale in this run.

    terms = replace(terms, design_info=replace(terms.design_info, states=states))
    columns = [column for column in columns if set(column.variables) <= set(habitat.variables)]
    return _solve_by_algebra(terms, columns, habitat) or _solve_on_trial_values(terms, columns, habitat)


def _solve_by_algebra(terms: Terms, columns: list[Column], habitat: Formula) -> Combination | None:
    expander = Expander(terms.formula, terms.design_info, _finite_values(terms))
    polynomials = {column.name: expander.column(column) for column in columns}
    try:
        target = expander.expression(habitat.factors[0].node)
        return None if target.is_constant else as_linear_combination(target, polynomials)
    except (ArithmeticError, TypeError):  # It is too large for algebra, or does arithmetic on text.
        return None


def _solve_on_trial_values(terms: Terms, columns: list[Column], habitat: Formula) -> Combination | None:
    """Return the least-squares fit of the habitat to the columns over the layers' ranges, if that fit is exact."""
    rng = np.random.default_rng(0)
    trials = {}
    for layer in habitat.variables:
        values = np.resize(_trial_values(terms, layer, habitat), TRIAL_ROWS)
        trials[layer] = rng.permutation(values)
    scope = terms.scope(trials)
    habitat_column = Column.of(habitat.terms[0], (None,), 0, terms.design_info)
    (target,) = habitat.matrix(scope, [habitat_column], terms.design_info, (TRIAL_ROWS,))
    design = terms.formula.matrix(scope, [INTERCEPT, *columns], terms.design_info, (TRIAL_ROWS,))

    is_finite = np.isfinite(design).all(axis=0) & np.isfinite(target)
    design = design[:, is_finite]
    target = target[is_finite]
    if not target.size or not np.ptp(target):
        return None
    sizes = np.maximum(np.abs(design).max(axis=1), 1e-300)
    scaled_design = design.T / sizes
    scaled_weights, *_ = np.linalg.lstsq(scaled_design, target)
    tolerance = MAX_MISFIT * np.ptp(target)
    if np.abs(scaled_design @ scaled_weights - target).max() > tolerance:
        return None

    scaled_weights[np.abs(scaled_weights) <= tolerance] = 0.0
    constant, *weights = (scaled_weights / sizes).tolist()
    return constant, {column.name: weight for column, weight in zip(columns, weights, strict=True) if weight}


def _trial_values(terms: Terms, layer: str, habitat: Formula) -> np.ndarray:
    """Return values of a layer at which the terms and the habitat could differ."""
    low, high = terms.ranges[layer]
    possible = _finite_values(terms).get(layer)
    if possible is not None:
        return np.array(possible)
    grid = np.linspace(low, high, GRID_POINTS)

    # Comparisons differ at their thresholds, which are whole numbers or are written in the formulas.
    thresholds = [*grid.round(), *terms.marked_values(layer)]
    for factor in [*terms.formula.factors, *habitat.factors]:
        for node in ast.walk(factor.node):
            if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
                thresholds.append(node.value)
    return np.union1d(grid, [value for value in thresholds if low < value < high])


def _finite_values(terms: Terms) -> dict[str, list[float]]:
    """Return all values that the layers of classes can have.

    A layer of which the formula only picks out some values, as I(cover == 41) does, is taken to hold whole numbers,
    unless one of the values that the run stores of it is a fraction.
    """
    values = {}
    for layer, (low, high) in terms.ranges.items():
        marked = terms.marked_values(layer)
        if layer in terms.formula.classes:
            values[layer] = _class_values(terms, layer)
        elif marked and high - low <= MAX_WHOLE_NUMBERS:
            whole_numbers = np.arange(round(low), round(high) + 1)
            possible = np.union1d(whole_numbers, marked)
            typical = np.clip(terms.typical[layer], low, high)
            if np.isin([low, typical, high], possible).all():
                values[layer] = possible.tolist()
    return values


def _class_values(terms: Terms, layer: str) -> list[float]:
    """Return the values of the classes that the run met, with those that a legend merged into them.

    The base class comes first, so that each of the others has an indicator of its own.
    """
    levels = terms.levels(layer)
    values = set(map(float, levels))
    for merged_values in terms.design_info.legends.get(layer, {}).values():
        if merged_values and min(merged_values) in levels:
            values.update(merged_values)
    base = float(terms.design_info.bases[layer])
    return [base, *sorted(values - {base})]
