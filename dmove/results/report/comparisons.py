"""Which values of a variable the findings compare, and where its response curve turns.

A finding compares two values of a layer, and does not quote a coefficient, so it holds however the formula transforms
the layer. It gives the ratio exp(d'b), where d is the design matrix's row at the one value less that at the other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmove.formulas.columns import Level
from dmove.models.fitted.effects import Effect
from dmove.results.effects.situations import Series, Situations
from dmove.results.effects.variables import Variable

RANK_TOLERANCE = 1e-6  # For terms that are scaled to a largest size of 1.
MIN_RISE = 1e-9  # On that scale, a smaller step along a curve is a rounding error.


class ValueComparison(NamedTuple):
    """Two values of a variable, to be compared in each situation of a series."""

    effect: Effect
    variable: Variable
    series: Series
    reference: Level
    value: Level
    is_curved: bool  # Whether the response can turn, so that "higher" would not say which values are meant.


class TurningPoint(NamedTuple):
    """The value of a variable at which its response is greatest or least, with the 95% interval."""

    situation_label: str
    extreme: str  # "highest" or "lowest"
    low: float
    median: float
    high: float


def can_turn(difference: np.ndarray) -> bool:
    """Return whether a response d(v)'b can both rise and fall. `difference` is d, as terms by the values v.

    It can if its terms have several shapes for the coefficients to mix, or if their one shape rises and falls.
    """
    is_used = difference.any(axis=1) & np.isfinite(difference).all(axis=1)
    shapes = difference[is_used]
    if not len(shapes):
        return False
    shapes = shapes / np.abs(shapes).max(axis=1, keepdims=True)
    if np.linalg.matrix_rank(shapes, RANK_TOLERANCE) > 1:
        return True
    rises = np.diff(shapes[0])
    return bool(rises.min() < -MIN_RISE and rises.max() > MIN_RISE)


def compared_values(
    situations: Situations, effect: Effect, variable: Variable, differences: np.ndarray, is_curved: bool
) -> list[tuple[Level, Level]]:
    """Return pairs of a reference and the value that is compared with it.

    `differences` is d along the variable's range, as situations by terms by values.
    """
    if effect.values:
        return [effect.values]
    if variable.classes is not None or is_curved:
        return [(variable.reference, value) for value in variable.values if value != variable.reference]
    if not effect.is_of_a_move:
        return [(variable.values[0], variable.values[-1])]
    start = float(variable.reference)
    first_term = int(np.argmax(differences.any(axis=(0, 2))))
    return [(start, start + _typical_gain(situations, effect, variable, first_term))]


def _typical_gain(situations: Situations, effect: Effect, variable: Variable, term_index: int) -> float:
    """Return a gain in a variable over one move, to one digit, that changes a term by about its SD over the moves."""
    start = float(variable.reference)
    lowest, highest = variable.span
    gains = (highest - lowest) * np.geomspace(1e-5, 1, 200)
    difference = situations.design_difference(effect, start + gains, start)
    term_changes = difference({})[term_index]
    # An interaction may be zero under typical conditions. The gain itself then stands for the term.
    sizes = np.abs(term_changes) if term_changes.any() else gains

    verdict = situations.run.verdict
    term = list(verdict.order)[term_index]
    gain = gains[np.nanargmin(np.abs(sizes - verdict.used_sd[term]))]
    return float(f"{gain:.1g}")


def turning_points(
    situations: Situations, variable: Variable, series: Series, differences: np.ndarray
) -> Iterator[TurningPoint]:
    """Yield the peaks and troughs that the data locate. `differences` is situations by terms by values.

    Each draw of b gives one value v at which d(v)'b is greatest, and one at which it is least. Such a point counts if
    its 95% interval reaches neither end of the variable's range and covers under half of it.
    """
    values = variable.curve_values
    for situation, difference in zip(series.situations, differences, strict=True):
        curves = situations.coefficients(situation) @ difference
        extremes = {"highest": curves.argmax(axis=1), "lowest": curves.argmin(axis=1)}
        for extreme, indices in extremes.items():
            low, median, high = np.percentile(indices, [2.5, 50, 97.5]).astype(int)
            is_interior = low > 0 and high < len(values) - 1
            is_narrow = high - low < len(values) / 2
            if is_interior and is_narrow and not situations.flag(difference, situation):
                yield TurningPoint(situation.label, extreme, values[low], values[median], values[high])
