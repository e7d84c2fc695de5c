"""The files that `dmove paths` writes."""

import gzip
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.common.notices import note
from dmove.common.text import to_csv
from dmove.geography.geometry import Geometry
from dmove.runs.finished import FinishedRun
from dmove.store import outputs, storage
from dmove.tracks.overview import iso_times

HEADERS = (b"animal,time,draw,x,y\n", b"animal,time,x,y,sd_x,sd_y,correlation\n")
DECIMALS = {"x": 7, "y": 7, "sd_x": 1, "sd_y": 1, "correlation": 3}
MOST_PANELS = 24


@dataclass(frozen=True)
class Drawn:
    """What is kept of one animal once its draws have been handed over. Points are on its `plane`."""

    animal: str
    plane: Geometry
    fixes: np.ndarray
    lines: list[np.ndarray]
    outliers: pd.DataFrame  # Indexed by their places among the fixes.
    is_widened: bool
    missed: int  # The number of times at which it has no path.


def stamps(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype(np.int64).astype("datetime64[us]")


def table_file(out: storage.Address, overwrite: bool) -> AbstractContextManager[Path]:
    return outputs.writing(out, overwrite, lambda head: head.startswith(HEADERS))


def outlier_file(out: storage.Address, overwrite: bool) -> AbstractContextManager[Path]:
    """Its header is that of many a track file, so none is replaced unasked."""
    return outputs.writing(out, overwrite)


def plot_file(out: storage.Address, overwrite: bool) -> AbstractContextManager[Path]:
    if PurePath(out).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot is {storage.shown(out)}. Give a name that ends in .png, .pdf or .svg.")
    return outputs.writing(out, overwrite)


def write_tables(path: Path, tables: Iterable[pd.DataFrame], decimals: dict[str, int] = DECIMALS) -> None:
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        for number, table in enumerate(tables):
            file.write(to_csv(table.round(decimals).assign(time=iso_times(table["time"].to_numpy())), number == 0))


def write_outliers(path: Path, drawn: Sequence[Drawn]) -> None:
    write_tables(path, (each.outliers for each in drawn))


def write_plot(path: Path, drawn: Sequence[Drawn], run: FinishedRun | None) -> None:
    from .plots.maps import PathPanel, path_panels

    if len(drawn) > MOST_PANELS:
        note(f"The plot shows the first {MOST_PANELS} animals. Leave those out with --exclude to see others.")
    panels = [
        PathPanel(each.animal, each.plane, each.fixes, each.lines, each.fixes[each.outliers.index])
        for each in drawn[:MOST_PANELS]
    ]
    path_panels(panels, run, None).savefig(path, dpi=130)
