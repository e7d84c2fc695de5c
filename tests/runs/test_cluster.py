"""A real scheduler, worker processes and S3 server. After every mishap the draws are those of a local run."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from dated import choose, nearest_week, weekly, write_weekly
from distributed import Client
from helpers import CELL, CRS, LEFT, TOP, Study, draws_of, fixes_at, run, write_raster
from services import Cluster, wait_for
from walks import START

import dmove

pytest_plugins = ["s3_fixtures"]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]


@pytest.fixture(scope="module")
def study(tmp_path_factory, s3_gateway):
    study = Study(tmp_path_factory.mktemp("study"))
    run(*study.command())
    study.expected = draws_of(dmove.open(study.out))
    return study


@pytest.fixture(scope="module")
def standing_cluster(tmp_path_factory, s3_gateway):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    cluster.start_scheduler()
    cluster.start_workers(2)
    yield cluster
    cluster.close()


@pytest.fixture
def cluster(standing_cluster):
    yield standing_cluster
    standing_cluster.reset()


@pytest.fixture
def own_cluster(tmp_path, s3):
    cluster = Cluster(tmp_path / "cluster")
    yield cluster
    cluster.close()


def command(study, cluster, out, *more):
    return study.command("--out", out, "--scheduler", cluster.address, *more)


def status(out):
    report = json.loads(run("status", out, "--format", "json").stdout)
    return report["state"], {row["animal"]: row["state"] for row in report["animals"]}


def stored(out):
    return len(fsspec.filesystem("s3", use_listings_cache=False).glob(f"{out}/animals/*/zarr.json"))


def start_and_hold(study, cluster, out):
    """A client whose run is stuck on A3, with the other animals stored. Returns it, and that worker's id."""
    cluster.hold("A3")
    client = cluster.start("dmove", *command(study, cluster, out))
    wait_for(lambda: "A3" in dict(cluster.reached()) and stored(out) >= 3)
    return client, dict(cluster.reached())["A3"]


def assert_same_draws(study, out):
    assert np.array_equal(draws_of(dmove.open(out)), study.expected)


def test_everything_on_s3_and_no_credential_anywhere(study, cluster, s3_files, s3_out):
    s3_files.put([study.tracks, study.raster], ["bucket/in/tracks.csv", "bucket/in/habitat.tif"])
    run("ingest", "--raster", "s3://bucket/in/habitat.tif", "--out", "s3://bucket/grid.zarr")
    options = ["--formula", "elev", "--domain", "raster", "--out", s3_out, "--scheduler", cluster.address]
    output = run("fit", "rsf", "s3://bucket/in/*.csv", "--grid", "s3://bucket/grid.zarr", *options).output
    assert_same_draws(study, s3_out)
    written = [
        output.encode(),
        *s3_files.cat(s3_files.find("bucket")).values(),
        *(process.log.read_bytes() for process in cluster.started),
    ]
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        assert not any(os.environ[name].encode() in content for content in written)


def test_a_worker_killed_in_a_task(study, cluster, s3_out):
    client, worker = start_and_hold(study, cluster, s3_out)
    os.kill(worker, signal.SIGKILL)
    cluster.reset()
    assert client.wait(90) == 0, client.log.read_text()
    assert_same_draws(study, s3_out)
    cluster.start_workers(1)


def test_the_client_killed_and_resumed(study, cluster, s3_out):
    client, _ = start_and_hold(study, cluster, s3_out)
    wait_for(lambda: status(s3_out)[1]["A3"] == "running")
    run(*command(study, cluster, s3_out, "--seed", "9", "--overwrite"), error="store-in-use")
    client.kill()
    client.wait()
    state, animals = status(s3_out)
    assert (state, animals["A3"]) == ("dead", "waiting")
    cluster.reset()
    run(*command(study, cluster, s3_out))
    assert not {animal for animal, state in animals.items() if state == "done"} & dict(cluster.reached()).keys()
    assert_same_draws(study, s3_out)


def test_the_scheduler_killed_and_resumed(study, own_cluster, cluster, s3_out):
    own_cluster.start_scheduler()
    own_cluster.start_workers(2)
    client, _ = start_and_hold(study, own_cluster, s3_out)
    own_cluster.scheduler.kill()
    assert client.wait(90) == 1
    assert "[scheduler-lost]" in client.log.read_text()
    assert "Traceback" not in client.log.read_text()
    own_cluster.close()
    assert "animals-reused" in run(*command(study, cluster, s3_out)).said
    assert_same_draws(study, s3_out)


def test_a_detached_run_finishes_with_no_client_alive(study, cluster, s3_out):
    cluster.hold("A3")
    assert cluster.start("dmove", *command(study, cluster, s3_out, "--detach")).wait(90) == 0
    assert status(s3_out)[0] == "running"
    run("summary", s3_out, error="run-not-finished")
    cluster.reset()
    wait_for(lambda: status(s3_out)[0] == "finished")
    assert_same_draws(study, s3_out)


@pytest.mark.parametrize("is_remote", [True, False])
def test_dated_layers_and_periods_on_a_cluster(cluster, s3_out, tmp_path, is_remote):
    rng = np.random.default_rng(0)
    time = pd.date_range(START, periods=80, freq="9h")
    values = weekly(5, 12, rng)
    fixes = pd.concat([choose(f"A{n}", time, values[nearest_week(time)], rng) for n in range(3)])
    fixes.to_csv(tmp_path / "tracks.csv", index=False)
    files = write_weekly(tmp_path / "ndvi", values)
    fsspec.filesystem("s3").put(str(tmp_path / "ndvi"), f"{s3_out}-ndvi", recursive=True)
    study = ["fit", "rsf", tmp_path / "tracks.csv", "--formula", "ndvi * tod", "--domain", "raster"]
    study += ["--seasons", "early=01-01,late=01-16", "--split", "season"]
    run(*study, "--raster", f"ndvi={files}", "--out", tmp_path / "local.zarr")
    source = f"{s3_out}-ndvi/*.tif" if is_remote else files
    detach = ["--detach"] if is_remote else []
    run(*study, "--raster", f"ndvi={source}", "--out", s3_out, "--scheduler", cluster.address, *detach)
    wait_for(lambda: status(s3_out)[0] == "finished")
    assert np.array_equal(draws_of(dmove.open(s3_out)), draws_of(dmove.open(tmp_path / "local.zarr")))
    run("predict", s3_out, "--date", "2020-01-20", "--out", tmp_path / "map.tif", "--scheduler", cluster.address)


def test_a_detached_run_can_be_cancelled_and_resumed(study, cluster, s3_out):
    cluster.hold("A3")
    run(*command(study, cluster, s3_out, "--detach"))
    run("cancel", s3_out)
    assert status(s3_out)[0] == "cancelled"
    run("cancel", s3_out, error="nothing-running")
    cluster.reset()
    run(*command(study, cluster, s3_out))
    assert_same_draws(study, s3_out)


def test_the_store_failing_for_a_while(study, cluster, s3, s3_out):
    client, _ = start_and_hold(study, cluster, s3_out)
    s3.broken = True
    try:
        cluster.reset()
        time.sleep(7)  # Longer than s3fs goes on trying by itself.
    finally:
        s3.broken = False
    assert client.wait(90) == 0, client.log.read_text()
    assert s3.refused > 10
    assert_same_draws(study, s3_out)


def test_tls(study, tmp_path, s3_out):
    subprocess.run(
        [Path(__file__).parents[2] / "deploy/make-certificates.sh", tmp_path / "tls"], check=True, capture_output=True
    )
    cluster = Cluster(tmp_path / "cluster", "tls", DASK_CONFIG=str(tmp_path / "tls/dask.yaml"))
    try:
        cluster.start_scheduler()
        cluster.start_workers(1)
        client = cluster.start("dmove", *command(study, cluster, s3_out))
        assert client.wait(90) == 0, client.log.read_text()
        with dask.config.set({"distributed.comm.timeouts.connect": "2s"}):
            refusal = run(*command(study, cluster, f"{s3_out}2"), error="scheduler-unreachable").stderr
        assert "certificates" in refusal
        for kind in ("threads", "processes"):
            local = cluster.start("dmove", *study.command("--out", tmp_path / kind, "--scheduler", kind))
            assert local.wait(90) == 0, local.log.read_text()
    finally:
        cluster.close()
    assert_same_draws(study, s3_out)


def test_a_path_that_workers_cannot_see_is_refused_before_any_work(study, cluster):
    refusal = run(*command(study, cluster, "memory://run.zarr"), error="workers-cannot-read").stderr
    assert "memory://run.zarr" in refusal
    assert cluster.reached() == []
    assert not fsspec.filesystem("memory").find("/run.zarr")


@pytest.mark.parametrize(
    ("shadow", "message"),
    [
        ("import sys; sys.modules['dmove'] = None", "cannot import dmove"),
        ("import dmove.common.version as version; version.__version__ = '0.0.1'", "has dmove 0.0.1"),
    ],
)
def test_a_worker_with_no_or_another_dmove_is_refused(study, own_cluster, s3_out, shadow, message):
    (own_cluster.folder / "preload.py").write_text(shadow)
    own_cluster.start_scheduler()
    own_cluster.start_workers(1)
    assert message in run(*command(study, own_cluster, s3_out), error="cluster-versions-differ").stderr


# As another Python does, this process dies of any function that reaches it as bytecode.
OTHER_PYTHON = """
import os, cloudpickle.cloudpickle, distributed.versions as versions
own = versions.get_system_info()
versions.get_system_info = lambda: own | {"python": "3.99.1.final.0"}
cloudpickle.cloudpickle._make_function = lambda *arguments: os._exit(139)
"""
OTHER_DASK = """
import distributed.versions as versions
versions.get_package_info = lambda names, own=versions.get_package_info: own(names) | {"dask": "2020.1.0"}
"""


@pytest.mark.parametrize(("shadow", "message"), [(OTHER_PYTHON, "Python 3.99, not 3."), (OTHER_DASK, "dask 2020.1.0")])
def test_a_scheduler_with_another_python_or_dask_is_named_and_lives(study, own_cluster, s3_out, shadow, message):
    (own_cluster.folder / "preload.py").write_text(shadow)
    own_cluster.start_scheduler("--preload", own_cluster.folder / "preload.py")
    refusal = run(*command(study, own_cluster, s3_out), error="cluster-versions-differ").stderr
    assert f"the scheduler has {message}" in refusal
    assert own_cluster.scheduler.poll() is None


def test_a_cluster_whose_workers_are_still_in_a_queue(study, own_cluster, s3_out):
    own_cluster.start_scheduler()
    client = own_cluster.start("dmove", *command(study, own_cluster, s3_out))
    wait_for(lambda: "no workers yet" in client.log.read_text())
    wait_for(lambda: "no workers yet" in run("status", s3_out).stdout)
    run("cancel", s3_out)
    assert client.wait(30) == 1
    assert "[run-cancelled]" in client.log.read_text()

    for address in (s3_out, f"{s3_out}2"):
        assert "run-queued" in run(*command(study, own_cluster, address, "--detach")).said
        assert status(address)[0] == "queued"
    run("cancel", f"{s3_out}2")
    assert status(f"{s3_out}2")[0] == "cancelled"
    client = own_cluster.start("dmove", *command(study, own_cluster, f"{s3_out}3"))
    wait_for(lambda: "no workers yet" in client.log.read_text())

    own_cluster.start_workers(1)
    wait_for(lambda: status(s3_out)[0] == "finished")
    assert client.wait(90) == 0, client.log.read_text()
    assert_same_draws(study, s3_out)
    assert_same_draws(study, f"{s3_out}3")
    assert (status(f"{s3_out}2")[0], stored(f"{s3_out}2")) == ("cancelled", 0)


def test_a_queued_run_says_so_if_the_worker_that_comes_has_another_python(study, own_cluster, s3_out):
    (own_cluster.folder / "preload.py").write_text(OTHER_PYTHON)
    own_cluster.start_scheduler()
    model = dmove.Custom(lambda animal: dmove.Draws(animal.rng.normal(size=5000), "flat"), version="1")
    dmove.fit(study.tracks, study.raster, model, out=s3_out, client=own_cluster.address, detach=True)
    (worker,) = own_cluster.start_workers(1)
    wait_for(lambda: status(s3_out)[0] == "failed")
    assert re.search(r"worker that took the run .* Python 3\.\d+, not 3\.99", run("status", s3_out).stdout)
    assert worker.poll() is None


def test_a_missing_bucket_is_bad_input(study):
    assert "s3://absent" in run(*study.command("--out", "s3://absent/run.zarr"), error="cannot-write").stderr


class LargeStudy:
    """Two animals, far apart on a cloud-optimised GeoTIFF. The buffer takes one into a chunk without a fix."""

    FORMULA = "z + slope(z)"
    WARNS = ("few-animals",)
    MAP_WARNS = ("map-mean-unreliable",)  # Two animals leave the population's mean very uncertain.

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        centres = CELL * (np.arange(3000) + 0.5)
        values = rng.normal(size=(3000, 3000)).astype("float32")
        self.folder = folder
        self.raster = folder / "z.tif"
        self.tracks = folder / "tracks.csv"
        rasterio.shutil.copy(write_raster(folder / "plain.tif", values), self.raster, driver="COG", BLOCKSIZE=256)
        array = xr.DataArray(values, {"y": TOP - centres, "x": LEFT + centres}, name="z", attrs={"crs": CRS})
        array.to_zarr(
            folder / "z.zarr", consolidated=False, encoding={"z": {"chunks": (128, 128), "shards": (1024, 1024)}}
        )
        corners = {"A": [[80], [200]], "B": [[2660], [2660]]}
        fixes = [fixes_at(animal, *(rng.integers(50, size=(2, 300)) + at)) for animal, at in corners.items()]
        pd.concat(fixes).to_csv(self.tracks, index=False)
        run("ingest", "--raster", self.raster, "--out", folder / "grid")
        run(*self.command(folder / "run", "--grid", folder / "grid"), warns=self.WARNS)
        self.expected = draws_of(dmove.open(folder / "run"))

    def command(self, out, *more):
        model = ["--formula", self.FORMULA, "--domain", "bbox", "--buffer", 1000]
        return ["fit", "rsf", self.tracks, *model, "--out", out, *more]


@pytest.fixture(scope="module")
def large(tmp_path_factory, s3_gateway):
    return LargeStudy(tmp_path_factory.mktemp("large"))


@pytest.mark.parametrize("name", ["z.tif", "z.zarr"])
def test_a_large_raster_on_s3_is_read_only_near_the_animals(large, s3, cluster, s3_files, s3_out, name):
    s3_files.put(str(large.folder / name), f"bucket/large/{name}", recursive=True)
    s3.fetched.clear()
    run(
        *large.command(s3_out, "--raster", f"s3://bucket/large/{name}", "--scheduler", cluster.address),
        warns=large.WARNS,
    )
    fetched = sum(size for path, size in s3.fetched.items() if path.startswith("/bucket/large"))
    assert 3 * 256**2 * 3 < fetched < s3_files.du(f"bucket/large/{name}") / 2
    assert_same_draws(large, s3_out)
    assert len(s3_files.glob(f"{s3_out}/grids/*/z/c.*")) == (3 if name == "z.tif" else 0)
    maps = [large.folder / "a.tif", large.folder / "b.tif"]
    area = f"{LEFT + 1e5},{TOP - 1.3e5},{LEFT + 1.3e5},{TOP - 1e5}"
    options = ["--area", area, "--overwrite"]
    run("predict", s3_out, *options, "--out", maps[0], "--scheduler", cluster.address, warns=large.MAP_WARNS)
    run("predict", large.folder / "run", *options, "--out", maps[1], warns=large.MAP_WARNS)
    with rasterio.open(maps[0]) as ours, rasterio.open(maps[1]) as local:
        assert np.array_equal(ours.read(), local.read())


@pytest.fixture
def on_the_client_alone(large):
    """A file system in this process's memory, which the workers' does not share."""
    files = fsspec.filesystem("memory")
    files.put(str(large.raster), "/client/z.tif")
    yield "memory://client/z.tif"
    files.rm("/client", recursive=True)


def test_a_large_raster_on_the_client_alone(large, cluster, s3_files, s3_out, on_the_client_alone, tmp_path):
    options = ["--raster", on_the_client_alone, "--scheduler", cluster.address]
    run(*large.command(s3_out, *options), warns=large.WARNS)
    assert_same_draws(large, s3_out)
    assert len(s3_files.glob(f"{s3_out}/grids/*/z/c.*")) == 3
    area = f"{LEFT + 1e5},{TOP - 1.1e5},{LEFT + 1.1e5},{TOP - 1e5}"
    run("predict", s3_out, "--area", area, "--out", tmp_path / "m.tif", *options[2:], warns=large.MAP_WARNS)
    assert "rasters-copied-whole" in run(*large.command(tmp_path / "detached", *options, "--detach")).said
    wait_for(lambda: status(tmp_path / "detached")[0] == "finished")
    assert_same_draws(large, tmp_path / "detached")


def test_a_detached_run_reads_its_own_chunks(large, cluster, s3_files, s3_out):
    run(*large.command(s3_out, "--raster", large.raster, "--scheduler", cluster.address, "--detach"))
    wait_for(lambda: status(s3_out)[0] == "finished")
    assert_same_draws(large, s3_out)
    assert len(s3_files.glob(f"{s3_out}/grids/*/z/c.*")) == 3


def test_ingest_on_a_cluster(large, cluster, on_the_client_alone, tmp_path):
    expected = xr.open_zarr(large.folder / "grid", consolidated=False)
    for raster in (large.raster, on_the_client_alone):
        options = ["--raster", raster, "--out", tmp_path / "grid", "--scheduler", cluster.address, "--overwrite"]
        assert ("rasters-read-on-client" in run("ingest", *options).said) == (raster == on_the_client_alone)
        (layer,) = xr.open_zarr(tmp_path / "grid", consolidated=False).drop_vars("spatial_ref").data_vars.values()
        assert np.array_equal(layer, expected["z"])


DYING_CLIENT = """
import os, sys, fsspec
from dmove.cli import main
from dmove.runs.coordinator import _Coordinator

fsspec.filesystem("memory").put(sys.argv[1], "/client/z.tif")
_Coordinator.handle_event = lambda coordinator, event: event[1][0] == "chunks" and os._exit(9)
main(sys.argv[2:])
"""


def test_a_worker_does_not_wait_for_chunks_from_a_dead_client(large, cluster, s3_out, on_the_client_alone):
    arguments = large.command(s3_out, "--raster", on_the_client_alone, "--scheduler", cluster.address)
    dying = [sys.executable, "-c", DYING_CLIENT, large.raster, *arguments]
    assert subprocess.run(list(map(str, dying)), capture_output=True, check=False).returncode == 9
    with Client(cluster.address, set_as_default=False) as client:

        def busy():
            return any(client.run(lambda dask_worker: len(dask_worker.active_keys)).values())

        assert busy()
        wait_for(lambda: not busy())
    run(*arguments, warns=large.WARNS)
    assert_same_draws(large, s3_out)
