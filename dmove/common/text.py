"""Numbers and tables as text, for a terminal or a spreadsheet."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from rich.cells import cell_len

from .errors import printable


def plural(count: int, noun: str) -> str:
    """Return a regular noun in the form that follows `count`."""
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 animal" or "1,200 animals"."""
    return f"{count:,} {plural(count, noun)}"


def as_names(names: str | int | Iterable[str]) -> list[str]:
    """Return one name, or several, as a list of strings."""
    if isinstance(names, str | int):
        return [str(names)]
    return [str(name) for name in names]


def aligned(header: Sequence[str], rows: Iterable[Sequence[object]], left: Iterable[int] = (0,)) -> str:
    """Return a plain table. Its columns are aligned to the right, except those whose numbers are in `left`."""
    table = [[_on_one_line(value) for value in row] for row in [header, *rows]]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    left_aligned = set(left)
    lines = []
    for row in table:
        padded = []
        for column, text in enumerate(row):
            space = " " * (widths[column] - cell_len(text))
            padded.append(text + space if column in left_aligned else space + text)
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def _on_one_line(value: object) -> str:
    return printable(value).replace("\n", "\\n")


def rounded(value: float, sd: float) -> str:
    """Return an estimate as text, rounded to the second digit of its SD."""
    if not sd > 0 or not math.isfinite(sd):
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(sd))
    if -6 < decimals <= 7:
        return f"{value:.{max(0, decimals)}f}"
    return f"{value:.2e}"


def cell(value: Any) -> str:
    """Return a value as a table shows it: a number to about three digits, and nothing if it is missing."""
    if value is None:
        return ""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def frame_text(frame: pd.DataFrame) -> str:
    """Return a DataFrame as a plain table, with text aligned to the left and numbers to the right."""
    left = [column for column, name in enumerate(frame) if not pd.api.types.is_numeric_dtype(frame[name])]
    rows = ([cell(value) for value in row] for row in frame.itertuples(index=False))
    return aligned(list(frame.columns), rows, left)


def to_csv(frame: pd.DataFrame, header: bool = True) -> str:
    """Return a DataFrame as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.copy(deep=False)
    for name in frame:
        column = frame[name]
        if pd.api.types.is_numeric_dtype(column):
            continue
        formulas = {value for value in column.unique() if _is_formula(value)}
        if formulas:
            safe[name] = [f"'{value}" if value in formulas else value for value in column]
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def _is_formula(value: object) -> bool:
    if not isinstance(value, str):
        return False
    is_signed_number = re.fullmatch(r"[-+][\d.]*", value)
    return value.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_signed_number
