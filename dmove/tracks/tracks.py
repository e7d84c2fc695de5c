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
from dmove.geography.crs import LON_LAT, earth_centred, looks_like_degrees

from .record import TrackFile, TrackOptions

BEFORE, AFTER, NOT_WHERE, NOT_DEPLOYED = "before --from", "after --until", "left out by --where", "not deployed"
CHOSEN = {"excluded", BEFORE, AFTER, NOT_WHERE}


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
    dropped: dict[str, dict[str, int]]
    sources: tuple[TrackFile, ...]
    options: TrackOptions
    time_problem: str | None = None
    warnings: tuple[Notice, ...] = ()
    shared_ids: frozenset[str] = frozenset()  # Those that may stand for two animals.
    are_deployed: bool = False  # Whether a table of deployments has been applied.
    traits: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # Each animal's value of each, in a fit.
    waiting: tuple[str, ...] = ()  # Conditions of --where that have not been applied yet.
    # By animal, the times of dropped fixes that no step or path may cross, in order.
    cuts: Mapping[str, np.ndarray] = field(default_factory=dict)
    animal_of: Mapping[str, str] = field(default_factory=dict)  # If periods stand for animals, each one's animal.

    def __repr__(self) -> str:
        return f"<dmove tracks: {len(self.fixes):,} fixes of {self.fixes['animal'].nunique():,} animals>"

    def by_animal(self) -> Iterator[tuple[str, pd.DataFrame]]:
        return ((str(animal), fixes) for animal, fixes in self.fixes.groupby("animal", sort=False))

    def without(self, unwanted: Any, reason: str, cuts: bool = False) -> "Tracks":
        """Drop the fixes where `unwanted` is true, and count them. With `cuts`, the tracks are cut where they were."""
        unwanted = np.asarray(unwanted)
        if not unwanted.any():
            return self
        dropped = {animal: dict(reasons) for animal, reasons in self.dropped.items()}
        for animal, count in self.fixes["animal"][unwanted].value_counts().items():
            reasons = dropped.setdefault(str(animal), {})
            reasons[reason] = reasons.get(reason, 0) + int(count)
        times = dict(self.cuts)
        for animal, own in self.fixes[unwanted].groupby("animal", sort=False) if cuts else ():
            times[str(animal)] = np.union1d(times.get(str(animal), ()), seconds_of(own))
        return replace(self, fixes=self.fixes[~unwanted], others=self.others[~unwanted], dropped=dropped, cuts=times)

    def cut_at(self, times: np.ndarray) -> "Tracks":
        """With every animal's track cut at these times too."""
        animals = self.spans() if len(times) else ()
        return replace(self, cuts={**self.cuts, **{a: np.union1d(self.cuts.get(a, ()), times) for a in animals}})

    def is_cut(self, animal: str, time: np.ndarray) -> np.ndarray:
        """For each of an animal's times, whether its track is cut between that and the one before."""
        cuts = self.cuts.get(animal, np.empty(0))
        return np.append(False, np.searchsorted(cuts, time[1:]) > np.searchsorted(cuts, time[:-1], "right"))

    def with_times(self, purpose: str) -> "Tracks":
        """Only the fixes that have a time."""
        if self.time_problem is not None:
            raise InputError(f"{purpose} needs times. {self.time_problem}")
        return self.without(self.fixes["time"].isna(), "no time")

    def with_clock_times(self, purpose: str) -> "Tracks":
        """Only the fixes that have a time, which for movement must be more than a date."""
        timed = self.with_times(purpose)
        undated = timed.fixes[~timed.fixes["has_clock"]]
        if len(undated) > len(timed.fixes) / 2 and undated.duplicated(["animal", "time"]).any():
            raise InputError(
                f"{purpose} needs the time of day, and several fixes share a date. Give --time-col DATE+TIME."
            )
        return timed

    def one_per_time(self) -> "Tracks":
        """Of an animal's different positions at one time, keep the first."""
        return self.without(self.fixes.duplicated(["animal", "time"]), "second position at one time")

    def intervals(self) -> np.ndarray:
        """The seconds between an animal's successive times, for all animals, other than across a cut."""
        seconds = seconds_of(self.fixes)
        own = [np.diff(seconds[span])[~self.is_cut(each, seconds[span])[1:]] for each, span in self.spans().items()]
        gaps = np.concatenate([[], *own])
        return gaps[gaps > 0]

    @cached_property
    def points(self) -> np.ndarray:
        """The fixes as rows of coordinates in metres, in which near ones are their true distance apart."""
        return metric_points(self.fixes["x"].to_numpy(), self.fixes["y"].to_numpy(), self.crs)

    def spans(self) -> dict[str, slice]:
        """Where each animal's fixes are, by position."""
        codes, animals = self.fixes["animal"].factorize()
        edges = np.searchsorted(codes, np.arange(len(animals) + 1))
        return {str(animal): slice(*edges[n : n + 2]) for n, animal in enumerate(animals)}

    def emptied(self) -> list[str]:
        """Animals that lost every fix, though the user did not leave them out."""
        present = {*self.fixes["animal"].unique(), *self.animal_of.values()}
        return sorted(a for a, reasons in self.dropped.items() if a and a not in present and not CHOSEN & set(reasons))

    def where(self, label: Any) -> str:
        return f"{self.sources[self.fixes.at[label, 'source']].file}, row {self.fixes.at[label, 'row']}"


def dropped_text(accounts: Iterable[dict[str, int]]) -> str:
    totals: dict[str, int] = {}
    for reasons in accounts:
        for reason, count in reasons.items():
            totals[reason] = totals.get(reason, 0) + count
    return ", ".join(f"{count:,} {reason}" for reason, count in totals.items() if count)


def metric_points(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None) -> np.ndarray:
    """Without a CRS, coordinates are degrees if they could be and change as slowly, and otherwise metres."""
    if crs is None and len(x) > 1 and looks_like_degrees(x, y) and np.median(np.hypot(np.diff(x), np.diff(y))) < 1:
        crs = LON_LAT
    return np.column_stack([x, y]) if crs is None else earth_centred(x, y, crs)


def seconds_of(fixes: pd.DataFrame) -> np.ndarray:
    """Times as seconds since 1970; NaN where there is none."""
    return (fixes["time"].to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
