"""Dates in any spelling, read by the one order of day, month and year that fits them all."""

import re
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.common.notices import warn
from dmove.tables.table import SourceTable, as_numbers
from dmove.tracks import columns

from .clocks import CLOCK_PATTERN, SECONDS_PER_DAY

TIME_DTYPE = "datetime64[us]"
# Python's own names of the months follow the locale.
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
FORMAT_OF_ORDER = {"ymd": "%Y-%m-%d", "dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y"}
SERIAL_PATTERN = re.compile(r"(2[6-9]|[3-6]\d)\d{3}([.,]\d+)?")  # A spreadsheet's number of a day from 1971 to 2091.
WEEKDAY_OR_ORDINAL = r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b"

# The distinct dates of a column, as they are read in each order.
Readings = dict[str, np.ndarray]


class UnreadableTimesError(InputError):
    """The column does not hold times. Work that needs none can go on."""

    cells: pd.Series


class AmbiguousDatesError(InputError):
    """Nothing settles the order of day and month."""


def unreadable_times(table: SourceTable, cells: pd.Series) -> UnreadableTimesError:
    """Return the error for cells that are no times, which names the first of them."""
    if re.fullmatch(r"\d\d:\d\d[.,]\d", cells.iloc[0]):
        remedy = "A spreadsheet has cut these times down to minutes and seconds; use the original export."
    else:
        remedy = "Correct it, describe it with --time-format, or name another column with --time-col."
    error = UnreadableTimesError(
        f"{table.where(cells)}, which is not a date and time. {remedy}", code="unreadable-times"
    )
    error.cells = cells
    return error


def refuse_unreadable(table: SourceTable, cells: pd.Series) -> None:
    """Raise an `UnreadableTimesError` if there are any such cells."""
    if len(cells):
        raise unreadable_times(table, cells)


@dataclass(frozen=True)
class DateHints:
    """What is known of the dates, beside their text.

    Attributes:
        format: The user's format, without its clock.
        order: The order of day, month and year that the format demands.
        heading: The column's heading, which may show the order, as in "Date (dd/mm/yyyy)".
        calendar: Other columns that hold a part of the date, such as the day of the year.
    """

    format: str | None = None
    order: str | None = None
    heading: str = ""
    calendar: dict[str, pd.Series] = field(default_factory=dict)


def date_hints(table: SourceTable, name: str, time_format: str | None) -> DateHints:
    """Return the hints for the column `name`. The user's format, if there is one, overrules all others."""
    if time_format is not None:
        date_format = re.sub(r"[ T_]*%[HIXT](.*%[MSfpzZ])?Z?", " ", time_format).strip()
        simplified = re.sub("%[bB]", "%m", date_format.replace("%Y", "%y"))
        order = "".join(re.findall("%([dmy])", simplified))
        return DateHints(date_format, order if order in FORMAT_OF_ORDER else "ymd")

    name_of_key = columns.by_key(table.rows.columns)
    calendar = {}
    for key, part in columns.CALENDAR_PARTS.items():
        if key in name_of_key:
            calendar[part] = table.rows[name_of_key[key]]
    return DateHints(heading=table.heading(name), calendar=calendar)


def read_dates(table: SourceTable, days: pd.Series, text: pd.Series, hints: DateHints) -> pd.Series:
    """Return the midnight of each date. `days` are the dates alone, and `text` the whole cells, for messages."""
    codes, distinct = pd.factorize(days)
    readings = _read_in_each_order(distinct, hints)
    fitting = {order: dates for order, dates in readings.items() if not np.isnat(dates).any()}
    if not fitting:
        best = min(readings.values(), key=lambda dates: np.isnat(dates).sum())
        refuse_unreadable(table, text[np.isnat(best)[codes]])
    if len(fitting) > 1:
        fitting = _confirmed_readings(fitting, codes, days.index, hints) or fitting

    # 13/01/05 could have its year first, but few programs write that. So that reading stays a candidate only if it
    # gives the track a shorter span than the others.
    if len(fitting) > 1 and "ymd" in fitting:
        other_spans = [np.ptp(dates) for order, dates in fitting.items() if order != "ymd"]
        if np.ptp(fitting["ymd"]) >= min(other_spans):
            del fitting["ymd"]

    first, *others = fitting.values()
    if any((dates != first).any() for dates in others):
        differs = (others[-1] != first)[codes]
        example = text.iloc[[int(np.argmax(differs))]]
        formats = [_format_like(example.iloc[0], order) for order in fitting]
        choices = [f"`--time-format {formats[0]!r}`", *map(repr, formats[1:])]
        raise AmbiguousDatesError(
            f"{table.where(example)}, and no row settles the order of day and month. Give {' or '.join(choices)}.",
            code="ambiguous-dates",
        )
    return pd.Series(first[codes], index=days.index).astype(TIME_DTYPE)


def _read_in_each_order(days: pd.Index, hints: DateHints) -> Readings:
    """Return the dates in each order that is allowed, with NaT where that order does not fit."""
    orders = [hints.order] if hints.order else list(FORMAT_OF_ORDER)
    readings = {}
    for order in orders:
        dates = np.array([_parse_date(day, order) for day in days], "datetime64[D]")
        if hints.format:
            by_format = parse_by_format(pd.Series(days, dtype=object), hints.format).to_numpy("datetime64[D]")
            dates = np.where(np.isnat(by_format), dates, by_format)
        readings[order] = dates
    return readings


def _parse_date(text: str, order: str) -> date | None:
    """Return the date that the text is in this order, or None if it is none."""
    if SERIAL_PATTERN.fullmatch(text):
        return from_serial(text).date()
    words = re.findall(r"\d+|[^\W\d_]+", re.sub(WEEKDAY_OR_ORDINAL, "", text))
    if len(words) == 1 and re.fullmatch(r"(19|20)\d{6}", words[0]):
        digits = words[0]
        words = [digits[:4], digits[4:6], digits[6:]]
    if len(words) != 3:
        return None

    # A four-digit year or a month's name fixes the order for this date, whatever the others have.
    if len(words[0]) == 4 and words[0].isdigit():
        order = "ymd"
    elif words[0].isalpha():
        order = "mdy"
    elif words[1].isalpha() and (order == "mdy" or len(words[2]) == 4):
        order = "dmy"
    parts = dict(zip(order, words, strict=True))
    if len(parts["y"]) not in (2, 4):
        return None
    try:
        return date(_full_year(parts["y"]), _month_number(parts["m"]), int(parts["d"]))
    except (ValueError, OverflowError):
        return None


def _full_year(digits: str) -> int:
    """Return the year, where two digits stand for one from 1969 to 2068."""
    year = int(digits)
    if len(digits) == 4:
        return year
    return year + (1900 if year >= 69 else 2000)


def _month_number(word: str) -> int:
    if len(word) >= 3:
        for number, month in enumerate(MONTHS, 1):
            if month.startswith(word.lower()):
                return number
    return int(word)


def from_serial(text: str) -> datetime:
    """Return the time that a spreadsheet's number of days stands for, to the second."""
    days = float(text.replace(",", "."))
    return datetime(1899, 12, 30) + timedelta(seconds=round(SECONDS_PER_DAY * days))


def _confirmed_readings(readings: Readings, codes: np.ndarray, rows: pd.Index, hints: DateHints) -> Readings:
    """Return the readings that another column or the heading bears out. `codes` give each row's distinct date."""
    for part, column in hints.calendar.items():
        stated = as_numbers(column.loc[rows])[0].to_numpy()
        # The other column may be in another time zone, and so a day off in some rows.
        tolerance = 1 if part == "day_of_year" else 0
        agreeing = {}
        for order, dates in readings.items():
            implied = getattr(pd.DatetimeIndex(dates), part).to_numpy()[codes]
            if np.mean(np.abs(implied - stated) <= tolerance) > 0.9:
                agreeing[order] = dates
        if 0 < len(agreeing) < len(readings):
            return agreeing

    shown = re.search(r"([dmy])\1+\W([dmy])\2+\W([dmy])\3+", hints.heading.lower())
    if shown is None:
        return {}
    shown_order = "".join(shown.groups())
    return {order: dates for order, dates in readings.items() if order == shown_order}


def _format_like(example: str, order: str) -> str:
    """Return the --time-format that would read `example` in this order."""
    date_text = CLOCK_PATTERN.sub(r"\g<before>\g<after>", example)
    match = re.search(r"(\d+)(\D+)(\d+)(\D+)(\d+)", date_text)
    if match is None:
        return FORMAT_OF_ORDER[order]
    directives = []
    for part, digits in zip(order, match.group(1, 3, 5), strict=True):
        is_full_year = part == "y" and len(digits) == 4
        directives.append("%Y" if is_full_year else f"%{part}")
    date_format = directives[0] + match[2] + directives[1] + match[4] + directives[2]

    time_format = example.replace(match[0], date_format)
    time_format = re.sub(r"\d\d?:\d\d", "%H:%M", time_format, count=1)
    time_format = re.sub(r"(?<=%M:)\d\d", "%S", time_format)
    time_format = re.sub(r"(?<=%S[.,])\d+", "%f", time_format)
    return re.sub(r"(?i)%H(.*)[ap]m", r"%I\1%p", time_format)


def parse_by_format(text: pd.Series, time_format: str) -> pd.Series:
    """Return the times that a format reads, with NaT where it does not fit. They are in UTC if it has an offset."""
    padded = _with_leading_zeros(text, time_format)
    times = pd.to_datetime(padded, format=time_format, errors="coerce", utc=True)
    return times.dt.tz_convert(None)


def _with_leading_zeros(text: pd.Series, time_format: str) -> pd.Series:
    """Put back the leading zeros of fields that have nothing between them, or 100 as %H%M would be read as 10:00.

    A cell in which the missing digits could be anywhere becomes blank.
    """
    # The pieces at odd positions are runs of fields, such as %H%M.
    pieces = re.split(r"((?:%[YymdHIMS]){2,})", time_format)
    if len(pieces) == 1:
        return text
    pattern = ""
    for position, piece in enumerate(pieces):
        pattern += r"(\d+)" if position % 2 else f"({_loose_pattern(piece)})"
    parts = text.str.extract(f"(?i)^{pattern}$").astype(object).fillna("")

    for position in range(1, len(pieces), 2):
        run = pieces[position]
        digits = parts[position]
        lengths = digits.str.len()
        full_length = len(run) + 2 * run.count("%Y")
        if run.startswith(("%H", "%I")) and lengths.max() >= full_length - 1:
            min_length = 1  # Five past midnight is written as 5.
        elif run.startswith("%Y"):
            min_length = full_length
        else:
            min_length = full_length - 1
        parts[position] = digits.str.zfill(full_length).where(lengths >= min_length, "?")

    joined = parts[0].str.cat([parts[position] for position in parts.columns[1:]])
    return joined.where((parts != "?").all(axis=1), "")


def _loose_pattern(time_format: str) -> str:
    """Return a loose regular expression for what fits a format."""
    pattern = re.sub(r"%[YymdHIMSj]", r"\\d+", re.escape(time_format))
    pattern = pattern.replace("\\ ", r"\s+")
    return re.sub("%.", ".+?", pattern)


def undo_spreadsheet_swap(table: SourceTable, local: pd.Series, converted: pd.Series | None) -> pd.Series:
    """Return the times, with day and month swapped back if a spreadsheet has plainly swapped them.

    Given dates in an order that it does not expect, a spreadsheet swaps day and month where it can, which is up to
    the 12th, and leaves later days as text. So there are two signs: just the days up to the 12th are written as a
    spreadsheet's own dates, which `converted` marks; and the jumps from row to row shrink when those are swapped.
    """
    days = local.dt.floor("D")
    days = days[days.notna() & (days != days.shift())]
    is_early = days.dt.day <= 12
    would_change = is_early & (days.dt.day != days.dt.month)
    if is_early.all() or not would_change.any():
        return local

    jumps_as_read = _total_jump_days(days)
    jumps_if_swapped = _total_jump_days(_swap_day_and_month(days))
    only_early_converted = converted is not None and (converted == (local.dt.day <= 12)).all()
    example = table.where(local[days.index[would_change][:1]])
    if only_early_converted and jumps_if_swapped < jumps_as_read / 2:
        warn(
            f"{example}. A spreadsheet has swapped day and month in the dates up to the 12th, and left the later ones "
            "as text. They are swapped back. Check the times with `dmove tracks`, or use the original export.",
            code="dates-swapped-back",
        )
        return _swap_day_and_month(local)

    spelling_suggests_swap = only_early_converted and jumps_if_swapped < 2 * jumps_as_read
    jumps_suggest_swap = jumps_if_swapped < jumps_as_read / 3 and days[is_early].nunique() > 2
    if spelling_suggests_swap or jumps_suggest_swap:
        warn(
            f"{example}. A spreadsheet may have swapped day and month in the dates up to the 12th, which do not follow "
            "on from the later ones. They are read as they stand. Check them, and use the original export if so.",
            code="dates-maybe-swapped",
        )
    return local


def _total_jump_days(days: pd.Series) -> float:
    return float(days.diff().abs().dt.days.sum())


def _swap_day_and_month(times: pd.Series) -> pd.Series:
    """Return the times with day and month swapped up to the 12th, and the later ones as they are."""
    early = times[times.dt.day <= 12]
    parts = pd.DataFrame({"year": early.dt.year, "month": early.dt.day, "day": early.dt.month})
    time_of_day = early - early.dt.floor("D")
    swapped = pd.to_datetime(parts) + time_of_day
    return swapped.astype(TIME_DTYPE).reindex(times.index).fillna(times)
