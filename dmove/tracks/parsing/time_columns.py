"""A track table's times. Where the columns' names do not settle which hold them, their contents do."""

import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, template_of
from dmove.common.notices import note, warn
from dmove.tables.table import SourceTable, as_numbers, as_text, sample_text
from dmove.tracks import columns
from dmove.tracks.record import TrackOptions
from dmove.tracks.times.clocks import SERIAL_OF_1970, SERIAL_OF_2099
from dmove.tracks.times.dates import TIME_DTYPE, UnreadableTimesError
from dmove.tracks.times.reading import MAX_UNIX_SECONDS, MIN_UNIX_SECONDS, read_times

# What a column may hold.
TIMESTAMPS = "timestamps"
DATES = "dates"
CLOCKS = "clocks"

# Patterns for cells.
_MONTH = r"(\d\d?|[^\W\d_]{3,9}\.?)"
DATE_IN_CELL = re.compile(
    rf"(?<![\d.])(\d{{4}}[-/. ]{_MONTH}[-/. ]\d\d?|\d\d?[-/. ]{_MONTH}[-/. ](\d\d){{1,2}})(?![\d.])"
    r"|[a-z]{3} \d\d?, \d{4}",
    re.IGNORECASE,
)
PACKED_TIMESTAMP_CELL = r"(19|20)\d\d[01]\d[0-3]\d[ T_][\d:]+Z?"
CLOCK_CELL = r"\d\d?[:h]\d\d(:\d\d([.,]\d+)?)?\s*([ap]m|z|utc|gmt|[+-][\d:]+)?"
MAX_CELL_CHARACTERS = 49
NUMERIC_TIMESTAMP_RANGES = [
    (SERIAL_OF_1970, SERIAL_OF_2099),
    (MIN_UNIX_SECONDS, MAX_UNIX_SECONDS),
    (1000 * MIN_UNIX_SECONDS, 1000 * MAX_UNIX_SECONDS),
    (1.97e13, 2.1e13),  # Digits such as 20210310063000.
]

# Patterns for keys: of any time, and of the times of something other than the fix.
TIME_KEY = re.compile("time|date|datum|dato|fecha|zeit|epoch|unix")
OTHER_EVENT_KEY = re.compile(
    "captur|deploy|releas|birth|death|mortal|download|upload|receiv|transmi|creat|modif|updat|import|export|"
    "sunrise|sunset|dawn|dusk|taken|durat|elaps|tofix|ttf|lag|interval|diff|offset|^dt$"
)
ZONE_KEYS = ("timezone", "tz", "utcoffset", "gmtoffset")

# Columns that together hold a time.
TimeColumns = tuple[str, ...]


@dataclass(frozen=True)
class FixTimes:
    """The times of a table's rows, and how they were read.

    Attributes:
        values: Each row's `time` in UTC, or NaT, and `has_clock`.
        names: The columns that they are from.
        zone: The zone of the times that name none.
        problem: Why there are no times, as the template of a message, or None if there are.
    """

    values: pd.DataFrame
    names: TimeColumns
    zone: str
    problem: str | None


def read_fix_times(
    table: SourceTable, options: TrackOptions, overrides: columns.ColumnOverrides, taken: Collection[str]
) -> FixTimes:
    """Return the times of a table's rows, or why there are none. Columns in `taken` have another meaning."""
    by_name = columns.find_time(table, overrides)
    candidates = [] if options.time_col else _candidates_by_contents(table, by_name, taken)
    names = by_name
    if len(candidates) == 1:
        names = candidates[0]
        note(
            f"{table.name}: the times are taken from {'+'.join(names)!r}. Name another column with --time-col.",
            code="time-column-inferred",
        )
    zone = columns.zone_of(table, names, options.timezone)

    problem = None
    if len(candidates) > 1:
        choices = " or ".join(repr("+".join(candidate)) for candidate in candidates)
        ambiguity = f"{table.name} could have its times in {choices}. Name one with --time-col."
        outcome = "with dates only" if names else "without times"
        warn(f"{ambiguity} The file is read {outcome}.", code="several-time-columns")
        if not names:
            problem = ambiguity
    elif not names:
        problem = f"{table.name} has no column that dmove knows as a time. Name it with --time-col."

    no_times = pd.Series(pd.NaT, table.rows.index, dtype=TIME_DTYPE)
    values = pd.DataFrame({"time": no_times, "has_clock": False})
    if not names or len(table.rows) == 0:
        return FixTimes(values, names, zone or "UTC", problem)

    try:
        values = read_times(table, names, options.time_format, zone)
    except InputError as error:
        # A column that the user may not even need must not stop the work.
        is_mere_guess = names != by_name and not options.time_format and not zone
        if not isinstance(error, UnreadableTimesError) and not is_mere_guess:
            raise
        problem = template_of(error)
        warn(f"{problem} The file is read without times.", code="read-without-times")
    _warn_of_local_times(table, names, zone)
    has_been_warned = problem is not None or len(candidates) > 1
    if not values["has_clock"].any() and not has_been_warned:
        _warn_of_unused_clock(table, names)
    return FixTimes(values, names, zone or "UTC", problem)


def _candidates_by_contents(table: SourceTable, by_name: TimeColumns, taken: Collection[str]) -> list[TimeColumns]:
    """Return the sets of columns that would give a fuller time than those found by name, and fit equally well."""
    kinds = [kind_of_times(table.rows[name]) for name in by_name]
    are_date_parts = len(by_name) > 1 and all(columns.time_key(name) in columns.CALENDAR_PARTS for name in by_name)
    is_date_alone = kinds == [DATES] or are_date_parts
    is_clock_alone = kinds == [CLOCKS]
    unclaimed = [name for name in table.rows if name not in (*by_name, *taken)]

    if by_name and not is_date_alone and not is_clock_alone:
        # Whole times found by their name give way only to ones that are said to be UTC, and only if they state no zone.
        if any(columns.stated_zone(table.heading(name)) for name in by_name):
            return []
        named_utc = [name for name in unclaimed if columns.key(name) in columns.UTC_WORDS]
        timestamps = _columns_by_kind(table, named_utc)[TIMESTAMPS]
        return [(name,) for name in timestamps[:1]]

    of_kind = _columns_by_kind(table, unclaimed)
    whole_times: list[TimeColumns] = [(name,) for name in of_kind[TIMESTAMPS]]
    if is_date_alone:
        return [(*by_name, clock) for clock in of_kind[CLOCKS]] or whole_times
    if is_clock_alone:
        return [(date, *by_name) for date in of_kind[DATES]] or whole_times
    if whole_times:
        return whole_times
    if of_kind[CLOCKS]:
        return list(itertools.product(of_kind[DATES], of_kind[CLOCKS]))
    return [(date,) for date in of_kind[DATES] if _has_many_dates(table.rows[date])]


def _has_many_dates(column: pd.Series) -> bool:
    # One date for many fixes is more likely that of a capture.
    return bool(10 * sample_text(column).nunique() > min(len(column), 300))


def _columns_by_kind(table: SourceTable, names: list[str]) -> dict[str, list[str]]:
    """Return those of `names` that hold the fixes' timestamps, dates or clocks, in the most universal zone of each."""
    of_kind: dict[str, list[str]] = {TIMESTAMPS: [], DATES: [], CLOCKS: []}
    for name in names:
        if OTHER_EVENT_KEY.search(columns.key(name)):
            continue
        kind = kind_of_times(table.rows[name])
        if kind is not None:
            of_kind[kind].append(name)
    return {kind: _most_universal(kind_names) for kind, kind_names in of_kind.items()}


def _most_universal(names: list[str]) -> list[str]:
    in_utc = [name for name in names if columns.stated_zone(name) == "UTC"]
    not_local = [name for name in names if not columns.is_local(name)]
    return in_utc or not_local or names


def kind_of_times(column: pd.Series) -> str | None:
    """Return what nearly all of a column's cells are: `TIMESTAMPS`, `DATES`, `CLOCKS`, or None for none of these."""
    text = sample_text(column, 200)
    if not text.empty:
        text = text[text.str.len() <= MAX_CELL_CHARACTERS]
    if text.empty:
        return None
    if np.mean([DATE_IN_CELL.search(cell) is not None for cell in text]) > 0.9:
        if text.str.contains("1899|1900").all():  # A spreadsheet's dummy date.
            return CLOCKS
        clocks = text.str.extract(r"(\d\d?:\d\d)")[0]
        return TIMESTAMPS if clocks.nunique() > 1 else DATES
    if text.str.fullmatch(PACKED_TIMESTAMP_CELL).all():
        return TIMESTAMPS
    if text.str.fullmatch(CLOCK_CELL, case=False).mean() > 0.9:
        return CLOCKS

    # Any number could be a time, so its name must say that it is.
    name = str(column.name)
    if not columns.stated_zone(name) and not TIME_KEY.search(columns.key(name)):
        return None
    numbers, _ = as_numbers(text)
    is_serial_day = numbers.between(SERIAL_OF_1970, SERIAL_OF_2099) & (numbers % 1 == 0)
    if is_serial_day.all():
        return DATES
    if any(numbers.between(low, high).all() for low, high in NUMERIC_TIMESTAMP_RANGES):
        return TIMESTAMPS
    return None


def _warn_of_local_times(table: SourceTable, time_cols: TimeColumns, zone: str | None) -> None:
    if zone is not None:
        return
    suggestive = [name for name in time_cols if columns.is_local(table.heading(name))]
    for name in columns.names_with_keys(table.rows.columns, ZONE_KEYS):
        zones = as_text(table.rows[name]).str.upper()
        if not zones.isin(["", "UTC", "GMT", "Z", "0"]).all():
            suggestive.append(name)
    if suggestive:
        warn(
            f"{table.name}: {suggestive[0]!r} suggests local times, but those that name no offset were read as UTC. "
            "Give --timezone.",
            code="local-times-as-utc",
        )


def _warn_of_unused_clock(table: SourceTable, time_cols: TimeColumns) -> None:
    for key, name in columns.by_key(table.rows.columns).items():
        if name not in time_cols and re.search("time(?!zone)|hour|clock", key):
            warn(
                f"{table.name} is read with dates only. If {name!r} is the time of day, give "
                f"`--time-col '{time_cols[0]}+{name}'`.",
                code="read-with-dates-only",
            )
            return
