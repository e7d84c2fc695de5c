"""How often does `dmove compare` prefer a layer of pure noise on the reindeer?

    python benchmarks/model_choice.py rsf|ssf [--landscapes 10] [--dependence none] [--data FOLDER]

Each landscape has five layers of noise, and each is added in turn to the distances to roads and cabins.
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd
from dependence import noise_like

import dmove

REAL = "I(roads/1000) + I(cabins/1000)"


def trials(kind, data, landscapes, dependence, split=None):
    """For each layer of noise, what adding it gains, and the standard error of that."""
    tracks = dmove.read_tracks(data / "tracks.csv", id_col="original_animal_id")
    real = {name: str(data / f"dist_{name}.tif") for name in ("roads", "cabins")}

    def fitted(formula, rasters):
        return dmove.fit(tracks, rasters, getattr(dmove, kind.upper())(formula, dependence=dependence), split=split)

    plain = fitted(REAL, real)
    for seed in landscapes:
        noise = noise_like(real["roads"], seed)
        for layer in noise.data_vars:
            begun = time.process_time()
            larger = fitted(f"{REAL} + {layer}", [real, noise[[layer]]])
            fitting = time.process_time()
            table = dmove.compare({"plain": plain, "larger": larger}).set_index("run")
            gain, seconds = table["elpd"]["larger"] - table["elpd"]["plain"], time.process_time() - fitting
            yield {
                "seed": seed,
                "layer": layer,
                "gain": gain,
                "se": table["se"].max(),
                "fit": fitting - begun,
                "compare": seconds,
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["rsf", "ssf"])
    parser.add_argument("--landscapes", type=int, default=10)
    parser.add_argument("--dependence", choices=["spatial", "none"], default="spatial")
    parser.add_argument("--split")
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data/reindeer")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", dmove.DmoveWarning)
    for row in trials(options.kind, options.data, range(options.landscapes), options.dependence, options.split):
        print(*(f"{name} {each:.1f}" if isinstance(each, float) else each for name, each in row.items()), flush=True)
        rows.append(row)
    table = pd.DataFrame(rows)
    print(
        f"Of {len(table)} layers of noise, {(table['gain'] > 0).sum()} ranked first, and "
        f"{(table['gain'] > 2 * table['se']).sum()} won by two standard errors. Median processor seconds: "
        f"{table['fit'].median():.1f} for a fit, and {table['compare'].median():.1f} to compare two runs."
    )


if __name__ == "__main__":
    main()
