"""Real and simulated studies against joint NUTS fits that were made independently."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

CASES = ["sim_paper", "reindeer_paper_prior", "sim_sparse", "boar_standardized", "roe", "reindeer_ctds", "reindeer_ssf"]


@pytest.mark.parametrize("case", CASES)
def test_reference_case(shared, case):
    environment = os.environ | {"DMOVE": str(Path(sys.executable).with_name("dmove"))}
    done = subprocess.run(
        [sys.executable, shared / "check_reference.py", case], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
