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
from dmove.landscape.building.describing import code_warnings
from dmove.landscape.reading.maker import merged
from dmove.models.fitted.walking import Tally
from dmove.results import path_files
from dmove.runs import cluster
from dmove.runs.finished import FinishedRun
from dmove.runs.spreading import ClusterWorkers
from dmove.store import outputs, storage

from .simulation.expedition import Expedition, Outcome, Request
from .simulation.use_map import write_use

TABLES, MAPS = (".csv", ".csv.gz"), (".tif", ".tiff", ".zarr", ".png")
STEPS, TABLE_PATHS, MAP_PATHS = 500, 20, 2000  # By default.
MOST_STEPS, MOST_PATHS, FEWEST_MAP_PATHS = 10**6, 10**7, 16


def simulate(
    run: FinishedRun,
    out: storage.Address | None,
    asked: Request,
    resolution: units.Distance | None,
    client: Client | str | None,
    workers: int | None,
    overwrite: bool,
) -> str | pd.DataFrame:
    name = ".csv" if out is None else storage.shown(out).lower().rstrip("/")
    if not name.endswith(TABLES + MAPS):
        raise InputError(f"--out is {name!r}. End it in .csv for paths, or in .tif, .zarr or .png for a map of use.")
    is_map = name.endswith(MAPS)
    asked = _checked(asked, is_map)
    if not is_map and (resolution is not None or asked.baseline is not None):
        raise InputError("--baseline and --resolution are for maps. Leave them out, or end --out in .tif or .png.")
    with ExitStack() as stack:
        expedition = Expedition.plan(run, asked, is_map, stack)
        outcomes = functools.partial(_outcomes, expedition, client, workers)
        if out is not None and is_map:
            write_use(out, expedition, resolution, outcomes, overwrite)
            return storage.absolute(out)
        crs = _crs_of_paths(run, expedition.cells)
        tables = (_table(expedition, each, crs) for each in outcomes(None))
        if out is not None:
            with outputs.writing(out, overwrite) as path:
                path_files.write_tables(path, tables, {})
        result = pd.concat(tables, ignore_index=True) if out is None else storage.absolute(out)
        note(f"{expedition.description}. Times are UTC, and x and y are in {crs_name(crs)}.")
        return result


def _checked(asked: Request, is_map: bool) -> Request:
    asked = replace(asked, steps=STEPS if asked.steps is None else asked.steps)
    asked = replace(asked, paths=(MAP_PATHS if is_map else TABLE_PATHS) if asked.paths is None else asked.paths)
    limits = {"steps": (1, MOST_STEPS), "paths": (FEWEST_MAP_PATHS if is_map else 1, MOST_PATHS), "seed": (0, 2**63)}
    for name, (least, most) in limits.items():
        if not isinstance(value := getattr(asked, name), int | np.integer) or not least <= value <= most:
            raise InputError(f"--{name} is {value!r}. Give a whole number from {least} to {most:,}.")
    return asked


def _outcomes(
    expedition: Expedition, client: Client | str | None, workers: int | None, mapped: Geometry | None
) -> Iterator[Outcome]:
    """In the order of their paths, so that no sum depends on the workers. What they met is reported at the end."""
    waiting, done = {}, 0
    tallies: list[Tally] = [Counter() for _ in expedition.terrains]
    extremes, distances = merged([]), []
    with ExitStack() as stack:
        spread = ClusterWorkers(stack.enter_context(cluster.connect(client, workers)))
        if not cluster.is_embedded(client):
            cluster.check_workers(spread.client, {})
        if not all(spread.all_pass(each.is_within_reach) for each in expedition.terrains):
            note("The workers cannot read this landscape, so the paths are simulated on this machine.")
            spread = ClusterWorkers(stack.enter_context(cluster.connect("threads", workers)))
        progress = stack.enter_context(Progress())
        for outcome in spread.map(functools.partial(expedition.simulate, mapped), expedition.parties()):
            waiting[outcome.first] = outcome
            while done in waiting:
                yield (outcome := waiting.pop(done))
                done, extremes = done + len(outcome.times), merged(outcome.seen, extremes)
                distances.append(outcome.distances)
                for tally, own in zip(tallies, outcome.tallies, strict=True):
                    tally.update(own)
            progress.update("Simulating, paths", done, expedition.paths)
    for message in code_warnings(extremes):
        announce(message)
    expedition.report(tallies)
    if expedition.roaming is not None:
        expedition.roaming.judge(np.concatenate(distances), expedition.walker.interval)


def _crs_of_paths(run: FinishedRun, cells: Geometry) -> pyproj.CRS | None:
    """That of the real tracks, unless the landscape has another."""
    tracks = from_wkt(run.plan.inputs.tracks_wkt)
    if tracks is not None and cells.is_on_earth and (cells.crs == run.cells.crs or tracks.is_geographic):
        return tracks
    return LON_LAT if cells.crs and cells.is_on_earth and not cells.crs.to_authority() else cells.crs


def _table(expedition: Expedition, outcome: Outcome, crs: pyproj.CRS | None) -> pd.DataFrame:
    assert isinstance(outcome.found, np.ndarray)
    path, step = np.nonzero(~np.isnan(outcome.found[..., 0]))
    x, y = outcome.found[path, step].T
    x, y = transform(x, y, expedition.cells.crs, crs)
    digits = len(str(expedition.paths))
    names = np.array([f"sim{outcome.first + 1 + each:0{digits}}" for each in range(len(outcome.times))], dtype=object)
    time = path_files.stamps(outcome.times[path] + step * expedition.walker.interval)
    return pd.DataFrame({"animal": names[path], "time": time, "x": x, "y": y})
