"""Checks on a study that several models share. They run before any fitting."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from dmove.common.errors import InputError, listing
from dmove.common.notices import Severity, note, warn
from dmove.formulas.columns import DesignInfo, Levels
from dmove.formulas.formula import Formula
from dmove.inference.likelihood import Rows
from dmove.landscape.reading.grid import Grid
from dmove.landscape.timeline import Timeline, date_text
from dmove.tracks.location_errors import inexact_fixes
from dmove.tracks.plausibility.motion import warn_of_speeds
from dmove.tracks.tracks import Tracks, dropped_text
from dmove.tracks.variables import covariate_times

from .time_varying import layer_dates_at_fixes

MIN_FIXES_WITHOUT_WARNING = 5  # Of one animal.
LARGE_LOSS = 0.1  # Dropping a larger share of an animal's fixes gets a warning.
MIN_EIGENVALUE = 1e-11  # Of the terms' correlation matrix. Under it, they count as collinear.
MIN_LOADING = 1e-3  # A term with a larger entry in that eigenvector is named as one of the collinear terms.


def drop_undated_fixes(tracks: Tracks, grid: Grid, layers: Sequence[str]) -> Tracks:
    """Return the fixes at whose times each of the layers has a date."""
    timelines = grid.timelines_of(layers)
    if not timelines:
        return tracks

    timed = tracks.with_times(f"The dated layer {min(timelines)}")
    kept = timed
    for name, timeline in timelines.items():
        time = covariate_times(kept)
        is_undated = np.isnan(timeline.at(time))
        if is_undated.all():
            raise _no_dated_fix(name, timeline, time)
        kept = kept.without(is_undated, f"too far from any date of {name}")

    if losses := _large_losses(timed, kept):
        warn(
            f"Many fixes are too far from any date of a layer, and are left out: {losses}. Give more dates, or a "
            "longer limit, as in `--match NAME=nearest:30d`.",
            code="fixes-without-layer-date",
        )
    return kept


def _no_dated_fix(layer: str, timeline: Timeline, time: np.ndarray) -> InputError:
    span = "have no times"
    if len(time):
        span = f"are from {date_text(time.min())} to {date_text(time.max())}"
    return InputError(
        f"No fix has a date of {layer}. It has {timeline.span_text}, and the fixes {span}. Give the dates of "
        "the study, or a longer limit, as in `--match NAME=nearest:30d`.",
        code="fixes-without-layer-date",
    )


def _large_losses(before: Tracks, after: Tracks) -> str:
    """Return a list of the animals that lost many fixes, with their shares, or "" if none did."""
    if before is after:
        return ""
    counts_before = before.fixes["animal"].value_counts()
    counts_after = after.fixes["animal"].value_counts()
    lost = 1 - counts_after / counts_before
    large = lost[lost > LARGE_LOSS].sort_index()
    return listing(f"{animal} ({share:.0%})" for animal, share in large.items())


def on_usable_cells(tracks: Tracks, grid: Grid, layers: Sequence[str]) -> tuple[Tracks, dict[str, np.ndarray]]:
    """Return the fixes on cells where every layer has data at their time, and each layer's values at those fixes."""
    tracks = drop_undated_fixes(tracks, grid, layers)
    x = tracks.fixes["x"].to_numpy()
    y = tracks.fixes["y"].to_numpy()
    row, column = grid.geometry.cell_of(x, y)
    dates = layer_dates_at_fixes(tracks, grid, layers)
    at_fixes = grid.sample(layers, row, column, dates)

    is_on_grid = grid.geometry.window.holds(row, column)
    is_missing = {name: np.isnan(values) for name, values in at_fixes.items()}
    is_usable = is_on_grid & ~np.any(list(is_missing.values()), axis=0)
    if not is_usable.any():
        empty_layers = [name for name in at_fixes if is_missing[name].all()]
        raise no_usable_fix(empty_layers or layers)

    kept = tracks.without(~is_on_grid, "off the raster")
    kept = kept.without(~is_usable[is_on_grid], "on no-data")
    if losses := _large_losses(tracks, kept):
        warn(
            f"Many fixes are off the raster or on no-data, and are left out: {losses}. Check that the rasters cover "
            "the study.",
            code="fixes-off-raster",
        )
    return kept, {name: values[is_usable] for name, values in at_fixes.items()}


def no_usable_fix(layers: Sequence[str]) -> InputError:
    """Return the error for a study in which these layers have no data at any fix."""
    return InputError(
        f"Every fix is on no-data in {listing(layers)}. Check that the rasters cover the study.",
        code="fixes-on-no-data",
    )


def warn_of_ignored_errors(tracks: Tracks, model: str) -> None:
    """Warn if the fixes have location errors, which the model named by `model` does not allow for."""
    warn_of_speeds(tracks)
    if inexact := inexact_fixes(tracks.fixes):
        warn(
            f"{model} takes fixes as exact, but {inexact}. That weakens and distorts the estimates. `dmove fit ctds` "
            "with its default path allows for the errors.",
            code="location-errors-ignored",
        )
    else:
        note("Location errors: none; the fixes are taken as exact.", code="location-errors-used")


def emptied_animals(tracks: Tracks) -> dict[str, str]:
    """Return, for each animal that has lost all its fixes, the reason why it cannot be fitted."""
    reasons = {}
    for animal in tracks.emptied():
        dropped = dropped_text([tracks.dropped[animal]])
        reasons[animal] = f"no usable fix ({dropped})"
    return reasons


def warn_of_sparse_animals(counts: dict[str, int], what: str) -> None:
    """Warn of the animals with very few observations. `what` names those, as "fixes" or "steps"."""
    sparse = [f"{animal} ({count})" for animal, count in counts.items() if count < MIN_FIXES_WITHOUT_WARNING]
    if sparse:
        warn(
            f"Very few {what}: {listing(sparse)}. The estimates for these animals come mostly from the others.",
            code="few-fixes",
            severity=Severity.LIMITING,
        )


def check_bases(formula: Formula, design_info: DesignInfo, used: Levels, available: Iterable[Levels]) -> None:
    """Check that the base class of each factor occurs and was used, and say which it is.

    `available` may be costly to compute, so it is read only if some base class was never used.
    """
    unused = [label for label, base in design_info.bases.items() if base not in used[label]]
    occurring: dict[str, set] = {label: set() for label in unused}
    if unused:
        for levels in available:
            for label in unused:
                occurring[label].update(levels[label])

    for label, base in design_info.bases.items():
        used_names = [formula.level_name(label, level, design_info) for level in used[label]]
        used_classes = listing(used_names, 30)
        base_name = formula.level_name(label, base, design_info)
        if label in unused and base not in occurring[label]:
            raise InputError(
                f"The base class {base_name} of {label} does not occur. Choose one of: {used_classes}.",
                code="unknown-base-class",
            )
        if label in unused:
            warn(
                f"No animal used the base class {base_name} of {label}, so every contrast with it has only a "
                f"lower bound, and the prior sets its size. Choose a base from: {used_classes}.",
                code="base-class-unused",
            )
        elif len(used[label]) == 1:
            warn(
                f"Every fix is in class {used_classes} of {label}, so at most bounds can be put on the others.",
                code="one-class-used",
            )
        elif label not in (*formula.stated_bases, *formula.whole):
            note(
                f"The base class of {label} is {base_name}. Set another with C({label}, base=...).",
                code="base-class-chosen",
            )


class WithinAnimalScatter:
    """The scatter matrix of the terms within animals, which shows whether they can be estimated.

        S = sum over animals a, and their rows i, of (x_ai - m_a)(x_ai - m_a)'

    Here x_ai is a row of the design matrix, and m_a is the mean of the animal's rows. A combination of the terms that
    lies in the null space of S is constant for each animal, so it cannot be estimated.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self._scatter = np.zeros((0, 0))

    def add(self, names: Sequence[str], blocks: Iterable[Rows]) -> None:
        """Add one animal, whose design matrix has the terms `names` and comes in blocks of rows."""
        new_names = [name for name in names if name not in self.names]
        self.names += new_names
        self._scatter = np.pad(self._scatter, (0, len(new_names)))

        origin = None
        count = 0
        total = np.zeros(len(names))
        products = np.zeros((len(names), len(names)))
        for block in blocks:
            # Measuring from the first row keeps the digits, and makes a constant term exactly zero.
            if origin is None:
                origin = block.values[:, :1]
            shifted = block.values - origin
            count += shifted.shape[1]
            total += shifted.sum(axis=1)
            products += shifted @ shifted.T

        index = [self.names.index(name) for name in names]
        self._scatter[np.ix_(index, index)] += products - np.outer(total, total) / max(count, 1)

    def fault(self, excused: Collection[str] = ()) -> str | None:
        """Return the reason why some term cannot be estimated, or None. The terms in `excused` may be constant."""
        scale = np.sqrt(np.maximum(np.diag(self._scatter), 0))
        constant = [self.names[index] for index in np.flatnonzero(scale == 0)]
        constant = [name for name in constant if name not in excused]
        if constant:
            return (
                f"The term {listing(constant)} is constant over what is available to each animal, so it cannot be "
                "estimated. Leave it out."
            )

        varying = np.flatnonzero(scale > 0)
        scatter = self._scatter[np.ix_(varying, varying)]
        correlation = scatter / np.outer(scale[varying], scale[varying])
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        if len(eigenvalues) and eigenvalues[0] < MIN_EIGENVALUE:
            is_involved = np.abs(eigenvectors[:, 0]) > MIN_LOADING
            involved = [self.names[index] for index in varying[is_involved]]
            return f"The terms {listing(involved)} are collinear: one is a combination of the others. Leave one out."
        return None
