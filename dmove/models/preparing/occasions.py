"""What changes with time and is the same everywhere: a fix's own variables, and which date of each layer holds."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import note
from dmove.formulas import expressions
from dmove.formulas.columns import Choices, Coding
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.arrays import Floats, Ints, group_columns
from dmove.landscape.reading.grid import Grid
from dmove.tracks.clock import CLOCK
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import fix_values, from_clock, moments, variable_names

from .layer_use import codings

AIMED_BINNING_ERROR = 0.05  # In posterior SDs.
FEWEST_BINS = 16


def layers_of(formula: Formula, layers: Collection[str], tracks: Tracks, own: Collection[str] = ()) -> list[str]:
    """Those of the formula's variables that are layers. The rest are the model's `own`, or belong to the fixes."""
    formula.require([*layers, *own, *variable_names(tracks)], "layer or track column")
    is_bare = (each.label == "year" and not each.is_class for term in formula.terms if len(term) > 1 for each in term)
    if "year" not in layers and from_clock(tracks, ["year"]) and any(is_bare):
        raise InputError(
            "In an interaction with year, the other term's own coefficient would be for the year 0. Write C(year) for "
            "each year apart, or center(year) for a trend."
        )
    return [name for name in formula.variables if name in (*layers, *formula.derived) and name not in own]


def split_variables(
    formula: Formula,
    layers: Collection[str],
    tracks: Tracks,
    own: Collection[str] = (),
) -> tuple[list[str], list[str]]:
    """Return the formula's variables that are layers, and those that belong to the fixes (columns and the clock).

    `own` names the variables that the model supplies itself, such as a step's length. They are in neither list.
    """
    layer_names = layers_of(formula, layers, tracks, own)
    fix_variables = [name for name in formula.variables if name not in (*layer_names, *own)]
    return layer_names, fix_variables


@dataclass(frozen=True)
class Occasions:
    """All arrays have one shape, with an entry for each occasion."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    dates: dict[str, Any] = field(default_factory=dict)  # By dated layer.

    @classmethod
    def of_fixes(cls, tracks: Tracks, names: Sequence[str], grid: Grid, layers: Sequence[str]) -> "Occasions":
        """Each fix must have a value of each variable, and a date of each layer."""
        values = fix_values(tracks, names)[1]
        animal = tracks.fixes["animal"].factorize()[0]
        for name, each in values.items():
            if not ((each[1:] != each[:-1]) & (np.diff(animal) == 0)).any():
                if tracks.animal_of:
                    raise InputError(
                        f"{name} never changes within a period. To compare periods by it, give --by {name}."
                    )
                remedy = (
                    f"To compare animals by it, give --split {name} --by {name}."
                    if name in CLOCK
                    else f"To compare animals by it, give --by {name}."
                )
                raise InputError(f"The column {name!r} never changes within an animal. {remedy}")
        if columns := [name for name in names if name not in CLOCK]:
            note(f"{listing(columns)}: read from the tracks' own columns, since there is no such layer.")
        return cls(values, grid.dates_at(layers, moments(tracks)))

    def __bool__(self) -> bool:
        return bool(self.values or self.dates)

    def __getitem__(self, which: Any) -> "Occasions":
        return Occasions(*({name: each[which] for name, each in own.items()} for own in (self.values, self.dates)))

    @property
    def texts(self) -> list[str]:
        return [name for name, each in self.values.items() if each.dtype.kind == "U"]

    @property
    def typical(self) -> dict[str, float | str]:
        return {name: np.sort(each)[len(each) // 2].item() for name, each in self.values.items()}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {
            name: (each.min().item(), each.max().item()) for name, each in self.values.items() if name not in self.texts
        }

    def codings(self, grid: Grid, layers: Collection[str]) -> dict[str, Coding]:
        """Of the layers, and of the variables that are numbers."""
        numbers = {name: each for name, each in self.values.items() if name not in self.texts}
        known = {name: each for name, each in codings(grid).items() if name in layers}
        return known | {name: Coding(set(np.unique(each)) == {0, 1}) for name, each in numbers.items()}

    def fingerprint(self) -> list[Any]:
        """Empty if nothing changes."""
        return [each.tolist() for each in (*self.values.values(), *self.dates.values())]

    def binned(self, formula: Formula, choices: Choices, weight: Floats, events: float) -> "Bins":
        """Join occasions that are nearly alike, giving them their mean of each continuous variable.

        If that misplaces the variable's part of a term by a share e of its SD, an estimate moves by about e posterior
        SDs at random. It is also flattened by about e^2 of its size, which with n `events` is e^2 sqrt(n) SDs.
        """
        parts = np.reshape(list(self.parts(formula, choices)), (-1, len(weight)))
        is_class = np.array([len(np.unique(each)) <= FEWEST_BINS for each in parts], dtype=bool)
        classes = {name: each for name, each in self.values.items() if name in (*self.texts, *formula.class_layers)}
        numbers = {name: each for name, each in self.values.items() if name not in classes}
        exact = [*self.dates.values(), *(np.unique(each, return_inverse=True)[1] for each in classes.values())]
        share, count = weight / weight.sum(), FEWEST_BINS
        spread = np.square(parts - parts @ share[:, None]) @ share
        while True:
            # Half the edges are at equal shares and half at equal distances, to suit both skew and heavy tails.
            edges = np.linspace(0, 1, count // 2 + 1)
            bins = [
                np.searchsorted(np.union1d(np.quantile(each, edges), each.min() + np.ptp(each) * edges), each)
                for each in numbers.values()
            ]
            is_last = count > 4 * len(weight)
            keys = [*exact, *parts[is_class], *(numbers.values() if is_last else bins)]
            number, first = _numbered(np.reshape(keys, (-1, len(weight))))
            joined, totals = self[first], np.bincount(number, share)
            for name, each in numbers.items():
                joined.values[name] = each[first] + np.bincount(number, share * (each - each[first][number])) / totals
            misfit = np.reshape(list(joined.parts(formula, choices)), (-1, len(first)))[:, number] - parts
            misplaced = float(np.sqrt(np.square(misfit) @ share / np.where(spread > 0, spread, 1)).max(initial=0))
            if (error := misplaced + misplaced**2 * np.sqrt(events)) <= AIMED_BINNING_ERROR or is_last:
                return Bins(joined, number, float(error))
            count = int(1.25 * count)

    def parts(self, formula: Formula, choices: Choices) -> Iterator[np.ndarray]:
        """The values of each largest part of a term that reads these variables and nothing else."""
        others = set(formula.variables) - self.values.keys()
        own = {each.name: lambda inner: inner(Scope(self.values)) for each in formula.functions}
        for node in (node for factor in formula.factors for node in expressions.parts_without(factor.node, others)):
            if expressions.reads(node, self.values):
                value = expressions.evaluate(node, Scope(self.values, own), choices.states)
                every = value.values() if isinstance(value, dict) else [value]
                yield from (each for each in every if each.dtype.kind != "U")


class Bins(NamedTuple):
    occasions: Occasions  # Those with the same dates are side by side.
    number: Ints  # The bin of each of the occasions that were joined.
    error: float  # What binning is expected to do to an estimate, in posterior SDs.


def _numbered(keys: Floats) -> tuple[Ints, Ints]:
    """The number of each column among the distinct ones, and one column of each."""
    order, starts = group_columns(keys[::-1])
    number = np.empty(len(order), dtype=np.int64)
    number[order] = np.searchsorted(starts, np.arange(len(order)), "right") - 1
    return number, order[starts]


def binning_notes(animals: pd.DataFrame) -> list[str]:
    if not (error := animals.get("binning_error", pd.Series([0])).max()) > 1e-6:
        return []
    return [f"Continuous variables of time were binned, which moves an animal's estimates by about {error:.2f} SDs."]
