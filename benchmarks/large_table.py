"""Time `dmove fit table` on a CSV of ten million rows, with strata and without.

python benchmarks/large_table.py [--rows 10000000] [--scheduler processes]
"""

import argparse
import io
import resource
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv

ANIMALS, STRATUM, MU, SIGMA = 100, 10, np.array([0.5, -0.3, 0.2]), 0.2


def write_table(path, rows):
    rng, strata = np.random.default_rng(0), rows // ANIMALS // STRATUM
    beta, parts = rng.normal(MU, SIGMA, (ANIMALS, len(MU))), []
    for animal, own in enumerate(beta):
        x = rng.standard_normal((len(MU) + 2, strata, STRATUM)).round(6)
        used = (np.tensordot(own, x[: len(MU)], 1) + rng.gumbel(size=x.shape[1:])).argmax(axis=1)
        columns = {"id": f"A{animal:03}", "step_id_": np.repeat(np.arange(strata), STRATUM)}
        columns["case_"] = (used[:, None] == np.arange(STRATUM)).ravel()
        parts.append(pyarrow.table(pd.DataFrame(columns | {f"x{n}": each.ravel() for n, each in enumerate(x)})))
    pyarrow.csv.write_csv(pyarrow.concat_tables(parts), path)
    return beta


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--scheduler", default="threads")
    options, dmove = parser.parse_args(), [sys.executable, "-m", "dmove"]
    with tempfile.TemporaryDirectory() as folder:
        beta = write_table(f"{folder}/table.csv", options.rows)
        for name, more in [("strata", []), ("no strata", ["--stratum-col", ""])]:
            fit = ["fit", "table", f"{folder}/table.csv", "--formula", "x0 + x1 + x2", "--out", f"{folder}/{name}"]
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            subprocess.run([*dmove, *fit, "--scheduler", options.scheduler, *more], check=True, capture_output=True)
            after = resource.getrusage(resource.RUSAGE_CHILDREN)
            seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
            print(f"{name}: {seconds:.0f} processor seconds; largest process so far {after.ru_maxrss / 2**20:.1f} GiB")
        summary = subprocess.run([*dmove, "summary", f"{folder}/strata", "--format", "csv"], capture_output=True)
        rows = pd.read_csv(io.BytesIO(summary.stdout)).query("parameter == 'beta'")
        covers = (rows["q2.5"] < beta.ravel()) & (beta.ravel() < rows["q97.5"])
        print(f"With strata, {covers.mean():.1%} of the animals' intervals cover.")


if __name__ == "__main__":
    main()
