"""Dates in any spelling, read by the one order of day, month and year that fits them all."""

import re
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from dmove.common.notices import warn
from dmove.tables.table import Table, as_numbers
from dmove.tracks.columns import CALENDAR, by_key

from .clocks import CLOCK
from .parsed import STAMP, AmbiguousDatesError, refuse_any

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
ORDERS = {"ymd": "%Y-%m-%d", "dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y"}
SERIAL = re.compile(r"(2[6-9]|[3-6]\d)\d{3}([.,]\d+)?")  # A spreadsheet's number of a day from 1971 to 2091.


@dataclass(frozen=True)
class DateHints:
    """What is known of the dates, beside their text."""

    format: str | None = None  # The user's, without its clock.
    order: str | None = None  # One of `ORDERS`, which the format demands.
    heading: str = ""  # It may show the order, as in "Date (dd/mm/yyyy)".
    calendar: dict[str, pd.Series] = field(default_factory=dict)  # Other columns, such as the day of the year.

    @classmethod
    def of(cls, table: Table, name: str, time_format: str | None) -> "DateHints":
        keys = by_key(table.rows.columns)
        calendar = {part: table.rows[keys[each]] for each, part in CALENDAR.items() if each in keys}
        if time_format is None:
            return cls(heading=table.heading(name), calendar=calendar)
        bare = re.sub(r"[ T_]*%[HIXT](.*%[MSfpzZ])?Z?", " ", time_format).strip()
        order = "".join(re.findall("%([dmy])", re.sub("%[bB]", "%m", bare.replace("%Y", "%y"))))
        return cls(bare, order if order in ORDERS else "ymd")


def from_serial(text: str) -> datetime:
    return datetime(1899, 12, 30) + timedelta(seconds=round(86400 * float(text.replace(",", "."))))


def read_dates(table: Table, days: pd.Series, text: pd.Series, hints: DateHints) -> pd.Series:
    """`days` are the dates alone, and `text` the whole cells, for messages."""
    codes, distinct = pd.factorize(days)
    orders = [hints.order] if hints.order else ORDERS
    readings = {order: np.array([_date(each, order) for each in distinct], "datetime64[D]") for order in orders}
    if hints.format and hints.order:
        stated = by_format(pd.Series(distinct, dtype=object), hints.format).to_numpy("datetime64[D]")
        readings[hints.order] = np.where(np.isnat(stated), readings[hints.order], stated)
    fitting = {order: dates for order, dates in readings.items() if not np.isnat(dates).any()}
    if not fitting:
        best = min(readings.values(), key=lambda dates: np.isnat(dates).sum())
        refuse_any(table, text[np.isnat(best)[codes]])
    if len(fitting) > 1:
        fitting = _supported(fitting, codes, days.index, hints) or fitting
    # 13/01/05 could have its year first, but few programs write that. So that reading stays a candidate only if it
    # gives the track a shorter span than the others.
    if len(fitting) > 1 and "ymd" in fitting and np.ptp(fitting["ymd"]) >= min(map(np.ptp, list(fitting.values())[1:])):
        del fitting["ymd"]
    first, *others = fitting.values()
    if any((dates != first).any() for dates in others):
        example = text.iloc[[int(np.argmax((others[-1] != first)[codes]))]]
        formats = " or ".join(repr(_format_like(example.iloc[0], order)) for order in fitting)
        raise AmbiguousDatesError(
            f"{table.where(example)}, and no row settles the order of day and month. Give --time-format {formats}."
        )
    return pd.Series(first[codes], index=days.index).astype(STAMP)


def _supported(
    readings: dict[str, np.ndarray], codes: np.ndarray, rows: pd.Index, hints: DateHints
) -> dict[str, np.ndarray]:
    """The readings that another column or the heading bears out."""
    for part, column in hints.calendar.items():
        stated = as_numbers(column.loc[rows])[0].to_numpy()
        # The other column may be in another time zone, and so a day off in some rows.
        agreeing = {
            order: dates
            for order, dates in readings.items()
            if np.mean(
                np.abs(getattr(pd.DatetimeIndex(dates), part).to_numpy()[codes] - stated) <= (part == "day_of_year")
            )
            > 0.9
        }
        if 0 < len(agreeing) < len(readings):
            return agreeing
    shown = re.search(r"([dmy])\1+\W([dmy])\2+\W([dmy])\3+", hints.heading.lower())
    return {order: dates for order, dates in readings.items() if shown and order == "".join(shown.groups())}


def by_format(text: pd.Series, time_format: str) -> pd.Series:
    """In UTC if the format has an offset; NaT where it does not fit."""
    return pd.to_datetime(_padded(text, time_format), format=time_format, errors="coerce", utc=True).dt.tz_convert(None)


def _padded(text: pd.Series, time_format: str) -> pd.Series:
    """Put back the leading zeros of fields that have nothing between them, or 100 as %H%M would be read as 10:00.

    A cell in which the missing digits could be anywhere becomes blank.
    """
    pieces = re.split(r"((?:%[YymdHIMS]){2,})", time_format)
    if len(pieces) == 1:
        return text
    pattern = "".join(r"(\d+)" if n % 2 else f"({_pattern(each)})" for n, each in enumerate(pieces))
    fields = text.str.extract(f"(?i)^{pattern}$").astype(object).fillna("")
    for number in range(1, len(pieces), 2):
        run, digits = pieces[number], fields[number]
        width = len(run) + 2 * run.count("%Y")
        is_clock = run.startswith(("%H", "%I"))
        shortest = 1 if is_clock and digits.str.len().max() >= width - 1 else width - (not run.startswith("%Y"))
        fields[number] = digits.str.zfill(width).where(digits.str.len() >= shortest, "?")
    return fields[0].str.cat([fields[each] for each in fields.columns[1:]]).where((fields != "?").all(axis=1), "")


def _pattern(time_format: str) -> str:
    """A loose regular expression for what fits a format."""
    loose = re.sub(r"%[YymdHIMSj]", r"\\d+", re.escape(time_format)).replace("\\ ", r"\s+")
    return re.sub("%.", ".+?", loose)


def unswapped(table: Table, local: pd.Series, converted: pd.Series | None) -> pd.Series:
    """Undo what a spreadsheet does to dates in an order that it does not expect.

    It swaps day and month where it can, which is up to the 12th, and leaves later days as text. `converted` marks the
    cells that are written as a spreadsheet's own dates.
    """
    changes = local.dt.floor("D").pipe(lambda days: days[days.notna() & (days != days.shift())])
    early = changes.dt.day <= 12
    if early.all() or not (early & (changes.dt.day != changes.dt.month)).any():
        return local
    as_read, as_swapped = (each.diff().abs().dt.days.sum() for each in (changes, _swapped(changes)))
    half = converted is not None and (converted == (local.dt.day <= 12)).all()
    example = table.where(local[changes.index[early & (changes.dt.day != changes.dt.month)][:1]])
    if half and as_swapped < as_read / 2:
        warn(
            f"{example}. A spreadsheet has swapped day and month in the dates up to the 12th, and left the later ones "
            "as text. They are swapped back. Check the times with `dmove tracks`, or use the original export."
        )
        return _swapped(local)
    if (half and as_swapped < 2 * as_read) or (as_swapped < as_read / 3 and changes[early].nunique() > 2):
        warn(
            f"{example}. A spreadsheet may have swapped day and month in the dates up to the 12th, which do not follow "
            "on from the later ones. They are read as they stand. Check them, and use the original export if so."
        )
    return local


def _swapped(stamps: pd.Series) -> pd.Series:
    early = stamps[stamps.dt.day <= 12]
    days = pd.to_datetime(pd.DataFrame({"year": early.dt.year, "month": early.dt.day, "day": early.dt.month}))
    return (days + (early - early.dt.floor("D"))).astype(STAMP).reindex(stamps.index).fillna(stamps)


def _format_like(example: str, order: str) -> str:
    """The --time-format that would read `example` in this order."""
    match = re.search(r"(\d+)(\D+)(\d+)(\D+)(\d+)", CLOCK.sub(r"\g<before>\g<after>", example))
    if match is None:
        return ORDERS[order]
    codes = [
        f"%{'Y' if part == 'y' and len(digits) == 4 else part}"
        for part, digits in zip(order, match.groups()[::2], strict=True)
    ]
    written = example.replace(match[0], codes[0] + match[2] + codes[1] + match[4] + codes[2])
    written = re.sub(r"\d\d?:\d\d", "%H:%M", written, count=1)
    written = re.sub(r"(?<=%S[.,])\d+", "%f", re.sub(r"(?<=%M:)\d\d", "%S", written))
    return re.sub(r"(?i)%H(.*)[ap]m", r"%I\1%p", written)


def _date(text: str, order: str) -> date | None:
    if SERIAL.fullmatch(text):
        return from_serial(text).date()
    words = re.findall(
        r"\d+|[^\W\d_]+", re.sub(r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", text)
    )
    if len(words) == 1 and re.fullmatch(r"(19|20)\d{6}", words[0]):
        words = [words[0][:4], words[0][4:6], words[0][6:]]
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
    named = [n for n, month in enumerate(MONTHS, 1) if len(parts["m"]) > 2 and month.startswith(parts["m"].lower())]
    try:
        year = int(parts["y"])
        year += {2: 1900 if year >= 69 else 2000, 4: 0}[len(parts["y"])]
        return date(year, named[0] if named else int(parts["m"]), int(parts["d"]))
    except (ValueError, KeyError, OverflowError):
        return None
