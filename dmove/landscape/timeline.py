"""The dates of a layer that changes, and which of them holds at a given time. Times are in seconds since 1970."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError

# The rules for matching a time to a date: the nearest one, or the latest that is not after it.
NEAREST = "nearest"
PERIOD = "period"

DAY = 86400  # Seconds.
TIE_SECONDS = 1e-4  # A span is made this much longer to include its end.
MAX_PERIOD_RATIO = 1.5  # A period may be this many times the usual one, as at the end of a year, and leave no gap.

Dates = Mapping[str, Any]  # For each dated layer, one of its dates or an array of them. NaN is none.
NO_DATES: Dates = MappingProxyType({})


def date_text(seconds: float) -> str:
    """Return a time as text, without the time of day if that is midnight."""
    text = str(np.datetime64(round(seconds), "s"))
    return text.removesuffix("T00:00:00").replace("T", " ")


@dataclass(frozen=True)
class Match:
    """The user's rule of --match, and its limit in seconds. What is None is chosen from the dates."""

    rule: str | None = None
    limit: float | None = None

    @classmethod
    def of(cls, text: str) -> "Match":
        """Return the rule that a text such as "nearest:15d" gives."""
        rule, colon, limit = str(text).partition(":")
        if rule not in (NEAREST, PERIOD):
            raise InputError(
                f"--match has the unknown rule {text!r}. Give nearest or period, perhaps with a limit, as in "
                "`--match NAME=nearest:15d`.",
                code="unknown-match-rule",
            )
        if not colon:
            return cls(rule)
        return cls(rule, units.seconds(limit, "The limit of --match"))


@dataclass(frozen=True)
class Timeline:
    """The dates of a layer, with the rule that matches times to them.

    Attributes:
        dates: Two or more, in order.
        read_as: Where they were found, in words that follow "read from".
        match: What the user asked for.
        are_starts: Whether the files' names say that they are the starts of periods.
    """

    dates: tuple[float, ...]
    read_as: str
    match: Match = Match()
    are_starts: bool = False

    @cached_property
    def _date_array(self) -> np.ndarray:
        """The dates as an array, converted once, since a simulation looks them up at every step."""
        return np.array(self.dates)

    @cached_property
    def _months(self) -> np.ndarray | None:
        """The dates as months, if each is the start of one."""
        seconds = self._date_array.astype("datetime64[s]")
        months = seconds.astype("datetime64[M]")
        return months if (months == seconds).all() else None

    @cached_property
    def _spacing(self) -> float:
        return _usual_gap(np.diff(self._date_array))

    @property
    def names_periods(self) -> bool:
        """Whether each date stands for the whole year, month or day that it begins, as 2005 does."""
        are_midnights = not (self._date_array % DAY).any()
        is_daily = self._spacing == DAY and are_midnights
        return self.are_starts or self._months is not None or is_daily

    @property
    def are_ends_of_months(self) -> bool:
        """Whether each date is on the last day of a month."""
        next_days = (self._date_array // DAY + 1).astype("datetime64[D]")
        return bool((next_days.astype("datetime64[M]") == next_days).all())

    @property
    def rule(self) -> str:
        """The user's rule, or else the one that suits the dates."""
        if self.match.rule:
            return self.match.rule
        return PERIOD if self.names_periods else NEAREST

    @property
    def limit(self) -> float:
        """The longest time in seconds between a fix and its date: the user's, or else the usual gap between dates."""
        return self._spacing if self.match.limit is None else self.match.limit

    @cached_property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """The times at which each date begins and ends to hold. A span includes its beginning but not its end."""
        if self.rule == NEAREST:
            return self._nearest_spans()
        return self._period_spans()

    def _nearest_spans(self) -> tuple[np.ndarray, np.ndarray]:
        # A fix that is just between two dates takes the earlier, and one that is just at the limit is kept.
        dates = self._date_array
        midpoints = (dates[:-1] + dates[1:]) / 2
        borders = np.concatenate([[-np.inf], midpoints, [np.inf]]) + TIE_SECONDS
        begins = np.maximum(borders[:-1], dates - self.limit)
        ends = np.minimum(borders[1:], dates + self.limit + TIE_SECONDS)
        return begins, ends

    def _period_spans(self) -> tuple[np.ndarray, np.ndarray]:
        dates = self._date_array
        next_dates = np.append(dates[1:], np.inf)
        ends = dates + self.limit
        if self.match.limit is None:
            if self._months is not None:  # Months differ in length, so a period is a whole number of them.
                months_per_period = int(_usual_gap(np.diff(self._months).astype(int)))
                ends = (self._months + months_per_period).astype("datetime64[s]")
            reaches_next = next_dates - dates < MAX_PERIOD_RATIO * self.limit
            ends = np.where(reaches_next, next_dates, ends.astype(float))
        return dates, np.minimum(ends, next_dates)

    @property
    def holes(self) -> np.ndarray:
        """A time within each stretch between two dates for which neither holds."""
        begins, ends = self.spans
        midpoints = (begins[1:] + ends[:-1]) / 2
        return midpoints[begins[1:] > ends[:-1]]

    def at(self, time: np.ndarray) -> np.ndarray:
        """Return the date that holds at each time, or NaN."""
        begins, ends = self.spans
        index = np.searchsorted(begins, time, "right") - 1
        is_covered = (index >= 0) & (time < ends[index])
        return np.where(is_covered, self._date_array[index], np.nan)

    def index_of(self, dates: np.ndarray | float) -> np.ndarray:
        """Return the index in the timeline of each of some of its dates. That of NaN is one past the last."""
        return np.searchsorted(self._date_array, dates)

    @property
    def span_text(self) -> str:
        """The number of dates, with the first and the last."""
        return f"{len(self.dates):,} dates from {date_text(self.dates[0])} to {date_text(self.dates[-1])}"

    def text(self, name: str) -> str:
        """Return two sentences on the dates of the layer `name`, and how fixes were matched to them."""
        which = "the nearest date" if self.rule == NEAREST else "the latest date not after it"
        return (
            f"The layer {name} has {self.span_text}, read from {self.read_as}. Each fix was matched to {which}, within "
            f"{units.duration_text(self.limit)}."
        )


def _usual_gap(gaps: np.ndarray) -> float:
    """Return a gap that is long enough for most of an uneven series, and not for a season without images."""
    return float(np.quantile(gaps, 0.75, method="lower"))
