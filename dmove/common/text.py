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


def aligned(header: Sequence[str], rows: Iterable[Sequence[object]], left: Iterable[int] = (0,)) -> str:
    """A plain table. Columns are aligned to the right, except those in `left`."""
    cells = [[printable(cell).replace("\n", "\\n") for cell in row] for row in [header, *rows]]
    widths, left = [max(map(cell_len, column)) for column in zip(*cells, strict=True)], set(left)

    def padded(place: int, cell: str) -> str:
        space = " " * (widths[place] - cell_len(cell))
        return cell + space if place in left else space + cell

    return "\n".join("  ".join(padded(*each) for each in enumerate(row)).rstrip() for row in cells)


def rounded(value: float, sd: float) -> str:
    """To the second digit of the SD."""
    if not sd > 0 or not math.isfinite(sd):
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(sd))
    return f"{value:.{max(0, decimals)}f}" if -6 < decimals <= 7 else f"{value:.2e}"


def cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def frame_text(frame: pd.DataFrame) -> str:
    left = [place for place, name in enumerate(frame) if not pd.api.types.is_numeric_dtype(frame[name])]
    return aligned(list(frame.columns), ([cell(each) for each in row] for row in frame.itertuples(index=False)), left)


def to_csv(frame: pd.DataFrame, header: bool = True) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.copy(deep=False)
    for name in (name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])):
        risky = {each for each in frame[name].unique() if isinstance(each, str) and _is_formula(each)}
        if risky:
            safe[name] = [f"'{each}" if each in risky else each for each in frame[name]]
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def _is_formula(text: str) -> bool:
    return text.startswith(("=", "+", "-", "@", "\t", "\r")) and not re.fullmatch(r"[-+][\d.]*", text)
