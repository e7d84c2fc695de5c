"""One animal's fit to the likelihood of its fixes themselves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dmove.common.notices import Notice, Severity
from dmove.geography.geometry import Geometry
from dmove.inference.hidden.chain import Path
from dmove.inference.hidden.draws import fit_hidden
from dmove.inference.likelihood import Rows
from dmove.inference.paths.errors import Fixes
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import VALIDATION_ROWS, validation_arrays
from dmove.models.job import AnimalFit
from dmove.models.record import Facts
from dmove.store.zarr_arrays import Arrays

from .crossings import points_of
from .hidden_walk import GridLandscape, HiddenWalk
from .job import PATHS_KEPT, MovementJob, Outcome, for_plots
from .schedule import Schedule

FIX_ARRAYS = ("fixes", "fix_errors", "error_kinds", "cuts", "schedule")
MANY_OUTLIERS, MANY_HELD = 0.15, 0.1


@dataclass(frozen=True)
class HiddenJob(MovementJob):
    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        schedule = self.schedule(grid.geometry)
        landscape = GridLandscape(grid, self.layers, self.formula, self.choices, schedule)
        hidden = HiddenWalk.of(self.fixes, self.max_gap, landscape, rng)
        settled, chain = hidden.settled, hidden.settled.chain
        stage_one = fit_hidden(hidden.walk, settled, size, rng)

        moves, hours = settled.smoothed.moves[:, 0], settled.smoothed.hours[:, 0] * chain.is_open
        is_met = settled.moments.informed(True)[:, None]
        made = rng.choice(
            len(moves), min(round(moves.sum()), VALIDATION_ROWS), p=(moves + 1e-99) / (moves + 1e-99).sum()
        )
        exposed = Rows(chain.values[:, hours > 0] * is_met, hours[hours > 0])
        arrays = {
            **validation_arrays(chain.values[:, made] * is_met, exposed, rng),
            **path_arrays(self.fixes, schedule),
        }

        paths = chain.paths(np.tile(settled.mode.point, (PATHS_KEPT, 1)), rng)
        shown = [_line(number, path, grid.geometry, rng) for number, path in enumerate(paths)]
        outliers, cuts = int(hidden.outlying.sum()), int(hidden.blocked.sum())
        facts: Facts = {"outliers": outliers, "correlated_errors": hidden.is_widened, "cuts_at_barriers": cuts}
        warnings = {
            Notice(
                "hidden-path-unsettled",
                Severity.SERIOUS,
                "The fit of {} did not settle on one path and one size of errors, so the estimates may be off. "
                "Try larger "
                "cells or fewer terms.",
            ): not settled.is_steady,
            Notice(
                "rates-capped",
                Severity.SERIOUS,
                "In the fit of {}, many cells are crossed faster than the fixes can time, and their rate had to be "
                "limited. The terms that cause this are known only to be large. Transform a layer with extreme "
                "values, as "
                "with log(), or merge rare classes.",
            ): settled.held_share > MANY_HELD,
            Notice(
                "track-cut-at-barrier",
                Severity.SERIOUS,
                "The barriers leave no way between some successive fixes of {}, so the track is cut there. Check that "
                "no-data marks only what cannot be crossed. Cells that meet at a corner are not neighbours.",
            ): cuts > 0,
            Notice(
                "many-outliers",
                Severity.SERIOUS,
                f"Over {MANY_OUTLIERS:.0%} of the fixes of {{}} were taken for outliers. Check their stated "
                f"errors, and "
                "that the rasters cover them.",
            ): outliers > MANY_OUTLIERS * len(self.fixes.time),
        }
        columns = landscape.described(chain.cells)[1]
        visited = hours.reshape(len(chain.cells), -1).sum(axis=1)
        around = landscape.surroundings(chain.cells[visited >= 1e-4 * visited.max()])
        usable = float(hidden.walk.hours[hidden.followed].sum())
        mode = settled.mode.point[None]
        constant = float(settled.smoothed.log_likelihood[0] - stage_one.components[0].likelihood(mode)[0])
        fit = self.finished(
            Outcome(stage_one, columns, schedule, around, float(moves.sum()), usable, shown, facts, arrays, warnings)
        )
        return replace(fit, details=replace(fit.details, log_constant=constant))


def _line(number: int, path: Path, geometry: Geometry, rng: np.random.Generator) -> np.ndarray:
    """Through a random point of each cell, so that paths and repeated visits do not hide each other."""
    place = np.column_stack(np.divmod(path.cell, geometry.columns)) + rng.uniform(0.2, 0.8, (len(path.cell), 2))
    return for_plots(number, points_of(place, geometry), path.share[1:] < 1)


def path_arrays(fixes: Fixes, schedule: Schedule) -> Arrays:
    """With the array `fixes`, all that is needed to draw an animal's paths again."""
    by_kind = np.column_stack([fixes.is_argos, fixes.is_x_shaped, fixes.scale_doubt])
    return {
        "fix_errors": (("fix", "kind_then_root"), np.column_stack([fixes.kind, fixes.error_root.reshape(-1, 4)])),
        "error_kinds": (("kind", "argos_x_shaped_doubt"), by_kind),
        **({"cuts": (("cut",), fixes.cuts)} if len(fixes.cuts) else {}),
        **({"schedule": (("json",), schedule.as_bytes())} if schedule.occasions else {}),
    }


def stored_track(arrays: Mapping[str, np.ndarray]) -> tuple[Fixes, Schedule]:
    fixes, errors, kinds = (arrays[name] for name in FIX_ARRAYS[:3])
    root, kind = errors[:, 1:].reshape(-1, 2, 2), errors[:, 0].astype(np.int64)
    cuts = arrays.get("cuts", np.empty(0)).astype(np.int64)
    found = Fixes(fixes[:, 0], fixes[:, 1:], root, kind, kinds[:, 0] > 0, kinds[:, 1] > 0, kinds[:, 2], cuts)
    return found, Schedule.from_bytes(arrays["schedule"]) if "schedule" in arrays else Schedule()
