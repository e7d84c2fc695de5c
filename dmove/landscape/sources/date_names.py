"""Dates in the names of files and bands, such as ndvi_2005-01-31.tif."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np

_YEAR = r"(?<!\d)(?P<year>(?:19|20|21)\d\d)"
_MONTH = r"(?P<month>\d\d)"
_DAY = r"(?P<day>\d\d)"
_DAY_OF_YEAR = r"(?P<doy>\d{3})"
# Neither a digit nor a unit may follow: the 10 of ndvi_2019_10m is no month.
_END = r"(?!\d|(?i:k?m|s|sec|min|arcs\w*|d|days?)(?![A-Za-z]))"
_TIME = (
    r"(?:(?![_ -]?\d{4}[-_.]\d\d[-_.]\d\d)"  # A second date is no time.
    r"(?:T|[_ -]?(?=\d\d[:._-]?\d\d))"  # An hour alone needs its T.
    r"(?P<hour>[01]\d|2[0-3])"
    r"(?:[:._-]?(?P<minute>[0-5]\d)(?:[:._-]?(?P<second>[0-5]\d))?)?"
    r"(?![\da-z]))?"
)
# The forms of a date, from the finest to the coarsest, by what messages call them.
DATE_FORMS = {
    "a year and its day, after A": rf"(?:(?<![A-Za-z])A|doy){_YEAR}{_DAY_OF_YEAR}{_END}",
    "year-month-day": rf"{_YEAR}[-_./]{_MONTH}[-_./]{_DAY}{_TIME}{_END}",
    "YYYYMMDD": rf"{_YEAR}{_MONTH}{_DAY}{_TIME}{_END}",
    "a year and its day": rf"{_YEAR}[-_./]?{_DAY_OF_YEAR}{_END}",
    "a year and month": rf"{_YEAR}[-_./]?{_MONTH}{_END}",
    "a year": rf"{_YEAR}{_END}",
}
MAX_PERIOD_RATIO = 1.2  # A period may be this many times as long as the median gap between the starts of periods.


class DatesInNames(NamedTuple):
    """One way to read a date from each of some names."""

    dates: list[float]  # Of each name, in seconds since 1970.
    form: str  # A key of DATE_FORMS.
    pattern: str  # What the names have in common, such as ndvi_*.tif.
    are_starts: bool = False  # Whether each name also says when its period ends.


class _DateMatch(NamedTuple):
    date: float
    position: int  # Where it begins in the name.


def dates_in_names(names: Sequence[str]) -> DatesInNames | None:
    """Return the dates in some names, or None unless each name has a date and some differ.

    The last part of a path is tried first. Of several dates the first is taken, since later ones mostly say when the
    file was made.
    """
    readings = _possible_readings(names, in_last_part=True) or _possible_readings(names, in_last_part=False)
    if not readings:
        return None
    first, *later = sorted(readings, key=lambda reading: len(reading.pattern))
    finer = (reading for reading in later if _refines_year(reading, first))
    chosen = next(finer, first)
    are_starts = any(_gives_ends(reading, chosen) for reading in later)
    return chosen._replace(are_starts=are_starts)


def _possible_readings(names: Sequence[str], in_last_part: bool) -> list[DatesInNames]:
    """Return a reading for the first date of each form in all names, one for the second, and so on, if they differ."""
    readings = []
    for form, regex in DATE_FORMS.items():
        matches_by_name = [_find_dates(regex, name, in_last_part) for name in names]
        for matches in zip(*matches_by_name, strict=False):
            dates = [match.date for match in matches]
            if len(set(dates)) > 1:
                prefix = names[0][: matches[0].position]
                suffix = PurePosixPath(names[0]).suffix
                readings.append(DatesInNames(dates, form, f"{prefix}*{suffix}"))
    return readings


def _find_dates(regex: str, name: str, in_last_part: bool) -> Iterator[_DateMatch]:
    """Yield each date of one form in a name, apart from those that the calendar does not have."""
    last_separator = max(name.rfind("/"), name.rfind("\\"))
    start = last_separator + 1 if in_last_part else 0
    for match in re.compile(regex).finditer(name, start):
        fields = {field: int(text) for field, text in match.groupdict().items() if text}
        day_of_year = fields.pop("doy", 1)
        fields = {"month": 1, "day": 1} | fields
        try:
            date = datetime(**fields, tzinfo=UTC) + timedelta(days=day_of_year - 1)
        except ValueError:
            continue
        if date.year == fields["year"]:
            yield _DateMatch(date.timestamp(), match.start())


def _years(reading: DatesInNames) -> np.ndarray:
    return np.array(reading.dates).astype("datetime64[s]").astype("datetime64[Y]")


def _refines_year(reading: DatesInNames, earlier: DatesInNames) -> bool:
    """Return whether a reading gives finer dates within the years of an earlier one, as in 2019_ndvi_20190103."""
    has_more_dates = len(set(reading.dates)) > len(set(earlier.dates))
    return earlier.form == "a year" and has_more_dates and np.array_equal(_years(reading), _years(earlier))


def _gives_ends(reading: DatesInNames, starts: DatesInNames) -> bool:
    """Return whether a reading gives the ends of periods that begin at `starts`, as in n_2020-01-01_2020-01-16."""
    if reading.form != starts.form:
        return False
    lengths = np.subtract(reading.dates, starts.dates)
    median_gap = np.median(np.diff(np.unique(starts.dates)))
    is_period = (lengths > 0) & (lengths < MAX_PERIOD_RATIO * median_gap)
    return bool(is_period.all())
