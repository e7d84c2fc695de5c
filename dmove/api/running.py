"""What `fit` and `pool` share: their options, a place for the run, and its warnings."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd

from dmove.common.errors import InputError
from dmove.common.notices import Severity, announce
from dmove.inference.stage_two.prior import Prior
from dmove.runs.attempt import Execution
from dmove.runs.finished import FinishedRun
from dmove.store import storage
from dmove.tracks.animal_table import read_animal_table

from .result import Fit

AnimalTable: TypeAlias = storage.Address | pd.DataFrame | None


def as_prior(prior: Prior | str) -> Prior:
    """Return the prior that is given, or is named as "default" or "paper"."""
    if isinstance(prior, Prior):
        return prior
    if prior not in ("default", "paper"):
        raise InputError(f"The prior is {prior!r}. Give 'default', 'paper' or a dmove.Prior.", code="unknown-prior")
    return Prior.paper() if prior == "paper" else Prior()


def table_traits(table: AnimalTable, animal_of_unit: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Return each trait in the table of animals, with its value for each unit, which is that of the unit's animal."""
    if table is None:
        return {}
    animals = list(dict.fromkeys(animal_of_unit.values()))
    traits = {}
    for name, value_of_animal in read_animal_table(table, animals).to_dict().items():
        traits[name] = {unit: value_of_animal[animal] for unit, animal in animal_of_unit.items()}
    return traits


def with_changes(options: Any, **changes: Any) -> Any:
    """Return a copy of a dataclass with those changes that are not None."""
    given = {name: value for name, value in changes.items() if value is not None}
    return replace(options, **given)


class TemporaryStore(os.PathLike[str]):
    """A temporary folder that is removed with this object."""

    def __init__(self) -> None:
        self._path = tempfile.mkdtemp(prefix="dmove-", suffix=".zarr")
        weakref.finalize(self, shutil.rmtree, self._path, ignore_errors=True)

    def __fspath__(self) -> str:
        return self._path


def run_for_python(execution: Execution, carry_out: Callable[[Execution], object]) -> Fit:
    """Carry out a run, warn of any check that failed, and return its `Fit`.

    If the run was given no place, it goes to a temporary folder that lasts as long as the `Fit`.
    """
    if not execution.out and execution.detach:
        raise InputError("A detached run needs `out`, to be found again.", code="detach-needs-out")
    out = execution.out or TemporaryStore()
    carry_out(replace(execution, out=out))
    result = storage.retry(Fit)(out)
    if not execution.detach:
        notices = storage.retry(lambda: result.notices)()
        for notice in notices:
            if notice.severity is Severity.PROBLEM:
                announce(notice)
    return result


def open_and_warn(execution: Execution) -> FinishedRun | None:
    """Return the finished run, after giving the warnings that came from fitting it. A detached run has none yet."""
    if execution.detach:
        return None
    run = storage.retry(FinishedRun.open)(execution.out)
    for notice in run.fitting_warnings:
        announce(notice)
    return run
