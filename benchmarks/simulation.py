"""What a million simulated steps cost, and how near the choice of a step is to exact.

python benchmarks/simulation.py [--paths 2000] [--steps 500]

Times are the processor time of the whole command, which writes a map, on one worker. It needs Linux or macOS.
"""

import argparse
import re
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from scipy import signal, stats

import dmove

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "results"))
from helpers import CELL, CRS, LEFT, TOP, write_raster
from test_simulation import cells_of, ssf, walk
from walks import ctds_walk, field, observe, ssf_walk

SIDE, ANIMALS = 600, 8


def studies(folder):
    """Each has a name, tracks and a model. They share the rasters, which come first."""
    rng = np.random.default_rng(0)
    z, cover = np.tanh(field(SIDE, 3, rng)), np.digitize(field(SIDE, 3, rng), [-0.8, -0.25, 0.25, 0.8])
    lines = [shapely.LineString([(LEFT + x, TOP), (LEFT + x, TOP - SIDE * CELL)]) for x in range(500, 60_000, 3000)]
    geopandas.GeoSeries(lines, crs=CRS).to_file(folder / "fences.gpkg")
    rasters = {name: write_raster(folder / f"{name}.tif", each) for name, each in {"z": z, "cover": cover}.items()}
    yield rasters | {"fences": dmove.Distance(folder / "fences.gpkg")}

    def steps(selection):
        return pd.concat([ssf_walk(n, z, 600, rng, 2, 0.15, 0.4, rng.normal(selection, 0.2)) for n in range(ANIMALS)])

    usual = steps(1)
    for formula in ["z", "z * tod + C(cover) + log_step:tod", "z + crosses(fences)", "along(z)"]:
        yield f"SSF, {formula}", usual, dmove.SSF(formula, dependence="none")
    yield "SSF, z, with three times the selection", steps(3), dmove.SSF("z", dependence="none")
    walks = [ctds_walk(z, 600, rng, -1, 0.4, 0.5, 0.3) for _ in range(ANIMALS)]
    moves = pd.concat(
        [observe(n, hours, cells, np.arange(0, hours[-1], 0.5)) for n, (hours, cells) in enumerate(walks)]
    )
    for formula in ["z + grad(z) + persistence", "z + grad(z) + persistence + tod"]:
        yield f"CTDS, {formula}", moves, dmove.CTDS(formula, path="linear")


def rare_patches(folder, side=150, selection=4, paths=2000):
    """The hardest case for candidates. With a symmetric kernel k, steady use is w times the convolution of k and w."""
    rng = np.random.default_rng(0)
    z = np.kron(rng.random((side // 2,) * 2) < 0.004, np.ones((2, 2)))
    length, bearing = rng.gamma(2, 1.5, 4_000_000), rng.uniform(0, 2 * np.pi, 4_000_000)
    moves = np.floor(rng.random((2, len(length))) + length * [np.sin(bearing), np.cos(bearing)])
    w = np.exp(selection * z)
    law = w * signal.fftconvolve(w, np.histogram2d(*moves, [np.arange(-25.5, 26)] * 2)[0], "same")
    law /= law.sum()
    tracks = ssf_walk("A", z, 400, rng, 2, 0.15, 0, selection)
    fitted = dmove.fit(tracks, {"z": write_raster(folder / "rare.tif", z)}, ssf("z"))
    places = np.divmod(rng.choice(law.size, paths, p=law.ravel()), side) + rng.random((2, paths))
    b = {"z": selection, "step": -1 / 0.15, "log_step": 1, "cos_turn": 0}
    walked = walk(fitted, b, np.column_stack([np.zeros(paths), *places]), 122, longest=5.0)
    use = z[cells_of(walked.paths)].reshape(paths, -1)[:, 30:].mean(axis=1)
    print(
        f"Time in rare patches: {use.mean():.3f} ± {stats.sem(use):.3f}, and exactly {(law * z).sum():.3f}", flush=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", default="2000")
    parser.add_argument("--steps", default="500")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dmove.DmoveWarning)
    with tempfile.TemporaryDirectory() as name:
        cases = studies(folder := Path(name))
        rasters = next(cases)
        rare_patches(folder)
        for number, (title, tracks, model) in enumerate(cases):
            run = dmove.fit(dmove.read_tracks(tracks, crs=CRS), rasters, model, out=folder / f"run{number}").address
            command = ["simulate", run, "--out", folder / f"{number}.tif", "--workers", "1"]
            command += ["--paths", options.paths, "--steps", options.steps]
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            done = subprocess.run([sys.executable, "-m", "dmove", *command], capture_output=True, text=True, check=True)
            seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
            check = re.search(r"from (\d+) candidates.*checked, ([\d.]+%)", done.stderr)
            choice = f"; {check[1]} candidates or more, and {check[2]} of checked steps changed" if check else ""
            print(f"{title}: {seconds:.1f} s{choice}", flush=True)


if __name__ == "__main__":
    main()
