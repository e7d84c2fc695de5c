"""Simulate on the cluster, and write the paths or their map of use."""

import functools
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
from distributed import Client

from dmove.common import units
from dmove.common.errors import InputError
from dmove.common.notices import announce, note
from dmove.common.progress import Progress
from dmove.geography.crs import LON_LAT, crs_name, from_wkt, transform
from dmove.geography.geometry import Geometry
from dmove.landscape.building.describing import nodata_warnings
from dmove.landscape.reading.layer_reader import add_extremes
from dmove.landscape.sources.survey import ExtremeValues
from dmove.results import path_files
from dmove.runs.cluster import open_cluster
from dmove.runs.finished import FinishedRun
from dmove.store import outputs, storage

from .simulation.plan import SimulatedBatch, SimulationPlan
from .simulation.planning import SimulationRequest, plan_simulation
from .simulation.tallies import LandscapeTally, report_events
from .simulation.use_map import write_use

TABLE_SUFFIXES = (".csv", ".csv.gz")
MAP_SUFFIXES = (".tif", ".tiff", ".zarr", ".png")

DEFAULT_STEPS = 500
DEFAULT_TABLE_PATHS = 20
DEFAULT_MAP_PATHS = 2000
MAX_STEPS = 10**6
MAX_PATHS = 10**7
MIN_MAP_PATHS = 16
MAX_SEED = 2**63


def simulate(
    run: FinishedRun,
    out: storage.Address | None,
    request: SimulationRequest,
    resolution: units.Distance | None,
    client: Client | str | None,
    workers: int | None,
    overwrite: bool,
) -> str | pd.DataFrame:
    """Write paths or a map of use, as the suffix of `out` says, and return its address. Without `out`, return paths."""
    is_map = out is not None and _is_map(out)
    request = _with_checked_sizes(request, is_map)
    if not is_map and (resolution is not None or request.baseline is not None):
        raise InputError(
            "--baseline and --resolution are for maps. Leave them out, or end --out in .tif or .png.",
            code="option-needs-map",
        )

    with ExitStack() as stack:
        plan = plan_simulation(run, request, is_map, stack)
        batches_for = functools.partial(_simulated_batches, plan, client, workers)
        if out is not None and is_map:
            write_use(out, plan, resolution, batches_for, overwrite)
            return storage.absolute(out)

        crs = _crs_of_paths(run, plan.cells)
        tables = (_table(plan, batch, crs) for batch in batches_for(None))
        if out is None:
            result = pd.concat(tables, ignore_index=True)
        else:
            with outputs.writing(out, overwrite) as path:
                path_files.write_tables(path, tables, {})
            result = storage.absolute(out)
        note(f"{plan.description}. Times are UTC, and x and y are in {crs_name(crs)}.", code="paths-meaning")
        return result


def _is_map(out: storage.Address) -> bool:
    """Return whether `out` names a map and not a table, or raise an `InputError` if it names neither."""
    name = storage.redacted(out).lower().rstrip("/")
    if not name.endswith(TABLE_SUFFIXES + MAP_SUFFIXES):
        raise InputError(
            f"--out is {name!r}. End it in .csv for paths, or in .tif, .zarr or .png for a map of use.",
            code="bad-output-suffix",
        )
    return name.endswith(MAP_SUFFIXES)


def _with_checked_sizes(request: SimulationRequest, is_map: bool) -> SimulationRequest:
    """Return the request with the default numbers of steps and paths, having checked those and the seed."""
    if request.steps is None:
        request = replace(request, steps=DEFAULT_STEPS)
    if request.paths is None:
        request = replace(request, paths=DEFAULT_MAP_PATHS if is_map else DEFAULT_TABLE_PATHS)
    _require_whole_number("--steps", request.steps, 1, MAX_STEPS)
    _require_whole_number("--paths", request.paths, MIN_MAP_PATHS if is_map else 1, MAX_PATHS)
    _require_whole_number("--seed", request.seed, 0, MAX_SEED)
    return request


def _require_whole_number(flag: str, value: object, least: int, most: int) -> None:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(
            f"{flag} is {value!r}. Give a whole number from {least} to {most:,}.", code="number-out-of-range"
        )


def _simulated_batches(
    plan: SimulationPlan, client: Client | str | None, workers: int | None, map_cells: Geometry | None
) -> Iterator[SimulatedBatch]:
    """Yield the batches in the order of their paths, so that no sum depends on the workers. Then report on them."""
    tallies = [LandscapeTally() for _ in plan.landscapes]
    extremes: dict[str, ExtremeValues] = {}
    distances = []
    with ExitStack() as stack:
        cluster = stack.enter_context(open_cluster(client, workers))
        if not all(cluster.all_pass(source.is_within_reach) for source in plan.landscapes):
            note(
                "The workers cannot read this landscape, so the paths are simulated on this machine.",
                code="simulated-on-client",
            )
            cluster = stack.enter_context(open_cluster("threads", workers))
        progress = stack.enter_context(Progress())

        waiting = {}  # By first path, the batches that finished before an earlier one.
        paths_done = 0
        for finished in cluster.map(functools.partial(plan.simulate, map_cells), plan.batches()):
            waiting[finished.first_path] = finished
            while paths_done in waiting:
                batch = waiting.pop(paths_done)
                yield batch
                paths_done += len(batch.start_times)
                add_extremes(extremes, batch.extremes)
                distances.append(batch.distances)
                for tally, batch_tally in zip(tallies, batch.tallies, strict=True):
                    tally.add(batch_tally)
            progress.update("Simulating, paths", paths_done, plan.paths)

    for warning in nodata_warnings(extremes):
        announce(warning)
    report_events(tallies, plan.paths)
    plan.walker.report(sum((tally.events for tally in tallies), Counter()))
    if plan.roaming is not None:
        plan.roaming.warn_if_too_far(np.concatenate(distances), plan.walker.interval)


def _crs_of_paths(run: FinishedRun, cells: Geometry) -> pyproj.CRS | None:
    """Return the CRS in which paths are written: that of the real tracks, unless the landscape has another."""
    if not cells.is_on_earth:
        return cells.crs
    tracks_crs = from_wkt(run.plan.inputs.tracks_wkt)
    if tracks_crs is not None and (cells.crs == run.cells.crs or tracks_crs.is_geographic):
        return tracks_crs
    if cells.crs and not cells.crs.to_authority():  # It has no code by which the user could name it.
        return LON_LAT
    return cells.crs


def _table(plan: SimulationPlan, batch: SimulatedBatch, crs: pyproj.CRS | None) -> pd.DataFrame:
    """Return a batch's fixes, with the columns animal, time, x and y."""
    points = batch.result
    assert isinstance(points, np.ndarray)
    path, step = np.nonzero(~np.isnan(points[..., 0]))
    x, y = points[path, step].T
    x, y = transform(x, y, plan.cells.crs, crs)

    digits = len(str(plan.paths))
    numbers = range(batch.first_path + 1, batch.first_path + 1 + len(points))
    names = np.array([f"sim{number:0{digits}}" for number in numbers], dtype=object)
    time = path_files.timestamps(batch.start_times[path] + step * plan.walker.interval)
    return pd.DataFrame({"animal": names[path], "time": time, "x": x, "y": y})
