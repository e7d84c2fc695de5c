"""Paths from a seal's Argos fixes alone, judged at its own FastGPS fixes.

python benchmarks/seal_paths.py LOCATIONS.csv    (a Wildlife Computers export with both kinds of fix)
"""

import sys
import warnings

import numpy as np
import pandas as pd
import pyproj
from scipy import stats

import dmove


def judge(rows, draws=300):
    """The mean path's median error over that of joining the fixes, and the share of GPS fixes in the 95% ellipses."""
    argos, gps = (dmove.read_tracks(rows[rows["Type"] == kind]).fixes for kind in ("Argos", "FastGPS"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dmove.DmoveWarning)
        drawn = dmove.paths(rows[rows["Type"] == "Argos"], gps[["animal", "time"]], draws=draws)
    plane = pyproj.Proj(proj="aeqd", lon_0=gps["x"].iloc[0], lat_0=gps["y"].iloc[0])
    raw, truth, drawn = (np.column_stack(plane(each["x"], each["y"])) for each in (argos, gps, drawn))
    drawn = drawn.reshape(draws, -1, 2)
    joined = np.column_stack(
        [np.interp(gps["time"].astype("int64"), argos["time"].astype("int64"), axis) for axis in raw.T]
    )
    miss, spread = truth - drawn.mean(axis=0), drawn - drawn.mean(axis=0)
    distance = np.einsum("ni,nij,nj->n", miss, np.linalg.inv(np.einsum("dni,dnj->nij", spread, spread) / draws), miss)
    steps = [np.hypot(*np.moveaxis(np.diff(each, axis=-2), -1, 0)).mean() for each in (drawn, truth)]
    return {
        "median error of joining the fixes, m": np.median(np.hypot(*(truth - joined).T)),
        "median error of the mean path, m": np.median(np.hypot(*miss.T)),
        "share in the 95% regions": (distance < stats.chi2.ppf(0.95, 2)).mean(),
        "share in the 50% regions": (distance < stats.chi2.ppf(0.5, 2)).mean(),
        "length of a drawn path over the GPS path's": steps[0] / steps[1],
    }


if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1], dtype=str)
    for name, rows in [("ellipses", table), ("classes only", table.drop(columns=table.filter(like="Error").columns))]:
        print(name, *(f"  {what}: {value:.4g}" for what, value in judge(rows).items()), sep="\n")
