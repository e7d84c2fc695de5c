"""Runs of formats 1 and 4, which stored their warnings as bare text.

Each archive holds a short step-selection run of the animals A and B, as that release wrote it, with the files that it
came from and the fixes of a third animal. Never write one again.
"""

import shutil
from pathlib import Path

import pytest
from helpers import run, snapshot, warning_of

import dmove
from dmove.common.notices import Notice, Severity
from dmove.models.ctds import hidden_path, job, known_path
from dmove.models.ssf import choice_sets
from dmove.models.table import likelihood
from dmove.runs.plan import FORMAT
from dmove.runs.store import RunStore
from dmove.store.migration import CODE_BY_ANIMAL_WORDING, with_notices

# How each stored message begins, and the severity that it must get.
SEVERITIES = {
    1: {
        "Not converged": Severity.PROBLEM,
        "Fewer than 3 animals inform": Severity.LIMITING,
    },
    4: {
        "Not converged": Severity.PROBLEM,
        "memory://ab.csv is not UTF-8": Severity.MINOR,
        "Many fixes are off the raster": Severity.SERIOUS,
        "The controls add noise of over 0.3 posterior SDs for A, B,": Severity.MINOR,
        "Fewer than 3 animals inform": Severity.LIMITING,
    },
}
MODEL_OPTIONS = {1: [], 4: ["--controls", 3]}
WARNINGS_OF_UPDATE = {
    1: ["not-converged"],
    4: ["guessed-encoding", "fixes-off-raster", "noisy-controls", "not-converged"],
}


@pytest.fixture(params=[1, 4])
def number(request, tmp_path, monkeypatch):
    """Unpack the archive of one format in the working directory, and return that format's number."""
    shutil.unpack_archive(Path(__file__).parent / f"stores/format-{request.param}-with-inputs.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return request.param


def test_text_opens_as_notices_with_their_severity_and_is_not_rewritten(number):
    before = snapshot("ssf.zarr")
    result = dmove.open("ssf.zarr")
    for notice, (beginning, severity) in zip(result.notices, SEVERITIES[number].items(), strict=True):
        assert notice.template.startswith(beginning)
        assert notice.severity is severity
        assert notice.code == "earlier-release"
    assert len(result.problems) == 1
    output = run("summary", "ssf.zarr", status=3, warns=["earlier-release"])
    assert f"Problem: {result.notices[0].template}" in output.stderr
    assert snapshot("ssf.zarr") == before


def test_a_run_with_text_warnings_is_updated(number):
    options = ["--raster", "z.tif", "--formula", "z", "--draws", 20, *MODEL_OPTIONS[number], "--out", "ssf.zarr"]
    output = run("fit", "ssf", "ab.csv", "c.csv", *options, status=3, warns=WARNINGS_OF_UPDATE[number])
    assert "2 of 3" in output.said["animals-reused"]
    assert RunStore("ssf.zarr").label()["format"] == FORMAT

    updated = dmove.open("ssf.zarr")
    assert list(updated.animals()["animal"]) == ["A", "B", "C"]
    assert updated.record["begun_in_format"] == number
    if number == 4:  # The reused animals' warning is listed once, with the new animal's.
        (noisy,) = [notice for notice in updated.notices if notice.code == "noisy-controls"]
        assert "A, B, C" in noisy.template


def test_the_warnings_of_old_animals_are_matched_with_codes_that_animals_still_get():
    codes = set()
    for module in (hidden_path, job, known_path, choice_sets, likelihood):
        codes |= {value.code for value in vars(module).values() if isinstance(value, Notice)}
    assert set(CODE_BY_ANIMAL_WORDING.values()) <= codes


def test_pooling_again_keeps_the_severity_of_warnings_about_the_input(number, client):
    from_earlier_release = ["earlier-release"] if number == 4 else []
    with warning_of("not-converged", "few-animals", *from_earlier_release):
        pooled = dmove.pool("ssf.zarr", client=client)
    assert [notice.severity for notice in pooled.notices] == list(SEVERITIES[number].values())


def test_a_notice_is_left_as_it_is_and_unknown_text_is_taken_for_serious():
    notice = vars(Notice("few-fixes", Severity.MINOR, "Very few fixes: A (3)."))
    migrated = with_notices({"warnings": [notice, "Something else.", "Very few fixes: B (2)."], "seed": 1})
    assert migrated["warnings"][0] == notice
    assert [stored["severity"] for stored in migrated["warnings"][1:]] == [Severity.SERIOUS, Severity.LIMITING]
    assert migrated["seed"] == 1
