"""The promises of the run store and the cluster."""

import json
import os
import pickle
import re
import shutil
from pathlib import Path

import arviz
import fsspec
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from distributed import get_worker
from fsspec.implementations.memory import MemoryFileSystem
from helpers import draws_of, fixes_at, refused, run, said, snapshot, table, warning_of, write_raster

import dmove
from dmove.landscape import domain
from dmove.runs import cluster, coordinator, tasks
from dmove.store import storage

MODEL = dmove.RSF("elev", domain="raster")
SHORT = {"draws": 20, "warns": ["not-converged"]}


class CountingFileSystem(MemoryFileSystem):
    protocol = "counting"
    reads = []  # noqa: RUF012

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("counting://"))

    def cat_file(self, path, *arguments, **options):
        self.reads.append(path)
        return super().cat_file(path, *arguments, **options)


def test_an_animal_reads_only_its_window_and_stage_two_no_grid(fit, tmp_path, monkeypatch):
    fsspec.register_implementation("counting", CountingFileSystem, clobber=True)
    rng = np.random.default_rng(0)
    raster = write_raster(
        tmp_path / "big.tif", dict(zip(("elev", "unused"), rng.normal(size=(2, 1024, 1024)), strict=True))
    )
    grid = dmove.ingest(raster, "counting://grid")
    corners = {"A": (10, 10), "B": (600, 230), "C": (800, 800)}
    tracks = pd.concat(
        [fixes_at(a, r + rng.integers(60, size=50), c + rng.integers(60, size=50)) for a, (r, c) in corners.items()]
    )
    chunks = {}
    payloads = []

    def counted(task):
        def counting(argument, *more):
            payloads.append(len(pickle.dumps(argument)))
            CountingFileSystem.reads.clear()
            result = task(argument, *more)
            chunks[getattr(argument, "animal", "stage two")] = sorted(p for p in CountingFileSystem.reads if "/c." in p)
            assert get_worker()
            return result

        # The scheduler pickles tasks, and this must arrive by name to reach our lists.
        counting.__module__ = coordinator.__name__
        counting.__qualname__ = task.__name__
        monkeypatch.setattr(coordinator, task.__name__, counting)

    counted(tasks.fit_one_animal)
    counted(tasks.pool_stored_animals)
    with cluster.connect("threads", 1) as one_at_a_time:
        fit(tracks, grid, dmove.RSF("elev", domain="bbox"), client=one_at_a_time, **SHORT)
    assert chunks == {
        "A": ["/grid/elev/c.0.0"],
        "B": ["/grid/elev/c.2.0", "/grid/elev/c.2.1"],
        "C": ["/grid/elev/c.3.3"],
        "stage two": [],
    }
    assert max(payloads) < 4000  # Fifty fixes take 1,200 bytes, and a window's values would take 14,000.


def test_draws_depend_on_the_seed_and_not_on_the_scheduler_or_the_order(fit, study):
    model = dmove.RSF("elev + C(cover)", domain="raster")
    expected = draws_of(fit(study.tracks, study.raster, model, seed=1))
    shuffled = study.fixes.sample(frac=1, random_state=0)
    assert np.array_equal(draws_of(fit(shuffled, study.raster, model, seed=1, client="processes")), expected)
    assert not np.array_equal(draws_of(fit(study.tracks, study.raster, model, seed=2, **SHORT)), expected[:, :20])


def test_an_address_gives_the_same_draws(client, study):
    run(*study.command("--scheduler", client.scheduler.address))
    remote = draws_of(dmove.open(study.out))
    shutil.rmtree(study.out)
    run(*study.command())
    assert np.array_equal(draws_of(dmove.open(study.out)), remote)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_the_embedded_cluster_listens_on_loopback_only_and_leaves_the_environment_as_it_was(kind):
    before = dict(os.environ)
    with cluster.connect(kind, 1):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        hosts = set()
        for process in family:
            hosts |= {socket.laddr.ip for socket in process.net_connections() if socket.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}
    assert dict(os.environ) == before


def stage_ones(out):
    """Each animal's group, and when it was written."""
    labels = (path for path in Path(out).glob("animals/*/zarr.json"))
    return {
        json.loads(p.read_text())["attributes"]["dmove"]["animal"]: (p.parent.name, p.stat().st_mtime_ns)
        for p in labels
    }


def test_only_what_changed_is_fitted_again(fit, study):
    model = dmove.RSF("scale(elev) + C(cover)", domain="raster")

    def refitted(fixes, **options):
        before = stage_ones(study.out)
        fit(study.write(fixes), study.raster, model, out=study.out, **SHORT, **options)
        return sorted(animal for animal, mark in stage_ones(study.out).items() if before.get(animal) != mark)

    assert refitted(study.fixes.query("id < 'A4'")) == ["A0", "A1", "A2", "A3"]
    assert refitted(study.fixes.query("id < 'A4'")) == []
    assert refitted(study.fixes) == ["A4", "A5"]
    assert len(dmove.open(study.out).animals()) == 6
    assert refitted(study.fixes[1:]) == ["A0"]
    study.layers["elev"][0, 0] += 1
    write_raster(study.raster, study.layers)
    assert len(refitted(study.fixes[1:])) == 6
    assert len(refitted(study.fixes[1:], seed=1, overwrite=True)) == 6
    assert len(os.listdir(f"{study.out}/animals")) == 6 + 1  # noqa: PTH208
    assert len(list(Path(study.out).glob("grids/*/"))) == 1


def test_an_animals_stage_one_depends_on_no_other(fit, study, tmp_path):
    fit(study.tracks, study.raster, MODEL, out=tmp_path / "all", **SHORT)
    fit(study.fixes.query("id == 'A3'"), study.raster, MODEL, out=tmp_path / "one", **SHORT)
    alone = snapshot(tmp_path / "one" / "animals")
    assert alone.items() < snapshot(tmp_path / "all" / "animals").items()


def test_out_spares_whatever_is_not_a_run(study):
    grid = dmove.ingest(study.raster, study.folder / "grid.zarr")
    xr.Dataset({"a": 1}).to_zarr(study.folder / "theirs.zarr", consolidated=False)
    before = snapshot(study.folder)
    for out in (study.folder, study.tracks, grid, study.folder / "theirs.zarr"):
        run(*study.command("--out", out, "--overwrite"), error="output-not-ours")
    assert snapshot(study.folder) == before


def test_a_different_finished_run_is_replaced_only_when_asked_and_never_by_bad_input(study):
    run(*study.command())
    Path(study.out, "notes.txt").write_text("mine")
    other = study.write(study.fixes[::2], "other.csv")
    before = snapshot(study.out)
    for command in (
        study.command(formula="I(elev**2)"),
        study.command("--seed", "5"),
        study.command("--prior", "paper"),
        study.command(tracks=other),
    ):
        assert "--overwrite" in run(*command, error="would-replace-run").stderr
    run(*study.command("--overwrite", formula="log(elev)"), error="term-not-finite")
    assert snapshot(study.out) == before
    run(*study.command("--overwrite", formula="I(elev**2)"))
    assert set(dmove.open(study.out).summary()["term"]) == {"I(elev**2)"}
    assert Path(study.out, "notes.txt").read_text() == "mine"


def test_the_store_opens_in_xarray_and_arviz(fit, study):
    result = fit(study.tracks, study.raster, MODEL, out=study.out)
    tree = xr.open_datatree(study.out, engine="zarr", consolidated=False).load()
    xr.testing.assert_equal(tree["posterior"].to_dataset(), result.to_datatree()["posterior"].to_dataset())
    assert [group["draws"].shape for group in tree["animals"].children.values()] == [(4000, 1)] * 6
    ours = result.summary().query("parameter == 'mu'").iloc[0]
    data = arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
    assert arviz.rhat(data)["mu"].item() == pytest.approx(ours["r_hat"], abs=1e-4)
    assert arviz.summary(data, var_names=["mu"], round_to=6)["mean"].item() == pytest.approx(ours["mean"], abs=1e-5)
    assert [ours["q2.5"], ours["q75"]] == pytest.approx(np.quantile(tree["posterior"]["mu"], [0.025, 0.75]))


def test_the_record_can_repeat_the_run(study):
    study.write(pd.concat([study.fixes, pd.DataFrame({"id": ["A1"]})]))
    run(*study.command("--seed", "7", "--covariance", "diagonal"))
    record = json.loads(run("summary", study.out, "--format", "json").stdout)["record"]
    assert record["model"] == {
        "kind": "rsf",
        "formula": "elev",
        "domain": "raster",
        "buffer": 0,
        "intercept": "conditioned",
        "dependence": "spatial",
    }
    assert (record["pooling"]["seed"], record["pooling"]["prior"]["covariance"]) == (7, "diagonal")
    assert record["inputs"]["tracks"][0]["sha256"] == snapshot(study.folder)["tracks.csv"]
    assert re.fullmatch("[0-9a-f]{64}", record["inputs"]["rasters"][0]["sha256"])
    assert record["dropped"] == {"A1": {"no position": 1}}
    assert record["versions"]["dmove"] == dmove.__version__


def test_a_newer_format_is_refused(study):
    run(*study.command())
    label = Path(study.out, "zarr.json")
    label.write_text(label.read_text().replace('"format": 5', '"format": 99'))
    assert "99" in run("summary", study.out, error="newer-format").stderr


def test_ids_and_paths_stay_text(study):
    ids = ["../x", "F/01", "f/01", "007", "=1+1", "[red]Å\x1b[2J"]
    study.write(study.fixes.assign(id=np.repeat(ids, 100)))
    study.out = str(study.folder / "run [1]*.zarr")
    for _ in range(2):
        run(*study.command())
    assert sorted(dmove.open(study.out).animals()["animal"]) == sorted(ids)
    assert {path.name for path in study.folder.iterdir()} == {"habitat.tif", "tracks.csv", "run [1]*.zarr"}
    assert {"007", "'=1+1", "F/01"} < set(table(run("summary", study.out, "--format", "csv").stdout)["animal"])
    assert "[red]Å\\x1b[2J" in run("summary", study.out).stdout


def truncate(path):
    path.write_bytes(path.read_bytes()[:-9])


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


DAMAGE = [Path.unlink, truncate, flip, lambda path: path.write_bytes(b"")]


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_in_a_run_is_noticed_and_repaired(fit, study, damage):
    expected = draws_of(fit(study.tracks, study.raster, MODEL, out=study.out, **SHORT))
    for pattern in (
        "animals/*/draws/c.0.0",
        "animals/*/nodes/zarr.json",
        "posterior/beta/c.0.0.0.0",
        "summary/statistics/c.0.0",
    ):
        damage(next(Path(study.out).glob(pattern)))
    with refused("run-damaged", study.out):
        dmove.open(study.out).summary()
    with refused("run-damaged", study.out):
        dmove.open(study.out).to_datatree()
    assert np.array_equal(draws_of(fit(study.tracks, study.raster, MODEL, out=study.out, **SHORT)), expected)


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_in_a_grid_never_passes_for_no_data(fit, study, damage):
    grid = dmove.ingest(study.raster, study.folder / "grid.zarr")
    damage(Path(grid, "elev", "c.0.0"))
    with refused("grid-damaged", grid):
        fit(study.tracks, grid, MODEL)


def test_a_failed_animal_stops_no_other_and_is_never_dropped_silently(fit, study):
    def sampler(animal):
        return dmove.Draws(animal.rng.normal(animal.fixes["elev"].mean(), 0.1 / (animal.id != "A2"), 5000), "flat")

    model = dmove.Custom(sampler, version="1")
    with refused("animals-failed", "A2: ZeroDivisionError", kind=dmove.RunError):
        fit(study.tracks, study.raster, model, out=study.out)
    status = json.loads(run("status", study.out, "--format", "json").stdout)
    assert status["state"] == "failed"
    assert [row["state"] for row in status["animals"]] == ["done", "done", "failed", "done", "done", "done"]
    run("summary", study.out, error="run-not-finished")
    result = fit(study.tracks, study.raster, model, out=study.out, skip_failed=True, warns=["animals-left-out"])
    assert len(result.animals()) == 5
    assert "A2 (ZeroDivisionError" in said(result)["animals-left-out"]


def test_a_run_whose_store_is_taken_over_writes_no_result(fit, study):
    """This happens when the first run was suspended for so long that it passed for dead."""

    def usurped(animal, lease=f"{study.out}/lease"):
        storage.write_label(lease, storage.read_label(lease) | {"token": "another"})
        return dmove.Draws(animal.rng.normal(size=5000), "flat")

    with refused("store-taken-over", kind=dmove.RunError):
        fit(study.tracks, study.raster, dmove.Custom(usurped), out=study.out)
    assert not Path(study.out, "posterior").exists()


def test_an_update_that_fails_does_not_leave_the_old_result_standing_for_it(fit, study):
    def sampler(animal):
        return dmove.Draws(animal.rng.normal(size=5000) / (len(animal.fixes) // 100), "flat")

    model = dmove.Custom(sampler, version="1")
    fit(study.tracks, None, model, out=study.out, **SHORT)
    with refused("animals-failed", "A0", kind=(dmove.InputError, dmove.RunError)):
        fit(study.write(study.fixes[1:]), None, model, out=study.out, draws=20)
    with refused("run-not-finished"):
        dmove.open(study.out)


def test_a_streamed_window_gives_the_same_draws_as_one_held_in_memory(fit, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    raster = write_raster(tmp_path / "z.tif", rng.normal(size=(600, 600)))
    arguments = (fixes_at("A", *rng.integers(600, size=(2, 50))), raster, dmove.RSF("z"))
    held = draws_of(fit(*arguments, **SHORT))
    monkeypatch.setattr(domain, "CACHE_BYTES", 0)
    assert np.array_equal(draws_of(fit(*arguments, **SHORT)), held)


def test_an_unknown_protocol_is_not_taken_for_a_missing_run():
    assert "unheard-of" in run("summary", "unheard-of://bucket/run.zarr", error="unknown-protocol").stderr


def test_passwords_and_signatures_are_cut_from_addresses():
    text = "see sftp://me:secret@host/run.zarr and https://host/a.tif?X-Amz-Signature=secret now"
    assert storage.redacted(text) == "see sftp://host/run.zarr and https://host/a.tif now"


def test_knots_are_set_anew_for_a_changed_raster_and_never_outgrown_silently(fit, study):
    model = dmove.RSF("bs(elev, df=3)", domain="raster")
    fit(study.write(study.fixes.query("id == 'A0'")), study.raster, model, out=study.out, **SHORT)
    write_raster(study.raster, {"elev": study.layers["elev"] + 100})
    low = study.fixes.query("id == 'A0'")[:12]
    updated = fit(study.write(low), study.raster, model, out=study.out, **SHORT)
    assert np.array_equal(draws_of(updated), draws_of(fit(low, study.raster, model, **SHORT)))
    warns = ["fixes-beyond-knots", "not-converged"]
    assert "fixes-beyond-knots" in said(
        fit(study.write(study.fixes), study.raster, model, out=study.out, draws=20, warns=warns)
    )


@pytest.mark.parametrize(("number", "map_warns"), [(1, []), (4, ["map-mean-unreliable"])])
def test_a_grid_and_run_of_each_format_open_whole(tmp_path, client, number, map_warns):
    """`stores` has one archive for each format, as it was first written. Never write one again."""
    shutil.unpack_archive(Path(__file__).parent / f"stores/format-{number}.zip", tmp_path)
    result = dmove.open(tmp_path / "run.zarr")
    expected = table((tmp_path / "summary.csv").read_text())
    assert result.summary()["mean"].to_numpy() == pytest.approx(expected["mean"].to_numpy())
    assert draws_of(result, "mu").mean(axis=(0, 1)) == pytest.approx(expected["mean"][:2].to_numpy())
    pooled = dmove.pool(result, stage_two="joint", client=client)
    assert not pooled.problems
    assert pooled.record["model"]["dependence"] == ("none" if number == 1 else "spatial")
    assert "widened[elev]" not in pooled.animals()
    with warning_of(*map_warns):
        assert Path(result.predict(tmp_path / "map.tif", client=client)).exists()
    assert "Population mean" in Path(result.report(tmp_path / "report.html")).read_text()


@pytest.mark.parametrize(("kind", "warns"), [("rsf", ["autocorrelated-fixes"]), ("ssf", [])])
def test_a_run_of_format_1_is_updated_as_it_was_begun(tmp_path, monkeypatch, kind, warns):
    """The archive has short runs of the animals A and B, and the files that they came from."""
    shutil.unpack_archive(Path(__file__).parent / "stores/format-1-with-inputs.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    options = ["--raster", "z.tif", "--formula", "z", "--draws", "20", "--out", f"{kind}.zarr"]
    command = ["fit", kind, "ab.csv", "c.csv", *options]
    for reused in (2, 3):
        messages = run(*command, status=3, warns=["not-converged", *warns]).said
        assert f"{reused} of 3" in messages["animals-reused"]
        assert "--dependence none" in messages["earlier-default-kept"]
    assert dmove.open(f"{kind}.zarr").record["model"]["dependence"] == "none"
    assert "--overwrite" in run(*command, "--dependence", "spatial", error="would-replace-run").stderr
    run(*command, "--overwrite", status=3, warns=["not-converged"])
    assert dmove.open(f"{kind}.zarr").record["model"]["dependence"] == "spatial"
