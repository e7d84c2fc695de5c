"""Tracks: the fixes of many animals, with an account of every row that was dropped."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from dmove.common.errors import InputError
from dmove.common.notices import Notice
from dmove.geography.crs import LON_LAT, earth_centred, looks_like_degrees, transform

from .record import TrackFile, TrackOptions

# Reasons for dropping a fix. Runs store these words.
BEFORE_FROM = "before --from"
AFTER_UNTIL = "after --until"
FAILS_WHERE = "left out by --where"
EXCLUDED = "excluded"
NOT_DEPLOYED = "not deployed"
REASONS_CHOSEN_BY_USER = {EXCLUDED, BEFORE_FROM, AFTER_UNTIL, FAILS_WHERE}

# For each animal, the number of rows dropped for each reason.
DroppedCounts = dict[str, dict[str, int]]


@dataclass(frozen=True, repr=False)
class Tracks:
    """Fixes in order of animal and time, as `read_tracks` returns them.

    Attributes:
        fixes: a DataFrame that starts with `animal`, `time` (UTC), `x` and `y` (as in the file).
        dropped: for each animal, the number of rows dropped for each reason.
        crs: the coordinates' CRS, or None if they are to be taken as the first raster's.
    """

    fixes: pd.DataFrame
    others: pd.DataFrame  # The files' other columns, with the same index as `fixes`.
    crs: pyproj.CRS | None
    dropped: DroppedCounts
    sources: tuple[TrackFile, ...]
    options: TrackOptions
    time_problem: str | None = None  # Why some file has no times, as the template of a message.
    warnings: tuple[Notice, ...] = ()
    shared_ids: frozenset[str] = frozenset()  # The ids that may stand for two animals.
    are_deployed: bool = False  # Whether a table of deployments has been applied.
    # In a fit, each trait's value for each animal.
    traits: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    waiting: tuple[str, ...] = ()  # Conditions of --where that have not been applied yet.
    # By animal, the times of dropped fixes that no step or path may cross, in seconds and in order.
    cuts: Mapping[str, np.ndarray] = field(default_factory=dict)
    # If periods stand for animals, each period's animal.
    animal_of: Mapping[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<dmove tracks: {len(self.fixes):,} fixes of {self.fixes['animal'].nunique():,} animals>"

    def by_animal(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Return each animal's id with its fixes."""
        groups = self.fixes.groupby("animal", sort=False)
        return ((str(animal), fixes) for animal, fixes in groups)

    def spans(self) -> dict[str, slice]:
        """Return the positions of each animal's fixes."""
        codes, animals = self.fixes["animal"].factorize()
        edges = np.searchsorted(codes, np.arange(len(animals) + 1))
        return {str(animal): slice(edges[code], edges[code + 1]) for code, animal in enumerate(animals)}

    def where(self, label: Any) -> str:
        """Return the file and row of the fix that has this label in the index, for a message."""
        source = self.sources[self.fixes.at[label, "source"]]
        return f"{source.file}, row {self.fixes.at[label, 'row']}"

    @cached_property
    def points(self) -> np.ndarray:
        """The fixes as rows of two or three coordinates in metres, in which near ones are their true distance apart."""
        return metric_points(self.fixes["x"].to_numpy(), self.fixes["y"].to_numpy(), self.crs)

    @cached_property
    def lon_lat(self) -> np.ndarray:
        """The fixes' longitudes and latitudes in degrees, with shape (2, fixes).

        Without a CRS the fixes count as being at Greenwich, so that their dates are those of UTC.
        """
        if self.crs is None:
            return np.zeros((2, len(self.fixes)))
        x, y = self.fixes[["x", "y"]].to_numpy().T
        return np.array(transform(x, y, self.crs, LON_LAT))

    def without(self, unwanted: Any, reason: str, cuts: bool = False) -> "Tracks":
        """Return the tracks without the fixes where `unwanted` is true, which are counted under `reason`.

        With `cuts`, no step or path may cross the times at which those fixes were.
        """
        unwanted = np.asarray(unwanted)
        if not unwanted.any():
            return self
        dropped = {animal: dict(reasons) for animal, reasons in self.dropped.items()}
        for animal, count in self.fixes["animal"][unwanted].value_counts().items():
            _add_counts(dropped.setdefault(str(animal), {}), {reason: int(count)})

        cut_times = dict(self.cuts)
        if cuts:
            for animal, fixes in self.fixes[unwanted].groupby("animal", sort=False):
                earlier = cut_times.get(str(animal), ())
                cut_times[str(animal)] = np.union1d(earlier, seconds_of(fixes))
        return replace(
            self,
            fixes=self.fixes[~unwanted],
            others=self.others[~unwanted],
            dropped=dropped,
            cuts=cut_times,
        )

    def emptied(self) -> list[str]:
        """Return the animals that lost every fix, though the user did not leave them out."""
        present = {*self.fixes["animal"].unique(), *self.animal_of.values()}
        animals = []
        for animal, reasons in self.dropped.items():
            if animal and animal not in present and REASONS_CHOSEN_BY_USER.isdisjoint(reasons):
                animals.append(animal)
        return sorted(animals)

    def cut_at(self, times: np.ndarray) -> "Tracks":
        """Return the tracks with a further cut at each of these times (in seconds), for every animal."""
        if len(times) == 0:
            return self
        cut_times = dict(self.cuts)
        for animal in self.spans():
            cut_times[animal] = np.union1d(self.cuts.get(animal, ()), times)
        return replace(self, cuts=cut_times)

    def is_cut(self, animal: str, time: np.ndarray) -> np.ndarray:
        """Return, for each of an animal's times, whether its track is cut strictly between that and the one before."""
        cuts = self.cuts.get(animal, np.empty(0))
        cuts_before_end = np.searchsorted(cuts, time[1:], "left")
        cuts_up_to_start = np.searchsorted(cuts, time[:-1], "right")
        return np.append(False, cuts_before_end > cuts_up_to_start)

    def intervals(self) -> np.ndarray:
        """Return the seconds between each animal's successive times, for all animals, other than across a cut."""
        seconds = seconds_of(self.fixes)
        per_animal = [np.empty(0)]
        for animal, span in self.spans().items():
            time = seconds[span]
            crosses_cut = self.is_cut(animal, time)[1:]
            per_animal.append(np.diff(time)[~crosses_cut])
        intervals = np.concatenate(per_animal)
        return intervals[intervals > 0]

    def require_times(self, purpose: str) -> None:
        """Raise an error if some file has no times. `purpose` names what needs them."""
        if self.time_problem is not None:
            raise InputError(f"{purpose} needs times. {self.time_problem}", code="times-needed")

    def with_times(self, purpose: str) -> "Tracks":
        """Return only the fixes that have a time. `purpose` names what needs them."""
        self.require_times(purpose)
        return self.without(self.fixes["time"].isna(), "no time")

    def with_clock_times(self, purpose: str) -> "Tracks":
        """Return only the fixes that have a time, which for movement must be more than a date that several share."""
        timed = self.with_times(purpose)
        dates_alone = timed.fixes[~timed.fixes["has_clock"]]
        are_most = len(dates_alone) > len(timed.fixes) / 2
        if are_most and dates_alone.duplicated(["animal", "time"]).any():
            raise InputError(
                f"{purpose} needs the time of day, and several fixes share a date. Give `--time-col DATE+TIME`.",
                code="time-of-day-needed",
            )
        return timed

    def one_per_time(self) -> "Tracks":
        """Return the tracks with only the first of an animal's different positions at one time."""
        return self.without(self.fixes.duplicated(["animal", "time"]), "second position at one time")


def _add_counts(totals: dict[str, int], counts: Mapping[str, int]) -> None:
    for reason, count in counts.items():
        totals[reason] = totals.get(reason, 0) + count


def merge_dropped(dropped: DroppedCounts, new_id: Mapping[str, str]) -> DroppedCounts:
    """Return the counts of dropped rows under new ids, added where several get the same one. Other ids stay."""
    merged: DroppedCounts = {}
    for old_id, counts in dropped.items():
        animal = new_id.get(old_id, old_id)
        _add_counts(merged.setdefault(animal, {}), counts)
    return merged


def dropped_text(accounts: Iterable[dict[str, int]]) -> str:
    """Return the total of several animals' dropped rows in words, such as "3 no position, 1 exact repeat"."""
    totals: dict[str, int] = {}
    for counts in accounts:
        _add_counts(totals, counts)
    return ", ".join(f"{count:,} {reason}" for reason, count in totals.items() if count)


def seconds_of(fixes: pd.DataFrame) -> np.ndarray:
    """Return the fixes' times as seconds since 1970, with NaN where there is none."""
    since_1970 = fixes["time"].to_numpy() - np.datetime64(0, "s")
    return since_1970 / np.timedelta64(1, "s")


def metric_points(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None) -> np.ndarray:
    """Return points in metres: centred on the Earth with shape (n, 3) if their CRS is known, and otherwise (n, 2).

    Without a CRS, coordinates are degrees if they could be and their median step is under 1, and otherwise metres.
    """
    if crs is None and len(x) > 1 and looks_like_degrees(x, y):
        median_step = np.median(np.hypot(np.diff(x), np.diff(y)))
        if median_step < 1:
            crs = LON_LAT
    if crs is None:
        return np.column_stack([x, y])
    return earth_centred(x, y, crs)


def step_lengths(points: np.ndarray) -> np.ndarray:
    """Return the n - 1 distances between successive rows of `points`."""
    return np.linalg.norm(np.diff(points, axis=0), axis=1)
