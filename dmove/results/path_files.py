"""The files that `dmove paths` writes: the table of paths, the list of outliers and the plot."""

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

# The first lines of a table of draws and of a summary. A file that begins so may be replaced unasked.
HEADERS = (b"animal,time,draw,x,y\n", b"animal,time,x,y,sd_x,sd_y,correlation\n")
DECIMALS = {"x": 7, "y": 7, "sd_x": 1, "sd_y": 1, "correlation": 3}
MAX_PANELS = 24


@dataclass(frozen=True)
class DrawnAnimal:
    """What is kept of one animal once the draws of its path have been handed over.

    Attributes:
        animal: Its id.
        plane: The geometry in whose CRS the points are.
        fixes: Its fixes, shaped (fixes, 2).
        lines: A few draws of its path for the plot, each shaped (times, 2).
        outliers: The fixes that were taken for outliers, indexed by their rows in `fixes`.
        is_widened: Whether the draws were widened, because its fixes share their errors.
        missed_times: The number of times at which it has no path.
    """

    animal: str
    plane: Geometry
    fixes: np.ndarray
    lines: list[np.ndarray]
    outliers: pd.DataFrame
    is_widened: bool
    missed_times: int


def timestamps(seconds: np.ndarray) -> np.ndarray:
    """Return seconds since 1970 as datetimes, to the nearest microsecond."""
    microseconds = np.round(seconds * 1e6).astype(np.int64)
    return microseconds.astype("datetime64[us]")


def table_file(out: storage.Address, overwrite: bool) -> AbstractContextManager[Path]:
    """Return a context in which to write the table of paths. An earlier such table is replaced unasked."""
    return outputs.writing(out, overwrite, lambda head: head.startswith(HEADERS))


def outlier_file(out: storage.Address, overwrite: bool) -> AbstractContextManager[Path]:
    """Return a context in which to list outliers. Many a track file has that header, so none is replaced unasked."""
    return outputs.writing(out, overwrite)


def plot_file(out: storage.Address, overwrite: bool) -> AbstractContextManager[Path]:
    """Return a context in which to write the plot."""
    if PurePath(out).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(
            f"--plot is {storage.redacted(out)}. Give a name that ends in .png, .pdf or .svg.", code="bad-output-suffix"
        )
    return outputs.writing(out, overwrite)


def write_tables(path: Path, tables: Iterable[pd.DataFrame], decimals: dict[str, int] = DECIMALS) -> None:
    """Write tables that have a `time` column as one CSV. Only one is in memory at a time."""
    open_file: Any = gzip.open if path.suffix == ".gz" else open
    with open_file(path, "wt", encoding="utf-8", newline="") as file:
        for number, table in enumerate(tables):
            times = iso_times(table["time"].to_numpy())
            rounded = table.round(decimals).assign(time=times)
            file.write(to_csv(rounded, header=number == 0))


def write_outliers(path: Path, animals: Sequence[DrawnAnimal]) -> None:
    """Write the fixes that were taken for outliers as a CSV."""
    write_tables(path, [drawn.outliers for drawn in animals])


def write_plot(path: Path, animals: Sequence[DrawnAnimal], run: FinishedRun | None) -> None:
    """Plot each animal's fixes and a few of its paths, over the run's habitat if there is a run."""
    from .plots.maps import PathPanel, path_panels  # Matplotlib is slow to import.

    if len(animals) > MAX_PANELS:
        note(
            f"The plot shows the first {MAX_PANELS} animals. Leave those out with --exclude to see others.",
            code="plot-cut-short",
        )
    panels = []
    for drawn in animals[:MAX_PANELS]:
        outliers = drawn.fixes[drawn.outliers.index]
        panels.append(PathPanel(drawn.animal, drawn.plane, drawn.fixes, drawn.lines, outliers))
    path_panels(panels, run, None).savefig(path, dpi=130)
