"""How CTDS estimates shift as fixes become sparse and noisy. The walks follow the model exactly.

python benchmarks/ctds_bias.py
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dmove

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import CELL, write_raster
from walks import ctds_walk, field, observe

TRUTH = {"Intercept": -1.0, "z": 0.5, "grad(z)": 0.5, "persistence": 0.5}
ANIMALS, MOVES = 6, 500
# The path, fixes for each move, and the error's SD in cells.
CASES = [
    ("linear", 100, 0),
    ("spline", 10, 0.05),
    ("spline", 3, 0.05),
    ("spline", 1, 0.05),
    ("spline", 0.3, 0.05),
    ("spline", 3, 0.3),
    ("spline", 3, 1),
    ("linear", 3, 0.3),
]


def main():
    warnings.simplefilter("ignore", dmove.DmoveWarning)
    rng = np.random.default_rng(0)
    habitat = field(200, 2, rng)
    walks = [ctds_walk(habitat, MOVES, rng, *TRUTH.values()) for _ in range(ANIMALS)]
    print(
        "| path | fixes per move | error, cells |",
        " | ".join(f"{name} ({value})" for name, value in TRUTH.items()),
        "|",
    )
    with tempfile.TemporaryDirectory() as folder:
        raster = write_raster(f"{folder}/z.tif", habitat)
        for path, density, error in CASES:
            tracks = pd.concat(
                [
                    observe(f"A{n}", *walk, np.linspace(0, walk[0][-1], int(density * MOVES)))
                    for n, walk in enumerate(walks)
                ]
            )
            tracks[["x", "y"]] += rng.normal(0, error * CELL, (len(tracks), 2))
            fit = dmove.fit(
                tracks.assign(sd=error * CELL),
                raster,
                dmove.CTDS(" + ".join(list(TRUTH)[1:]), path=path, imputations=None if path == "linear" else 20),
                draws=250,
            )
            mu = fit.summary().query("parameter == 'mu'")
            print(
                f"| {path} | {density} | {error} |",
                " | ".join(f"{row.mean:.2f} ± {row.sd:.2f}" for row in mu.itertuples()),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
