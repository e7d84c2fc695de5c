"""A study's design matrices for the peers, and running them. Building these is not timed."""

import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyogrio.raw
import rasterio
import shapely

from dmove.formulas.columns import indicators
from dmove.landscape.building.placing import place_tracks, with_settled_crs
from dmove.landscape.reading.grid import Grid
from dmove.models.ssf.choice_sets import StepStrata

HERE = Path(__file__).parent
AVAILABLE_PER_FIX = 10
NUTS_CELLS = 5000


def write_selection(tracks, raster, domains, folder):
    """For glmmTMB, ten available points for each fix; for NUTS, up to 5,000 cells for each animal."""
    rng, tracks = np.random.default_rng(0), pd.read_csv(tracks)
    boxes = shapely.bounds(shapely.from_wkb(pyogrio.raw.read(domains)[2])) if domains else None
    rows, nuts = [], []
    with rasterio.open(raster) as source:
        values, names = source.read(), source.descriptions
        for number, (animal, own) in enumerate(tracks.groupby(tracks.columns[0])):
            used = values[:, *rasterio.transform.rowcol(source.transform, own["x"], own["y"])].T
            window = source.window(*boxes[number]).round_offsets().round_lengths().toslices() if domains else ()
            cells = rng.permutation(values[:, *window].reshape(len(values), -1).T)
            points = np.vstack([used, cells[: AVAILABLE_PER_FIX * len(used)]])
            rows.append(
                pd.DataFrame(points, columns=names).assign(animal=animal, used=1 * (np.arange(len(points)) < len(used)))
            )
            nuts.append((cells[:NUTS_CELLS], used.sum(axis=0), len(used)))
    pd.concat(rows).to_csv(folder / "rows.csv", index=False)
    np.savez(
        folder / "design.npz",
        **dict(zip(("available", "used_sum", "count"), map(np.array, zip(*nuts, strict=True)), strict=True)),
    )


def write_steps(tracks, grid, model, folder):
    """dmove's own steps, each with ten controls."""
    grid = Grid(grid)
    rows, first = [], 0
    placed = place_tracks(with_settled_crs(tracks, grid.geometry, grid.source_crs), grid.geometry)
    jobs = model.prepare(placed, grid, None).jobs
    strata = {animal: StepStrata(job.data, grid, 1 + AVAILABLE_PER_FIX) for animal, job in jobs.items()}
    designs = {animal: job.design(strata[animal]) for animal, job in jobs.items()}
    met = {column for design in designs.values() for column in design.columns}
    columns = sorted(met, key=lambda column: column.order)
    for animal, design in designs.items():
        for block in map(replace(design, columns=columns).strata, strata[animal].blocks()):
            stratum, row = np.nonzero(np.isfinite(block.log_weight))
            table = pd.DataFrame(block.values[stratum, :, row], columns=[f"x{n}" for n in range(len(columns))])
            rows.append(
                table.assign(
                    animal=animal, stratum=first + stratum, used=1 * (row == 0), offset=block.log_weight[stratum, row]
                )
            )
            first += len(block.values)
    table, numbers = pd.concat(rows), [f"x{n}" for n, column in enumerate(columns) if not indicators([column])[0]]
    table[numbers] /= table.loc[table["used"] == 1, numbers].std()  # As the peers' users are told to.
    table.to_csv(folder / "rows.csv", index=False)


def run_peer(peer, kind, folder, python, patience):
    """Its fit's seconds and processor seconds, and a remark. If it ran out of patience, they are lower bounds."""
    command, remark = {
        "glmmTMB": (["Rscript", HERE / "peers.R", kind], "estimates {}"),
        "clogit": (["Rscript", HERE / "clogit.R"], "a coefficient is missing or diverges for {0[0]:.0f} animals"),
    }.get(peer, ([python, HERE / "peers.py", peer, kind], "least effective size {0[0]:,.0f}"))
    with psutil.Popen([*command, folder], stdout=subprocess.PIPE, text=True) as running:
        try:
            output = running.communicate(timeout=patience)[0]
        except subprocess.TimeoutExpired:
            spent = sum(running.cpu_times()[:2])
            running.kill()
            return patience, spent, "stopped unfinished"
    seconds, processor, *rest = map(float, output.splitlines()[-1].split())
    return seconds, processor, remark.format(np.round(rest, 2).tolist())
