"""What to say before fitting of the cells and the gaps, with values that would do better."""

from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np
from scipy.ndimage import median_filter

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.units import duration_text, seconds
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.paths.errors import Fixes
from dmove.landscape.barriers import FineBarriers
from dmove.landscape.reading.grid import Grid

from . import cost
from .crossings import place_in_cells, points_of
from .terms import PERSISTENCE

# Beyond these sizes in cells, benchmarks/ctds_bias.py finds the habitat terms of imputed paths a third too small.
CELLS_PER_STEP, CELLS_PER_ERROR = 1.5, 0.25
MUCH_TIME = 0.1
AMPLE_LOAD = 0.5  # What is proposed stays under this share of the limits.
WORTH_SAYING_SECONDS = 120
MANY_PARTIAL = 0.1
MANY_MOVES = 8  # Between two fixes.

Animals = Mapping[str, Fixes]


def _rounded_up(value: float) -> float:
    """To two digits."""
    unit = 10 ** np.floor(np.log10(value) - 1)
    return float(f"{np.ceil(value / unit) * unit:.2g}")


def _gap_over(length: float) -> str:
    return duration_text(1.005 * length)


def warn_of_gaps(animals: Animals, max_gap: float) -> None:
    own = {animal: np.nan_to_num(fixes.gaps) for animal, fixes in animals.items()}
    gaps = np.sort(np.concatenate(list(own.values())))
    lost = {animal: each[each > max_gap].sum() / each.sum() for animal, each in own.items()}
    share = gaps[gaps > max_gap].sum() / gaps.sum()
    worst = sorted((animal for animal in lost if lost[animal] > MUCH_TIME), key=lambda animal: -lost[animal])
    if share > MUCH_TIME or max(lost.values()) > 0.5:
        kept = np.cumsum(gaps) / gaps.sum()
        longer = gaps[np.searchsorted(kept, 1 - min(MUCH_TIME, share) / 2)]
        warn(
            f"Gaps of over {duration_text(max_gap)} leave out {share:.0%} of the tracks' time, most for "
            f"{listing((f'{animal} ({lost[animal]:.0%})' for animal in worst), 4)}. If the animals behave otherwise "
            f"while their tags are silent, the estimates miss that. --max-gap {_gap_over(longer)} would keep "
            f"{gaps[gaps <= longer].sum() / gaps.sum():.0%}."
        )


def warn_of_small_cells(animals: Animals, max_gap: float, geometry: Geometry) -> None:
    """For imputed paths."""
    causes: dict[str, list[str]] = {"the location error": [], "the distance between fixes": []}
    enough = 0.0
    for animal, fixes in animals.items():
        step = np.median(np.hypot(*np.diff(fixes.points, axis=0)[fixes.gaps <= max_gap].T))
        sizes = np.median(fixes.error_sd) / CELLS_PER_ERROR, step / CELLS_PER_STEP
        enough = float(np.max([enough, *sizes]))
        for own, size in zip(causes.values(), sizes, strict=True):
            own += [animal] if size > geometry.width else []
    if small := " and ".join(f"{cause} for {listing(own)}" for cause, own in causes.items() if own):
        warn(
            f"The cells ({geometry.width * geometry.unit_metres:,.0f} m) are too small beside {small}. Many moves are "
            "then imputed, not seen: habitat terms are biased towards zero, and persistence and the intercept reflect "
            f"the path model. --path hidden has no such bias; nor has --cell-size "
            f"{_rounded_up(enough * geometry.unit_metres):.0f}."
        )


def warn_of_partial_cells(animals: Animals, grid: Grid, layers: list[str]) -> None:
    points = np.vstack([fixes.points for fixes in animals.values()])
    corner = np.floor(place_in_cells(points[:: 1 + len(points) // 500], grid.geometry))
    inside = (np.stack(np.divmod(np.arange(25), 5), axis=-1) + 0.5) / 5
    with ExitStack() as files:
        blocked = FineBarriers(grid, layers, files).hold(points_of(corner[:, None] + inside, grid.geometry))
    if (share := (blocked.any(axis=1) & ~blocked.all(axis=1)).mean()) > MANY_PARTIAL:
        warn(
            f"{share:.0%} of the fixes are in cells that are partly barrier. Those count as whole cells, though they "
            "have less room, so a term that changes towards barriers, such as the distance from shore, depends on the "
            "cell size and can even change its sign. Compare fits at two sizes before quoting it."
        )


def check_cost(animals: Animals, max_gap: float, geometry: Geometry, formula: Formula) -> None:
    """For hidden paths."""
    tracks = {animal: _rough_track(fixes) for animal, fixes in animals.items()}

    def costs(side: float, gap: float) -> dict[str, cost.Cost]:
        found = {}
        for animal, (centre, sd) in tracks.items():
            hours = cost.leg_hours(animals[animal], gap)
            rate, reach = cost.rough_rate(centre / side, hours), cost.fix_reach(sd / side)
            found[animal] = cost.Cost.around(centre / side, reach, hours, rate, formula)
        return found

    def would_do(side: float, gap: float) -> bool:
        return max(each.load for each in costs(side, gap).values()) < AMPLE_LOAD

    now = costs(geometry.width, max_gap)
    total, worst = sum(each.seconds for each in now.values()), max(now, key=lambda animal: now[animal].load)
    if now[worst].load <= 1:
        if PERSISTENCE in formula.variables:
            _warn_of_unseen_turns([centre / geometry.width for centre, _ in tracks.values()])
        if total > WORTH_SAYING_SECONDS:
            note(f"The hidden paths should take roughly {total / 60:.0f} minutes in all, shared among the workers.")
        return
    metres = geometry.width * geometry.unit_metres
    sizes = (_rounded_up(metres * 1.15**step) for step in range(1, 200))
    remedies = [f"--cell-size {next(m for m in sizes if would_do(m / geometry.unit_metres, max_gap)):.0f}"]
    gaps = np.sort(np.concatenate([fixes.gaps for fixes in animals.values()]))
    gaps = gaps[gaps <= max_gap]
    for kept in (0.99, 0.97, 0.95, 0.9, 0.8, 0.7):
        shorter = _gap_over(gaps[np.searchsorted(np.cumsum(gaps) / gaps.sum(), kept)])
        if would_do(geometry.width, seconds(shorter, "")):
            lost = gaps[gaps > seconds(shorter, "")].sum() / gaps.sum()
            remedies.append(f"--max-gap {shorter}, which leaves out {lost:.0%} more of the time")
            break
    steps = np.hypot(*np.diff(tracks[worst][0], axis=0).T)
    if steps.max() > 100 * np.quantile(steps, 0.95):
        remedies.insert(
            0, f"--max-speed if its leap of {steps.max() * geometry.unit_metres / 1000:,.0f} km is an error"
        )
    raise InputError(
        f"With cells of {metres:,.0f} m, the animals cross too many between fixes for --path hidden: {worst} alone "
        f"would take roughly {duration_text(_rounded_up(now[worst].seconds))} and {now[worst].bytes / 2**30:.1f} GiB. "
        f"The limits for one animal are {duration_text(cost.MOST_SECONDS)} and {cost.MOST_BYTES / 2**30:g} GiB. Give "
        f"{', or '.join(remedies)}. --path spline is quick, but with such cells it is biased."
    )


def _warn_of_unseen_turns(tracks: list[np.ndarray]) -> None:
    """`tracks` are in cells. A step of a random walk of n moves has a median square length of n log 2."""
    squares = np.concatenate([np.square(np.diff(each, axis=0)).sum(axis=1) for each in tracks])
    if (moves := np.median(squares) / np.log(2)) > MANY_MOVES:
        warn(
            f"The animals cross about {np.sqrt(moves):.0f} cells between fixes, so the fixes can hardly tell "
            "persistence from the Intercept, and pooling may be slow. Leave it out, or give a larger --cell-size."
        )


def _rough_track(fixes: Fixes) -> tuple[np.ndarray, np.ndarray]:
    """Where the animal was at each fix, and the SD of that, without the time that a spline takes."""
    error, middle = fixes.error_sd, median_filter(fixes.points, (5, 1), mode="mirror")
    step = np.quantile(np.hypot(*np.diff(middle, axis=0).T), 0.95)
    away = np.hypot(*(fixes.points - middle).T)
    is_real = (away > 10 * error) & (away < 5 * step)  # An excursion, and neither noise nor a gross outlier.
    return np.where(is_real[:, None], fixes.points, middle), np.minimum(error, np.median(error))
