"""Real and simulated studies against joint NUTS fits that were made independently."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import run

pytestmark = pytest.mark.slow

CASES = ["sim_paper", "reindeer_paper_prior", "sim_sparse", "boar_standardized", "roe", "reindeer_ctds", "reindeer_ssf"]


@pytest.mark.parametrize("case", CASES)
def test_reference_case(shared, case):
    environment = os.environ | {"DMOVE": str(Path(sys.executable).with_name("dmove"))}
    done = subprocess.run(
        [sys.executable, shared / "check_reference.py", case], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_roe_deer_fit_from_their_files_as_they_are(shared, tmp_path):
    data = shared / "data/roe_deer"
    rasters = ["--raster", f"corine={data}/corine06.tif", "--raster", f"elev={data}/srtm_dem.tif"]
    result = run(
        "fit",
        "rsf",
        data / "tracks.csv",
        *rasters,
        "--formula",
        "elev + C(corine)",
        "--out",
        tmp_path / "run",
        warns=["few-animals", "mostly-prior", "never-used"],
    )
    assert "1,625 no position" in result.stderr
    assert "never used" in result.stdout
