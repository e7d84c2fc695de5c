"""Turn the user's request into the plan of a simulation: its walker, animals, landscapes and starts."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.formulas.columns import level_text
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.source import RasterSource
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.models.fitted.terms import Conditions, typed_conditions
from dmove.models.fitted.walking import Walker, WalkerInputs, lon_lat
from dmove.results.effects.coefficients import trait_conditions, with_trait_spelling
from dmove.results.maps.area import locate_area
from dmove.results.maps.date import MapDate
from dmove.runs.finished import FinishedRun
from dmove.runs.plan import generator
from dmove.tracks.clock import CLOCK_VARIABLES, Clock
from dmove.tracks.periods import split_names

from .animals import PopulationDraws
from .landscapes import changed_landscape, fitted_landscape
from .plan import MAX_BATCH_FIXES, MAX_BATCH_PATHS, TRIAL_PATHS, SimulationPlan
from .roaming import DisplacementCheck
from .starts import ANYWHERE, FIXES, Starts, real_fixes

OWN_LANDSCAPE = "own"  # The user's word for the run's own landscape.


@dataclass(frozen=True)
class SimulationRequest:
    """The user's options, as `Fit.simulate` describes them."""

    steps: Any
    paths: Any
    covariates: Any = None
    baseline: Any = None
    hold: Conditions | None = None
    date: Any = None
    area: Any = None
    start: Any = None
    interval: units.Duration | None = None
    candidates: int | None = None
    seed: int = 0


def plan_simulation(run: FinishedRun, request: SimulationRequest, is_map: bool, stack: ExitStack) -> SimulationPlan:
    """Check a request against the run, and return its plan. The landscapes can be read until `stack` closes."""
    model = _movement_model(run)
    fixes = real_fixes(run)
    track_options = run.plan.inputs.track_options
    interval = None if request.interval is None else units.seconds(request.interval, "--interval")
    walker = walker_of(run, fixes, interval, request.candidates)
    clock = Clock(track_options.seasons)

    # What the user holds may be the group, traits of the animals, or variables of the formula.
    given = with_trait_spelling(run, request.hold or {})
    is_unit_allowed = _units_in_held_group(run, given)
    traits = trait_conditions(run, given)
    not_variables = {*traits, run.plan.pooling.nest} - model.terms.typical.keys()
    held = _held_variables(model, walker, {name: value for name, value in given.items() if name not in not_variables})
    if request.covariates is not None:
        _warn_of_unheld_availability(run, traits)
    stated = {name: value for name, value in given.items() if name not in held}
    stated |= {name: value.item() for name, value in held.items()}

    period_variables = [name for name in _periods_set_by_clock(run, fixes, clock) if name not in given]
    formula_variables = [name for name in model.choices.from_clock if name not in held]
    population = PopulationDraws.of(run, traits, period_variables)

    landscapes = _open_landscapes(run, model, request, stack)
    start_time = None if request.date is None else float(MapDate(request.date, track_options).seconds[0])
    real_starts = Starts.at_fixes(run, fixes, is_unit_allowed, landscapes[0].geometry, start_time)
    starts = _chosen_starts(real_starts, request.start, landscapes[0])

    group_size = _map_group_size(request.paths, request.steps) if is_map else 1
    group_count = -(-request.paths // group_size)
    draws = generator(request.seed, "simulation").permutation(population.possible_draws(walker.can_move))
    flags = run.flags()
    plan = SimulationPlan(
        walker=walker,
        landscapes=landscapes,
        population=population,
        starts=starts,
        clock=clock,
        running=list(dict.fromkeys([*formula_variables, *period_variables])),
        held=held,
        stated=stated,
        is_flagged=np.array([column.name in flags for column in model.terms.columns]),
        steps=request.steps,
        paths=request.paths,
        seed=request.seed,
        draws=np.resize(draws, group_count),
        group_size=group_size,
        roaming=DisplacementCheck.of(fixes, walker, request.steps, run.cells),
    )
    return plan.with_tuned_walker(np.resize(draws, TRIAL_PATHS))


def walker_of(
    run: FinishedRun, fixes: Sequence[np.ndarray], interval: float | None = None, candidates: int | None = None
) -> Walker:
    """Return the walker of a run's model. `fixes` has each unit's real ones, as rows of time, x and y."""
    model = run.habitat_model("Simulation")
    never_used = [term for term, flag in run.flags().items() if flag == model.unused.flag]
    return model.walker(WalkerInputs(fixes, run.cells.unit_metres, never_used, interval, candidates))


def track_variables(model: HabitatReader, walker: Walker) -> list[str]:
    """Return the variables that are columns of the tracks. No model says how they go on, so a path keeps one value."""
    others = (*model.terms.ranges, *walker.own_variables, *model.choices.from_clock)
    return [name for name in model.terms.typical if name not in others]


def _movement_model(run: FinishedRun) -> HabitatReader:
    """Return the run's model, or raise an `InputError` if it cannot be simulated."""
    model = run.model
    if isinstance(model, HabitatReader) and model.simulates:
        return model
    map_hint = " For a map of this run's selection, use `dmove predict`." if "map" in model.plots() else ""
    raise InputError(
        f"This run ({model.kind}) does not say how animals move over a landscape. To simulate, fit the tracks "
        f"with `dmove fit ssf` or `dmove fit ctds`.{map_hint}",
        code="model-cannot-simulate",
    )


def _map_group_size(paths: int, steps: int) -> int:
    """Return how many of a map's paths share a posterior draw.

    The map's SD needs the variance both between groups and within them, so they are as many as they are large.
    """
    return max(2, min(math.isqrt(paths), MAX_BATCH_PATHS // 2, MAX_BATCH_FIXES // steps))


def _units_in_held_group(run: FinishedRun, given: Conditions) -> np.ndarray:
    """Return a mask of the units that paths may take after: those of the group that is held, or all."""
    members = run.members
    nest = run.plan.pooling.nest
    if nest is None or nest not in given:
        return np.ones(len(run.unit_ids), dtype=bool)
    group = str(given[nest])
    if group not in members.groups:
        raise InputError(
            f"No animal has {nest} = {group}. Choose from: {listing(members.groups)}.", code="unknown-group"
        )
    return np.array([members.group_of(unit) == group for unit in run.unit_ids])


def _held_variables(model: HabitatReader, walker: Walker, given: Conditions) -> dict[str, np.ndarray]:
    """Return the `given` values, checked, with a typical one for each of the tracks' columns that is not among them."""
    terms = model.terms
    layers = given.keys() & set(terms.ranges)
    if layers:
        raise InputError(
            f"{listing(sorted(layers))} comes from the rasters, and cannot be held. Give other rasters.",
            code="cannot-hold-layer",
        )
    step_variables = given.keys() & set(walker.own_variables)
    if step_variables:
        raise InputError(
            f"{listing(sorted(step_variables))} belongs to each step, and cannot be held. Leave it out of --hold.",
            code="cannot-hold-step-variable",
        )

    defaults = {name: terms.typical[name] for name in track_variables(model, walker) if name not in given}
    held = typed_conditions({**defaults, **given}, terms.typical)
    if any(value.ndim for value in held.values()):
        raise InputError(
            "Give one value for each variable that is held, as in {'tod': 'night'}.", code="several-held-values"
        )
    terms.require_known_classes(terms.scope(held))
    for name, value in defaults.items():
        warn(
            f"{name} is a column of the tracks, and the model does not say how it changes. Every path has {name} = "
            f"{level_text(value)} throughout. Choose its value with --hold.",
            code="track-column-held",
        )
    return held


def _warn_of_unheld_availability(run: FinishedRun, traits: Conditions) -> None:
    unheld = run.verdict.availability.keys() - traits.keys()
    if unheld:
        warn(
            f"The animals have the study's own values of {listing(sorted(unheld))}. If this landscape offers more "
            f"or less, give {min(unheld)} another value with --hold.",
            code="availability-not-held",
        )


def _periods_set_by_clock(run: FinishedRun, fixes: Sequence[np.ndarray], clock: Clock) -> list[str]:
    """Return the variables of --split that are the clock's.

    One of the tracks' own columns may have such a name too, so the clock must agree at each period's middle fix.
    """
    names = [name for name in split_names(run.plan.pooling.split) if name in CLOCK_VARIABLES]
    if not clock.seasons:
        names = [name for name in names if name != "season"]
    if not names:
        return []

    middle_fixes = np.array([unit_fixes[len(unit_fixes) // 2] for unit_fixes in fixes])
    lon, lat = lon_lat(middle_fixes[:, 1:], run.cells)
    agreeing = []
    for name, values in clock.read(names, middle_fixes[:, 0], lon, lat).items():
        stored = [run.plan.traits[name][unit] for unit in run.unit_ids]
        pairs = zip(stored, values.tolist(), strict=True)
        if all(text in (level_text(value), str(value)) for text, value in pairs):
            agreeing.append(name)
    return agreeing


def _open_landscapes(
    run: FinishedRun, model: HabitatReader, request: SimulationRequest, stack: ExitStack
) -> list[RasterSource]:
    """Return the landscape, and then the baseline if there is one, on the same cells and with the same area."""

    def open_landscape(covariates: Any, cells: Geometry | None = None) -> RasterSource:
        if covariates is None or (isinstance(covariates, str) and covariates == OWN_LANDSCAPE):
            source = fitted_landscape(run, model)
        else:
            source = changed_landscape(run, model, covariates, stack, cells)
        source.share_with_threads(stack)
        return source

    if request.baseline is None:
        landscapes = [open_landscape(request.covariates)]
    elif request.covariates is None:
        raise InputError(
            "--baseline needs a second landscape. Give the layers that change, as in `--raster NAME=FILE`.",
            code="baseline-without-change",
        )
    else:
        baseline = open_landscape(request.baseline)
        landscapes = [open_landscape(request.covariates, baseline.geometry), baseline]

    if request.area is None:
        return landscapes
    _, shape = locate_area(request.area, landscapes[0].geometry)
    area = shapely.to_wkb(shape)
    return [replace(source, area=area) for source in landscapes]


def _chosen_starts(real_starts: Starts, choice: Any, landscape: RasterSource) -> Starts:
    """Return the starts that --start asks for. By default they are real fixes, if any is on the landscape."""
    extent = shapely.box(*landscape.geometry.bounds)
    if landscape.area is not None:
        extent = shapely.from_wkb(landscape.area)

    if choice is None:
        x, y = real_starts.fixes[:, 1:].T
        if shapely.intersects_xy(extent, x, y).any():
            return real_starts
        note(
            "No real fix is on this landscape, so paths begin anywhere on it. Choose places with --start.",
            code="starts-anywhere",
        )
        return real_starts.within(extent)

    word = choice if isinstance(choice, str) else None
    if word == ANYWHERE:
        return real_starts.within(extent)
    if word == FIXES:
        return real_starts
    return real_starts.moved_to(choice, landscape.geometry)
