"""What `fit` and `pool` share: their options, a place for the run, and its warnings."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd

from dmove.common.errors import InputError
from dmove.common.notices import Severity, announce
from dmove.inference.stage_two.prior import Prior
from dmove.runs.attempt import Execution
from dmove.runs.finished import FinishedRun
from dmove.store import storage
from dmove.tracks.traits import read_animal_table

from .result import Fit

AnimalTable: TypeAlias = storage.Address | pd.DataFrame | None


def as_prior(prior: Prior | str) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if prior not in ("default", "paper"):
        raise InputError(f"The prior is {prior!r}. Give 'default', 'paper' or a dmove.Prior.")
    return Prior.paper() if prior == "paper" else Prior()


def table_traits(table: AnimalTable, animal_of: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Each unit's, which are those of its animal."""
    if table is None:
        return {}
    traits = read_animal_table(table, list(dict.fromkeys(animal_of.values()))).to_dict()
    return {name: {unit: values[animal] for unit, animal in animal_of.items()} for name, values in traits.items()}


def listed(names: str | int | Iterable[str]) -> list[str]:
    return [str(names)] if isinstance(names, str | int) else list(map(str, names))


def changed(options: Any, **changes: Any) -> Any:
    """A copy with those changes that are not None."""
    return replace(options, **{name: value for name, value in changes.items() if value is not None})


class Scratch(os.PathLike[str]):
    """A temporary folder that is removed with this object."""

    def __init__(self) -> None:
        self._path = tempfile.mkdtemp(prefix="dmove-", suffix=".zarr")
        weakref.finalize(self, shutil.rmtree, self._path, ignore_errors=True)

    def __fspath__(self) -> str:
        return self._path


def stored_somewhere(execution: Execution, run: Callable[[Execution], object]) -> Fit:
    """Run, in a temporary folder that lasts as long as the result if no place was given, and warn of problems."""
    if not execution.out and execution.detach:
        raise InputError("A detached run needs `out`, to be found again.")
    out = execution.out or Scratch()
    run(replace(execution, out=out))
    result = storage.patient(Fit)(out)
    for problem in () if execution.detach else storage.patient(lambda: result.notices)():
        if problem.severity is Severity.PROBLEM:
            announce(problem)
    return result


def announced(execution: Execution) -> FinishedRun | None:
    """The result, once its own warnings have been given. A detached run has none yet."""
    if execution.detach:
        return None
    run = storage.patient(FinishedRun.open)(execution.out)
    for notice in run.own_warnings:
        announce(notice)
    return run
