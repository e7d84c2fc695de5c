"""One row of the summary, and the phrases in which findings quote it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dmove.common.text import rounded

HUGE = 1e300  # It stands for infinity where percentiles are interpolated.
NORMAL_IQR = 1.35  # The interquartile range of a normal distribution, in SDs.
MAX_LOG = 700  # A larger one's exponential would overflow.


@dataclass(frozen=True)
class Estimate:
    """A posterior's median and SD, the ends of its 95% interval, and its flag if the data barely inform it."""

    term: str
    low: float
    median: float
    high: float
    sd: float
    flag: str

    @classmethod
    def from_summary_rows(cls, rows: pd.DataFrame) -> list["Estimate"]:
        """Return an estimate for each of some rows of the summary."""
        columns = rows[["term", "q2.5", "q50", "q97.5", "sd", "flag"]]
        return [cls(*row) for row in columns.itertuples(index=False)]

    @classmethod
    def from_draws(cls, draws: np.ndarray, flag: str = "") -> "Estimate":
        """Return the estimate from some draws. An infinite draw counts, and one that is undefined does not."""
        draws = draws[~np.isnan(draws)] if np.isfinite(draws).any() else np.full(1, np.nan)
        percentiles = np.percentile(draws.clip(-HUGE, HUGE), [2.5, 25, 50, 75, 97.5])
        is_infinite = abs(percentiles) > HUGE**0.5
        percentiles = np.where(is_infinite, np.copysign(np.inf, percentiles), percentiles)
        low, lower_quartile, median, upper_quartile, high = percentiles
        sd = (upper_quartile - lower_quartile) / NORMAL_IQR  # This ignores far tails.
        return cls("", low, median, high, sd, flag)

    @property
    def state(self) -> str:
        """The state of a finding that rests on it: "prior" if it is flagged, and else "clear" or "unclear"."""
        if self.flag:
            return "prior"
        return "clear" if self.sign else "unclear"

    @property
    def sign(self) -> int:
        """1 or -1 if the interval leaves out zero, and else 0."""
        if self.low > 0:
            return 1
        if self.high < 0:
            return -1
        return 0

    def by_sign(self, positive: str, negative: str, unclear: str) -> str:
        """Return the one of three texts that suits its sign."""
        return {1: positive, -1: negative, 0: unclear}[self.sign]

    def interval(self) -> str:
        """Return the median and the interval, for a sentence."""
        low = self._text(self.low)
        high = self._text(self.high)
        return f"{self._text(self.median)} (95% interval {low} to {high})"

    def cell(self) -> str:
        """Return the median and the interval, for a table."""
        return self.interval().replace("95% interval ", "")

    def ratio(self) -> str:
        """Return the exponentials of the median and the interval, for a sentence."""
        return f"{exp_text(self.median)} times (95% interval {exp_text(self.low)} to {exp_text(self.high)})"

    def ratio_cell(self) -> str:
        """Return the exponentials of the median and the interval, for a table."""
        return self.ratio().replace("times (95% interval ", "(")

    def _text(self, value: float) -> str:
        return "no limit" if math.isinf(value) else rounded(value, self.sd)


class FindingRow(NamedTuple):
    """A finding in one situation."""

    situation: str
    state: str
    verdict: str
    value: str = ""
    animals: str = ""


@dataclass(frozen=True)
class Finding:
    """What the report says on one topic."""

    term: str
    state: str  # "clear", "unclear" or "prior"
    text: str
    rows: Sequence[FindingRow] = ()  # It has rows if it depends on the situation.
    after: str = ""  # What follows the rows.


def exp_text(log: float) -> str:
    """Return the exponential of a log as text."""
    value = math.exp(max(-MAX_LOG, min(log, MAX_LOG)))
    if 0.1 <= value < 10:
        return f"{value:.2f}"
    if 10 <= value < 1e5:
        return f"{value:,.0f}"
    return f"{value:.2g}"


def span_text(values: pd.Series) -> str:
    """Return the range of some counts as text, such as "20 to 1,200", or their one value."""
    if values.min() == values.max():
        return f"{values.min():,.0f}"
    return f"{values.min():,.0f} to {values.max():,.0f}"
