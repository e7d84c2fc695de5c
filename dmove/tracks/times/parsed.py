"""What every way of reading times gives: local times with their offsets, or an error that names the row."""

import re

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.tables.table import Table

STAMP = "datetime64[us]"


class UnreadableTimesError(InputError):
    """The column does not hold times. Work that needs none can go on."""

    cells: pd.Series


class AmbiguousDatesError(InputError):
    """Nothing settles the order of day and month."""


def parsed(local: pd.Series, offset: object = np.nan, has_clock: object = True) -> pd.DataFrame:
    """`offset` is seconds east of UTC, or NaN where the text names no zone."""
    return pd.DataFrame({"local": local.astype(STAMP), "offset": offset, "has_clock": has_clock})


def refuse_any(table: Table, bad: pd.Series) -> None:
    if len(bad):
        raise unreadable(table, bad)


def unreadable(table: Table, bad: pd.Series) -> UnreadableTimesError:
    remedy = "Correct it, describe it with --time-format, or name another column with --time-col."
    if re.fullmatch(r"\d\d:\d\d[.,]\d", bad.iloc[0]):
        remedy = "A spreadsheet has cut these times down to minutes and seconds; use the original export."
    error = UnreadableTimesError(f"{table.where(bad)}, which is not a date and time. {remedy}")
    error.cells = bad
    return error
