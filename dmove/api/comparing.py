"""Choose among finished runs."""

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
    return comparison.compare(open_runs(runs), client, None)


def open_runs(sources: Iterable[Run | Iterable[Run] | Mapping[str, Run]]) -> dict[str, FinishedRun]:
    """Return the runs by name. A run's name is its key in a mapping, or else its address."""
    runs: dict[str, FinishedRun] = {}
    for source in sources:
        if isinstance(source, Mapping):
            for name, named_source in source.items():
                for run in open_runs([named_source]).values():
                    runs[str(name)] = run
        elif isinstance(source, str | os.PathLike | Fit):
            address = source.address if isinstance(source, Fit) else os.fspath(source)
            runs[storage.redacted(address)] = FinishedRun.open(address)
        elif isinstance(source, list | tuple):
            runs |= open_runs(source)
        else:
            raise InputError(
                f"Cannot compare a {type(source).__name__}. Give runs or their addresses.", code="not-a-run"
            )
    return runs
