"""One row of the summary, and the phrases in which findings quote it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dmove.common.text import rounded

HUGE = 1e300


@dataclass(frozen=True)
class Estimate:
    term: str
    low: float  # The 95% interval's ends, and the median between them.
    median: float
    high: float
    sd: float
    flag: str

    @classmethod
    def each_of(cls, rows: pd.DataFrame) -> list["Estimate"]:
        return [cls(*row) for row in rows[["term", "q2.5", "q50", "q97.5", "sd", "flag"]].itertuples(index=False)]

    @classmethod
    def of_draws(cls, draws: np.ndarray, flag: str = "") -> "Estimate":
        """An infinite draw counts, and one that is undefined does not."""
        draws = draws[~np.isnan(draws)] if np.isfinite(draws).any() else np.full(1, np.nan)
        found = np.percentile(draws.clip(-HUGE, HUGE), [2.5, 25, 50, 75, 97.5])
        low, quarter, median, three_quarters, high = np.where(abs(found) > HUGE**0.5, np.copysign(np.inf, found), found)
        return cls("", low, median, high, (three_quarters - quarter) / 1.35, flag)  # An SD that ignores far tails.

    @property
    def state(self) -> str:
        return "prior" if self.flag else "clear" if self.sign else "unclear"

    @property
    def sign(self) -> int:
        """1 or -1 if the interval leaves out zero, else 0."""
        return 1 if self.low > 0 else -1 if self.high < 0 else 0

    def by_sign(self, positive: str, negative: str, unclear: str) -> str:
        return {1: positive, -1: negative, 0: unclear}[self.sign]

    def interval(self) -> str:
        ends = (self.median, self.low, self.high)
        median, low, high = ("no limit" if math.isinf(each) else rounded(each, self.sd) for each in ends)
        return f"{median} (95% interval {low} to {high})"

    def cell(self) -> str:
        return self.interval().replace("95% interval ", "")

    def ratio(self) -> str:
        """Its exponential, with the interval."""
        return f"{exp_text(self.median)} times (95% interval {exp_text(self.low)} to {exp_text(self.high)})"

    def ratio_cell(self) -> str:
        return self.ratio().replace("times (95% interval ", "(")


class Row(NamedTuple):
    """A finding in one situation."""

    situation: str
    state: str
    verdict: str
    value: str = ""
    animals: str = ""


@dataclass(frozen=True)
class Finding:
    term: str
    state: str  # clear, unclear or prior
    text: str
    rows: Sequence[Row] = ()  # If it depends on the situation.
    after: str = ""  # What follows the rows.


def exp_text(log: float) -> str:
    value = math.exp(max(-700, min(log, 700)))
    return f"{value:.2f}" if 0.1 <= value < 10 else f"{value:,.0f}" if 10 <= value < 1e5 else f"{value:.2g}"


def span_text(values: pd.Series) -> str:
    return f"{values.min():,.0f}" if values.min() == values.max() else f"{values.min():,.0f} to {values.max():,.0f}"
