"""Tables that are slow to compute, kept in the run so that a report can show them."""

import json
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, RunError
from dmove.common.notices import note
from dmove.runs.finished import FinishedRun
from dmove.store import sealed, storage
from dmove.store.faults import explained_write


def keep(run: FinishedRun, name: str, tables: Mapping[str, pd.DataFrame | None], otherwise: str) -> None:
    """A run that may only be read is no fault. `otherwise` says what to do then."""
    content = json.dumps({key: each.to_dict("list") for key, each in tables.items() if each is not None}).encode()
    try:
        with explained_write(address := run.part(name)):
            sealed.write(address, {"basis": run.basis}, {"tables": (("json_byte",), np.frombuffer(content, np.uint8))})
    except (InputError, RunError):
        note(f"The run cannot be written to, so its {name} is not kept. {otherwise}")


def kept(run: FinishedRun, name: str) -> dict[str, pd.DataFrame] | None:
    """None unless they are whole, and are of the run's present result."""
    try:
        if (label := sealed.read_label(run.part(name))) is None or label["basis"] != run.basis:
            return None
        content = sealed.read_arrays(run.part(name), label, ["tables"])["tables"][1].tobytes()
    except (storage.DamagedStoreError, InputError):  # To someone who may not list it, a store refuses what it lacks.
        return None
    return {key: pd.DataFrame(columns) for key, columns in json.loads(content).items()}
