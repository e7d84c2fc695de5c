"""How far CTDS estimates are from the truth.

python benchmarks/ctds_bias.py bias              exact walks, as fixes become sparse and noisy
python benchmarks/ctds_bias.py coverage [N M]    N studies of M animals, with Argos classes, barriers and uneven times
python benchmarks/ctds_bias.py continuous        paths that follow no grid, at several cell sizes
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from affine import Affine
from scipy.ndimage import map_coordinates

import dmove
from dmove.tracks.location_errors import NOMINAL_SD

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import CELL, LEFT, TOP, fixes_at, write_raster
from walks import START, blurred, ctds_walk, field, observe

TRUTH = {"Intercept": -1.0, "z": 0.5, "grad(z)": 0.5, "persistence": 0.5}
FORMULA = " + ".join(list(TRUTH)[1:])
# Fixes for each move, and the error's SD in cells.
SCHEDULES = [(100, 0.001), (10, 0.05), (3, 0.05), (1, 0.05), (0.3, 0.05), (3, 0.3), (3, 1)]


def show(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def means(fit):
    return fit.summary().query("parameter == 'mu'").set_index("term")


def estimates(fit):
    return [f"{row.mean:.2f} ± {row.sd:.2f}" for row in means(fit).itertuples()]


def bias(folder):
    """Six walks of 500 moves. Every row sees the same walks, and the first sees nearly every move."""
    rng = np.random.default_rng(0)
    habitat = field(200, 2, rng)
    walks = [ctds_walk(habitat, 500, rng, *TRUTH.values()) for _ in range(6)]
    raster = write_raster(f"{folder}/z.tif", habitat)
    show("path", "place in cell", "fixes per move", "error, cells", *TRUTH, "largest z", "likelihood error")
    for density, error in SCHEDULES:
        dense = density == SCHEDULES[0][0]
        for path, anywhere in (
            [("linear", False)] if dense else [("hidden", False), ("hidden", True), ("spline", False)]
        ):
            fixes = [
                observe(f"A{n}", hours, cells, np.linspace(0, hours[-1], int(density * 500)), rng if anywhere else None)
                for n, (hours, cells) in enumerate(walks)
            ]
            fit = dmove.fit(blurred(pd.concat(fixes), error, rng), raster, dmove.CTDS(FORMULA, path=path))
            worst = ((means(fit)["mean"] - pd.Series(TRUTH)) / means(fit)["sd"]).abs().max()
            measured = f"{worst:.1f}", f"{fit.animals()['likelihood_error'].max():.3f}"
            show(path, "anywhere" if anywhere else "centre", density, error, *estimates(fit), *measured, *fit.problems)


def argos_study(folder, rng, count=8, cell=2000.0):
    """Animals of 250 moves, with two fixes to a move. A tenth of the cells are barriers.

    The errors are t with 3 degrees of freedom, in an X, and 1.3 times as large as their classes say.
    """
    habitat, land = field(120, 2, rng), field(120, 2, rng) > 1.28
    land[55:65, 55:65] = False
    habitat[land] = np.nan
    beta = rng.normal(list(TRUTH.values()), 0.2, (count, 4))
    animals = []
    for number, own in enumerate(beta):
        hours, cells = ctds_walk(habitat, 250, rng, *own)
        fixes = observe(f"A{number}", hours, cells, np.sort(rng.uniform(0, hours[-1], 500)), rng)
        classes = rng.choice(list("3210AB"), len(fixes), p=[0.07, 0.13, 0.19, 0.09, 0.21, 0.31])
        first, second = rng.standard_normal((2, len(fixes))) / np.sqrt(rng.chisquare(3, len(fixes)) / 3)
        tilted = np.array([first, (0.6 * first + 0.8 * second) * rng.choice([-1, 1], len(fixes))])
        east, north = 1.3 * tilted * np.array([NOMINAL_SD[each] for each in classes]).T
        x, y = LEFT + (fixes["x"] - LEFT) * cell / CELL + east, TOP + (fixes["y"] - TOP) * cell / CELL + north
        animals.append(fixes.assign(x=x, y=y, lc=classes))
    return (
        pd.concat(animals),
        write_raster(f"{folder}/z.tif", habitat, transform=Affine(cell, 0, LEFT, 0, -cell, TOP)),
        beta,
    )


def coverage(folder, studies="40", animals="8"):
    rows, errors, problems = [], [], 0
    for study in range(int(studies)):
        tracks, raster, beta = argos_study(folder, np.random.default_rng([1, study]), int(animals))
        fit = dmove.fit(tracks, raster, dmove.CTDS(FORMULA), seed=study)
        in_order = beta[[int(animal[1:]) for animal in fit.animals()["animal"]]]
        for parameter, truth in [("mu", list(TRUTH.values())), ("beta", in_order.ravel())]:
            own = fit.summary().pipe(lambda table, wanted=parameter: table[table["parameter"] == wanted])
            covers, z = (own["q2.5"] <= truth) & (own["q97.5"] >= truth), (own["mean"] - truth) / own["sd"]
            rows.append(own[["parameter", "term"]].assign(covers=100.0 * covers, z=z, study=study))
        errors += list(fit.animals()["likelihood_error"])
        problems += bool(fit.problems)
        if study % 5 == 4 or study + 1 == int(studies):
            table = pd.concat(rows)
            by_term = table.groupby(["parameter", "term"]).agg(
                covers=("covers", "mean"), bias=("z", "mean"), sd=("z", "std")
            )
            overall = table.groupby(["parameter", "study"])["covers"].mean().groupby("parameter").agg(["mean", "sem"])
            print(f"{study + 1} studies, {problems} with a problem", by_term.round(2), overall.round(1), sep="\n")
            print("likelihood error, median and largest:", np.quantile(errors, [0.5, 1]).round(3), flush=True)


def continuous(folder):
    """Langevin paths, dX = grad(z) dt / 2 + dW in the raster's cells and hours. They use a place as exp(z), so
    `grad(z)` should be 0.5 and `z` zero, and they have no persistence.
    """
    rng, animals, per_hour = np.random.default_rng(2), 10, 20
    habitat = field(320, 8, rng)
    slopes, place, trail = np.gradient(habitat), rng.uniform(120, 200, (2, animals)), []
    for _ in range(2000 * per_hour):
        drift = np.array([map_coordinates(slope, place, order=1, mode="nearest") for slope in slopes])
        place = place + drift / (2 * per_hour) + rng.normal(0, per_hour**-0.5, place.shape)
        trail.append(place := np.clip(place, 0, len(habitat) - 1))
    raster = write_raster(f"{folder}/z.tif", habitat)
    show("hours between fixes", "cell, m", "diffusion's Intercept", *TRUTH, "seconds")
    for hours in (1, 4):
        seen = np.array(trail[:: hours * per_hour])
        times = START + pd.to_timedelta(hours * np.arange(len(seen)), unit="h")
        fixes = pd.concat(fixes_at(f"A{n}", *seen[..., n].T).assign(time=times) for n in range(animals))
        tracks = blurred(fixes, 0.1, rng)
        for side in (1, 2, 4, 8):
            begun, grid = time.time(), dmove.ingest(raster, f"{folder}/{hours}-{side}.zarr", cell_size=side * CELL)
            fit = dmove.fit(tracks, grid, dmove.CTDS(FORMULA))
            walk = f"{np.log(0.5 / side**2):.2f}"
            show(hours, f"{side * CELL:.0f}", walk, *estimates(fit), f"{time.time() - begun:.0f}", *fit.problems)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dmove.DmoveWarning)
    with tempfile.TemporaryDirectory() as scratch:
        {each.__name__: each for each in (bias, coverage, continuous)}[sys.argv[1]](scratch, *sys.argv[2:])
