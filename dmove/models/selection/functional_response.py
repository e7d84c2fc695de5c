"""The mean of a habitat over what an animal had available and over what it used, for `--by "available(forest)"`.

Stage one keeps those means for every term. An expression that is a sum of multiples of terms has the same sum of their
means, so nothing is read or fitted again. That covers other units, a base class, and any spelling.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dmove.common.errors import InputError, listing
from dmove.formulas import expressions
from dmove.formulas.columns import Coding
from dmove.formulas.formula import Formula
from dmove.inference.stage_one.animal import StageOne
from dmove.models.fitted.reader import Reader
from dmove.models.fitted.terms import Terms

from .reader import SelectionReader

TRIAL_VALUES = 4001


@dataclass(frozen=True)
class HabitatMeans:
    terms: list[str]  # Those of which the habitat is made.
    available: dict[str, float]  # By unit.
    used: dict[str, float]


def check_has_availability(reader: type[Reader]) -> None:
    if not issubclass(reader, SelectionReader):
        raise InputError(
            "--by available() needs a model of selection, since only that says what was available. Work out each "
            "animal's value, and give it as a trait with --animals."
        )


def habitat_means(reader: Reader, expression: str, units: Mapping[str, StageOne]) -> HabitatMeans:
    assert isinstance(reader, SelectionReader)
    constant, weights = _as_sum(reader.terms, expression)
    available, used = {}, {}
    for unit, one in units.items():
        assert one.moments is not None
        own = np.array([weights.get(term, 0.0) for term in one.terms])
        available[unit], used[unit] = (
            _without_rounding(np.append(constant, own * x)) for x in (one.moments.available_mean, one.moments.mean)
        )
    return HabitatMeans(list(weights), available, used)


def _without_rounding(parts: np.ndarray) -> float:
    """Their sum. What should be zero must be, or its logarithm would pass for a number."""
    return float(parts.sum()) if abs(parts.sum()) > 1e-9 * np.abs(parts).sum() else 0.0


def _as_sum(terms: Terms, expression: str) -> tuple[float, dict[str, float]]:
    """A constant and weights of terms that give the expression, found by trying values of its layers."""
    lone = [
        place
        for place, column in enumerate(terms.columns)
        if column.factors
        and all(terms.ranges.keys() >= set(factor.variables) for factor in column.factors)
        and not any(terms.formula.calls(own.name, f) for own in terms.formula.functions for f in column.factors)
    ]
    names = [terms.columns[place].name for place in lone]
    if named := [name for name in names if name.replace(" ", "") == expression.replace(" ", "")]:
        return 0.0, {named[0]: 1.0}
    hint = f"Name one of {listing(names, 30)}, or add" if names else "Add"
    hint += " the term to --formula, outside any interaction."
    is_column = "[" in expression and " in " not in expression
    if is_column or not terms.ranges.keys() >= set((formula := Formula(f"I({expression})")).variables):
        raise InputError(f"--by: available({expression}) is no habitat of the run's formula. {hint}")
    rng = np.random.default_rng(0)
    trials = {name: np.resize(_values(terms, name, formula), 4 * TRIAL_VALUES) for name in formula.variables}
    scope = terms.scope({name: rng.permutation(each) for name, each in trials.items()})
    states = dict(terms.choices.states)
    for key, variable, value in formula.equalities:
        if isinstance(value, str) and key not in states:
            legend = Coding(names=terms.choices.legends.get(variable, {}))
            states[key] = {"values": legend.values_named(value, variable)}
    wanted = np.asarray(expressions.evaluate(formula.factors[0].node, scope, states), dtype=float)
    own = [p for p in lone if all(set(f.variables) <= set(formula.variables) for f in terms.columns[p].factors)]
    rows = np.vstack([np.ones(wanted.shape), terms.matrix(scope, wanted.shape)[own]])
    finite = np.isfinite(rows).all(axis=0) & np.isfinite(wanted)
    rows, wanted = rows[:, finite], wanted[finite]
    size = np.maximum(np.abs(rows).max(axis=1, initial=0), 1e-300)
    scaled = np.linalg.lstsq(rows.T / size, wanted)[0]
    least = 1e-7 * (np.ptp(wanted) if len(wanted) else 0)
    if not least or np.abs(scaled / size @ rows - wanted).max() > least:
        raise InputError(f"--by: the mean of {expression} does not follow from those of the formula's terms. {hint}")
    weights = {
        terms.columns[p].name: float(w / s) for p, w, s in zip(own, scaled[1:], size[1:], strict=True) if abs(w) > least
    }
    return float(scaled[0] / size[0]) if abs(scaled[0]) > least else 0.0, weights


def _values(terms: Terms, layer: str, asked: Formula) -> np.ndarray:
    """Those at which the terms and the expression could differ."""
    if layer in terms.formula.classes:
        merged = (own for own in terms.choices.legends.get(layer, {}).values() if min(own) in terms.levels(layer))
        return np.unique(np.concatenate([terms.levels(layer), *merged]))
    values = np.linspace(*terms.ranges[layer], TRIAL_VALUES)
    if marked := terms.marked_values(layer):
        values = np.union1d(values.round(), marked)
    nodes = (node for factor in (*terms.formula.factors, *asked.factors) for node in ast.walk(factor.node))
    numbers = (each.value for each in nodes if isinstance(each, ast.Constant) and isinstance(each.value, int | float))
    return np.union1d(values, [each for each in numbers if values[0] < each < values[-1]])
