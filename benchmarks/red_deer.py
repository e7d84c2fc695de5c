"""amt's red deer by amt's recipe, fitted with R's clogit, beside dmove. For docs/amt.md.

python benchmarks/red_deer.py DATA/red_deer
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from scipy import stats

import dmove

CONTROLS, REPEATS = 10, 20
CLOGIT = """library(survival)
for (rows in split(read.csv(commandArgs(TRUE)), ~ repeat_)) {
  fit <- clogit(case_ ~ open + sl_ + log(sl_) + cos(ta_) + strata(step_id_), rows)
  cat(coef(fit), sqrt(vcov(fit)[1, 1]), "\\n")
}"""


def by_clogit(folder: Path) -> pd.DataFrame:
    """One row for each set of control steps, which come from distributions fitted to the observed steps."""
    fixes, rng = pd.read_csv(folder / "tracks.csv"), np.random.default_rng(0)
    place = (fixes["x_"] + 1j * fixes["y_"]).to_numpy()
    before, start, end = place[:-2], place[1:-1], place[2:]
    kept = (fixes["burst_"].diff(2)[2:] == 0).to_numpy() & (start != before) & (end != start)
    heading = ((start - before)[kept] / np.abs(start - before)[kept])[:, None]
    taken = (end - start)[kept, None] / heading
    shape, _, scale = stats.gamma.fit(np.abs(taken), floc=0)
    kappa = stats.vonmises.fit(np.angle(taken).ravel(), floc=0, fscale=1)[0]
    tables, size = [], (len(taken), CONTROLS)
    with rasterio.open(folder / "forest.tif") as raster:
        cover = raster.read(1)
        for repeat in range(REPEATS):
            steps = np.hstack([taken, rng.gamma(shape, scale, size) * np.exp(1j * rng.vonmises(0, kappa, size))])
            ends = (start[kept, None] + steps * heading).ravel()
            cells = np.array(rasterio.transform.rowcol(raster.transform, ends.real, ends.imag))
            inside = (cells >= 0).all(axis=0) & (cells[0] < cover.shape[0]) & (cells[1] < cover.shape[1])
            stratum, row = np.indices(steps.shape).reshape(2, -1)
            table = pd.DataFrame({"step_id_": stratum, "case_": 1 * (row == 0), "repeat_": repeat})
            table = table.assign(sl_=np.abs(steps).ravel(), ta_=np.angle(steps).ravel())[inside]
            tables.append(table.assign(open=1 * (cover[*cells[:, inside]] == 2)))
    with tempfile.TemporaryDirectory() as scratch:
        pd.concat(tables).to_csv(f"{scratch}/steps.csv", index=False)
        Path(scratch, "fit.R").write_text(CLOGIT)
        printed = subprocess.check_output(["Rscript", "fit.R", "steps.csv"], cwd=scratch, text=True)
    fits = pd.DataFrame(np.loadtxt(printed.splitlines()), columns=["open", "sl_", "log(sl_)", "cos(ta_)", "se of open"])
    updated = {"shape": shape + fits["log(sl_)"], "scale": 1 / (1 / scale - fits["sl_"])}
    return fits.assign(**updated, concentration=kappa + fits["cos(ta_)"])


if __name__ == "__main__":
    data = Path(sys.argv[1])
    print(by_clogit(data).agg(["mean", "min", "max"]).to_string())
    for dependence in ("none", "spatial"):
        model = dmove.SSF("C(forest, base=1)", interval="6h", tolerance="30min", dependence=dependence)
        summary = dmove.fit(data / "tracks.csv", {"forest": data / "forest.tif"}, model).summary()
        print(dependence, summary[["term", "mean", "sd"]].to_string(index=False), sep="\n")
