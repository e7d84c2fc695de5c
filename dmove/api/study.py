"""From a user's tracks and rasters to a finished run."""

import shutil
import tempfile
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any, TypeAlias

import pandas as pd
from distributed import Client

from dmove.common.errors import InputError
from dmove.common.notices import collecting_warnings, note, warn
from dmove.formulas.predictors import build_predictors
from dmove.inference.stage_two.prior import Prior
from dmove.inference.stage_two.sampling import Sampling
from dmove.landscape.habitat import Habitat
from dmove.landscape.placing import place
from dmove.models.model import Model, Preparation
from dmove.runs.attempt import Attempt, Execution, attempting
from dmove.runs.plan import Plan, Pooling
from dmove.runs.store import KEY_LENGTH
from dmove.store import storage
from dmove.tracks.tracks import Tracks, dropped_text, read_tracks
from dmove.tracks.traits import constant_columns, read_animal_table

from .result import Fit

AnimalTable: TypeAlias = storage.Address | pd.DataFrame | None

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
    animals: AnimalTable = None,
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
        model: `RSF`, `SSF`, `CTDS` or `Custom`.
        out: the run's path or URL. Finished animals there are reused. By default a temporary folder.
        prior: "default", "paper" or a `Prior`.
        by, animals: a formula of animal-level predictors, and a table of them if they are not in the tracks.
        seed, draws, chains: the same seed gives the same draws on any cluster.
        stage_two, max_sweeps: "auto", "resample" or "joint", and each chain's budget.
        client: a `distributed.Client`, a scheduler's address, "threads" (the default) or "processes".
        skip_failed: pool without the animals that cannot be fitted.
        overwrite: replace a different finished run at `out`.
        detach: return at once, and leave the run to the cluster.

    Raises:
        InputError: for bad input, with its cause and remedy.
    """
    pooling = Pooling(as_prior(prior), Sampling(chains, draws, stage_two, max_sweeps), by, seed)
    execution = Execution(out or "", client, None, overwrite, skip_failed, detach)
    return stored_somewhere(execution, lambda each: fit_study(tracks, covariates, model, pooling, animals, each))


def as_prior(prior: Prior | str) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if prior not in ("default", "paper"):
        raise InputError(f"The prior is {prior!r}. Give 'default', 'paper' or a dmove.Prior.")
    return Prior.paper() if prior == "paper" else Prior()


def stored_somewhere(execution: Execution, run: Callable[[Execution], Fit]) -> Fit:
    """Run, in a temporary folder that lasts as long as the result if no place was given, and warn of problems."""
    if execution.out:
        result = run(execution)
    elif execution.detach:
        raise InputError("A detached run needs `out`, to be found again.")
    else:
        scratch = Scratch()
        result = run(replace(execution, out=scratch.path))
        result._scratch = scratch
    for problem in () if execution.detach else result.problems:
        warn(problem)
    return result


class Scratch:
    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="dmove-", suffix=".zarr")
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def fit_study(
    tracks: Any, covariates: Any, model: Model, pooling: Pooling, animals: AnimalTable, execution: Execution
) -> Fit:
    if not isinstance(model, Model):
        raise InputError(f"The model is a {type(model).__name__}. Give one such as dmove.RSF('elev').")
    tracks = tracks if isinstance(tracks, Tracks) else read_tracks(tracks)
    settings = {"kind": model.kind, **model.settings()}
    with collecting_warnings() as warned, ExitStack() as stack:
        habitat = Habitat.open(covariates, model, tracks, stack)
        traits = _traits(tracks, animals, pooling.by)
        shared_grid = habitat.grid.address if habitat.grid else None
        attempt = stack.enter_context(attempting(execution, settings, pooling, tracks.options, shared_grid))
        grid = habitat.as_grid(model, tracks, attempt)
        address = grid.address if grid else None
        placed = tracks if grid is None else place(tracks, grid.geometry, grid.source_crs)
        prepared = model.prepare(placed, grid, _lasting_choices(attempt.earlier, habitat.record(grid)))  # type: ignore[arg-type]
        _check(prepared, pooling, traits, execution.skip_failed)

        shared = [
            STAGE_ONE_REVISION,
            settings,
            prepared.choices,
            pooling.seed,
            pooling.pool_size,
            grid and grid.fingerprint(habitat.names),
        ]
        keys = {a: storage.digest(*shared, a, job.fingerprint())[:KEY_LENGTH] for a, job in prepared.jobs.items()}
        plan = Plan(
            token=attempt.lease.token,
            model=settings,
            pooling=asdict(pooling),
            animals=keys,
            inputs={"tracks": list(tracks.sources), "track_options": tracks.options, **habitat.record(grid)},
            grid=address and storage.shown(address.removeprefix(f"{attempt.store.address}/")),
            choices=prepared.choices,
            traits=traits,
            dropped=prepared.tracks.dropped,
            refused=prepared.refused,
            warnings=[*tracks.warnings, *warned],
        )
        attempt.carry_out(plan, prepared.jobs, address)
    return announced(attempt, plan)


def _lasting_choices(earlier: Plan | None, inputs: dict[str, Any]) -> dict[str, Any]:
    """What was learnt from other rasters no longer holds, and with those every animal is refitted anyway."""

    def layers(record: dict[str, Any]) -> dict[str, str]:
        return {each["layer"]: each["sha256"] for each in record.get("rasters", ())}

    return earlier.choices if earlier and layers(earlier.inputs) == layers(inputs) else {}


def announced(attempt: Attempt, plan: Plan) -> Fit:
    """The result, once its own warnings have been given."""
    result = storage.patient(Fit)(attempt.store.address)
    for message in () if attempt.execution.detach else storage.patient(lambda: result.warnings)()[len(plan.warnings) :]:
        warn(message)
    return result


def _traits(tracks: Tracks, animals: AnimalTable, by: str | None) -> dict[str, dict[str, str]]:
    """All traits are stored, so that `pool` can use them later."""
    table, varying = constant_columns(tracks)
    traits = table.to_dict() | ({} if animals is None else read_animal_table(animals, list(table.index)).to_dict())
    build_predictors(by, traits, list(table.index), varying)
    return traits


def _check(prepared: Preparation, pooling: Pooling, traits: dict[str, dict[str, str]], skip_failed: bool) -> None:
    if prepared.refused and not (skip_failed and prepared.jobs):
        lines = [f"  {animal}: {cause}." for animal, cause in sorted(prepared.refused.items())]
        remedy = ["Leave them out with --exclude ID, or with --skip-failed."] if prepared.jobs else []
        more = [f"  and {len(lines) - 20} more."] if len(lines) > 20 else []
        raise InputError("\n".join(["These animals cannot be fitted:", *lines[:20], *more, *remedy]))
    if prepared.refused:
        build_predictors(pooling.by, traits, list(prepared.jobs))
    if (size := 8 * len(prepared.jobs) * pooling.pool_size) > MOST_BYTES_PER_TERM:
        raise InputError(
            f"Stage two would hold {size / 2**30:,.0f} GiB of draws for each term; the limit is "
            f"{MOST_BYTES_PER_TERM / 2**30:.0f}. Keep fewer --draws: dmove thins as it runs on, so more are seldom "
            "needed."
        )
    used = int(prepared.tracks.fixes["animal"].isin(list(prepared.jobs)).sum())
    dropped = dropped_text(prepared.tracks.dropped.values())
    count = f"{len(prepared.jobs):,} animal{'s' * (len(prepared.jobs) != 1)}"
    note(f"{used:,} fixes of {count}." + (f" Dropped: {dropped}." if dropped else ""))
