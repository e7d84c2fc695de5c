"""Layers that change: what five years of weekly maps cost, and how often a meaningless series of them is a finding.

python benchmarks/dated_layers.py speed [--side 1000]
python benchmarks/dated_layers.py placebo [--studies 40]

`speed` times the whole command, and reads its peak memory from the system. It needs Linux or macOS.
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft

import dmove
from dmove.runs import cluster

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import CELL, CRS, LEFT, TOP, fixes_at, write_raster

START, WEEK_HOURS = pd.Timestamp("2015-01-05"), 168


def smooth(side, reach, rng):
    frequency = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side))
    spectrum = fft.rfft2(rng.standard_normal((side, side), "float32")) * np.exp(-2 * (np.pi * reach * frequency) ** 2)
    values = fft.irfft2(spectrum, (side, side))
    return ((values - values.mean()) / values.std()).astype("float32")


def walks(homes, hours, side, preference, rng, step=12.0, home_range=30.0):
    """Each step is the best of 60 by the Gumbel trick. The animals are drawn towards their homes."""
    places, animals = [homes], np.arange(len(homes))
    for hour in hours[1:]:
        tried = (places[-1][:, None] + rng.normal(0, step, (len(homes), 60, 2))).clip(0, side - 1e-3)
        pull = np.square(tried - homes[:, None]).sum(axis=2) / (4 * home_range**2)
        merit = preference(hour, *tried.astype(int).transpose(2, 0, 1)) - pull + rng.gumbel(size=pull.shape)
        places.append(tried[animals, merit.argmax(axis=1)])
    times = START + pd.to_timedelta(hours, unit="h")
    return pd.concat(fixes_at(f"A{n:02}", *(np.array(places)[:, n].T - 0.5)).assign(time=times) for n in animals)


def speed(folder, side):
    """40 animals with 2,000 fixes each. Every one is followed for all five years, and so needs every date."""
    rng, weeks = np.random.default_rng(0), 263
    lasting, elev = smooth(side, 4, rng), smooth(side, 8, rng)
    ndvi = np.array([0.7 * lasting + 0.7 * smooth(side, 4, rng) for _ in range(weeks)])
    for week, values in enumerate(ndvi):
        write_raster(folder / f"ndvi_{START + pd.Timedelta(weeks=week):%Y%m%d}.tif", values, tiled=True)

    def preference(hour, row, column):
        return 0.8 * ndvi[round(hour / WEEK_HOURS), row, column] - 0.4 * elev[row, column]

    homes = rng.uniform(0.1 * side, 0.9 * side, (40, 2))
    walks(homes, 22.0 * np.arange(2000), side, preference, rng).to_csv(folder / "tracks.csv", index=False)
    rasters = ["--raster", f"ndvi={folder}/ndvi_*.tif", "--raster", f"elev={write_raster(folder / 'elev.tif', elev)}"]
    for model in ("rsf", "ssf"):
        command = ["fit", model, folder / "tracks.csv", *rasters, "--formula", "ndvi + elev", "--out", folder / model]
        # A new process counts its parent's memory as its own peak, so a small one stands between.
        starter = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
        starter += "used = resource.getrusage(resource.RUSAGE_CHILDREN); print(used[0] + used[1], used.ru_maxrss)"
        start = time.perf_counter()
        said = subprocess.check_output([sys.executable, "-c", starter, sys.executable, "-m", "dmove", *command])
        seconds, (processor, peak) = time.perf_counter() - start, map(float, said.split())
        result = dmove.open(folder / model)
        print(
            f"{model}: {seconds:.0f} s, {processor:.0f} s of processor time, "
            f"{peak / 2 ** (30 if sys.platform == 'darwin' else 20):.2f} GiB for {os.cpu_count()} threads; "
            f"worst likelihood error {result.animals()['likelihood_error'].max():.3f}",
            flush=True,
        )


def placebo(studies):
    """Six slow animals that share a range. The series is drawn anew for each study, and means nothing to them."""
    side, weeks, hours = 96, 22, 6.0 * np.arange(560)
    centres = CELL * (np.arange(side) + 0.5)
    axes = {"time": pd.date_range(START, periods=weeks, freq="7D"), "y": TOP - centres, "x": LEFT + centres}
    scores = {}
    with cluster.connect("threads", None) as client:
        for study in range(studies):
            rng = np.random.default_rng(study)
            tracks = walks(rng.uniform(35, 60, (6, 2)), hours, side, lambda *_: 0.0, rng, step=2.0, home_range=5.0)
            series = [smooth(side, 8, rng)]
            for _ in range(weeks - 1):
                series.append(0.7 * series[-1] + 0.714 * smooth(side, 8, rng))
            noise = xr.DataArray(np.array(series), axes, name="noise", attrs={"crs": CRS})
            for model in (dmove.RSF, dmove.SSF):
                for dependence in ("spatial", "none"):
                    rows = dmove.fit(tracks, noise, model("noise", dependence=dependence), draws=400, client=client)
                    rows = rows.summary().query("term == 'noise' and parameter in ('mu', 'beta')")
                    for parameter, own in rows.groupby("parameter"):
                        found = scores.setdefault((model.__name__, dependence, parameter), [])
                        found += ((own["q2.5"] > 0) | (own["q97.5"] < 0)).tolist()
    for (model, dependence, parameter), found in scores.items():
        print(f"{model}, {dependence}, {parameter}: {sum(found)} false findings of {len(found)} ({np.mean(found):.0%})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "placebo"])
    parser.add_argument("--side", type=int, default=1000)
    parser.add_argument("--studies", type=int, default=40)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dmove.DmoveWarning)
    logging.getLogger("dmove").setLevel(logging.WARNING)
    if options.part == "placebo":
        placebo(options.studies)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            speed(Path(scratch), options.side)
