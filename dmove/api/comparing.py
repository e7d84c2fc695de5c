"""Choosing among finished runs."""

import os
from collections.abc import Iterable, Mapping

import pandas as pd
from distributed import Client

from dmove.common.errors import InputError
from dmove.results.validation import comparison
from dmove.runs.finished import FinishedRun
from dmove.store import storage

from .result import Fit

Run = storage.Address | Fit


def compare(*runs: Run | Iterable[Run] | Mapping[str, Run], client: Client | str | None = None) -> pd.DataFrame:
    """Rank runs of the same data by how well each predicts an animal that was left out. No animal is fitted again.

    Args:
        runs: runs or their addresses; or one list of them, or a mapping from names to them.
        client: as for `fit`.

    Returns:
        One row per `run`, best first: its `elpd`, which is the sum over animals of the log predictive density; its
        `difference` from the best; and the standard error `se` of that difference.

    Raises:
        InputError: if the runs differ in their fixes or in what was available, with the remedy.
    """
    return comparison.compare(by_name(runs), client, None)


def by_name(given: Iterable[Run | Iterable[Run] | Mapping[str, Run]]) -> dict[str, FinishedRun]:
    runs: dict[str, FinishedRun] = {}
    for each in given:
        if isinstance(each, Mapping):
            runs |= {str(name): run for name, own in each.items() for run in by_name([own]).values()}
        elif isinstance(each, str | os.PathLike | Fit):
            address = each.address if isinstance(each, Fit) else os.fspath(each)
            runs[storage.shown(address)] = FinishedRun.open(address)
        elif isinstance(each, list | tuple):
            runs |= by_name(each)
        else:
            raise InputError(f"Cannot compare a {type(each).__name__}. Give runs or their addresses.")
    return runs
