"""A run's variables as users know them: in their own units, with their classes by name, at values worth quoting."""

import ast
import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dmove.common.errors import InputError, RunError
from dmove.formulas import expressions
from dmove.formulas.columns import Level, level_text
from dmove.formulas.derivations import Derivation, derivation
from dmove.formulas.expressions import EvaluateIn, Scope
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import Availability
from dmove.runs.finished import FinishedRun
from dmove.tracks.clock import DAY, NIGHT

QUOTED_QUANTILES = (0.1, 0.5, 0.9)  # Of what was available. They give a low, a middle and a high value.
SHOWN_AT = {"hour": (0, 6, 12, 18), "sun": (-12, 0, 12), "doy": (15, 105, 196, 288)}
TERRAIN = {"slope": "the slope", "tri": "the ruggedness", "northness": "the northness", "eastness": "the eastness"}
UNITS = {"hour": " h", "sun": "°", "step": " km", "slope": "°"}
MAX_SAMPLED_UNITS = 20  # From which the quantiles are taken.
ROWS_PER_UNIT = 200
GRID_POINTS = 2001  # Evenly spaced over a variable's span. Its quoted values are no finer than these.
CURVE_POINTS = 101
MAX_BANDS = 6  # A variable that is cut into more counts as a number.
OTHER = "other"  # The label of all values that no indicator picks out.


@dataclass(frozen=True)
class Variable:
    """One variable, with the values at which results are shown.

    Attributes:
        name: As conditions name it.
        phrase: Such as "the distance to roads".
        values: Its classes, or else a few values in rising order.
        reference: The base class, or a middle value.
        classes: The names of the values, if they are classes.
        span: The least and the greatest value of a number.
        unit: What follows a number. With "%", a value of 1 reads as 100%.
        reference_is_rest: Whether the reference stands for all values that no indicator picks out. A class that the
            user has named "other" is no such thing.
        is_banded: Whether it is a number whose classes are the ranges into which the formula cuts it.
    """

    name: str
    phrase: str
    values: Sequence[Level]
    reference: Level
    classes: Sequence[str] | None = None
    span: tuple[float, float] = (0, 1)
    unit: str = ""
    reference_is_rest: bool = False
    is_banded: bool = False

    def text(self, value: Any) -> str:
        """Return the name of a class, or a number with its unit."""
        if self.classes is not None:
            return self.classes[list(self.values).index(value)]
        if self.unit == "%":
            value = value * 100
        separator = "" if self.name == "year" else ","
        return f"{value:{separator}.7g}{self.unit}"

    def at(self, value: Level) -> str:
        """Return a description of one value, such as "tod = night"."""
        return f"{self.phrase.removeprefix('the ')} = {self.text(value)}"

    def rounded(self, value: float) -> float:
        """Return a value with as many digits as are worth quoting."""
        spread = float(self.values[-1]) - float(self.values[0])
        return _rounded(value, spread, self.span)

    @property
    def curve_values(self) -> np.ndarray:
        """The values at which a response to it is drawn."""
        if self.classes is None:
            return np.linspace(*self.span, CURVE_POINTS)
        return np.array(self.values)

    @property
    def context_values(self) -> dict[str, Level]:
        """The values at which other things are shown, by their descriptions."""
        values = self.values
        if self.classes is None and self.name not in SHOWN_AT:
            values = [values[0], values[-1]]
        return {self.at(value): value for value in values}


def _rounded(value: float, spread: float, span: tuple[float, float]) -> float:
    """Return a value to two digits of the spread, or of itself if it is smaller.

    It stays in the span, where the terms are defined.
    """
    size = min(spread, max(abs(value), spread / 100))
    fewest_decimals = _decimals_for_two_digits(size) if size > 0 else 6
    for decimals in range(fewest_decimals, fewest_decimals + 6):
        rounded = round(value, decimals) + 0.0  # Adding zero turns -0 into 0.
        if span[0] <= rounded <= span[1]:
            return rounded
    return value


def _decimals_for_two_digits(size: float) -> int:
    return 1 - math.floor(math.log10(size))


def _numeric(name: str, phrase: str, quoted: Sequence[float], span: tuple[float, float], unit: str = "") -> Variable:
    """Return a variable that is a number. `quoted` holds a low, a middle and a high value, before rounding."""
    if not quoted[0] < quoted[2]:
        quoted = (span[0], quoted[1], span[1])
    spread = quoted[2] - quoted[0]
    low, middle, high = (_rounded(float(value), spread, span) for value in quoted)
    return Variable(name, phrase, sorted({low, middle, high}), middle, span=span, unit=unit)


def _banded(numeric: Variable, cuts: Sequence[float]) -> Variable:
    """Return a number that the formula only cuts into ranges, with each range as a class."""
    low, high = numeric.span
    decimals = _decimals_for_two_digits((high - low) / (GRID_POINTS - 1))
    texts = [numeric.text(round(cut, decimals) + 0.0) for cut in cuts]
    inner_names = [f"{start} to {end}" for start, end in itertools.pairwise(texts)]
    inner_values = [(start + end) / 2 for start, end in itertools.pairwise(cuts)]
    names = [f"under {texts[0]}", *inner_names, f"over {texts[-1]}"]
    return Variable(numeric.name, numeric.phrase, [low, *inner_values, high], low, names, is_banded=True)


def trait_variables(run: FinishedRun) -> dict[str, Variable]:
    """Return the variables of `--by`, by name."""
    design = run.members.design
    if design is None:
        return {}
    variables = {}
    for name, values in design.values.items():
        has_classes = name in design.formula.class_variables or values.dtype.kind == "U" or len(set(values)) == 2
        if has_classes:
            levels = np.unique(values).tolist()
            variables[name] = Variable(name, name, levels, levels[0], list(map(level_text, levels)))
        else:
            quantiles = np.quantile(values, QUOTED_QUANTILES).tolist()
            variables[name] = _numeric(name, name, quantiles, (values.min(), values.max()))
    return variables


class Variables:
    """The variables of a run's formula, by name. Each is described when it is first asked for."""

    def __init__(self, run: FinishedRun) -> None:
        self._run = run
        self._terms = run.habitat_model("This").terms
        self._described: dict[str, Variable] = {}

    def __getitem__(self, name: str) -> Variable:
        if name not in self._described:
            self._described[name] = self._describe(name)
        return self._described[name]

    def _describe(self, name: str) -> Variable:
        terms = self._terms
        variable = terms.settable.get(name, name)  # The name may also say where it is read, as start(cover) does.
        phrase, unit = self._phrase_and_unit(variable)
        if name != variable:
            phrase = name

        for label, factor in terms.formula.classes.items():
            if factor.layer == variable:
                levels = terms.levels(label)
                return Variable(
                    name, phrase, levels, terms.design_info.bases[label], terms.level_names(variable, levels)
                )
        marked = terms.marked_values(variable)
        if marked:
            return self._with_marked_classes(name, variable, phrase, marked)
        typical = terms.typical[variable]
        if isinstance(typical, str):
            return Variable(name, phrase, [typical], typical, [typical])

        span = terms.span(variable)
        cuts = self._cuts(variable)
        if 0 < len(cuts) < MAX_BANDS:
            return _banded(Variable(name, phrase, span, typical, span=span, unit=unit), cuts)
        shown = [float(value) for value in SHOWN_AT.get(name, ()) if span[0] - 1 <= value <= span[1]]
        if len(shown) > 1:
            nearest = min(shown, key=lambda value: abs(value - typical))
            return Variable(name, phrase, shown, nearest, span=span, unit=unit)
        return _numeric(name, phrase, self._quoted_values(variable), span, unit)

    def _factor_values(self, variable: str, values: np.ndarray) -> np.ndarray:
        """Return all that the formula makes of a variable, as rows by `values`, looking through start() or grad()."""
        terms = self._terms

        def look_through(argument: EvaluateIn) -> np.ndarray:
            return argument(scope)

        functions = {function.name: look_through for function in terms.formula.functions}
        scope = Scope({**terms.scope({}).values, variable: values}, functions)
        rows: list[np.ndarray] = []
        for factor in terms.formula.factors:
            if variable in factor.variables:
                result = expressions.evaluate(factor.node, scope, terms.design_info.states)
                rows += result.values() if isinstance(result, dict) else [result]
        return np.array(rows, dtype=float).reshape(len(rows), len(values))

    # Classes that indicators pick out

    def _with_marked_classes(self, name: str, variable: str, phrase: str, marked: Sequence[Any]) -> Variable:
        """Return a variable whose classes are the rest, and then each set of values that no indicator tells apart."""
        terms = self._terms
        alike: dict[bytes, list[Any]] = {}
        for value, indicators in zip(marked, self._factor_values(variable, np.array(marked)).T, strict=True):
            alike.setdefault(indicators.tobytes(), []).append(value)
        values = [members[0] for members in alike.values()]
        legend = terms.design_info.legends.get(variable, {})
        names = [_class_names(legend, members) for members in alike.values()]

        if variable == "tod" and len(marked) == 1:
            opposite = DAY if marked[0] == NIGHT else NIGHT
            return Variable(name, phrase, [opposite, *values], opposite, [opposite, *names])
        rest = _unmarked_value(terms.typical[variable], marked)
        if variable in terms.formula.crossings:
            return Variable(name, phrase, [rest, *values], rest, ["no", "yes"])
        rest_name = "all the rest" if OTHER in names else OTHER
        return Variable(name, phrase, [rest, *values], rest, [rest_name, *names], reference_is_rest=True)

    # Ranges of a number

    def _cuts(self, variable: str) -> list[float]:
        """Return the values in a variable's span just above which the terms change, if it is only cut into ranges."""
        low, high = self._terms.span(variable)
        records = [record for record in self._run.term_records.values() if variable in record.variables]
        if any(record.is_affine_in(variable) for record in records):
            return []
        if records and all(variable in record.cuts for record in records):
            cuts = {cut for record in records for cut in record.cuts[variable]}
            return sorted(cut for cut in cuts if low <= cut < high)
        return self._searched_cuts(variable, low, high)

    def _searched_cuts(self, variable: str, low: float, high: float) -> list[float]:
        """Return the cuts that the formula does not state, as in C(floor(hour / 6)), if they are few."""

        def intervals_with_changes(start: float, end: float) -> list[tuple[float, float]]:
            points = np.linspace(start, end, GRID_POINTS)
            changes = np.diff(self._factor_values(variable, points)).any(axis=0)
            return list(zip(points[:-1][changes], points[1:][changes], strict=True))

        intervals = intervals_with_changes(low, high)
        if len(intervals) >= MAX_BANDS:
            return []
        cuts = []
        for interval in intervals:
            last_value_below, _ = intervals_with_changes(*interval)[0]
            cuts.append(float(last_value_below))
        return cuts

    # Values worth quoting

    @cached_property
    def _availability(self) -> list[Availability]:
        return [self._run.availability(unit) for unit in self._run.some_units(MAX_SAMPLED_UNITS)]

    def _quoted_values(self, variable: str) -> Sequence[float]:
        """Return a low, a middle and a high value."""
        terms = self._terms
        if variable in terms.ranges:
            sample = np.concatenate([self._sample_of_layer(variable, unit) for unit in self._availability])
            if len(sample):
                return np.quantile(sample, QUOTED_QUANTILES).tolist()
        low, high = terms.span(variable)
        typical = terms.typical[variable]
        return terms.usual_values(variable) or [(low + typical) / 2, typical, (typical + high) / 2]

    def _sample_of_layer(self, layer: str, available: Availability) -> np.ndarray:
        """Return a systematic sample of a layer's values in what a unit had available, or none if they are unknown."""
        terms = self._terms
        cumulative = np.cumsum(available.shares(np.zeros(len(terms.columns))))
        targets = cumulative[-1] * (np.arange(ROWS_PER_UNIT) + 0.5) / ROWS_PER_UNIT
        picked = np.searchsorted(cumulative, targets)
        if len(available.layer_values):
            return available.layer_values[list(terms.ranges).index(layer), picked]
        return self._layer_from_terms(layer, available.rows[:, picked])

    def _layer_from_terms(self, layer: str, rows: np.ndarray) -> np.ndarray:
        """Return the point of a layer's grid that is nearest to its value in each of some rows of the design matrix.

        A static RSF and CTDS store only their terms. `rows` is terms by rows.
        """
        terms = self._terms
        records = list(self._run.term_records.values())
        low, high = terms.span(layer)
        grid, spacing = np.linspace(low, high, GRID_POINTS, retstep=True)
        for record, term_values in zip(records, rows, strict=True):
            if record.is_affine_in(layer) and spacing > 0:
                values = (term_values - record.shift) / record.scale
                nearest = np.rint((values - low) / spacing).clip(0, GRID_POINTS - 1)
                return grid[nearest.astype(int)]

        # Terms such as log(road + 100) or a spline have no inverse on record, so the best match on the grid is taken.
        on_grid = terms.matrix(terms.scope({layer: grid}), grid.shape)
        is_of_layer_alone = np.array([record.variables == (layer,) for record in records])
        is_usable = is_of_layer_alone & np.isfinite(on_grid).all(axis=1) & (np.ptp(on_grid, axis=1) > 0)
        if not is_usable.any():
            return np.empty(0)
        on_grid = on_grid[is_usable]
        differences = rows[is_usable][:, :, None] - on_grid[:, None]  # terms by rows by points
        misfit = np.square(differences / on_grid.std(axis=1)[:, None, None]).sum(axis=0)
        return grid[misfit.argmin(axis=1)]

    # Words

    @cached_property
    def _distance_layers(self) -> set[str]:
        with suppress(InputError, RunError):  # Without its grid, a run only lacks these units.
            if address := self._run.grid_address:
                return {name for name, info in Grid(address).layers.items() if info.is_distance}
        return set()

    def _phrase_and_unit(self, variable: str) -> tuple[str, str]:
        if variable not in self._terms.ranges:
            return variable, UNITS.get(variable, "")
        derived = derivation(variable)
        if derived is not None:
            return self._phrase_and_unit_of_derived(variable, derived)
        if variable in self._distance_layers:
            return f"the distance to {variable}", " m"
        return variable, ""

    def _phrase_and_unit_of_derived(self, layer: str, derived: Derivation) -> tuple[str, str]:
        formula = self._terms.formula
        argument = ast.unparse(derived.argument)
        if layer in formula.crossings:
            return f"the crossing of {argument}", ""
        if derived.function in TERRAIN:
            phrase = TERRAIN[derived.function]
            functions = [other.function for other in formula.derived.values()]
            if functions.count(derived.function) != 1:
                phrase += f" of {argument}"
            return phrase, UNITS.get(derived.function, "")

        where = f"within {derived.radius:,g} m" if derived.radius else "along the step"
        if not expressions.is_indicator(derived.argument, (), ()):
            return f"the mean of {argument} {where}", ""
        values = _values_in_union(derived)
        if not values:
            return f"the share with {argument} {where}", "%"
        (source,) = derived.inputs
        classes = _class_names(self._legend_of_input(layer, source), values)
        if classes[0].isdigit():
            classes = f"{source} {classes}"
        return f"the share of {classes} {where}", "%"

    def _legend_of_input(self, layer: str, source: str) -> dict[str, list[float]]:
        """Return the legend of a layer from which another was derived."""
        for record in self._run.plan.inputs.rasters:
            if record.layer == layer:
                legends = record.coded_inputs | record.declared_legends
                return legends.get(source, {})
        return {}


def _unmarked_value(typical: Level, marked: Sequence[Any]) -> Level:
    """Return a value that is not among the marked ones, and if possible the typical one."""
    if typical not in marked:
        return typical
    if isinstance(typical, str):
        return OTHER if OTHER not in marked else max(marked, key=len) + "_"
    return 0.0 if 0 not in marked else max(marked) + 1


def _values_in_union(derived: Derivation) -> list[Level]:
    """Return the classes in an argument such as cover in (41, 42), or none if it is no union of one layer's classes."""
    nodes = ast.walk(derived.argument)
    operators = [node for node in nodes if isinstance(node, ast.cmpop | ast.operator | ast.unaryop)]
    is_union = all(isinstance(operator, ast.Eq | ast.BitOr | ast.Add) for operator in operators)
    if len(derived.inputs) > 1 or not is_union:
        return []
    return [equality.value for equality in expressions.equalities(derived.argument, ())]


def _class_names(legend: dict[str, list[float]], values: Sequence[Any]) -> str:
    """Return the names of some values, joined by "or"."""
    names = [_class_name(legend, value, values) for value in values]
    return " or ".join(dict.fromkeys(names))


def _class_name(legend: dict[str, list[float]], value: Any, meant_values: Sequence[Any]) -> str:
    """Return a value's name. If that name has other values too, it is followed by those that are meant."""
    for name, class_values in legend.items():
        if value in class_values:
            meant = [level_text(member) for member in class_values if member in meant_values]
            return name if len(meant) == len(class_values) else f"{name} ({', '.join(meant)})"
    return level_text(value)
