"""What Windows and macOS do, injected."""

import itertools
import os
import shutil
import sys
import types
from pathlib import Path

import click.core
import numpy as np
from helpers import draws_of, refused, run

import dmove
from dmove.cli import main
from dmove.common import errors
from dmove.store import outputs, retries, storage


def now_and_then_in_use(function):
    count = itertools.count()

    def refusing(*arguments, **options):
        if next(count) % 3 == 0:
            raise PermissionError(13, "The process cannot access the file because it is being used by another process")
        return function(*arguments, **options)

    return refusing


def test_a_run_outlasts_files_that_are_in_use_for_a_moment(study, monkeypatch):
    run(*study.command("--out", study.folder / "calm"))
    monkeypatch.setattr(os, "replace", now_and_then_in_use(os.replace))
    monkeypatch.setattr(storage, "shutil", types.SimpleNamespace(rmtree=now_and_then_in_use(shutil.rmtree)))
    run(*study.command())
    monkeypatch.undo()
    assert np.array_equal(draws_of(dmove.open(study.out)), draws_of(dmove.open(study.folder / "calm")))
    monkeypatch.setattr(storage, "open", now_and_then_in_use(open), raising=False)
    assert "finished" in run("status", study.out).stdout


def test_an_output_that_stays_in_use_is_kept_and_named(tmp_path, monkeypatch):
    def write(text):
        with outputs.writing(tmp_path / "paths.csv", overwrite=True) as path:
            path.write_text(text)

    monkeypatch.setattr(os, "replace", now_and_then_in_use(os.replace))
    write("first")
    monkeypatch.setattr(retries, "IN_USE_PAUSES", ())
    monkeypatch.setattr(os, "replace", now_and_then_in_use(os.replace))
    with refused("cannot-write", "paths.csv", "no program has it open"):
        write("second")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"paths.csv": "first"}


def test_an_output_is_made_in_a_folder_that_is_as_open_as_any(tmp_path):
    """On Windows a file keeps the access list of the folder in which it was made."""
    (tmp_path / "plain").mkdir()
    with outputs.writing(tmp_path / "map.tif", overwrite=False) as path:
        path.touch()
        assert path.parent.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_folder_with_only_a_file_browsers_traces_is_empty(study):
    Path(study.out).mkdir()
    for name in (".DS_Store", "._run", "Thumbs.db", "desktop.ini", ".notes"):
        Path(study.out, name).touch()
    run(*study.command(), error="output-not-ours")
    Path(study.out, ".notes").unlink()
    run(*study.command())


def test_a_formula_is_not_expanded_as_a_path_on_windows(study, monkeypatch):
    monkeypatch.setattr(click.core, "os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(click.core, "_expand_args", lambda arguments: [word.replace("~", "C:/") for word in arguments])
    monkeypatch.setattr(sys, "argv", ["dmove", *study.command(formula="~elev", tracks=f"{study.folder}/*.csv")])
    main(standalone_mode=False)
    assert dmove.open(study.out).record["model"]["formula"] == "~elev"


def test_commands_to_paste_are_quoted_as_cmd_and_powershell_both_read_them(monkeypatch):
    monkeypatch.setattr(errors, "sys", types.SimpleNamespace(platform="win32"))
    words = [r"demo\tracks.csv", "elev + I(elev**2)", "I(a^2)", r"My Study\run.zarr"]
    assert (
        " ".join(map(errors.as_argument, words)) == r'demo\tracks.csv "elev + I(elev**2)" "I(a^2)" "My Study\run.zarr"'
    )
