"""--split: the periods of each animal, as tracks of their own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, choices_hint
from dmove.tables.table import as_text

from .tracks import Tracks, seconds_of
from .variables import fix_values, from_clock, variable_names, with_values

MOST_PERIODS = 20_000
FEWEST_FIXES = 3  # In the median period.

Dropped = dict[str, dict[str, int]]


@dataclass(frozen=True)
class Period:
    animal: str
    name: str  # Its values of the variables that split, such as "2007, winter".


def split_names(split: str | None) -> list[str]:
    return [name.strip(" `") for name in split.split("+")] if split else []


def in_periods(tracks: Tracks, split: str) -> tuple[Tracks, dict[str, Period]]:
    """Tracks in which each period stands for an animal, with the variables that split among its traits.

    No step or path crosses from one period to another, or over one.
    """
    names = split_names(split)
    for name in (each for each in names if each not in variable_names(tracks)):
        hint = choices_hint(name, variable_names(tracks))
        raise InputError(f"--split names {name!r}, which is no column and not from the clock. {hint}")
    tracks = with_values(tracks, names, cuts=True)
    if tracks.fixes.empty:
        raise InputError(f"--split {split!r} has no value for any fix. Check those columns.")
    fixes, clock = tracks.fixes, fix_values(tracks, from_clock(tracks, names))[1]
    columns = [fixes["animal"], *(pd.Series(clock[n], fixes.index) if n in clock else tracks.others[n] for n in names)]
    keys = pd.DataFrame(dict(enumerate(map(as_text, columns))))
    code = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    if code.max() >= MOST_PERIODS or np.median(np.bincount(code)) < FEWEST_FIXES:
        raise InputError(
            f"--split {split!r} makes {code.max() + 1:,} periods from {len(code):,} fixes. Split by something that "
            "has few values, such as the year or the season."
        )
    found = keys.iloc[np.unique(code, return_index=True)[1]].to_numpy().tolist()
    if "time" not in fixes or fixes["time"].isna().any():  # Without times, the order is that of the names.
        ranked = sorted(range(len(found)), key=lambda each: (found[each][0], [(len(v), v) for v in found[each][1:]]))
        code, found = np.argsort(ranked)[code], [found[each] for each in ranked]
    periods = {f"{animal} ({', '.join(values)})": Period(animal, ", ".join(values)) for animal, *values in found}
    if len(periods) < len(found):
        raise InputError(
            f"--split {split!r} gives two periods one name. Take the commas and brackets out of its values."
        )
    traits = {name: {unit: own[n] for unit, own in zip(periods, found, strict=True)} for n, name in enumerate(names, 1)}
    order, ids = np.argsort(code, kind="stable"), np.array(list(periods), dtype=object)
    split_up = replace(
        tracks,
        fixes=fixes.assign(animal=ids[code]).take(order),
        others=tracks.others.take(order),
        cuts=_cuts(tracks, code, periods) if "time" in fixes else {},
        traits=traits,
        animal_of={unit: period.animal for unit, period in periods.items()},
    )
    return split_up, periods


def _cuts(tracks: Tracks, code: np.ndarray, periods: Mapping[str, Period]) -> dict[str, np.ndarray]:
    """Each period has its animal's cuts, and one at each fix of another period that is next to one of its own."""
    time, changes = seconds_of(tracks.fixes), np.flatnonzero(np.diff(code))
    animal = tracks.fixes["animal"].to_numpy()
    changes = changes[animal[changes] == animal[changes + 1]]
    beside = pd.Series(time[np.append(changes + 1, changes)]).groupby(code[np.append(changes, changes + 1)])
    own = {place: each.dropna().to_numpy() for place, each in beside}
    return {
        unit: np.union1d(tracks.cuts.get(period.animal, ()), own.get(place, ()))
        for place, (unit, period) in enumerate(periods.items())
    }


def by_animal(dropped: Dropped, periods: Mapping[str, Period]) -> Dropped:
    """The account of dropped rows, with those of each period counted for its animal."""
    merged: Dropped = {}
    for unit, reasons in dropped.items():
        own = merged.setdefault(periods[unit].animal if unit in periods else unit, {})
        for reason, count in reasons.items():
            own[reason] = own.get(reason, 0) + count
    return merged
