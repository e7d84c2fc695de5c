"""What one animal's CTDS fit is made from, and what it leaves, whichever way its path is dealt with."""

from dataclasses import dataclass

import numpy as np

from dmove.common.notices import Notice, Severity
from dmove.formulas.columns import Choices, Column
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.paths.errors import Fixes
from dmove.inference.stage_one.animal import StageOne
from dmove.models.job import AnimalFit
from dmove.models.record import Facts, HabitatDetails, layer_ranges
from dmove.store import storage
from dmove.store.zarr_arrays import Arrays

from .move_rows import Surroundings
from .schedule import Changes, Schedule

PATHS_KEPT, POINTS_KEPT = 5, 4000  # For plots.
NO_USABLE_TIME = "Its path spends no time on usable cells. Check that the rasters cover it, or raise --max-gap."


@dataclass(frozen=True)
class Outcome:
    stage_one: StageOne
    columns: list[Column]
    schedule: Schedule
    around: Surroundings
    moves: float
    usable_hours: float
    shown: list[np.ndarray]  # From `for_plots`.
    facts: Facts
    arrays: Arrays
    warnings: dict[Notice, bool]  # Each with whether it applies.


@dataclass(frozen=True)
class MovementJob:
    formula: Formula
    choices: Choices
    layers: list[str]
    fixes: Fixes
    max_gap: float
    changes: Changes

    def fingerprint(self) -> str:
        own = (each for name, each in vars(self.fixes).items() if name != "cuts" or len(each))
        return storage.digest(*own, *self.changes.fingerprint(self.fixes))

    def schedule(self, cells: Geometry) -> Schedule:
        return self.changes.schedule(self.fixes, self.max_gap, cells, self.formula, self.choices)

    def finished(self, found: Outcome) -> AnimalFit:
        gaps, schedule = np.nan_to_num(self.fixes.gaps), found.schedule
        in_gaps = gaps[gaps > self.max_gap].sum() / gaps.sum()
        left_out = max(0.0, 1 - found.usable_hours * 3600 / gaps.sum())
        facts: Facts = {"fixes": len(self.fixes.time), "moves": found.moves}
        facts |= {"time_left_out": round(left_out, 6), "time_in_gaps": round(in_gaps, 6)}
        facts |= {"binning_error": schedule.binning_error} if schedule.occasions.values else {}
        checked = {
            Notice(
                "time-on-unusable-cells",
                Severity.SERIOUS,
                "Over a tenth of the time outside gaps is left out, on unusable cells, for {}. Check that the rasters "
                "cover the study.",
            ): left_out - in_gaps > 0.1 * (1 - in_gaps),
            Notice(
                "few-moves",
                Severity.LIMITING,
                "Fewer than 5 moves were seen for {}, so their estimates come mostly from the others. Consider "
                "a smaller "
                "--cell-size.",
            ): found.moves < 5,
        }
        arrays: Arrays = {
            "fixes": (("fix", "time_x_y"), np.column_stack([self.fixes.time, self.fixes.points])),
            "paths": (("path_point", "path_x_y"), np.vstack(found.shown)),
            **found.arrays,
        }
        warnings = [text for text, applies in (checked | found.warnings).items() if applies]
        details = HabitatDetails(
            layer_ranges(found.around.ranges().items()),
            held=schedule.occasions[schedule.occasion].typical,
            held_ranges=schedule.occasions.ranges,
            warnings=warnings,
        )
        return AnimalFit(found.stage_one, [each.order for each in found.columns], facts | found.facts, arrays, details)


def for_plots(number: int, points: np.ndarray, followed: np.ndarray) -> np.ndarray:
    """A path's number, x and y, thinned, with a row of NaN at each cut."""
    kept = np.flatnonzero(
        ~np.append(followed, False)
        | ~np.append(False, followed)
        | (np.arange(len(points)) % (1 + len(points) // POINTS_KEPT) == 0)
    )
    line = np.insert(points[kept], np.flatnonzero(~np.append(followed, True)[kept]) + 1, np.nan, axis=0)
    return np.column_stack([np.full(len(line), number), line])
