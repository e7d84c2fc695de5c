"""From a user's tracks and rasters to a finished run."""

import functools
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from distributed import Client

from dmove.common.errors import InputError
from dmove.common.notices import collecting_warnings, note
from dmove.common.text import as_names, counted
from dmove.geography.crs import wkt_of
from dmove.inference.stage_two.prior import Prior
from dmove.inference.stage_two.sampling import Sampling
from dmove.landscape.building.habitat import Habitat
from dmove.landscape.building.ingest import Rasters
from dmove.landscape.building.needs import Needs
from dmove.landscape.reading.grid import Grid
from dmove.landscape.sources.declared import Declarations
from dmove.models.model import Model, Preparation
from dmove.models.record import StudyChoices
from dmove.runs.attempt import Execution, attempting
from dmove.runs.finished import FinishedRun
from dmove.runs.members import check_members
from dmove.runs.plan import FORMAT, Inputs, Plan, Pooling
from dmove.runs.store import KEY_LENGTH, RunStore
from dmove.store import storage
from dmove.store.records import fields_to_fingerprint
from dmove.tracks.animal_table import constant_columns
from dmove.tracks.clock import CLOCK_VARIABLES
from dmove.tracks.periods import dropped_by_animal, in_periods
from dmove.tracks.subsets import apply_where
from dmove.tracks.tracks import Tracks, dropped_text

from .result import Fit
from .running import AnimalTable, as_prior, open_and_warn, run_for_python, table_traits

# Raise this when a corrected stage one makes stored ones wrong, so that they are refitted.
STAGE_ONE_REVISION = 1
MAX_BYTES_PER_TERM = 4 << 30  # Of all the animals' stage-one draws, which stage two holds in memory.
MAX_REFUSALS_SHOWN = 20


def fit(
    tracks: Any,
    covariates: Any,
    model: Model,
    *,
    out: storage.Address | None = None,
    prior: Prior | str = "default",
    by: str | None = None,
    split: str | None = None,
    nest: str | None = None,
    fixed: str | Iterable[str] = (),
    animals: AnimalTable = None,
    legend: Mapping[str, Any] | None = None,
    match: str | Mapping[str, str] | None = None,
    seed: int = 0,
    draws: int = 1000,
    chains: int = 4,
    stage_two: str = "auto",
    max_sweeps: int = Sampling.max_sweeps,
    client: Client | str | None = None,
    skip_failed: bool = False,
    overwrite: bool = False,
    detach: bool = False,
) -> Fit:
    """Fit each animal alone, then pool them into the posterior of the whole hierarchy.

    Args:
        tracks: files or URLs, DataFrames or GeoDataFrames, or the result of `read_tracks`.
        covariates: a grid's address, or rasters as `ingest` takes them.
        model: `RSF`, `SSF`, `CTDS` or `Custom`; or `Table`, whose table takes the place of the tracks.
        out: the run's path or URL. Finished animals there are reused. By default a temporary folder.
        prior: "default", "paper" or a `Prior`.
        by, animals: a formula of animal-level predictors, and a table of them if they are not in the tracks. Fixes
            outside the table's deployment dates are dropped.
        split: variables whose values make the periods of each animal, such as "year + season".
        nest: a trait that puts the animals in groups, such as "herd".
        fixed: terms that have one coefficient for all.
        legend, match: the names of a layer's classes, and which of its dates a fix takes, as `ingest` takes them.
        seed, draws, chains: the same seed gives the same draws on any cluster.
        stage_two, max_sweeps: "auto", "resample" or "joint", and each chain's budget.
        client: a `distributed.Client`, a scheduler's address, "threads" (the default) or "processes".
        skip_failed: pool without the animals that cannot be fitted.
        overwrite: replace a different finished run at `out`.
        detach: return at once, and leave the run to the cluster.

    Raises:
        InputError: for bad input, with its cause and remedy.
    """
    if legend is not None or match is not None:
        covariates = _with_declarations(covariates, legend, match)
    prior = as_prior(prior)
    sampling = Sampling(chains, draws, stage_two, max_sweeps)
    pooling = Pooling(prior, sampling, by, seed, split, nest, as_names(fixed))
    execution = Execution(out or "", client, overwrite=overwrite, skip_failed=skip_failed, detach=detach)
    return run_for_python(execution, functools.partial(fit_study, tracks, covariates, model, pooling, animals))


def _with_declarations(
    covariates: Any, legend: Mapping[str, Any] | None, match: str | Mapping[str, str] | None
) -> Grid | Rasters:
    """Return the covariates together with the names of their classes and the rule for matching their dates."""
    declared = Declarations.of(legend=legend, match=match)
    grid = Grid.if_any(covariates)
    if not grid:
        return Rasters(covariates, declared=declared)
    if legend is not None:
        raise InputError(
            "A grid is used as it is. Give the legend to `dmove.ingest`, or give the rasters.", code="grid-with-options"
        )
    return grid.matched(declared.match)


def fit_study(
    tracks: Any, covariates: Any, model: Model, pooling: Pooling, animals: AnimalTable, execution: Execution
) -> FinishedRun | None:
    """Carry out a whole study, and return the finished run, or None if it is detached."""
    if not isinstance(model, Model):
        raise InputError(
            f"The model is a {type(model).__name__}. Give one such as dmove.RSF('elev').", code="not-a-model"
        )
    tracks = model.read(tracks, animals)
    begun_in_format = _begun_in_format(execution)
    model = model.with_defaults_of(begun_in_format)
    inputs = Inputs(list(tracks.sources), tracks.options)
    plan = Plan(model.reader, model.settings(), pooling, inputs, begun_in_format=begun_in_format)

    with collecting_warnings() as warnings, ExitStack() as stack:
        # Open the rasters, and settle the units and their traits.
        if covariates is None and not model.needs_grid:
            habitat = Habitat(apply_where(tracks), Needs([], []))
        else:
            habitat = Habitat.open(covariates, tracks, model.needs, stack)
        tracks = habitat.tracks
        if pooling.split:
            tracks, periods = in_periods(tracks, pooling.split)
            habitat = replace(habitat, tracks=tracks)
            plan = replace(plan, periods=periods)
        plan = _with_traits(plan, tracks, animals)

        # Take the store, choose the grid, and place the tracks on it.
        given_grid = habitat.grid.address if habitat.grid else None
        attempt = stack.enter_context(attempting(execution, plan, given_grid))
        earlier = attempt.updated_plan
        earlier_cells = earlier.inputs.cells if earlier else None
        grid: Any = habitat.as_grid(attempt.grid_setting, earlier_cells, stack)
        if grid is not None:
            tracks = habitat.placed_on(grid)
            plan = _with_grid(plan, habitat, grid, attempt.store.address)

        # Make one job for each unit.
        prepared = model.prepare(replace(tracks, traits=plan.traits), grid, _reusable_choices(earlier, plan))
        _check_refusals(prepared, plan, execution.skip_failed)
        _check_memory(prepared, plan)
        _note_size_of_study(prepared, plan)
        grid_fingerprint = grid.fingerprint(habitat.needs.layers) if grid else None
        plan = replace(
            plan,
            inputs=replace(plan.inputs, tracks=list(prepared.tracks.sources)),
            animals=_stage_one_keys(plan, prepared, grid_fingerprint),
            choices=prepared.choices,
            dropped=dropped_by_animal(prepared.tracks.dropped, plan.periods),
            refused=prepared.refused,
            warnings=list(dict.fromkeys([*tracks.warnings, *warnings])),
        )

        # Fit each, and pool.
        attempt.carry_out(plan, prepared.jobs, grid.address if grid else None)
    return open_and_warn(execution)


def _begun_in_format(execution: Execution) -> int:
    """Return the format of the release whose defaults hold. An update keeps those with which its run was begun."""
    if execution.overwrite:
        return FORMAT
    return RunStore(storage.absolute(execution.out)).begun_in_format()


def _with_traits(plan: Plan, tracks: Tracks, animals: AnimalTable) -> Plan:
    """Return the plan with all the units' traits, even those that it does not use, so that `pool` can later."""
    constant, varying = constant_columns(tracks)
    units = list(constant.index)
    from_table = table_traits(animals, {unit: plan.animal_of(unit) for unit in units})
    plan = replace(plan, traits=constant.to_dict() | from_table | dict(tracks.traits))
    # Each variable that is no trait is given with a unit in which it varies. The clock's vary in all.
    not_traits = dict.fromkeys(CLOCK_VARIABLES, units[0]) | varying
    check_members(plan, units, not_traits)
    return plan


def _with_grid(plan: Plan, habitat: Habitat, grid: Grid, run_address: str) -> Plan:
    inputs = replace(
        plan.inputs,
        rasters=habitat.records(grid),
        grid_options=habitat.options,
        cells=grid.geometry,
        tracks_wkt=wkt_of(habitat.tracks.crs),
    )
    relative_address = grid.address.removeprefix(f"{run_address}/")
    return replace(plan, inputs=inputs, grid=storage.redacted(relative_address))


def _reusable_choices(earlier: Plan | None, plan: Plan) -> StudyChoices | None:
    """Return the earlier run's choices, such as its knots, if it had the same rasters.

    What was learnt from other rasters no longer holds, and with those every animal is refitted anyway.
    """
    if earlier and earlier.inputs.layer_fingerprints == plan.inputs.layer_fingerprints:
        return earlier.choices
    return None


def _stage_one_keys(plan: Plan, prepared: Preparation, grid_fingerprint: str | None) -> dict[str, str]:
    """Return, for each unit, a fingerprint of all that its stage one depends on."""
    shared = [
        STAGE_ONE_REVISION,
        {"kind": plan.reader.kind, **fields_to_fingerprint(plan.model)},
        fields_to_fingerprint(prepared.choices),
        plan.pooling.seed,
        plan.pooling.pool_size,
        grid_fingerprint,
    ]
    keys = {}
    for unit, job in prepared.jobs.items():
        keys[unit] = storage.digest(*shared, unit, job.fingerprint())[:KEY_LENGTH]
    return keys


def _check_refusals(prepared: Preparation, plan: Plan, skip_failed: bool) -> None:
    """Raise if a whole animal cannot be fitted and may not be left out, or if those that remain cannot be pooled.

    Splitting leaves stubs, such as the first days of a year. Those are left out unasked.
    """
    fitted_animals = {plan.animal_of(unit) for unit in prepared.jobs}
    refusals = []
    for unit, cause in sorted(prepared.refused.items()):
        if plan.animal_of(unit) not in fitted_animals:
            refusals.append(f"  {unit}: {cause}.")
    may_skip = skip_failed and prepared.jobs
    if refusals and not may_skip:
        lines = ["These animals cannot be fitted:", *refusals[:MAX_REFUSALS_SHOWN]]
        if len(refusals) > MAX_REFUSALS_SHOWN:
            lines.append(f"  and {len(refusals) - MAX_REFUSALS_SHOWN} more.")
        if prepared.jobs:
            lines.append("Leave them out with `--exclude ID`, or with --skip-failed.")
        raise InputError("\n".join(lines), code="animals-refused")
    if prepared.refused:
        check_members(plan, list(prepared.jobs))


def _check_memory(prepared: Preparation, plan: Plan) -> None:
    bytes_per_term = 8 * len(prepared.jobs) * plan.pooling.pool_size
    if bytes_per_term > MAX_BYTES_PER_TERM:
        raise InputError(
            f"Stage two would hold {bytes_per_term / 2**30:,.0f} GiB of draws for each term; the limit is "
            f"{MAX_BYTES_PER_TERM / 2**30:.0f}. Keep fewer --draws: dmove thins as it runs on, so more are seldom "
            "needed.",
            code="too-many-draws",
        )


def _note_size_of_study(prepared: Preparation, plan: Plan) -> None:
    units = list(prepared.jobs)
    fix_count = int(prepared.tracks.fixes["animal"].isin(units).sum())
    animals = {plan.animal_of(unit) for unit in units}
    message = f"{fix_count:,} fixes of {counted(len(animals), 'animal')}"
    if plan.periods:
        message += f", in {len(units):,} periods"
    message += "."
    dropped = dropped_text(prepared.tracks.dropped.values())
    if dropped:
        message += f" Dropped: {dropped}."
    note(message, code="study-size")
