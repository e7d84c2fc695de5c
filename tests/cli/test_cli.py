"""The demo, the exit statuses, and what the command loads."""

import json
import shlex
import subprocess
import sys

import pytest
from helpers import LIMIT, run, snapshot, table

import dmove
from dmove.models.foreign.reader import DrawsReader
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
    run("demo", "--out", study.folder, error="output-not-ours")
    assert snapshot(study.folder) == before


@pytest.mark.parametrize("name", ["legend.csv", "dem.tif", "roads_planned.geojson"])
def test_the_tutorials_demo_spares_each_kind_of_file(tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert name in run("demo", "--model", "ssf", "--out", tmp_path, error="output-not-ours").stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_short_chains_exit_3_with_results_and_a_remedy(study):
    result = run(*study.command("--draws", "50"), status=3, warns=["not-converged"])
    assert "Population mean" in result.stdout
    assert "--draws" in result.said["not-converged"]
    assert "50% interval" in run("summary", study.out, status=3, warns=["not-converged"]).stdout


def test_an_unexpected_error_exits_1_and_has_a_traceback_only_on_request(study, monkeypatch):
    monkeypatch.setattr(tasks, "pool_animals", lambda *_: 1 / 0)
    assert "ZeroDivisionError" in run(*study.command(), status=1, error="unexpected").stderr
    assert "Traceback" in run(*study.command("--debug"), status=1, error="unexpected").stderr


def test_the_backticks_round_an_option_reach_no_result(fit, study, tmp_path, monkeypatch):
    """They mark an option in an animal's cause of failure, and here in all that the model says of itself."""

    def sampler(animal):
        if animal.id == "A0":
            raise dmove.InputError("Give `--buffer 1km`.", code="bad-distance")
        return dmove.Draws({"b": animal.rng.normal(int(animal.id[1]), 0.1, 2000)}, "flat")

    failed = fit(study.tracks, None, dmove.Custom(sampler), skip_failed=True, warns=["animals-left-out"])
    again = tmp_path / "again.zarr"  # Its record lists the animal as refused.
    run("pool", failed.address, "--out", again, warns=["animals-left-out"])
    for part in ("notes", "limits", "methods"):
        monkeypatch.setattr(DrawsReader, part, lambda _, part=part: [f"See `--model {part}`."])

    run("report", again, "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    summary = run("summary", again, warns=["animals-left-out"]).output
    summary_json = run("summary", again, "--format", "json", warns=["animals-left-out"]).stdout
    status = run("status", again).stdout
    status_json = run("status", again, "--format", "json").stdout
    for text in (page, summary, summary_json, status, status_json):
        assert "Give --buffer 1km" in text
        assert "`--" not in text
    assert json.loads(summary_json)["record"]["refused"] == {"A0": "Give --buffer 1km."}
    assert "See --model notes." in summary
    assert all(f"See --model {part}." in page for part in ("notes", "limits", "methods"))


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
