"""The dates of a layer that changes, and which of them holds at a given time. Times are in seconds since 1970."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError

NEAREST, PERIOD = "nearest", "period"
DAY = 86400
Dates = Mapping[str, Any]  # For each dated layer, one of its dates or an array of them. NaN is none.
NO_DATES: Dates = MappingProxyType({})


def date_text(seconds: float) -> str:
    return str(np.datetime64(round(seconds), "s")).removesuffix("T00:00:00").replace("T", " ")


@dataclass(frozen=True)
class Match:
    """As the user gave it. What is None is chosen from the dates."""

    rule: str | None = None
    limit: float | None = None

    @classmethod
    def of(cls, text: str) -> "Match":
        rule, colon, limit = str(text).partition(":")
        if rule not in (NEAREST, PERIOD):
            raise InputError(
                f"--match is {text!r}. Give NAME=nearest or NAME=period, or with a limit NAME=nearest:15d."
            )
        return cls(rule, units.seconds(limit, "The limit of --match") if colon else None)


@dataclass(frozen=True)
class Timeline:
    dates: tuple[float, ...]  # Two or more, in order.
    read_as: str  # Where they were found, in words that follow "read from".
    match: Match = Match()
    are_starts: bool = False  # Of periods, as the files' names say.

    @cached_property
    def _months(self) -> np.ndarray | None:
        """The dates as months, if each is the start of one."""
        seconds = np.array(self.dates).astype("datetime64[s]")
        months = seconds.astype("datetime64[M]")
        return months if (months == seconds).all() else None

    @cached_property
    def _spacing(self) -> float:
        return _usual(np.diff(self.dates))

    @property
    def names_periods(self) -> bool:
        """A date such as 2005, or one of a daily series, stands for the whole year, month or day that it begins."""
        is_daily = self._spacing == DAY and not (np.array(self.dates) % DAY).any()
        return self.are_starts or self._months is not None or is_daily

    @property
    def are_ends_of_months(self) -> bool:
        following = (np.array(self.dates) // DAY + 1).astype("datetime64[D]")
        return bool((following.astype("datetime64[M]") == following).all())

    @property
    def rule(self) -> str:
        return self.match.rule or (PERIOD if self.names_periods else NEAREST)

    @property
    def limit(self) -> float:
        return self._spacing if self.match.limit is None else self.match.limit

    @cached_property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """When each date begins and ends to hold."""
        dates = np.array(self.dates)
        ends = dates + self.limit
        if self.rule == NEAREST:
            # A fix that is just between two dates takes the earlier, and one that is just at the limit is kept.
            between = np.concatenate([[-np.inf], (dates[:-1] + dates[1:]) / 2, [np.inf]]) + 1e-4
            return np.maximum(between[:-1], dates - self.limit), np.minimum(between[1:], ends + 1e-4)
        following = np.append(dates[1:], np.inf)
        if self.match.limit is None:
            if self._months is not None:
                ends = (self._months + int(_usual(np.diff(self._months).astype(int)))).astype("datetime64[s]")
            # A period that is a little longer than the others, as at the end of a year, is no gap.
            ends = np.where(following - dates < 1.5 * self.limit, following, ends.astype(float))
        return dates, np.minimum(ends, following)

    @property
    def holes(self) -> np.ndarray:
        """A time within each stretch between two dates for which neither holds."""
        begins, ends = self.spans
        return ((begins[1:] + ends[:-1]) / 2)[begins[1:] > ends[:-1]]

    def at(self, time: np.ndarray) -> np.ndarray:
        """The date that holds at each time, or NaN."""
        begins, ends = self.spans
        place = np.searchsorted(begins, time, "right") - 1
        return np.where((place >= 0) & (time < ends[place]), np.array(self.dates)[place], np.nan)

    def place(self, dates: np.ndarray | float) -> np.ndarray:
        """The numbers of some of the dates."""
        return np.searchsorted(self.dates, dates)

    @property
    def span_text(self) -> str:
        return f"{len(self.dates):,} dates from {date_text(self.dates[0])} to {date_text(self.dates[-1])}"

    def text(self, name: str) -> str:
        which = "the nearest date" if self.rule == NEAREST else "the latest date not after it"
        return (
            f"The layer {name} has {self.span_text}, read from {self.read_as}. Each fix was matched to {which}, within "
            f"{units.duration_text(self.limit)}."
        )


def _usual(gaps: np.ndarray) -> float:
    """Long enough for most gaps of an uneven series, and not for a season without images."""
    return float(np.quantile(gaps, 0.75, method="lower"))
