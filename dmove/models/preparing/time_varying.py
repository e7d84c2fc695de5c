"""Covariates that change with time but not with place: the clock, the tracks' columns, and the date of each layer."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import note
from dmove.formulas import expressions
from dmove.formulas.columns import Coding, DesignInfo
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.arrays import Floats, Ints, group_columns
from dmove.landscape.reading.grid import Grid
from dmove.tracks.clock import CLOCK_VARIABLES
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import covariate_times, values_at_fixes

MAX_BINNING_ERROR = 0.05  # In posterior SDs.
MIN_BINS = 16  # Of each continuous variable. A part of a term with no more distinct values is kept exact.


def layer_dates_at_fixes(tracks: Tracks, grid: Grid, layers: Sequence[str]) -> dict[str, np.ndarray]:
    """Return, for each of the layers that has dates, the date that holds at each fix, or NaN where none does."""
    if not grid.timelines_of(layers):
        return {}
    return grid.dates_at(layers, covariate_times(tracks))


@dataclass(frozen=True)
class TimeVaryingCovariates:
    """The time-varying covariates at some times, such as those of the fixes. All arrays have the same shape.

    Attributes:
        values: The values of the clock's variables and of the tracks' columns, as numbers or as text.
        dates: For each dated layer, which of its dates holds.
    """

    values: dict[str, np.ndarray] = field(default_factory=dict)
    dates: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_fixes(
        cls,
        tracks: Tracks,
        names: Sequence[str],
        grid: Grid,
        layers: Sequence[str],
    ) -> "TimeVaryingCovariates":
        """Return the covariates at the fixes, each of which must have a value of each variable and layer."""
        values = values_at_fixes(tracks, names)
        _require_change_within_animals(tracks, values)
        if columns := [name for name in names if name not in CLOCK_VARIABLES]:
            note(
                f"{listing(columns)}: read from the tracks' own columns, since there is no such layer.",
                code="variable-from-tracks",
            )
        return cls(values, layer_dates_at_fixes(tracks, grid, layers))

    def __bool__(self) -> bool:
        """Return whether anything changes with time."""
        return bool(self.values or self.dates)

    def __getitem__(self, index: Any) -> "TimeVaryingCovariates":
        """Return the covariates at the times that a NumPy index selects."""
        values = {name: array[index] for name, array in self.values.items()}
        dates = {name: array[index] for name, array in self.dates.items()}
        return TimeVaryingCovariates(values, dates)

    @property
    def text_variables(self) -> list[str]:
        """The names of the variables whose values are text."""
        return [name for name, values in self.values.items() if values.dtype.kind == "U"]

    @property
    def _numbers(self) -> dict[str, np.ndarray]:
        texts = self.text_variables
        return {name: values for name, values in self.values.items() if name not in texts}

    @property
    def typical(self) -> dict[str, float | str]:
        """The middle value of each variable, in sorted order."""
        return {name: np.sort(values)[len(values) // 2].item() for name, values in self.values.items()}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each variable that is a number."""
        return {name: (values.min().item(), values.max().item()) for name, values in self._numbers.items()}

    def codings(self, grid: Grid, layers: Collection[str]) -> dict[str, Coding]:
        """Return how the layers are coded, and which of the numeric variables are indicators."""
        codings = {}
        for name, layer in grid.layers.items():
            if name in layers:
                codings[name] = Coding(layer.is_indicator, layer.class_names, layer.legend)
        for name, values in self._numbers.items():
            is_indicator = set(np.unique(values)) == {0, 1}
            codings[name] = Coding(is_indicator)
        return codings

    def fingerprint(self) -> list[Any]:
        """Return all values and dates as lists. There are none if nothing changes with time."""
        arrays = [*self.values.values(), *self.dates.values()]
        return [array.tolist() for array in arrays]

    def binned(self, formula: Formula, design_info: DesignInfo, weight: Floats, events: float) -> "TimeBins":
        """Return bins of times that are nearly alike. Each has its weighted mean of each continuous variable.

        Suppose that this misplaces the time-varying part of a term by a share e of its SD. An estimate then moves by
        about e posterior SDs at random. It is also flattened by about e^2 of its size, which with n events is
        e^2 sqrt(n) SDs. So the bins are made finer until

            e + e^2 sqrt(n) <= MAX_BINNING_ERROR

        Args:
            formula: The formula whose terms must be kept accurate.
            design_info: What the formula has learnt from the study.
            weight: The weight of each time, such as its duration.
            events: The number n of fixes or moves on which the estimates rest.
        """
        size = len(weight)
        share = weight / weight.sum()
        parts = self._term_parts(formula, design_info, size)
        variance = np.square(parts - parts @ share[:, None]) @ share
        variance = np.where(variance > 0, variance, 1)
        exact_keys, continuous = self._split_for_binning(formula, parts)

        bin_count = MIN_BINS
        while True:
            is_finest = bin_count > 4 * size
            if is_finest:
                keys = list(continuous.values())
            else:
                keys = [_bin_numbers(values, bin_count) for values in continuous.values()]
            number, example = _number_distinct_columns(np.reshape([*exact_keys, *keys], (-1, size)))

            in_bins = self[example]
            for name, values in continuous.items():
                in_bins.values[name] = _bin_means(values, share, number, example)

            misfit = in_bins._term_parts(formula, design_info, len(example))[:, number] - parts  # noqa: SLF001
            misplacement = float(np.sqrt(np.square(misfit) @ share / variance).max(initial=0))
            error = misplacement + misplacement**2 * np.sqrt(events)
            if error <= MAX_BINNING_ERROR or is_finest:
                return TimeBins(in_bins, number, float(error))
            bin_count = int(1.25 * bin_count)

    def _split_for_binning(self, formula: Formula, parts: Floats) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
        """Return the arrays of numbers that must be constant within a bin, and the variables that may vary in it."""
        class_names = {*self.text_variables, *formula.class_layers}
        exact_keys = list(self.dates.values())
        continuous = {}
        for name, values in self.values.items():
            if name in class_names:
                exact_keys.append(np.unique(values, return_inverse=True)[1])
            else:
                continuous[name] = values
        exact_keys += [part for part in parts if len(np.unique(part)) <= MIN_BINS]
        return exact_keys, continuous

    def _term_parts(self, formula: Formula, design_info: DesignInfo, size: int) -> Floats:
        """Return each largest part of a term that reads these variables and nothing else, shaped (parts, size)."""
        other_variables = set(formula.variables) - self.values.keys()
        # A model's function, such as start(), only says where its argument is read, so here it does nothing.
        functions = {function.name: lambda inner: inner(Scope(self.values)) for function in formula.functions}
        scope = Scope(self.values, functions)

        parts = []
        for factor in formula.factors:
            for node in expressions.parts_without(factor.node, other_variables):
                if not expressions.reads(node, self.values):
                    continue
                value = expressions.evaluate(node, scope, design_info.states)
                columns = value.values() if isinstance(value, dict) else [value]
                parts += [column for column in columns if column.dtype.kind != "U"]
        return np.reshape(parts, (-1, size))


class TimeBins(NamedTuple):
    """Times that have been joined into bins.

    Attributes:
        covariates: The covariates in each bin. Bins with the same dates are side by side.
        number: The bin of each of the times that were joined.
        error: How far binning is expected to move an estimate, in posterior SDs.
    """

    covariates: TimeVaryingCovariates
    number: Ints
    error: float


def _require_change_within_animals(tracks: Tracks, variables: Mapping[str, np.ndarray]) -> None:
    """Refuse a variable that is constant for each animal, since no animal's fit could estimate its effect."""
    animal = tracks.fixes["animal"].factorize()[0]
    is_same_animal = np.diff(animal) == 0
    for name, values in variables.items():
        changes = (values[1:] != values[:-1]) & is_same_animal
        if changes.any():
            continue
        if tracks.animal_of:
            raise InputError(
                f"{name} never changes within a period. To compare periods by it, give `--by {name}`.",
                code="variable-never-changes",
            )
        options = f"`--by {name}`"
        if name in CLOCK_VARIABLES:
            options = f"`--split {name}` and {options}"
        raise InputError(
            f"The column {name!r} never changes within an animal. To compare animals by it, give {options}.",
            code="variable-never-changes",
        )


def _bin_numbers(values: Floats, bin_count: int) -> Ints:
    """Return the bin of each value, among about `bin_count` bins."""
    # Half the edges are at equal shares and half at equal distances, to suit both skew and heavy tails.
    levels = np.linspace(0, 1, bin_count // 2 + 1)
    at_equal_shares = np.quantile(values, levels)
    at_equal_distances = values.min() + np.ptp(values) * levels
    edges = np.union1d(at_equal_shares, at_equal_distances)
    return np.searchsorted(edges, values)


def _bin_means(values: Floats, share: Floats, number: Ints, example: Ints) -> Floats:
    """Return the weighted mean in each bin. It is measured from one of the bin's values, so a constant stays exact."""
    origin = values[example]
    deviation = values - origin[number]
    return origin + np.bincount(number, share * deviation) / np.bincount(number, share)


def _number_distinct_columns(keys: Floats) -> tuple[Ints, Ints]:
    """Return the number of each column among the distinct ones, and the index of one column of each kind."""
    order, starts = group_columns(keys[::-1])  # Reversed, so that the first key is the first to sort by.
    number = np.empty(len(order), dtype=np.int64)
    number[order] = np.searchsorted(starts, np.arange(len(order)), "right") - 1
    return number, order[starts]


def binning_notes(animals: pd.DataFrame) -> list[str]:
    """Return a note on the largest error from binning in the table of animals, or no note if there is none."""
    error = animals.get("binning_error", pd.Series([0])).max()
    if not error > 1e-6:
        return []
    return [f"Continuous variables of time were binned, which moves an animal's estimates by about {error:.2f} SDs."]
