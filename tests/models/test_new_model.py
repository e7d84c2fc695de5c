"""A model that the package has never heard of needs one file, and no change anywhere else."""

import subprocess
import sys
from pathlib import Path

import pytest
import rasterio
from helpers import draws_of, refused, run, table
from nearby import Nearby

import dmove

ROOT = Path(__file__).parents[2]
FORMULA = "elev + C(cover)"


@pytest.fixture
def toy(fit, study):
    """Its discs hold the whole raster, so it has the likelihood of an RSF on that domain."""
    return fit(study.tracks, study.raster, Nearby(FORMULA, 5000), out=study.out)


def test_it_goes_through_fit_summary_report_map_and_validation(toy, fit, study, client):
    twin = fit(study.tracks, study.raster, dmove.RSF(FORMULA, domain="raster"))
    ours = table(run("summary", study.out, "--format", "csv").stdout)
    theirs = twin.summary()
    error = theirs["sd"] * (1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"]) ** 0.5
    assert list(ours["term"]) == list(theirs["term"])
    assert ((ours["mean"] - theirs["mean"]).abs() / error).max() < 4.5
    assert toy.record["model"] == {"kind": "nearby", "formula": FORMULA, "radius": 5000}

    page = Path(toy.report(study.folder / "report.html")).read_text()
    for words in (
        "<h1>Selection near home",
        "within 5000 m of its median fix",
        "as likely to be used",
        "Response curves",
    ):
        assert words in page
    assert toy.validate(client=client)["boyce"].tolist() == pytest.approx(
        twin.validate(client=client)["boyce"], abs=0.1
    )
    with rasterio.open(toy.predict(study.folder / "map.tif", client=client)) as surface:
        assert surface.read(1).mean() == pytest.approx(1, abs=1e-3)


def test_it_is_resumed_pooled_again_and_run_in_other_processes(toy, fit, study, client, caplog):
    caplog.set_level("INFO", "dmove")
    elsewhere = fit(study.tracks, study.raster, Nearby(FORMULA, 5000), client="processes")
    assert (draws_of(elsewhere) == draws_of(toy)).all()
    fit(study.tracks, study.raster, Nearby(FORMULA, 5000), out=study.out)
    notes = {record.notice.code: record.getMessage() for record in caplog.records if hasattr(record, "notice")}
    assert "6 of 6" in notes["animals-reused"]
    with refused("would-replace-run", "radius"):
        fit(study.tracks, study.raster, Nearby(FORMULA, 900), out=study.out)
    assert len(dmove.pool(toy, exclude="A0", client=client).animals()) == 5


def test_its_run_is_refused_with_a_remedy_where_it_is_not_defined(toy):
    done = subprocess.run([sys.executable, "-m", "dmove", "summary", toy.address], capture_output=True, text=True)
    assert done.returncode == 2
    assert "[unknown-model]" in done.stderr
    assert "'nearby'" in done.stderr


def test_the_manual_shows_it_as_it_is():
    assert Path(__file__).with_name("nearby.py").read_text() in (ROOT / "docs/development.md").read_text()
