"""What an object store's latency costs a run, beside the same run on a disk.

python benchmarks/latency.py [--animals 20 1000] [--delay 0.03] [--rounds 3]

S3 is moto's server on this machine, behind a relay that delays and counts each request. Every time is that of the whole
command, in a process of its own. The server's processor time is given too, since it takes that from the same cores.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import select, write_raster
from services import s3_server


def write_study(folder, animals):
    rng = np.random.default_rng(0)
    layers = dict(zip("ab", rng.standard_normal((2, 60, 60)), strict=True))
    slopes = rng.normal([0.5, -0.3], 0.3, (animals, 2))
    fixes = [select(f"A{n}", a * layers["a"] + b * layers["b"], 300, rng) for n, (a, b) in enumerate(slopes)]
    pd.concat(fixes).to_csv(folder / "tracks.csv", index=False)
    return [folder / "tracks.csv", "--raster", write_raster(folder / "z.tif", layers), "--formula", "a + b"]


def measure(study, out, relay, server):
    relay.requests.clear()
    start, busy = time.perf_counter(), sum(server.cpu_times()[:2])
    subprocess.run([sys.executable, "-m", "dmove", "fit", "rsf", *study, "--out", out], check=True, capture_output=True)
    own = sum("/animals/" in path or "animals%2F" in path for _, path in relay.requests)
    return time.perf_counter() - start, len(relay.requests), own, sum(server.cpu_times()[:2]) - busy


def compare(folder, animals, rounds, relay, server):
    study, found = write_study(folder, animals), {}
    for _ in range(rounds):
        name = uuid.uuid4().hex
        for kind in ("first run", "rerun"):
            for place, out in {"disk": folder / name, "S3": f"s3://bucket/{name}"}.items():
                found.setdefault((kind, place), []).append(measure(study, out, relay, server))
    for kind in ("first run", "rerun"):
        (disk, *_), (s3, requests, own, busy) = (
            map(statistics.median, zip(*found[kind, place], strict=True)) for place in ("disk", "S3")
        )
        print(
            f"{animals} animals, {kind}: {disk:.1f} s on disk, {s3:.1f} s on S3, {s3 / disk:.1f} times; {requests:.0f} "
            f"requests, {own / animals:.1f} for each animal; the server computed for {busy:.1f} s",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--animals", type=int, nargs="+", default=[20, 1000])
    parser.add_argument("--delay", type=float, default=0.03)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, s3_server(folder) as relay:
        relay.delay = options.delay
        for animals in options.animals:
            compare(Path(folder), animals, options.rounds, relay, psutil.Process(relay.server.pid))


if __name__ == "__main__":
    main()
