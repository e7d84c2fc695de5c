"""An error on a worker reaches each reader with its code, in that reader's wording, and without secrets."""

import json
import pickle
import traceback
from pathlib import Path

import pytest
from helpers import refused, run, said, warning_of

import dmove
from dmove.runs.lease import StoppedError

# The link is only quoted, and never opened.
TEMPLATE = "Give `--raster z=https://me:SECRET@host.invalid/z.tif?sig=SECRET`, or `--domain bbox`."
FOR_COMMAND = "Give --raster z=https://host.invalid/z.tif, or --domain bbox"
FOR_PYTHON = "Give `covariates={'z': 'https://host.invalid/z.tif'}`, or `domain='bbox'`"


def refuse_one_animal(animal):
    if animal.id == "A2":
        raise dmove.InputError(TEMPLATE, code="of-this-test")
    return dmove.Draws(animal.rng.normal(int(animal.id[1]), 0.3, 5000), "flat")


def assert_no_secret_is_stored(folder):
    assert not any(b"SECRET" in path.read_bytes() for path in Path(folder).rglob("*") if path.is_file())


@pytest.mark.parametrize("kind", [dmove.InputError, dmove.RunError, StoppedError])
def test_an_error_is_pickled_whole(client, kind):
    def fail():
        raise kind("Give `--domain bbox`.", code="of-this-test")

    with refused("of-this-test", "`domain='bbox'`", kind=kind) as raised:
        client.submit(fail, pure=False).result()
    for error in (raised.value, pickle.loads(pickle.dumps(raised.value))):
        assert type(error) is kind
        assert error.notice.code == "of-this-test"
        assert error.notice.template == "Give `--domain bbox`."


def test_an_error_of_stage_two_comes_from_another_process_with_its_code(study):
    study.write(study.fixes.assign(age=study.fixes["id"].str[1]))
    command = study.command("--by", "age", "--fixed", "elev", "--scheduler", "processes", "--workers", 1)
    assert "--fixed" in run(*command, error="all-terms-fixed").said["all-terms-fixed"]


def test_the_cause_of_a_failure_is_worded_for_each_reader_and_keeps_no_secret(fit, study, client):
    model = dmove.Custom(refuse_one_animal, version="1")
    with refused("animals-failed", FOR_PYTHON) as raised:
        fit(study.tracks, None, model, out=study.out)
    assert "SECRET" not in "".join(traceback.format_exception(raised.value))
    assert_no_secret_is_stored(study.out)

    status = json.loads(run("status", study.out, "--format", "json").stdout)
    assert FOR_COMMAND in status["detail"]
    assert status["animals"][2]["cause"] == f"{FOR_COMMAND}."
    assert "`" not in run("status", study.out).stdout

    result = fit(study.tracks, None, model, out=study.out, skip_failed=True, warns=["animals-left-out"])
    assert FOR_PYTHON in said(result)["animals-left-out"]
    assert FOR_COMMAND in run("summary", study.out, warns=["animals-left-out"]).said["animals-left-out"]
    assert "`" not in run("status", study.out).stdout
    assert_no_secret_is_stored(study.out)

    with warning_of("animals-left-out"):
        pooled = dmove.pool(result, client=client)
    assert pooled.record["refused"] == {"A2": f"{FOR_COMMAND}."}


def test_a_missing_scheduler_file_is_named_without_its_password(fit, study):
    with refused("no-scheduler-file", "sftp://host.invalid/dask.json"):
        fit(study.tracks, study.raster, dmove.RSF("elev"), client="sftp://me:SECRET@host.invalid/dask.json")
