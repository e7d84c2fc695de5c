"""What one animal's CTDS fit is made from, and what it leaves, whether its path is known, imputed or hidden."""

from dataclasses import dataclass

import numpy as np

from dmove.common.errors import InputError
from dmove.common.notices import Notice, Severity
from dmove.formulas.columns import Column, DesignInfo
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.paths.errors import Fixes
from dmove.inference.stage_one.animal import StageOne
from dmove.models.job import AnimalFit
from dmove.models.record import Facts, layer_ranges
from dmove.store import storage
from dmove.store.zarr_arrays import Arrays

from .record import CtdsDetails
from .schedule import Schedule, ScheduleSources
from .terms import Neighbourhoods

MAX_PLOTTED_PATHS = 5
MAX_PLOTTED_POINTS = 4000  # Of one path, apart from the ends of its pieces.
MAX_UNUSABLE_SHARE = 0.1  # Of the time outside gaps, without a warning.
MIN_MOVES = 5  # Of one animal, without a warning.

TIME_ON_UNUSABLE_CELLS = Notice(
    "time-on-unusable-cells",
    Severity.SERIOUS,
    "Over a tenth of the time outside gaps is left out, on unusable cells, for {}. Check that the rasters cover the "
    "study.",
)
FEW_MOVES = Notice(
    "few-moves",
    Severity.LIMITING,
    f"Fewer than {MIN_MOVES} moves were seen for {{}}, so their estimates come mostly from the others. Consider a "
    "smaller --cell-size.",
)


def no_usable_time() -> InputError:
    """Return the error for an animal that adds nothing to the likelihood."""
    return InputError(
        "Its path spends no time on usable cells. Check that the rasters cover it, or raise --max-gap.",
        code="no-usable-time",
    )


@dataclass(frozen=True, kw_only=True)
class PathSummary:
    """What a fit found of an animal's path.

    Attributes:
        moves: The expected number of moves.
        usable_hours: The expected time that counts in the likelihood.
        visited: The cells that the animal may have visited.
        lines: A few draws of the path, from `line_for_plots`.
        facts, arrays, warnings: What only this way of treating the path has to store.
    """

    moves: float
    usable_hours: float
    visited: Neighbourhoods
    lines: list[np.ndarray]
    facts: Facts
    arrays: Arrays
    warnings: list[Notice]


@dataclass(frozen=True)
class MovementJob:
    """One animal's data and model. Its track is cut at gaps of over `max_gap` seconds."""

    formula: Formula
    design_info: DesignInfo
    layers: list[str]
    fixes: Fixes
    max_gap: float
    sources: ScheduleSources

    def fingerprint(self) -> str:
        """Return a checksum of all that is particular to this animal."""
        arrays = dict(vars(self.fixes))
        if len(self.fixes.cuts) == 0:
            del arrays["cuts"]  # Format 1 had no cuts, and its animals must keep their keys.
        return storage.digest(*arrays.values(), *self.sources.fingerprint(self.fixes))

    def schedule(self, geometry: Geometry) -> Schedule:
        """Return the time-varying covariates along the track."""
        return self.sources.schedule(self.fixes, self.max_gap, geometry, self.formula, self.design_info)

    def animal_fit(
        self,
        stage_one: StageOne,
        columns: list[Column],
        schedule: Schedule,
        path: PathSummary,
    ) -> AnimalFit:
        """Return all that is stored for the animal."""
        gaps = np.nan_to_num(self.fixes.gaps)
        share_in_gaps = gaps[gaps > self.max_gap].sum() / gaps.sum()
        share_left_out = max(0.0, 1 - path.usable_hours * 3600 / gaps.sum())
        facts: Facts = {
            "fixes": len(self.fixes.time),
            "moves": path.moves,
            "time_left_out": round(share_left_out, 6),
            "time_in_gaps": round(share_in_gaps, 6),
        }
        if schedule.covariates.values:
            facts["binning_error"] = schedule.binning_error

        warnings = []
        if share_left_out - share_in_gaps > MAX_UNUSABLE_SHARE * (1 - share_in_gaps):
            warnings.append(TIME_ON_UNUSABLE_CELLS)
        if path.moves < MIN_MOVES:
            warnings.append(FEW_MOVES)

        fixes = np.column_stack([self.fixes.time, self.fixes.points])
        arrays: Arrays = {
            "fixes": (("fix", "time_x_y"), fixes),
            "paths": (("path_point", "path_x_y"), np.vstack(path.lines)),
            **path.arrays,
        }
        details = CtdsDetails(
            layer_ranges(path.visited.usable_values().items()),
            held=schedule.covariates[schedule.time_bin].typical,
            held_ranges=schedule.covariates.ranges,
            warnings=warnings + path.warnings,
        )
        order = [column.order for column in columns]
        return AnimalFit(stage_one, order, facts | path.facts, arrays, details)


def line_for_plots(number: int, points: np.ndarray, is_followed: np.ndarray) -> np.ndarray:
    """Return a thinned path as rows of its number, x and y, with NaN for x and y at each cut.

    `points` is shaped (n, 2), and `is_followed` marks those of the n - 1 segments that belong to the path.
    """
    ends_piece = ~np.append(is_followed, False)
    begins_piece = ~np.append(False, is_followed)
    stride = 1 + len(points) // MAX_PLOTTED_POINTS
    is_sampled = np.arange(len(points)) % stride == 0
    kept = np.flatnonzero(ends_piece | begins_piece | is_sampled)

    is_before_cut = ~np.append(is_followed, True)
    cuts = np.flatnonzero(is_before_cut[kept]) + 1
    line = np.insert(points[kept], cuts, np.nan, axis=0)
    return np.column_stack([np.full(len(line), number), line])
