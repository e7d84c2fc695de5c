"""From a user's tracks and rasters to a finished run."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from distributed import Client

from dmove.common.errors import InputError
from dmove.common.notices import collecting_warnings, note
from dmove.geography.crs import wkt_of
from dmove.inference.stage_two.prior import Prior
from dmove.inference.stage_two.sampling import Sampling
from dmove.landscape.building.habitat import Habitat
from dmove.landscape.building.ingest import Rasters
from dmove.landscape.building.needs import Needs
from dmove.landscape.reading.grid import Grid
from dmove.landscape.sources.declared import Declared
from dmove.models.model import Model, Preparation
from dmove.models.record import StudyChoices
from dmove.runs.attempt import Execution, attempting
from dmove.runs.finished import FinishedRun
from dmove.runs.members import check_members
from dmove.runs.plan import FORMAT, Inputs, Plan, Pooling
from dmove.runs.store import KEY_LENGTH, RunStore
from dmove.store import storage
from dmove.store.records import essentials
from dmove.tracks.clock import CLOCK
from dmove.tracks.periods import by_animal, in_periods
from dmove.tracks.subsets import apply_where
from dmove.tracks.tracks import Tracks, dropped_text
from dmove.tracks.traits import constant_columns

from .result import Fit
from .running import AnimalTable, announced, as_prior, listed, stored_somewhere, table_traits

# Raise this when a corrected stage one makes stored ones wrong, so that they are refitted.
STAGE_ONE_REVISION = 1
MOST_BYTES_PER_TERM = 4 << 30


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
        declared, grid = Declared.of(legend=legend, match=match), Grid.if_any(covariates)
        if grid and legend is not None:
            raise InputError("A grid is used as it is. Give the legend to `dmove.ingest`, or give the rasters.")
        covariates = grid.matched(declared.match) if grid else Rasters(covariates, declared=declared)
    pooling = Pooling(
        as_prior(prior), Sampling(chains, draws, stage_two, max_sweeps), by, seed, split, nest, listed(fixed)
    )
    execution = Execution(out or "", client, None, overwrite, skip_failed, detach)
    return stored_somewhere(execution, lambda each: fit_study(tracks, covariates, model, pooling, animals, each))


def fit_study(
    tracks: Any, covariates: Any, model: Model, pooling: Pooling, animals: AnimalTable, execution: Execution
) -> FinishedRun | None:
    """Read the tracks, choose the grid, place the tracks on it, split them by animal, fit and pool."""
    if not isinstance(model, Model):
        raise InputError(f"The model is a {type(model).__name__}. Give one such as dmove.RSF('elev').")
    tracks = model.read(tracks, animals)
    begun = FORMAT if execution.overwrite else RunStore(storage.absolute(execution.out)).begun_in_format()
    model = model.with_defaults_of(begun)
    inputs = Inputs(list(tracks.sources), tracks.options)
    plan = Plan(model.reader, model.settings(), pooling, inputs, begun_in_format=begun)
    with collecting_warnings() as warned, ExitStack() as stack:
        habitat = (
            Habitat(apply_where(tracks), Needs([], []))
            if covariates is None and not model.needs_grid
            else Habitat.open(covariates, tracks, model.needs, stack)
        )
        tracks, periods = in_periods(habitat.tracks, pooling.split) if pooling.split else (habitat.tracks, {})
        habitat, plan = replace(habitat, tracks=tracks), _with_traits(replace(plan, periods=periods), tracks, animals)
        attempt = stack.enter_context(attempting(execution, plan, habitat.grid.address if habitat.grid else None))
        earlier_cells = attempt.earlier.inputs.cells if attempt.earlier else None
        grid: Any = habitat.as_grid(attempt.grid_setting, earlier_cells, stack)
        if grid is not None:
            tracks = habitat.placed_on(grid)
            plan = _on_grid(plan, habitat, grid, attempt.store.address)
        prepared = model.prepare(replace(tracks, traits=plan.traits), grid, _lasting_choices(attempt.earlier, plan))
        _check(prepared, plan, execution.skip_failed)
        plan = replace(
            plan,
            inputs=replace(plan.inputs, tracks=list(prepared.tracks.sources)),
            animals=_keys(plan, prepared, grid and grid.fingerprint(habitat.needs.layers)),
            choices=prepared.choices,
            dropped=by_animal(prepared.tracks.dropped, periods),
            refused=prepared.refused,
            warnings=list(dict.fromkeys([*tracks.warnings, *warned])),
        )
        attempt.carry_out(plan, prepared.jobs, grid and grid.address)
    return announced(execution)


def _on_grid(plan: Plan, habitat: Habitat, grid: Grid, run: str) -> Plan:
    inputs = replace(plan.inputs, rasters=habitat.records(grid), grid_options=habitat.options, cells=grid.geometry)
    inputs = replace(inputs, tracks_wkt=wkt_of(habitat.tracks.crs))
    return replace(plan, inputs=inputs, grid=storage.shown(grid.address.removeprefix(f"{run}/")))


def _lasting_choices(earlier: Plan | None, plan: Plan) -> StudyChoices | None:
    """What was learnt from other rasters no longer holds, and with those every animal is refitted anyway."""
    same_rasters = earlier and earlier.inputs.layer_fingerprints == plan.inputs.layer_fingerprints
    return earlier.choices if earlier and same_rasters else None


def _keys(plan: Plan, prepared: Preparation, grid_fingerprint: str | None) -> dict[str, str]:
    """For each animal, a fingerprint of all that its stage one depends on."""
    seed, size = plan.pooling.seed, plan.pooling.pool_size
    model = {"kind": plan.reader.kind, **essentials(plan.model)}
    shared = [STAGE_ONE_REVISION, model, essentials(prepared.choices), seed, size, grid_fingerprint]
    return {a: storage.digest(*shared, a, job.fingerprint())[:KEY_LENGTH] for a, job in prepared.jobs.items()}


def _with_traits(plan: Plan, tracks: Tracks, animals: AnimalTable) -> Plan:
    """All traits are stored, so that `pool` can use them later."""
    table, varying = constant_columns(tracks)
    units = list(table.index)
    given = table_traits(animals, {unit: plan.animal_of(unit) for unit in units})
    plan = replace(plan, traits=table.to_dict() | given | dict(tracks.traits))
    check_members(plan, units, dict.fromkeys(CLOCK, units[0]) | varying)
    return plan


def _check(prepared: Preparation, plan: Plan, skip_failed: bool) -> None:
    # Splitting leaves stubs, such as the first days of a year. Those are left out unasked, but no whole animal is.
    fitted = set(map(plan.animal_of, prepared.jobs))
    if any(plan.animal_of(unit) not in fitted for unit in prepared.refused) and not (skip_failed and prepared.jobs):
        lines = [
            f"  {animal}: {cause}."
            for animal, cause in sorted(prepared.refused.items())
            if plan.animal_of(animal) not in fitted
        ]
        remedy = ["Leave them out with --exclude ID, or with --skip-failed."] if prepared.jobs else []
        more = [f"  and {len(lines) - 20} more."] if len(lines) > 20 else []
        raise InputError("\n".join(["These animals cannot be fitted:", *lines[:20], *more, *remedy]))
    if prepared.refused:
        check_members(plan, list(prepared.jobs))
    if (size := 8 * len(prepared.jobs) * plan.pooling.pool_size) > MOST_BYTES_PER_TERM:
        raise InputError(
            f"Stage two would hold {size / 2**30:,.0f} GiB of draws for each term; the limit is "
            f"{MOST_BYTES_PER_TERM / 2**30:.0f}. Keep fewer --draws: dmove thins as it runs on, so more are seldom "
            "needed."
        )
    used = int(prepared.tracks.fixes["animal"].isin(list(prepared.jobs)).sum())
    dropped = dropped_text(prepared.tracks.dropped.values())
    count = f"{len(fitted):,} animal{'s' * (len(fitted) != 1)}"
    count += f", in {len(prepared.jobs):,} periods" if plan.periods else ""
    note(f"{used:,} fixes of {count}." + (f" Dropped: {dropped}." if dropped else ""))
