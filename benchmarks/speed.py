"""dmove's time and memory, beside its peers in the same run. docs/performance.md has the current figures.

python benchmarks/speed.py [STUDY...] [--data FOLDER] [--peers clogit glmmTMB numpyro nutpie]
"""

import argparse
import contextlib
import functools
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import peer_inputs
import psutil
import studies
import zarr

import dmove
from dmove.models.selection import job
from dmove.runs import cluster, tasks

ALL_PEERS = {"clogit", "glmmTMB", "numpyro", "nutpie"}
SCALING_ROUNDS = 10  # The ratio in one round varies by about 10%.


def say(what, seconds, remark=""):
    print(f"  {what:<58}{seconds:9.2f} s  {remark}", flush=True)


def command(*arguments, **environment):
    """Run dmove. Returns its seconds, and the peak memory in MB of its own process and of its largest child."""
    peaks, done = [0, 0], threading.Event()

    def watch():
        # Seldom, since it takes its time from the cores under test.
        while not done.wait(0.25):
            with contextlib.suppress(psutil.NoSuchProcess):
                peaks[0] = max(peaks[0], process.memory_info().rss)
                for each in process.children() if "processes" in arguments else ():
                    peaks[1] = max(peaks[1], each.memory_info().rss)

    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        running = subprocess.Popen(
            [sys.executable, "-m", "dmove", *map(str, arguments)], stdout=log, stderr=log, env=os.environ | environment
        )
        process = psutil.Process(running.pid)
        threading.Thread(target=watch).start()
        status, seconds = running.wait(), time.perf_counter() - start
        done.set()
        if status:
            log.seek(0)
            sys.exit(log.read().decode())
    return seconds, peaks[0] / 1e6, peaks[1] / 1e6


def fit_anew(folder, *arguments, **environment):
    shutil.rmtree(folder / "run.zarr", ignore_errors=True)
    return command("fit", *arguments, "--out", folder / "run.zarr", **environment)


def fit(folder, *arguments, **environment):
    """A whole command into a fresh run. Returns its seconds and a remark."""
    seconds, own, child = fit_anew(folder, *arguments, **environment)
    result = dmove.open(folder / "run.zarr")
    memory = f"{own:.0f} MB" + (f", worker {child:.0f} MB" if child > 100 else "")
    return seconds, f"least effective size {result.summary()['ess_bulk'].min():,.0f}, {result.route}, {memory}"


def median_of(count, measure):
    return sorted(measure() for _ in range(count))[count // 2]


def spread(ratios):
    """Their geometric mean with its standard error, and each of them."""
    logs = np.log(ratios)
    mean = np.exp(logs.mean())
    return f"{mean:.2f} +- {mean * logs.std(ddof=1) / np.sqrt(len(logs)):.2f} {ratios.round(2).tolist()}"


def clocked(function, *arguments):
    """Seconds, and processor seconds of this process and of those that it waited for."""
    before = os.times()
    seconds = timed(function, *arguments)
    return np.array([seconds, sum(os.times()[:4]) - sum(before[:4])])


def beside_peers(ours, kind, folder, options, able=ALL_PEERS - {"clogit"}):
    """A machine's speed drifts, so `ours` is run on both sides of each run of a peer."""
    after = clocked(ours)
    for peer in (each for each in options.peers if each in able):
        rounds = []
        for _ in range(options.rounds + 4 * (peer == "clogit")):
            *theirs, remark = peer_inputs.run_peer(peer, kind, folder, options.peer_python, options.patience)
            before, after = after, clocked(ours)
            rounds.append((theirs, (before + after) / 2))
        print(f"  {peer}, fit only, in {len(rounds)} rounds: {remark}")
        for clock, (theirs, own) in zip(("elapsed", "processor time"), np.transpose(rounds), strict=True):
            times = "{:.3g} times dmove's ({:.3g} to {:.3g})".format(*np.quantile(theirs / own, [0.5, 0, 1]))
            say(f"  {clock}", np.median(theirs), f"{times}, which is {np.median(own):.2f} s")


def start(folder, options):
    say(
        "dmove --help",
        median_of(5, lambda: timed(subprocess.run, [sys.executable, "-m", "dmove", "--help"], capture_output=True)),
    )
    arguments = [*studies.many(5).write(folder), "--raster", folder / "habitat.tif", "--stage-two", "joint"]
    for what in ("first", "later"):
        say(f"joint route on 5 animals, {what} run", *fit(folder, *arguments, NUMBA_CACHE_DIR=str(folder / "cache")))


def timed(function, *arguments, **options):
    begun = time.perf_counter()
    _kept = function(*arguments, **options)  # Dropping a result deletes its temporary store.
    return time.perf_counter() - begun


def herd(folder, options):
    """The commonest analysis: step selection with land cover."""
    arguments = ["ssf", *studies.HERD.write(folder)]
    fit(folder, *arguments)  # In case it has to compile.
    say("whole command", *fit(folder, *arguments))
    tracks, grid = dmove.read_tracks(folder / "tracks.csv"), dmove.ingest(folder / "habitat.tif", folder / "grid")
    peer_inputs.write_steps(tracks, grid, dmove.SSF(studies.HERD.formula), folder)
    beside_peers(lambda: fit_anew(folder, *arguments), "ssf", folder, options, ALL_PEERS)


def few_animals(folder, options):
    arguments = ["ssf", *studies.MANY_CLASSES.write(folder)]
    say("7 animals and 30 classes, whole command", *median_of(options.rounds, lambda: fit(folder, *arguments)))


def folds(folder, options):
    """The second run that is compared lacks the formula's last term."""
    for name, design, model in [
        ("sparse", studies.SPARSE, ["ssf"]),
        ("herd", studies.HERD, ["ssf"]),
        ("field", studies.FIELD, []),
    ]:
        *arguments, formula = [*model, *design.write(folder)]
        arguments = arguments if model else [arguments[0], "--raster", folder / "habitat.tif", *arguments[1:]]
        first, second, rounds = folder / "run.zarr", folder / f"{name}.zarr", []
        command("fit", *arguments, re.sub(r" \+ [^+]*(\(.*\))?$", "", formula), "--out", second)
        for _ in range(options.rounds):
            rounds.append(
                [
                    clocked(fit_anew, folder, *arguments, formula),
                    clocked(command, "validate", first),
                    clocked(command, "compare", first, second),
                ]
            )
        for what, times in zip(("fit", "validate", "compare two runs"), np.swapaxes(rounds, 0, 1), strict=True):
            (seconds, processor), (_, ratio) = np.median([times, times / np.array(rounds)[:, 0]], axis=1)
            say(f"{name}, {what}", seconds, f"{processor:.1f} s of processor time, {ratio:.2f} times the fit's")


def paper(folder, options):
    tracks, raster = options.data / "sim_paper/tracks.csv", options.data / "sim_paper/habitat.tif"
    say(
        "whole command",
        *median_of(3, lambda: fit(folder, "rsf", tracks, "--raster", raster, "--domain", "raster", "--formula", "x1")),
    )
    warm = functools.partial(dmove.fit, tracks, raster, dmove.RSF("x1", domain="raster"))
    least = warm().summary()["ess_bulk"].min()
    say("dmove.fit in a warm process", median_of(5, lambda: timed(warm)), f"least effective size {least:,.0f}")
    begun, model = time.perf_counter(), dmove.RSF("x1", domain="raster", intercept="pooled")
    sizes = (
        dmove.fit(tracks, raster, model, prior="paper", draws=5000).summary().groupby("parameter")["ess_bulk"].mean()
    )
    say(
        "the paper's prior and intercept, 20,000 draws",
        time.perf_counter() - begun,
        f"mean effective size {sizes['mu']:,.0f} (mu), {sizes['beta']:,.0f} (beta)",
    )
    peer_inputs.write_selection(tracks, raster, None, folder)
    beside_peers(warm, "rsf", folder, options)


def field(folder, options):
    arguments = [*studies.FIELD.write(folder), "--raster", folder / "habitat.tif"]
    say("whole command", *median_of(3, lambda: fit(folder, *arguments)))
    peer_inputs.write_selection(folder / "tracks.csv", folder / "habitat.tif", folder / "domains.gpkg", folder)
    beside_peers(lambda: fit_anew(folder, *arguments), "rsf", folder, options)


def large(folder, options):
    design = studies.LARGE
    arguments = [*design.write(folder), "--grid", folder / "grid.zarr", "--scheduler", "processes"]
    seconds, own, _ = command("ingest", "--raster", folder / "habitat.tif", "--out", folder / "grid.zarr")
    say("ingest", seconds, f"{own:.0f} MB")
    grid = zarr.open_group(folder / "grid.zarr", mode="r")
    window = np.s_[700 : 700 + design.side, 900 : 900 + design.side]
    rounds = []
    for number in range(SCALING_ROUNDS):
        # The order alternates, so that a drift in the machine's speed favours neither.
        runs = {workers: fit(folder, *arguments, "--workers", workers) for workers in [(1, 2), (2, 1)][number % 2]}
        read = median_of(5, lambda: timed(lambda: [grid[f"x{n + 1}"][window].size for n in range(design.terms)]))
        rounds.append((runs[1][0], runs[2][0], read))
    one, two, read = np.transpose(rounds)
    say("whole command on the grid, 1 worker process", np.median(one), runs[1][1])
    say("the same with 2", np.median(two), f"{spread(one / two)} times as fast; {runs[2][1]}")
    say("reading one window once, with Zarr", np.median(read), f"an animal takes {spread(one / design.animals / read)}")
    say("whole command on the grid, 2 threads", *fit(folder, *arguments, "--scheduler", "threads", "--workers", 2))


def dependence(folder, options):
    """What the default costs beside --dependence none, in rounds of alternating order."""
    for design, rounds in [(studies.FIELD, 2 * SCALING_ROUNDS), (studies.LARGE, 3)]:
        arguments = [*design.write(folder), "--raster", folder / "habitat.tif"]
        if design is studies.LARGE:
            command("ingest", *arguments[-2:], "--out", folder / "grid.zarr")
            arguments[-2:] = ["--grid", folder / "grid.zarr", "--scheduler", "processes"]
        seconds = {"spatial": [], "none": []}
        for number in range(rounds):
            for kind in sorted(seconds, reverse=number % 2):
                seconds[kind].append(fit(folder, *arguments, "--dependence", kind)[0])
        ratios = np.divide(seconds["spatial"], seconds["none"])
        remark = f"{spread(ratios)} times the {np.median(seconds['none']):.2f} s of --dependence none"
        say(f"{design.animals} animals with {design.side**2:,} cells", np.median(seconds["spatial"]), remark)


def cores(folder, options):
    """What a second core gives on this machine, without dmove: two copies of one NumPy loop, beside one alone."""

    def copies(count, values):
        loop = f"import numpy\nx = numpy.ones({values}, 'f4')\nfor _ in range(10**10 // len(x)): numpy.exp(x)"
        return [each.wait() for each in [subprocess.Popen([sys.executable, "-c", loop]) for _ in range(count)]]

    for values in (20_000, 1_000_000):
        one, two = np.transpose([[timed(copies, count, values) for count in (1, 2)] for _ in range(4)])
        say(
            f"exp of {values:,} values, over and over",
            np.median(one),
            f"two cores do {(2 * one / two).round(2)} times as much",
        )


def many(folder, options):
    for count in (200, 2000):
        (folder / str(count)).mkdir()
        arguments = [*studies.many(count).write(folder / str(count)), "--raster", folder / f"{count}/habitat.tif"]
        seconds, remark = fit(folder, *arguments)
        say(f"{count} animals, whole command", seconds, f"{1000 * seconds / count:.1f} ms each; {remark}")
    # On one thread, all that is not spent inside the two samplers is overhead: input, scheduling and the store.
    inside = {}

    def time_inside(module, name):
        function = getattr(module, name)

        def call(*arguments):
            begun = time.perf_counter()
            result = function(*arguments)
            inside[name] = inside.get(name, 0) + time.perf_counter() - begun
            return result

        setattr(module, name, call)

    for module, name in [(job, "take_pilot"), (job, "fit_animal"), (tasks, "pool_animals"), (tasks, "read_animal")]:
        time_inside(module, name)
    with cluster.connect("threads", 1) as client:
        model = dmove.RSF("x1 + x2", domain=folder / "200/domains.gpkg")
        seconds = timed(dmove.fit, folder / "200/tracks.csv", folder / "200/habitat.tif", model, client=client)
        stage_one, each = inside["take_pilot"] + inside["fit_animal"], 1000 / 200
        overhead = seconds - stage_one - inside["pool_animals"]
        parts = (
            f"stage one {each * stage_one:.1f}, stage two {each * inside['pool_animals']:.1f}, overhead "
            f"{each * overhead:.1f}"
        )
        say(
            "200 animals on one thread",
            seconds,
            f"ms each: {parts} (of which reading back {each * inside['read_animal']:.1f})",
        )
        say("1,000 empty tasks through the scheduler", timed(lambda: client.gather(client.map(abs, range(1000)))))


def steps(folder, options):
    data = options.data / "reindeer"
    rasters, formula = (
        {"roads": data / "dist_roads.tif", "cabins": data / "dist_cabins.tif"},
        "I(roads/1000) + I(cabins/1000)",
    )
    arguments = [
        "ssf",
        data / "tracks.csv",
        *(f"--raster={name}={path}" for name, path in rasters.items()),
        "--formula",
        formula,
    ]
    say("whole command", *median_of(3, lambda: fit(folder, *arguments)))
    peer_inputs.write_steps(
        dmove.read_tracks(data / "tracks.csv"), dmove.ingest(rasters, folder / "grid"), dmove.SSF(formula), folder
    )
    beside_peers(lambda: fit_anew(folder, *arguments), "ssf", folder, options, {"clogit", "glmmTMB"})


def classes(folder, options):
    """Land cover has rare classes, which send every model down the joint route."""
    roe = options.data / "roe_deer"
    rasters = [f"--raster=cover={roe}/corine06.tif", f"--raster=elev={roe}/srtm_dem.tif"]
    studies.HERD.write(folder)
    inputs = {
        "roe deer": [roe / "tracks.csv", *rasters],
        "herd": [folder / "tracks.csv", "--raster", folder / "habitat.tif"],
    }
    for name, model, formula, *more in [
        ("roe deer", "rsf", "C(cover) + elev + I(elev**2)"),
        ("roe deer", "ssf", "C(cover) + elev"),
        ("roe deer", "ctds", "C(cover) + grad(elev) + persistence"),
        ("roe deer", "ctds", "C(cover) + grad(elev) + persistence", "--path", "spline"),
        ("herd", "rsf", "C(cover) + elev + log(road + 30)"),
        ("herd", "ctds", "C(cover) + grad(elev) + persistence", "--cell-size", 240, "--path", "spline"),
    ]:
        say(
            f"{name}, {model} {' '.join(map(str, more))}, whole command",
            *fit(folder, model, *inputs[name], "--formula", formula, *more),
        )


def ctds(folder, options):
    seconds, own, _ = command("demo", "--model", "ctds", "--out", folder)
    say("dmove demo --model ctds", seconds, f"{own:.0f} MB")


def reading(folder, options):
    rng = np.random.default_rng(0)
    for millions in (1, 10):
        with (folder / "tracks.csv").open("w") as file:
            for animal in range(10 * millions):
                time_text = np.datetime_as_string(np.datetime64("2020-01-01T00:00:00") + 600 * np.arange(100_000))
                lon, lat = (rng.normal(0, 1e-4, (2, 100_000)).cumsum(axis=1) + np.array([[10], [60]])).round(6)
                pd.DataFrame({"id": f"A{animal}", "time": time_text, "lon": lon, "lat": lat}).to_csv(
                    file, header=not animal, index=False
                )
        seconds, own, _ = command("tracks", folder / "tracks.csv")
        say(f"dmove tracks, {millions} million fixes", seconds, f"{own:.0f} MB")


def main():
    known = {
        study.__name__: study
        for study in (
            start,
            herd,
            few_animals,
            folds,
            paper,
            field,
            large,
            dependence,
            cores,
            many,
            steps,
            classes,
            ctds,
            reading,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(known))
    parser.add_argument("--data", type=Path, help="The folder with sim_paper, reindeer and roe_deer.")
    parser.add_argument("--peers", nargs="*", default=[], choices=sorted(ALL_PEERS))
    parser.add_argument("--peer-python", default=sys.executable, help="A Python with the `benchmark` extra.")
    parser.add_argument("--rounds", type=int, default=3, help="Runs of each peer, and four more of the quick clogit.")
    parser.add_argument("--patience", type=float, default=3600, help="Seconds after which a peer is stopped.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dmove.DmoveWarning)
    for name in options.studies or known:
        print(name)
        if name in ("paper", "steps", "classes") and options.data is None:
            print("  skipped: give --data")
            continue
        with tempfile.TemporaryDirectory() as folder:
            known[name](Path(folder), options)


if __name__ == "__main__":
    main()
