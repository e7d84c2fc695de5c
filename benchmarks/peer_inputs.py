"""A study's design matrices for the peers, and running them. Building these is not timed."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio.raw
import rasterio
import shapely

from dmove.landscape.grid import Grid
from dmove.landscape.placing import place, with_settled_crs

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
    placed = place(with_settled_crs(tracks, grid.geometry, grid.source_crs), grid.geometry)
    jobs = model.prepare(placed, grid, None).jobs
    met = {
        each
        for job in jobs.values()
        for each in job.formula.columns(job.levels(grid, 1 + AVAILABLE_PER_FIX), job.choices)
    }
    columns = sorted(met, key=lambda column: column.order)
    for animal, job in jobs.items():
        for block in job.strata(grid, columns, 1 + AVAILABLE_PER_FIX):
            stratum, row = np.nonzero(np.isfinite(block.log_weight))
            table = pd.DataFrame(block.values[stratum, :, row], columns=[f"x{n}" for n in range(len(columns))])
            rows.append(
                table.assign(
                    animal=animal, stratum=first + stratum, used=1 * (row == 0), offset=block.log_weight[stratum, row]
                )
            )
            first += len(block.values)
    pd.concat(rows).to_csv(folder / "rows.csv", index=False)


def run_peer(peer, kind, folder, python, patience):
    """Seconds and a remark; the seconds are a lower bound if the peer ran out of patience."""
    command = [python, HERE / "peers.py", peer, folder / "design.npz"]
    if peer == "glmmTMB":
        command = ["Rscript", HERE / "peers.R", kind, folder / "rows.csv"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=patience, check=True)
    except subprocess.TimeoutExpired:
        return patience, "stopped unfinished"
    seconds, *rest = map(float, done.stdout.splitlines()[-1].split())
    return (
        seconds,
        f"estimates {np.round(rest, 2).tolist()}" if peer == "glmmTMB" else f"least effective size {rest[0]:,.0f}",
    )
