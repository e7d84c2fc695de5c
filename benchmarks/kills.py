"""Kill a run at random moments and resume it. No finished animal may be lost, and the draws must not change.

python benchmarks/kills.py [--kills 50]
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import studies

import dmove


def finished_animals(run):
    """Each one's label, with the moment at which it was written."""
    return {path: path.stat().st_mtime_ns for path in run.glob("animals/*/zarr.json")}


def stage(run, animals):
    if (
        not (run / "zarr.json").exists()
        or "plan" not in json.loads((run / "zarr.json").read_text())["attributes"]["dmove"]
    ):
        return "preparing"
    return "fitting" if len(finished_animals(run)) < animals else "pooling"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=50)
    kills, rng, design = parser.parse_args().kills, np.random.default_rng(0), studies.many(60)
    with tempfile.TemporaryDirectory() as name:
        folder, run = Path(name), Path(name, "run.zarr")
        command = [
            sys.executable,
            "-m",
            "dmove",
            "fit",
            *design.write(folder),
            "--raster",
            folder / "habitat.tif",
            "--out",
            run,
        ]

        def start():
            """The running command, once it has got past its imports."""
            before = time.time_ns()
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            while process.poll() is None and not (
                run.exists() and max(each.stat().st_mtime_ns for each in (run, *run.glob("lease"))) > before
            ):
                time.sleep(0.005)
            return process

        def draws():
            return dmove.open(run).to_datatree()["posterior"]["beta"].to_numpy()

        process, begun = start(), time.perf_counter()
        assert process.wait() == 0
        length, expected = time.perf_counter() - begun, draws()
        shutil.rmtree(run)
        stages, kept, finishes = Counter(), {}, 0
        while stages.total() < kills or run.exists():
            process = start()
            try:
                process.wait(rng.uniform(0, 0.9 * length) if stages.total() < kills else None)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
                stages[stage(run, design.animals)] += 1
            assert process.returncode in (0, -9), f"a resumed run exited with {process.returncode}"
            assert kept.items() <= finished_animals(run).items(), "a finished animal was lost or fitted again"
            kept = finished_animals(run)
            if process.returncode == 0:
                assert np.array_equal(draws(), expected), "the draws changed"
                shutil.rmtree(run)
                kept, finishes = {}, finishes + 1
    print(
        f"{kills} kills ({dict(stages)}): no finished animal was lost, and all {finishes} finished runs had the same "
        "draws."
    )


if __name__ == "__main__":
    main()
