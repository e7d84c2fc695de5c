"""Checks on a study that several models share. They run before any fitting."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from dmove.common.errors import InputError, listing
from dmove.common.notices import Severity, note, warn
from dmove.formulas.columns import Choices, Levels
from dmove.formulas.formula import Formula
from dmove.inference.likelihood import Rows
from dmove.landscape.reading.grid import Grid
from dmove.landscape.timeline import date_text
from dmove.tracks.location_errors import inexact_fixes
from dmove.tracks.plausibility.motion import warn_of_speeds
from dmove.tracks.tracks import Tracks, dropped_text
from dmove.tracks.variables import moments

FEW_FIXES = 5
LARGE_LOSS = 0.1


def with_dates(tracks: Tracks, grid: Grid, layers: Sequence[str]) -> Tracks:
    """The fixes at whose times each of the layers has a date."""
    timelines = grid.timelines_of(layers)
    before = tracks = tracks.with_times(f"The dated layer {min(timelines)}") if timelines else tracks
    for name, timeline in timelines.items():
        time = moments(tracks)
        if (undated := np.isnan(timeline.at(time))).all():
            span = f"are from {date_text(time.min())} to {date_text(time.max())}" if len(time) else "have no times"
            raise InputError(
                f"No fix has a date of {name}. It has {timeline.span_text}, and the fixes {span}. Give the dates of "
                "the study, or a longer limit, as in --match NAME=nearest:30d."
            )
        tracks = tracks.without(undated, f"too far from any date of {name}")
    if shares := _large_losses(before, tracks):
        warn(
            f"Many fixes are too far from any date of a layer, and are left out: {shares}. Give more dates, or a "
            "longer limit, as in --match NAME=nearest:30d."
        )
    return tracks


def _large_losses(before: Tracks, after: Tracks) -> str:
    if before is after:
        return ""
    lost = 1 - after.fixes["animal"].value_counts() / before.fixes["animal"].value_counts()
    return listing(f"{animal} ({share:.0%})" for animal, share in lost[lost > LARGE_LOSS].sort_index().items())


def on_usable_cells(tracks: Tracks, grid: Grid, layers: Sequence[str]) -> tuple[Tracks, dict[str, np.ndarray]]:
    """The fixes on cells where every layer has data at their time, and the layers' values there."""
    tracks = with_dates(tracks, grid, layers)
    row, column = grid.geometry.cell_of(tracks.fixes["x"].to_numpy(), tracks.fixes["y"].to_numpy())
    values = grid.sample(layers, row, column, grid.dates_at(layers, moments(tracks)))
    on_grid = grid.geometry.window.holds(row, column)
    usable = on_grid & ~np.any([np.isnan(each) for each in values.values()], axis=0)
    kept = tracks.without(~on_grid, "off the raster").without(~usable[on_grid], "on no-data")
    if not usable.any():
        empty = [name for name, each in values.items() if np.isnan(each).all()] or layers
        raise InputError(f"Every fix is on no-data in {listing(empty)}. Check that the rasters cover the study.")
    if shares := _large_losses(tracks, kept):
        warn(
            f"Many fixes are off the raster or on no-data, and are left out: {shares}. Check that the rasters cover "
            "the study."
        )
    return kept, {name: each[usable] for name, each in values.items()}


def warn_of_ignored_errors(tracks: Tracks, model: str) -> None:
    warn_of_speeds(tracks)
    if inexact := inexact_fixes(tracks.fixes):
        warn(
            f"{model} takes fixes as exact, but {inexact}. That weakens and distorts the estimates. `dmove fit ctds` "
            "with its default path allows for the errors."
        )
    else:
        note("Location errors: none; the fixes are taken as exact.")


def emptied_animals(tracks: Tracks) -> dict[str, str]:
    return {animal: f"no usable fix ({dropped_text([tracks.dropped[animal]])})" for animal in tracks.emptied()}


def warn_of_sparse_animals(counts: dict[str, int], what: str) -> None:
    if sparse := [f"{animal} ({count})" for animal, count in counts.items() if count < FEW_FIXES]:
        warn(
            f"Very few {what}: {listing(sparse)}. The estimates for these animals come mostly from the others.",
            code="few-fixes",
            severity=Severity.LIMITING,
        )


def check_bases(formula: Formula, choices: Choices, used: Levels, available: Iterable[Levels]) -> None:
    """`available` is looked at only if a base class was never used."""
    unused = {label: base for label, base in choices.bases.items() if base not in used[label]}
    met: dict[str, set] = {label: set() for label in unused}
    for levels in available if unused else ():
        for label in unused:
            met[label].update(levels[label])
    for label, base in choices.bases.items():
        known = listing((formula.level_name(label, each, choices) for each in used[label]), 30)
        name = formula.level_name(label, base, choices)
        if label in unused and base not in met[label]:
            raise InputError(f"The base class {name} of {label} does not occur. Choose one of: {known}.")
        if label in unused:
            warn(
                f"No animal used the base class {name} of {label}, so every contrast with it has only a "
                f"lower bound, and the prior sets its size. Choose a base from: {known}."
            )
        elif len(used[label]) == 1:
            warn(f"Every fix is in class {known} of {label}, so at most bounds can be put on the others.")
        elif label not in (*formula.stated_bases, *formula.whole):
            note(f"The base class of {label} is {name}. Set another with C({label}, base=...).")


class Spread:
    """The scatter of terms about their own animal's means, summed over animals. Its null space cannot be estimated."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._scatter = np.zeros((0, 0))

    def add(self, names: Sequence[str], blocks: Iterable[Rows]) -> None:
        new = [name for name in names if name not in self.names]
        self.names += new
        self._scatter = np.pad(self._scatter, (0, len(new)))
        origin, total, products, count = None, np.zeros(len(names)), np.zeros((len(names), len(names))), 0
        for block in blocks:
            origin = block.values[:, :1] if origin is None else origin
            shifted = block.values - origin
            total, products, count = (
                total + shifted.sum(axis=1),
                products + shifted @ shifted.T,
                count + shifted.shape[1],
            )
        place = [self.names.index(name) for name in names]
        self._scatter[np.ix_(place, place)] += products - np.outer(total, total) / max(count, 1)

    def fault(self, excused: Collection[str] = ()) -> str | None:
        """Why some term cannot be estimated, if so. Terms in `excused` may be constant."""
        sd = np.sqrt(np.maximum(np.diag(self._scatter), 0))
        if constant := [name for name, each in zip(self.names, sd, strict=True) if each == 0 and name not in excused]:
            return (
                f"The term {listing(constant)} is constant over what is available to each animal, so it cannot be "
                "estimated. Leave it out."
            )
        varies = np.flatnonzero(sd > 0)
        spread, axes = np.linalg.eigh(self._scatter[np.ix_(varies, varies)] / np.outer(sd[varies], sd[varies]))
        if len(spread) and spread[0] < 1e-11:
            involved = [self.names[index] for index in varies[np.abs(axes[:, 0]) > 1e-3]]
            return f"The terms {listing(involved)} are collinear: one is a combination of the others. Leave one out."
        return None
