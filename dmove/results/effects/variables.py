"""A run's variables as users know them: in their own units, with their classes by name, at values worth quoting."""

import ast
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
from dmove.formulas.derivations import derivation
from dmove.formulas.expressions import Scope
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import Availability
from dmove.runs.finished import FinishedRun
from dmove.tracks.clock import DAY, NIGHT

SHARES = (0.1, 0.5, 0.9)  # Of what was available, the shares below a low, a middle and a high value.
SHOWN_AT = {"hour": (0, 6, 12, 18), "sun": (-12, 0, 12), "doy": (15, 105, 196, 288)}
TERRAIN = {"slope": "the slope", "tri": "the ruggedness", "northness": "the northness", "eastness": "the eastness"}
UNITS = {"hour": " h", "sun": "°", "step": " km", "slope": "°"}
SAMPLED_UNITS, SAMPLED_ROWS, TRIED_VALUES = 20, 200, 2001
MOST_BANDS = 6
OTHER = "other"


@dataclass(frozen=True)
class Variable:
    name: str
    phrase: str  # Such as "the distance to roads".
    values: Sequence[Level]  # Its classes, or else a few values in rising order.
    reference: Level  # The base class, or a middle value.
    classes: Sequence[str] | None = None  # The names of the values.
    span: tuple[float, float] = (0, 1)
    unit: str = ""  # With "%", a value of 1 reads as 100%.

    def text(self, value: Any) -> str:
        if self.classes is not None:
            return self.classes[list(self.values).index(value)]
        number = value * (100 if self.unit == "%" else 1)
        return f"{number:{'' if self.name == 'year' else ','}.7g}{self.unit}"

    def rounded(self, value: float) -> float:
        return _rounded(value, float(self.values[-1]) - float(self.values[0]), self.span)

    @property
    def along_a_curve(self) -> np.ndarray:
        return np.linspace(*self.span, 101) if self.classes is None else np.array(self.values)

    @property
    def as_context(self) -> dict[str, Level]:
        """The values at which other things are shown, by their descriptions."""
        values = self.values
        if self.classes is None and self.name not in SHOWN_AT:
            values = [values[0], values[-1]]
        return {self.at(each): each for each in values}

    def at(self, value: Level) -> str:
        return f"{self.phrase.removeprefix('the ')} = {self.text(value)}"


def _rounded(value: float, spread: float, span: tuple[float, float]) -> float:
    """To two digits of the spread, or of a value that is smaller. It stays in the span, where the terms are defined."""
    size = min(spread, max(abs(value), spread / 100))
    first = 1 - math.floor(math.log10(size)) if size > 0 else 6
    return next((each for n in range(first, first + 6) if span[0] <= (each := round(value, n) + 0.0) <= span[1]), value)


def _numeric(name: str, phrase: str, marks: Sequence[float], span: tuple[float, float], unit: str = "") -> Variable:
    """`marks` are a low, a middle and a high value."""
    marks = marks if marks[0] < marks[2] else (span[0], marks[1], span[1])
    low, middle, high = (_rounded(float(each), marks[2] - marks[0], span) for each in marks)
    return Variable(name, phrase, sorted({low, middle, high}), middle, None, span, unit)


def trait_variables(run: FinishedRun) -> dict[str, Variable]:
    """Those of `--by`."""
    found, design = {}, run.members.design
    for name, own in design.values.items() if design else ():
        if design and (name in design.formula.class_variables or own.dtype.kind == "U" or len(set(own)) == 2):
            levels = np.unique(own).tolist()
            found[name] = Variable(name, name, levels, levels[0], list(map(level_text, levels)))
        else:
            found[name] = _numeric(name, name, np.quantile(own, SHARES).tolist(), (own.min(), own.max()))
    return found


class Variables:
    """Those of a run's formula."""

    def __init__(self, run: FinishedRun) -> None:
        self._run, self._model = run, run.habitat_model("This")
        self._terms, self._known = self._model.terms, dict[str, Variable]()

    def __getitem__(self, name: str) -> Variable:
        if name not in self._known:
            self._known[name] = self._describe(name, self._terms.settable.get(name, name))
        return self._known[name]

    def _describe(self, name: str, read: str) -> Variable:
        """`read` is the variable itself, where `name` says where it is read, as in start(cover)."""
        terms = self._terms
        phrase, unit = self._phrase(read)
        phrase = phrase if name == read else name
        if label := next((label for label, each in terms.formula.classes.items() if each.layer == read), None):
            levels = terms.levels(label)
            return Variable(name, phrase, levels, terms.choices.bases[label], terms.level_names(read, levels))
        if marked := terms.marked_values(read):
            return self._marked(name, read, phrase, marked)
        if isinstance(typical := terms.typical[read], str):
            return Variable(name, phrase, [typical], typical, [typical])
        span = terms.span(read)
        tried = np.linspace(*span, TRIED_VALUES)
        edges = np.flatnonzero(np.diff(self._factors(read, tried)).any(axis=0))
        if 0 < len(edges) < MOST_BANDS:
            return self._banded(
                Variable(name, phrase, span, typical, None, span, unit), read, tried[[edges, edges + 1],]
            )
        if len(shown := [float(each) for each in SHOWN_AT.get(name, ()) if span[0] - 1 <= each <= span[1]]) > 1:
            return Variable(name, phrase, shown, min(shown, key=lambda each: abs(each - typical)), None, span, unit)
        return _numeric(name, phrase, self._marks(read, tried), span, unit)

    def _factors(self, name: str, values: np.ndarray) -> np.ndarray:
        """All that the formula makes of a variable, as rows. The model's own functions are looked through."""
        formula, rows = self._terms.formula, list[np.ndarray]()
        through = {each.name: lambda inner: inner(scope) for each in formula.functions}
        scope: Scope = Scope({**self._terms.scope({}).values, name: values}, through)
        for factor in (each for each in formula.factors if name in each.variables):
            found = expressions.evaluate(factor.node, scope, self._terms.choices.states)
            rows += found.values() if isinstance(found, dict) else [found]
        return np.array(rows, dtype=float).reshape(len(rows), len(values))

    def _marked(self, name: str, read: str, phrase: str, marked: Sequence[Any]) -> Variable:
        """Values that the indicators do not tell apart are one class."""
        terms, alike = self._terms, dict[bytes, list[Any]]()
        for value, key in zip(marked, self._factors(read, np.array(marked)).T, strict=True):
            alike.setdefault(key.tobytes(), []).append(value)
        names = [OTHER, *(_class_names(terms.choices.legends.get(read, {}), each) for each in alike.values())]
        if (other := terms.typical[read]) in marked:
            other = OTHER if isinstance(other, str) else 0.0 if 0 not in marked else max(marked) + 1
        if read == "tod" and len(marked) == 1:
            other = names[0] = DAY if marked[0] == NIGHT else NIGHT
        names = ["no", "yes"] if read in terms.formula.crossings else names
        return Variable(name, phrase, [other, *(each[0] for each in alike.values())], other, names)

    def _banded(self, numeric: Variable, read: str, around: np.ndarray) -> Variable:
        """A number that the formula only cuts into ranges. `around` has values just below and just above each cut."""
        cuts = []
        for low, high in around.T:
            fine = np.linspace(low, high, TRIED_VALUES)
            at = np.diff(self._factors(read, fine)).any(axis=0).argmax()
            cuts.append(round(fine[at], -math.floor(math.log10(high - low)) + 1) + 0.0)
        ends = [numeric.span[0], *around.mean(axis=0), numeric.span[1]]
        values, texts = ((np.array(ends[:-1]) + ends[1:]) / 2).tolist(), list(map(numeric.text, cuts))
        values[0], values[-1] = numeric.span
        names = [f"under {texts[0]}", *map("{} to {}".format, texts, texts[1:]), f"over {texts[-1]}"]
        return Variable(numeric.name, numeric.phrase, values, values[0], names)

    @cached_property
    def _available(self) -> list[Availability]:
        return [self._run.availability(unit) for unit in self._run.some_units(SAMPLED_UNITS)]

    def _marks(self, name: str, tried: np.ndarray) -> Sequence[float]:
        """A low, a middle and a high value."""
        terms, typical = self._terms, self._terms.typical[name]
        if name in terms.ranges and (
            samples := [each for own in self._available for each in self._sample(name, own, tried)]
        ):
            return np.quantile(samples, SHARES).tolist()
        return terms.usual_values(name) or [(tried[0] + typical) / 2, typical, (typical + tried[-1]) / 2]

    def _sample(self, name: str, own: Availability, tried: np.ndarray) -> np.ndarray:
        """Of a layer's values in what a unit had available. Where only terms were stored, they are traced back."""
        terms = self._terms
        share = np.cumsum(own.shares(np.zeros(len(terms.columns))))
        picked = np.searchsorted(share, share[-1] * (np.arange(SAMPLED_ROWS) + 0.5) / SAMPLED_ROWS)
        if len(own.layer_values):
            return own.layer_values[list(terms.ranges).index(name), picked]
        made = terms.matrix(terms.scope({name: tried}), tried.shape)
        is_own = [{v for factor in each.factors for v in factor.variables} == {name} for each in terms.columns]
        if not (usable := is_own & np.isfinite(made).all(axis=1) & (np.ptp(made, axis=1) > 0)).any():
            return np.empty(0)
        misfit = (own.rows[usable][:, picked, None] - made[usable, None]) / made[usable].std(axis=1)[:, None, None]
        return tried[np.square(misfit).sum(axis=0).argmin(axis=1)]

    @cached_property
    def _distances(self) -> set[str]:
        with suppress(InputError, RunError):  # Without its grid, a run only lacks these units.
            if address := self._run.grid_address:
                return {name for name, info in Grid(address).layers.items() if info.is_distance}
        return set()

    def _phrase(self, name: str) -> tuple[str, str]:
        """Words for a variable, and its unit."""
        if name not in self._terms.ranges:
            return name, UNITS.get(name, "")
        if (made := derivation(name)) is None:
            return (f"the distance to {name}", " m") if name in self._distances else (name, "")
        inner = ast.unparse(made.argument)
        if name in self._terms.formula.crossings:
            return f"the crossing of {inner}", ""
        if made.function in TERRAIN:
            is_alone = sum(each.function == made.function for each in self._terms.formula.derived.values()) == 1
            return TERRAIN[made.function] + ("" if is_alone else f" of {inner}"), UNITS.get(made.function, "")
        where = f"within {made.radius:,g} m" if made.radius else "along the step"
        if not expressions.is_indicator(made.argument, (), ()):
            return f"the mean of {inner} {where}", ""
        tests = list(expressions.equalities(made.argument, ()))
        nodes = (each for each in ast.walk(made.argument) if isinstance(each, ast.cmpop | ast.operator | ast.unaryop))
        if (
            len(made.inputs) > 1
            or not tests
            or not all(isinstance(each, ast.Eq | ast.BitOr | ast.Add) for each in nodes)
        ):
            return f"the share with {inner} {where}", "%"
        record = next((each for each in self._run.plan.inputs.rasters if each.layer == name), None)
        legends = record.coded_inputs | record.declared_legends if record else {}
        classes = _class_names(legends.get(made.inputs[0], {}), [each.value for each in tests])
        return f"the share of {f'{made.inputs[0]} ' * classes[0].isdigit()}{classes} {where}", "%"


def _class_names(legend: dict[str, list[float]], values: Sequence[Any]) -> str:
    """A name that has other values too is followed by those that are meant."""
    names = []
    for value in values:
        name, own = next(((name, own) for name, own in legend.items() if value in own), (level_text(value), [value]))
        meant = [level_text(each) for each in own if each in values]
        names.append(name if len(meant) == len(own) else f"{name} ({', '.join(meant)})")
    return " or ".join(dict.fromkeys(names))
