"""One row of the summary, and the phrases in which findings quote it."""

import math
from dataclasses import dataclass

import pandas as pd

from dmove.common.text import rounded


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

    @property
    def sign(self) -> int:
        """1 or -1 if the interval leaves out zero, else 0."""
        return 1 if self.low > 0 else -1 if self.high < 0 else 0

    def by_sign(self, positive: str, negative: str, unclear: str) -> str:
        return {1: positive, -1: negative, 0: unclear}[self.sign]

    def interval(self) -> str:
        median, low, high = (rounded(each, self.sd) for each in (self.median, self.low, self.high))
        return f"{median} (95% interval {low} to {high})"

    def ratio(self, change: float) -> str:
        """exp(b * change), with its interval."""
        low, high = sorted([self.low * change, self.high * change])
        return f"{exp_text(self.median * change)} times (95% interval {exp_text(low)} to {exp_text(high)})"


@dataclass(frozen=True)
class Finding:
    term: str
    state: str  # clear, unclear or prior
    text: str


def exp_text(log: float) -> str:
    value = math.exp(max(-700, min(log, 700)))
    return f"{value:.2f}" if 0.1 <= value < 10 else f"{value:,.0f}" if 10 <= value < 1e5 else f"{value:.2g}"


def span_text(values: pd.Series) -> str:
    return f"{values.min():,.0f}" if values.min() == values.max() else f"{values.min():,.0f} to {values.max():,.0f}"
