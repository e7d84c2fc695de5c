"""Argos against GPS on the same narwhals, at cells of 2 km, and where a difference comes from.

python benchmarks/ctds_narwhals.py FOLDER [agreement] [causes] [paths]    (with argos.csv, gps.csv and shore.tif)
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import rasterio

import dmove
from dmove.landscape.reading.grid import Grid

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from walks import ctds_walk

HABITAT = "log(shore) + grad(log(shore))"
FORMULAS = (f"{HABITAT} + persistence", HABITAT)


class Narwhals:
    def __init__(self, folder, scratch):
        self.raster = f"{folder}/shore.tif"
        self.grid = Grid(dmove.ingest({"shore": self.raster}, f"{scratch}/grid.zarr", cell_size="2km"))
        self.gps, self.argos = (self._read(f"{folder}/{name}.csv") for name in ("gps", "argos"))

    def _read(self, path):
        rows = pd.read_csv(path)
        to_grid = pyproj.Transformer.from_crs(4326, self.grid.geometry.crs, always_xy=True)
        x, y = to_grid.transform(rows.pop("lon"), rows.pop("lat"))
        rows = rows.assign(time=pd.to_datetime(rows.pop("datetime_UTC"), format="mixed"), x=x, y=y)
        return rows.sort_values(["ID", "time"], ignore_index=True)

    def fit(self, name, tracks, formula, **options):
        begun = time.time()
        fit = dmove.fit(tracks, self.grid.address, dmove.CTDS(formula, **options))
        mu = fit.summary().query("parameter == 'mu'").set_index("term")
        estimates = (f"{row.Index} {row.mean:.3f} ± {row.sd:.3f}" for row in mu.itertuples())
        error = fit.animals()["likelihood_error"].max()
        print(
            name, *estimates, f"{time.time() - begun:.0f} s", f"error {error:.3f}", *fit.problems, sep=" | ", flush=True
        )
        return fit, mu

    def agreement(self):
        for formula in FORMULAS:
            for path in ("hidden", "spline"):
                gps, argos = (
                    self.fit(f"{path}, {n}", getattr(self, n), formula, path=path)[1] for n in ("gps", "argos")
                )
                z = (argos["mean"] - gps["mean"]) / np.hypot(argos["sd"], gps["sd"])
                print("  Argos less GPS, in SDs of the difference:", z.round(1).to_dict(), flush=True)

    def with_truth(self):
        """The Argos fixes that lie between two GPS fixes under an hour apart, and where those put the animal."""
        for animal, own in self.argos.groupby("ID"):
            gps = self.gps[self.gps["ID"] == animal]
            at, known = (each["time"].to_numpy().astype("datetime64[s]").astype(float) for each in (own, gps))
            after = np.searchsorted(known, at)
            near = np.diff(known, prepend=-np.inf, append=np.inf)[after] < 3600
            yield own.assign(**{f"true_{axis}": np.interp(at, known, gps[axis]) for axis in "xy"})[near]

    def causes(self):
        rows, rng = pd.concat(self.with_truth()), np.random.default_rng(0)
        error = rows[["x", "y"]].to_numpy() - rows[["true_x", "true_y"]].to_numpy()
        exact = rows[["ID", "time"]].assign(x=rows["true_x"], y=rows["true_y"])
        truth = self.fit("GPS", self.gps, HABITAT)[1]["mean"]
        self.fit("GPS at the Argos times", exact, HABITAT)
        self.fit("Argos at those times", rows, HABITAT)

        # Animals that do follow the model, seen at the same times and with the same errors in the same order.
        cells = self.grid.geometry
        habitat, places = np.log(self.grid.read("shore", cells.window).astype(float)), []
        for _, own in rows.groupby("ID"):
            start = np.ravel(cells.cell_of(own["true_x"].to_numpy()[:1], own["true_y"].to_numpy()[:1]))
            hours, walk = ctds_walk(habitat, 6000, rng, *truth, start=start)
            at = (own["time"] - own["time"].iloc[0]) / pd.Timedelta(hours=1)
            places.append(walk[np.searchsorted(hours, at, "right") - 1] + rng.random((len(own), 2)))
        points = np.vstack(places)[:, ::-1] * [cells.width, -cells.height] + [cells.left, cells.top]
        self.fit("walks with the GPS estimates, exact", exact.assign(x=points[:, 0], y=points[:, 1]), HABITAT)
        x, y = (points + error).T
        self.fit("the same, with the real Argos errors", rows.assign(x=x, y=y), HABITAT)

    def paths(self, draws=64):
        run = self.fit("Argos", self.argos, FORMULAS[0])[0]
        judged = self.gps.groupby("ID").nth(slice(None, None, 4)).drop_duplicates(["ID", "time"])
        truth = judged.rename(columns={"ID": "animal"}).set_index(["animal", "time"])[["x", "y"]]
        drawn = [dmove.paths(each, judged[["ID", "time"]], draws=draws) for each in (run, self.argos)]
        drawn = [each.set_index(["animal", "time"])[["x", "y"]] for each in drawn]
        with rasterio.open(self.raster) as raster:
            land, affine = np.isnan(raster.read(1)), raster.transform
        for name, own in zip(("the run's paths", "the tracks' paths"), drawn, strict=True):
            own = own[own.index.isin(drawn[0].index)]
            by_time = own.groupby(["animal", "time"])
            miss = (by_time.mean() - truth).dropna()
            low, high = (by_time.quantile(level) - truth for level in (0.025, 0.975))
            covered = ((low <= 0) & (high >= 0)).loc[miss.index].to_numpy().mean()
            on_land = land[*rasterio.transform.rowcol(affine, own["x"], own["y"])].mean()
            print(
                f"{name}: {on_land:.1%} on land; at {len(miss)} GPS fixes, median error "
                f"{np.median(np.hypot(miss['x'], miss['y'])):.0f} m, and {covered:.0%} in the 95% interval of an axis"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dmove.DmoveWarning)
    with tempfile.TemporaryDirectory() as scratch:
        narwhals = Narwhals(sys.argv[1], scratch)
        for part in sys.argv[2:] or ("agreement", "causes", "paths"):
            getattr(narwhals, part)()
