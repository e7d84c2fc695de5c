"""What to say before fitting about the cells, the gaps and the cost, with values that would do better."""

from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.units import duration_text, seconds
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.paths.errors import Fixes
from dmove.landscape.originals import FineBarriers
from dmove.landscape.reading.grid import Grid

from .cost import MAX_BYTES, MAX_SECONDS, Cost, CostEstimator
from .terms import PERSISTENCE, to_cell_units, to_map_units

# Beyond these sizes in cells, benchmarks/ctds_bias.py finds the habitat terms of imputed paths a third too small.
MAX_STEP_IN_CELLS = 1.5
MAX_ERROR_IN_CELLS = 0.25
# Beyond these there is a warning.
MAX_GAP_SHARE = 0.1  # Of the study's time.
MAX_GAP_SHARE_OF_ANIMAL = 0.5
MAX_PARTIAL_SHARE = 0.1  # Of the fixes, in cells that are partly barrier.
MAX_MOVES_WITH_PERSISTENCE = 8  # Between two fixes.

MAX_PROPOSED_LOAD = 0.5  # What is proposed stays under this share of the limits on cost.
MIN_SECONDS_TO_MENTION = 120
MAX_PROBED_FIXES = 500
PROBES_PER_SIDE = 5  # Of a cell, in looking for barriers within it.


def _rounded_up(value: float) -> float:
    """Return the value rounded up to two significant digits."""
    unit = 10 ** np.floor(np.log10(value) - 1)
    return float(f"{np.ceil(value / unit) * unit:.2g}")


def _max_gap_keeping(gap: float) -> str:
    """Return a value of --max-gap that keeps a gap of this many seconds, even after rounding."""
    return duration_text(1.005 * gap)


def _gap_keeping_share(sorted_gaps: np.ndarray, share: float) -> float:
    """Return the shortest gap for which it and all shorter gaps make up this share of the time."""
    cumulative_share = np.cumsum(sorted_gaps) / sorted_gaps.sum()
    return sorted_gaps[np.searchsorted(cumulative_share, share)]


def _share_lost(gaps: np.ndarray, max_gap: float) -> float:
    """Return the share of the time that lies in gaps of over `max_gap`."""
    return gaps[gaps > max_gap].sum() / gaps.sum()


def warn_of_gaps(animals: Mapping[str, Fixes], max_gap: float) -> None:
    """Warn if cutting the tracks at gaps of over `max_gap` seconds leaves out much of their time."""
    gaps_of = {animal: np.nan_to_num(fixes.gaps) for animal, fixes in animals.items()}
    lost = {animal: _share_lost(gaps, max_gap) for animal, gaps in gaps_of.items()}
    all_gaps = np.sort(np.concatenate(list(gaps_of.values())))
    lost_in_all = _share_lost(all_gaps, max_gap)
    if not (lost_in_all > MAX_GAP_SHARE or max(lost.values()) > MAX_GAP_SHARE_OF_ANIMAL):
        return

    affected = [animal for animal in lost if lost[animal] > MAX_GAP_SHARE]
    affected.sort(key=lambda animal: -lost[animal])
    worst = listing((f"{animal} ({lost[animal]:.0%})" for animal in affected), 4)
    longer_gap = _gap_keeping_share(all_gaps, 1 - min(MAX_GAP_SHARE, lost_in_all) / 2)
    kept = all_gaps[all_gaps <= longer_gap].sum() / all_gaps.sum()
    warn(
        f"Gaps of over {duration_text(max_gap)} leave out {lost_in_all:.0%} of the tracks' time, most for {worst}. "
        "If the animals behave otherwise while their tags are silent, the estimates miss that. "
        f"`--max-gap {_max_gap_keeping(longer_gap)}` would keep {kept:.0%}.",
        code="much-time-in-gaps",
    )


def warn_of_small_cells(animals: Mapping[str, Fixes], max_gap: float, geometry: Geometry) -> None:
    """Warn if the cells are so small that most moves of an imputed or linear path are made up."""
    inexact = []
    sparse = []
    large_enough = 0.0
    for animal, fixes in animals.items():
        steps = np.diff(fixes.points, axis=0)[fixes.gaps <= max_gap]
        side_for_steps = np.median(np.hypot(*steps.T)) / MAX_STEP_IN_CELLS
        side_for_errors = np.median(fixes.error_sd) / MAX_ERROR_IN_CELLS
        large_enough = float(np.max([large_enough, side_for_errors, side_for_steps]))
        if side_for_errors > geometry.width:
            inexact.append(animal)
        if side_for_steps > geometry.width:
            sparse.append(animal)

    causes = []
    if inexact:
        causes.append(f"the location error for {listing(inexact)}")
    if sparse:
        causes.append(f"the distance between fixes for {listing(sparse)}")
    if causes:
        metres = geometry.width * geometry.unit_metres
        better_metres = _rounded_up(large_enough * geometry.unit_metres)
        warn(
            f"The cells ({metres:,.0f} m) are too small beside {' and '.join(causes)}. Many moves are then imputed, "
            "not seen: habitat terms are biased towards zero, and persistence and the intercept reflect the path "
            f"model. `--path hidden` has no such bias; nor has `--cell-size {better_metres:.0f}`.",
            code="cells-too-small",
        )


def warn_of_partial_cells(animals: Mapping[str, Fixes], grid: Grid, layers: list[str]) -> None:
    """Warn if many fixes are in cells that the layers' finer sources show to be partly barrier."""
    points = np.vstack([fixes.points for fixes in animals.values()])
    sampled = points[:: 1 + len(points) // MAX_PROBED_FIXES]
    cells = np.floor(to_cell_units(sampled, grid.geometry))

    lattice = np.stack(np.divmod(np.arange(PROBES_PER_SIDE**2), PROBES_PER_SIDE), axis=-1)
    within_cell = (lattice + 0.5) / PROBES_PER_SIDE
    probes = to_map_units(cells[:, None] + within_cell, grid.geometry)
    with ExitStack() as files:
        is_barrier = FineBarriers(grid, layers, files).are_blocked(probes)

    is_partial = is_barrier.any(axis=1) & ~is_barrier.all(axis=1)
    share = is_partial.mean()
    if share > MAX_PARTIAL_SHARE:
        warn(
            f"{share:.0%} of the fixes are in cells that are partly barrier. Those count as whole cells, though they "
            "have less room, so a term that changes towards barriers, such as the distance from shore, depends on the "
            "cell size and can even change its sign. Compare fits at two sizes before quoting it.",
            code="cells-partly-barrier",
        )


def check_cost(animals: Mapping[str, Fixes], max_gap: float, geometry: Geometry, formula: Formula) -> None:
    """Refuse hidden paths that would cost too much, and say how long they will take if that is long."""
    estimator = CostEstimator(animals, formula)
    costs = estimator.costs(geometry.width, max_gap)
    costliest = max(costs, key=lambda animal: costs[animal].load)
    is_affordable = costs[costliest].load <= 1
    if not is_affordable:
        remedies = [
            _remedy_for_leap(estimator.tracks[costliest].centre, geometry),
            _remedy_by_cell_size(estimator, max_gap, geometry),
            _remedy_by_max_gap(estimator, animals, max_gap, geometry),
        ]
        raise _too_costly(costliest, costs[costliest], geometry, [remedy for remedy in remedies if remedy])

    if PERSISTENCE in formula.variables:
        _warn_of_unseen_turns([track.centre / geometry.width for track in estimator.tracks.values()])
    total_seconds = sum(cost.seconds for cost in costs.values())
    if total_seconds > MIN_SECONDS_TO_MENTION:
        note(
            f"The hidden paths should take roughly {total_seconds / 60:.0f} minutes in all, shared among the workers.",
            code="expected-duration",
        )


def _too_costly(animal: str, cost: Cost, geometry: Geometry, remedies: list[str]) -> InputError:
    metres = geometry.width * geometry.unit_metres
    return InputError(
        f"With cells of {metres:,.0f} m, the animals cross too many between fixes for `--path hidden`: {animal} alone "
        f"would take roughly {duration_text(_rounded_up(cost.seconds))} and {cost.bytes / 2**30:.1f} GiB. "
        f"The limits for one animal are {duration_text(MAX_SECONDS)} and {MAX_BYTES / 2**30:g} GiB. Give "
        f"{', or '.join(remedies)}. `--path spline` is quick, but with such cells it is biased.",
        code="hidden-path-too-costly",
    )


def _remedy_for_leap(centre: np.ndarray, geometry: Geometry) -> str | None:
    """Return advice to filter the fixes, if one step of this track is far longer than the rest."""
    steps = np.hypot(*np.diff(centre, axis=0).T)
    if steps.max() > 100 * np.quantile(steps, 0.95):
        km = steps.max() * geometry.unit_metres / 1000
        return f"--max-speed if its leap of {km:,.0f} km is an error"
    return None


def _remedy_by_cell_size(estimator: CostEstimator, max_gap: float, geometry: Geometry) -> str | None:
    """Return the option for the smallest cells that would be affordable, trying sizes that are 15% apart."""
    metres = geometry.width * geometry.unit_metres
    for step in range(1, 200):
        larger = _rounded_up(metres * 1.15**step)
        if estimator.highest_load(larger / geometry.unit_metres, max_gap) < MAX_PROPOSED_LOAD:
            return f"`--cell-size {larger:.0f}`"
    return None


def _remedy_by_max_gap(
    estimator: CostEstimator,
    animals: Mapping[str, Fixes],
    max_gap: float,
    geometry: Geometry,
) -> str | None:
    """Return the option for a shorter longest gap, if there is an affordable one that keeps most of the time."""
    gaps = np.sort(np.concatenate([fixes.gaps for fixes in animals.values()]))
    gaps = gaps[gaps <= max_gap]
    for kept in (0.99, 0.97, 0.95, 0.9, 0.8, 0.7):
        text = _max_gap_keeping(_gap_keeping_share(gaps, kept))
        shorter = seconds(text, "")
        if estimator.highest_load(geometry.width, shorter) < MAX_PROPOSED_LOAD:
            return f"`--max-gap {text}`, which leaves out {_share_lost(gaps, shorter):.0%} more of the time"
    return None


def _warn_of_unseen_turns(tracks: list[np.ndarray]) -> None:
    """Warn if there are too many moves between fixes to estimate persistence. The tracks are in units of cells."""
    steps = np.concatenate([np.diff(track, axis=0) for track in tracks])
    # After n moves, a random walk's median square displacement is n log 2.
    moves = np.median(np.square(steps).sum(axis=1)) / np.log(2)
    if moves > MAX_MOVES_WITH_PERSISTENCE:
        warn(
            f"The animals cross about {np.sqrt(moves):.0f} cells between fixes, so the fixes can hardly tell "
            "persistence from the Intercept, and pooling may be slow. Leave it out, or give a larger --cell-size.",
            code="persistence-unseen",
        )
