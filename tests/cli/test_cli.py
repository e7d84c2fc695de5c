import shlex
import subprocess
import sys

import pytest
from helpers import LIMIT, run, snapshot, table

import dmove
from dmove.runs import tasks


def test_the_demo_finds_the_truth_and_its_command_repeats_it(tmp_path):
    output = run("demo", "--out", tmp_path / "my demo").stdout
    summary = table(run("summary", tmp_path / "my demo" / "run.zarr", "--format", "csv").stdout)
    assert ",".join(summary.columns).startswith("parameter,animal,term,mean,sd,q2.5,q25,q50,q75,q97.5,ess_bulk,r_hat")
    assert (summary["parameter"] == "beta").sum() == 20
    for (_, row), truth in zip(summary[:2].iterrows(), (1, 0.5), strict=True):
        assert abs(row["mean"] - truth) < LIMIT * row["sd"] < 0.7
        assert f"{row['mean']:.2f}" in output
    command = shlex.split(next(line for line in output.splitlines() if "dmove fit" in line))
    run(*command[1:-1], tmp_path / "again.zarr")
    assert dmove.open(tmp_path / "again.zarr").summary()["mean"].to_numpy() == pytest.approx(summary["mean"].to_numpy())


def test_the_demo_spares_a_users_files(study):
    before = snapshot(study.folder)
    assert "left alone" in run("demo", "--out", study.folder, status=2).stderr
    assert snapshot(study.folder) == before


@pytest.mark.parametrize("name", ["legend.csv", "dem.tif", "roads_planned.geojson"])
def test_the_tutorials_demo_spares_each_kind_of_file(tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert name in run("demo", "--model", "ssf", "--out", tmp_path, status=2).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_short_chains_exit_3_with_results_and_a_remedy(study):
    result = run(*study.command("--draws", "50"), status=3)
    assert "Population mean" in result.stdout
    assert "--draws" in result.stderr
    assert "50% interval" in run("summary", study.out, status=3).stdout


def test_an_unexpected_error_exits_1_and_has_a_traceback_only_on_request(study, monkeypatch):
    monkeypatch.setattr(tasks, "pool_animals", lambda *_: 1 / 0)
    assert "ZeroDivisionError" in run(*study.command(), status=1).stderr
    assert "Traceback" in run(*study.command("--debug"), status=1).stderr


def test_help_loads_no_heavy_library():
    code = "import sys, dmove.cli; print(*{'numpy', 'pandas', 'dask', 'zarr'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


def test_plain_resource_selection_loads_neither_scipy_nor_numba(study):
    code = "import sys, dmove; dmove.fit(*sys.argv[1:], dmove.RSF('elev', domain='raster')); print(*sys.modules)"
    command = [sys.executable, "-c", code, study.tracks, study.raster]
    loaded = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert "distributed" in loaded
    assert not loaded & {"scipy.linalg", "scipy.special", "numba"}


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(dmove, name).__doc__ for name in dmove.__all__)
