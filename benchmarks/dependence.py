"""Do intervals hold when fixes are dependent, and what do they cost when they are not?

    python benchmarks/dependence.py truth rsf|ssf [--studies 100] [--periods 4]
    python benchmarks/dependence.py independent rsf|ssf [--studies 20]
    python benchmarks/dependence.py placebo rsf|ssf --tracks FILE --like RASTER [--studies 40]

Each study is fitted with `--dependence spatial` and with `none`.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import geopandas
import numpy as np
import pandas as pd
import rasterio
import shapely
import xarray as xr
from scipy.ndimage import distance_transform_edt, gaussian_filter

import dmove
from dmove.demo.studies import smooth_field
from dmove.inference.arrays import softmax

SIDE, CELL = 240, 100.0
REACHES = {"fine": 1.5, "middle": 4, "broad": 12}  # Of each layer's blur, in cells.
MU, SIGMA = np.array([0.3, -0.3, 0.3]), 0.2
UNSEEN_REACH, UNSEEN_MU = 4, 0.6  # A layer to which the animals respond, and which the model lacks.
ANIMALS, FIXES = 12, 800
HOME_SD, CENTRES_SD = 18, 22  # In cells, so that ranges overlap.


def simulate(kind, seed, dependent=True):
    """Tracks, rasters, each animal's coefficients, and a disc around its home.

    Without `dependent` the model is exactly right.
    """
    rng = np.random.default_rng([seed, dependent])
    layers = np.array([smooth_field((SIDE, SIDE), reach, rng) for reach in REACHES.values()])
    beta = rng.normal(MU, SIGMA, (ANIMALS, len(MU)))
    liking, centres = np.tensordot(beta, layers, 1), SIDE / 2 + CENTRES_SD * rng.standard_normal((ANIMALS, 2))
    if dependent:
        liking += rng.normal(UNSEEN_MU, SIGMA, (ANIMALS, 1, 1)) * smooth_field((SIDE, SIDE), UNSEEN_REACH, rng)
        away = np.indices((SIDE, SIDE))[None] - centres[..., None, None]
        liking -= np.square(away).sum(axis=1) / (2 * HOME_SD**2)
    move = _selected_steps if kind == "ssf" else _wandering if dependent else _independent_fixes
    row, column = move(liking, centres.clip(1, SIDE - 1), rng).T.reshape(2, -1)
    ids = [f"A{number:02}" for number in range(ANIMALS)]
    times = np.tile(pd.date_range("2021-01-01", periods=FIXES, freq="4h"), ANIMALS)
    tracks = pd.DataFrame({"animal": np.repeat(ids, FIXES), "time": times, "x": CELL * column, "y": -CELL * row})
    centre = CELL * (np.arange(SIDE) + 0.5)
    rasters = xr.Dataset(
        {name: (("y", "x"), each) for name, each in zip(REACHES, layers, strict=True)}, {"x": centre, "y": -centre}
    )
    discs = shapely.buffer(shapely.points(CELL * centres[:, 1], -CELL * centres[:, 0]), 3 * HOME_SD * CELL)
    return (
        tracks,
        rasters,
        pd.DataFrame(beta, ids, list(REACHES)),
        geopandas.GeoDataFrame({"animal": ids}, geometry=discs),
    )


def _at(liking, places):
    """For each animal its liking of some places, shaped (animal, place, 2). Off the raster it is minus infinity."""
    row, column = np.moveaxis(places.clip(0, SIDE - 1).astype(int), -1, 0)
    return np.where(
        ((places >= 0) & (places < SIDE)).all(axis=-1), liking[np.arange(ANIMALS)[:, None], row, column], -np.inf
    )


def _independent_fixes(liking, starts, rng):
    cells = np.array([rng.choice(SIDE**2, FIXES, p=softmax(each.ravel())) for each in liking]).T
    return np.stack(np.divmod(cells, SIDE), axis=-1) + rng.random((FIXES, ANIMALS, 2))


def _wandering(liking, starts, rng):
    """A Metropolis walk, whose long-run use is in proportion to exp(liking), with four tries between fixes."""
    here, kept = starts[:, None], []
    for _ in range(4 * (FIXES + 50)):
        there = here + 4 * rng.standard_normal(here.shape)
        accept = _at(liking, there) - _at(liking, here) > -rng.standard_exponential((ANIMALS, 1))
        kept.append(here := np.where(accept[..., None], there, here))
    return np.array(kept)[200::4, :, 0]


def _selected_steps(liking, starts, rng, candidates=400):
    here, heading, kept = starts, np.zeros(ANIMALS), []
    for _ in range(FIXES):
        length, bearing = (
            rng.gamma(2, 2.5, (ANIMALS, candidates)),
            rng.vonmises(heading[:, None], 0.3, (ANIMALS, candidates)),
        )
        ends = here[:, None] + length[..., None] * np.stack([np.sin(bearing), np.cos(bearing)], axis=-1)
        taken = np.arange(ANIMALS), np.argmax(_at(liking, ends) + rng.gumbel(size=length.shape), axis=1)
        here, heading = ends[taken], bearing[taken]
        kept.append(here)
    return np.array(kept)


def noise_like(raster, seed):
    """Layers to which no animal can have responded: smooth ones, patches of a class, and a distance to patches."""
    rng = np.random.default_rng(seed)
    with rasterio.open(raster) as source:
        missing, place, crs = source.read_masks(1) == 0, source.transform, source.crs.to_wkt()

    def blurred(cells):
        values = gaussian_filter(rng.standard_normal(missing.shape), cells)
        return values / values.std()

    layers = {"fine": blurred(1.2), "middle": blurred(4), "broad": blurred(12), "patches": 1.0 * (blurred(2) > 0.8)}
    layers["distance"] = distance_transform_edt(blurred(4) < 2) / 10
    x, y = (
        place.c + place.a * (np.arange(missing.shape[1]) + 0.5),
        place.f + place.e * (np.arange(missing.shape[0]) + 0.5),
    )
    arrays = {name: (("y", "x"), np.where(missing, np.nan, each)) for name, each in layers.items()}
    return xr.Dataset(arrays, {"x": x, "y": y}, {"crs": crs})


def one_study(seed, what, kind, tracks=None, like=None, domain="mcp", periods=1):
    """The summary's rows for mu and beta under each dependence, with their truth."""
    options, beta = {}, None
    if what == "placebo":
        rasters = noise_like(like, seed)
    else:
        tracks, rasters, beta, discs = simulate(kind, seed, what == "truth")
        if kind == "rsf":
            options = {"domain": "raster" if what == "independent" else discs if domain == "disc" else domain}
    if periods > 1:  # An animal's coefficients are the same in all of them, and so are the places that it returns to.
        tracks = tracks.assign(period=np.arange(len(tracks)) % FIXES * periods // FIXES)
    found, terms = [], list(rasters.data_vars)
    for dependence in ("spatial", "none"):
        model = getattr(dmove, kind.upper())(" + ".join(terms), dependence=dependence, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dmove.DmoveWarning)
            fit = dmove.fit(tracks, rasters, model, seed=seed, split="period" if periods > 1 else None)
        rows = fit.summary().query("parameter in ('mu', 'beta') and term in @terms")
        mu = dict(zip(REACHES, MU, strict=True))
        truth = [
            0 if beta is None else beta.at[animal, term] if animal else mu[term]
            for animal, term in rows[["animal", "term"]].to_numpy()
        ]
        found.append(rows.assign(truth=truth, dependence=dependence, study=seed, converged=not fit.problems))
    return pd.concat(found)


def judge(rows, *more):
    """Values of one study are dependent, so the standard error comes from whole studies."""
    rows = rows.assign(
        covers=(rows["q2.5"] < rows["truth"]) & (rows["truth"] < rows["q97.5"]),
        finds=(rows["q2.5"] * rows["truth"] > 0) & (rows["q97.5"] * rows["truth"] > 0),
        z2=np.square((rows["mean"] - rows["truth"]) / rows["sd"]),
        width=rows["q97.5"] - rows["q2.5"],
    )
    plain = rows[rows["dependence"] == "none"].set_index(["study", "animal", "term"])["width"]
    rows["widening"] = rows["width"] / plain.reindex(rows.set_index(["study", "animal", "term"]).index).to_numpy()
    groups = ["parameter", "dependence", *more]
    by_study = rows.groupby([*groups, "study"])[["covers", "finds", "z2", "widening"]].mean().groupby(groups)
    table = by_study.mean().rename(columns={"covers": "coverage", "finds": "power"})
    return table.assign(se=by_study.sem()["covers"], rms_z=np.sqrt(table["z2"])).drop(columns="z2")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["truth", "independent", "placebo"])
    parser.add_argument("kind", choices=["rsf", "ssf"])
    parser.add_argument("--tracks")
    parser.add_argument("--like", help="A raster that gives the noise its cells.")
    parser.add_argument("--domain", choices=["mcp", "disc"], default="mcp", help="Of the RSF with a known truth.")
    parser.add_argument("--periods", type=int, default=1, help="Split each simulated track into this many.")
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--out", help="Also write every row to this CSV.")
    options = parser.parse_args()
    names = ("what", "kind", "tracks", "like", "domain", "periods")
    study = partial(one_study, **{name: getattr(options, name) for name in names})
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as processes:
        rows = pd.concat(processes.map(study, range(options.studies)))
    if options.out:
        rows.to_csv(options.out, index=False)
    for table in (judge(rows), judge(rows, "term")):
        print(table.to_string(float_format="{:.3f}".format), end="\n\n")
    print("Not converged:", sorted(set(rows.loc[~rows["converged"], "study"])))


if __name__ == "__main__":
    main()
