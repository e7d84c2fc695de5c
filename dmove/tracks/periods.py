"""--split: the periods of each animal, as tracks of their own.

A period is all of an animal's fixes that share their values of some variables, such as the year and the season.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, choices_hint
from dmove.tables.table import as_text

from .tracks import DroppedCounts, Tracks, merge_dropped, seconds_of
from .variables import from_clock, option_with_variables, values_at_fixes, variable_names, with_values

MAX_PERIODS = 20_000
MIN_MEDIAN_FIXES = 3  # In a period.


@dataclass(frozen=True)
class Period:
    """One period of one animal."""

    animal: str
    name: str  # Its values of the variables that split, such as "2007, winter".


def split_names(split: str | None) -> list[str]:
    """Return the variables in a --split such as "year + season"."""
    if not split:
        return []
    return [name.strip(" `") for name in split.split("+")]


def in_periods(tracks: Tracks, split: str) -> tuple[Tracks, dict[str, Period]]:
    """Return tracks in which each period stands for an animal, and the periods by their ids in those tracks.

    The variables that split are among the new tracks' traits. No step or path crosses from one period to another,
    or over one.
    """
    names = split_names(split)
    option = option_with_variables("--split", split)
    _require_variables(tracks, names)
    tracks = with_values(tracks, names, cuts=True)
    if tracks.fixes.empty:
        raise InputError(f"{option} has no value for any fix. Check those columns.", code="no-fixes-left")

    period_of_fix, labels = _number_periods(tracks, names, option)
    periods = {}
    traits: dict[str, dict[str, str]] = {name: {} for name in names}
    for animal, *values in labels:
        period = Period(animal, ", ".join(values))
        unit = f"{animal} ({period.name})"
        periods[unit] = period
        for name, value in zip(names, values, strict=True):
            traits[name][unit] = value
    if len(periods) < len(labels):
        raise InputError(
            f"{option} gives two periods one name. Take the commas and brackets out of its values.",
            code="periods-share-name",
        )

    units = np.array(list(periods), dtype=object)
    order = np.argsort(period_of_fix, kind="stable")
    split_tracks = replace(
        tracks,
        fixes=tracks.fixes.assign(animal=units[period_of_fix]).take(order),
        others=tracks.others.take(order),
        cuts=_period_cuts(tracks, period_of_fix, periods) if "time" in tracks.fixes else {},
        traits=traits,
        animal_of={unit: period.animal for unit, period in periods.items()},
    )
    return split_tracks, periods


def _require_variables(tracks: Tracks, names: list[str]) -> None:
    allowed = variable_names(tracks)
    for name in names:
        if name not in allowed:
            raise InputError(
                f"--split names {name!r}, which is neither a column nor a variable from the clock. "
                f"{choices_hint(name, allowed)}",
                code="unknown-variable",
            )


def _number_periods(tracks: Tracks, names: list[str], option: str) -> tuple[np.ndarray, list[list[str]]]:
    """Return the number of each fix's period, and each period's label: its animal and then its values, as text.

    An animal's periods are in the order in which they begin. Without times, they are in the order of their values.
    """
    fixes = tracks.fixes
    clock_values = values_at_fixes(tracks, from_clock(tracks, names))
    columns = [fixes["animal"]]
    for name in names:
        if name in clock_values:
            columns.append(pd.Series(clock_values[name], fixes.index))
        else:
            columns.append(tracks.others[name])
    fix_labels = pd.DataFrame({position: as_text(column) for position, column in enumerate(columns)})
    period_of_fix = fix_labels.groupby(list(fix_labels), sort=False).ngroup().to_numpy()

    _, first_fixes, sizes = np.unique(period_of_fix, return_index=True, return_counts=True)
    if len(sizes) > MAX_PERIODS or np.median(sizes) < MIN_MEDIAN_FIXES:
        raise InputError(
            f"{option} makes {len(sizes):,} periods from {len(fixes):,} fixes. Split by something that "
            "has few values, such as the year or the season.",
            code="too-many-periods",
        )
    labels = fix_labels.iloc[first_fixes].to_numpy().tolist()
    if "time" in fixes and fixes["time"].notna().all():
        return period_of_fix, labels

    order = sorted(range(len(labels)), key=lambda period: _sort_key(labels[period]))
    rank = np.argsort(order)
    return rank[period_of_fix], [labels[period] for period in order]


def _sort_key(label: list[str]) -> tuple[str, list[tuple[int, str]]]:
    animal, *values = label
    # Shorter values come first, so that 9 is before 10.
    return animal, [(len(value), value) for value in values]


def _period_cuts(tracks: Tracks, period_of_fix: np.ndarray, periods: Mapping[str, Period]) -> dict[str, np.ndarray]:
    """Return each period's cuts: its animal's, and one at each fix of another period that is next to one of its own."""
    time = seconds_of(tracks.fixes)
    animal = tracks.fixes["animal"].to_numpy()
    before_change = np.flatnonzero(np.diff(period_of_fix))
    before_change = before_change[animal[before_change] == animal[before_change + 1]]
    after_change = before_change + 1

    border_fixes = np.append(before_change, after_change)
    neighbours = np.append(after_change, before_change)
    neighbour_times = pd.Series(time[neighbours]).groupby(period_of_fix[border_fixes])
    border_cuts = {number: times.dropna().to_numpy() for number, times in neighbour_times}

    cuts = {}
    for number, (unit, period) in enumerate(periods.items()):
        cuts[unit] = np.union1d(tracks.cuts.get(period.animal, ()), border_cuts.get(number, ()))
    return cuts


def dropped_by_animal(dropped: DroppedCounts, periods: Mapping[str, Period]) -> DroppedCounts:
    """Return the counts of dropped rows, with those of each period counted for its animal."""
    animal_of = {unit: period.animal for unit, period in periods.items()}
    return merge_dropped(dropped, animal_of)
