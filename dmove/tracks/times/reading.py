"""From a table's time columns to UTC.

Each way of reading gives *local times*, a DataFrame with these columns, which `read_times` turns into UTC.

    local: The time as it is written.
    offset: Seconds east of UTC, or NaN where the text names no zone.
    has_clock: False for a date alone.
    converted: Whether the cell is spelt as a spreadsheet's own dates are. Only some ways of reading give this.

If the time is in parts, the date comes from the date column and the clock from the clock column, whatever else either
carries.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.tables.table import SourceTable, as_numbers, as_text, is_missing
from dmove.tracks import columns

from .clocks import HAS_DATE, SECONDS_PER_DAY, SERIAL_OF_1970, SERIAL_OF_2099, split_clock, with_colons
from .dates import (
    SERIAL_PATTERN,
    TIME_DTYPE,
    AmbiguousDatesError,
    DateHints,
    UnreadableTimesError,
    date_hints,
    from_serial,
    parse_by_format,
    read_dates,
    refuse_unreadable,
    undo_spreadsheet_swap,
    unreadable_times,
)

PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?")
# A date and then a clock without colons, as in "2021-03-10 630" and "20210310T063000Z".
DATE_AND_PACKED_CLOCK = r"^(\d{8}|\d+[-/.]\d+[-/.]\d+)[ T_]+(\d{1,6}|\d\d?[h.][\dh.]*)(Z?)$"
NOT_A_NUMBER = r"[:/a-df-zA-DF-Z]|\d[-\s_]\d|\..*\."
FORMAT_OF_DIGIT_COUNT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
MIN_UNIX_SECONDS = 3e8  # In 1979.
MAX_UNIX_SECONDS = 4.1e9  # In 2099.
MAX_DUMMY_YEAR = 1904  # Spreadsheets begin their calendars in 1899, 1900 or 1904.


def read_times(table: SourceTable, names: Sequence[str], time_format: str | None, zone: str | None) -> pd.DataFrame:
    """Return each row's `time` (UTC, NaT where blank) and `has_clock`, which is False for a date alone.

    `names` are the columns that together hold the time. `zone` is that of the times that name none.
    """
    first = table.rows[names[0]]
    if len(names) == 1 and pd.api.types.is_datetime64_any_dtype(first):
        parsed = _from_datetimes(first)
    else:
        parsed = _from_text(table, _filled_cells(table, names), time_format)
    if len(parsed) and (parsed["local"].dt.year <= MAX_DUMMY_YEAR).all():
        example = table.where(as_text(first)[parsed.index])
        raise UnreadableTimesError(
            f"{example}, which has a spreadsheet's dummy date. Give `--time-col DATE+TIME`.", code="dummy-date"
        )

    local = undo_spreadsheet_swap(table, parsed["local"].rename(names[0]), parsed.get("converted"))
    utc = local - pd.to_timedelta(parsed["offset"].fillna(0), unit="s")
    if zone is not None:
        names_no_zone = parsed["offset"].isna() & local.notna()
        utc[names_no_zone] = _to_utc(table, local[names_no_zone], zone)

    time = utc.astype(TIME_DTYPE).reindex(table.rows.index)
    has_clock = parsed["has_clock"].reindex(table.rows.index, fill_value=False)
    return pd.DataFrame({"time": time, "has_clock": has_clock})


def _to_utc(table: SourceTable, local: pd.Series, zone: str) -> pd.Series:
    """Return local times in UTC. `zone` is a fixed offset such as UTC+01:00, or a name such as Europe/Oslo."""
    fixed_offset = re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?", zone, re.IGNORECASE)
    if fixed_offset:
        sign, hours, minutes = fixed_offset.groups(default="0")
        offset = pd.Timedelta(minutes=60 * int(hours) + int(minutes))
        return local - offset if sign == "+" else local + offset

    try:
        rules = ZoneInfo("UTC" if zone.lower() == "utc" else zone)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise InputError(
            f"`--timezone {zone!r}` is unknown. Give a name like Europe/Oslo, or UTC+01:00.", code="unknown-time-zone"
        ) from error
    zoned = local.dt.tz_localize(rules, ambiguous="NaT", nonexistent="NaT")
    unclear = local[zoned.isna()]
    if len(unclear):
        raise InputError(
            f"{table.where(unclear)}, which the clocks of {zone} showed twice or never "
            f"(rows {listing(unclear.index)}). Add the UTC offset to those times, or remove the rows. If the collar "
            "ignored daylight saving, give its fixed offset, as in `--timezone UTC+01:00`.",
            code="time-at-clock-change",
        )
    return zoned.dt.tz_convert(None)


def _local_times(local: pd.Series, offset: object = np.nan, has_clock: object = True) -> pd.DataFrame:
    return pd.DataFrame({"local": local.astype(TIME_DTYPE), "offset": offset, "has_clock": has_clock})


def _from_datetimes(times: pd.Series) -> pd.DataFrame:
    """Return the local times of a column that is already of times. If all are at midnight, they are dates alone."""
    if times.dt.tz is not None:
        any_clock = (times != times.dt.normalize()).any()
        return _local_times(times.dt.tz_convert(None), 0.0, times.notna() & any_clock)
    filled = times.dropna()
    any_clock = (filled != filled.dt.normalize()).any()
    return _local_times(times, np.nan, times.notna() & any_clock)


def _filled_cells(table: SourceTable, names: Sequence[str]) -> list[pd.Series]:
    """Return the text of each column, with "" where missing, in the rows where the first column has a value."""
    cells = []
    for name in names:
        text = as_text(table.rows[name])
        cells.append(text.mask(is_missing(text), ""))
    is_filled = cells[0] != ""
    return [column[is_filled] for column in cells]


def _joined(cells: list[pd.Series]) -> pd.Series:
    if len(cells) == 1:
        return cells[0]
    name = " + ".join(str(column.name) for column in cells)
    return cells[0].str.cat(cells[1:], sep=" ").str.strip().rename(name)


def _is_spreadsheet_date(text: pd.Series) -> pd.Series:
    return text.str.match(rf"\d{{4}}-|{SERIAL_PATTERN.pattern}$")


def _from_text(table: SourceTable, cells: list[pd.Series], time_format: str | None) -> pd.DataFrame:
    """Return the local times of columns of text.

    Rows that do not fit the user's format are read in its order of day and month, if their spelling is plain.
    """
    hints = date_hints(table, str(cells[0].name), time_format)
    text = _joined(cells)
    if time_format is None or text.empty:
        return _deduce(table, cells, hints, None)

    try:
        times = parse_by_format(text, time_format)
    except (ValueError, re.error) as error:
        raise InputError(
            f"`--time-format {time_format!r}` is not valid: {error}. Write it like '%d/%m/%Y %H:%M'.",
            code="invalid-time-format",
        ) from error
    fits = times.notna()
    if fits.all():
        offset = 0.0 if "%z" in time_format.lower() else np.nan
        has_clock = bool(re.search("%[HIXcT]", time_format))
        return _local_times(times, offset, has_clock)

    try:
        if len(cells) > 1:
            return _deduce(table, cells, hints, time_format)
        parts = [_deduce(table, [text[~fits]], hints, time_format)]
        if fits.any():
            parts.append(_from_text(table, [text[fits]], time_format))
        return pd.concat(parts).loc[text.index].assign(converted=_is_spreadsheet_date(text))
    except UnreadableTimesError as error:
        raise InputError(
            f"{table.where(error.cells)}, which does not fit `--time-format {time_format!r}`.",
            code="time-format-mismatch",
        ) from error


def _deduce(table: SourceTable, cells: list[pd.Series], hints: DateHints, time_format: str | None) -> pd.DataFrame:
    """Return the local times of columns of text, going by their spelling."""
    text = _joined(cells)
    day, *clock_parts = _join_date_parts(cells)
    if text.empty:
        return _local_times(pd.Series(index=text.index, dtype=TIME_DTYPE))
    if not clock_parts:
        return _from_one_column(table, day.rename(text.name), hints, time_format)

    clock_comes_first = len(clock_parts) == 1 and (split_clock(day[:1])["date"] == "").all()
    if clock_comes_first:
        clock = day
        day = clock_parts[0]
    else:
        clock = _join_clock_parts(clock_parts)
    return _from_date_and_clock(table, day, clock, text, hints, time_format)


def _join_date_parts(cells: list[pd.Series]) -> list[pd.Series]:
    """Return the columns with those of year, month and day, or year and day of the year, joined into the first.

    Those may come in any order.
    """
    parts = [columns.CALENDAR_PARTS.get(columns.time_key(str(column.name)), "") for column in cells[:3]]
    for layout in (["year", "month", "day"], ["year", "day_of_year"]):
        if sorted(parts[: len(layout)]) != sorted(layout):
            continue
        year, *rest = (cells[parts.index(part)] for part in layout)
        year = year.mask(year.str.len().between(1, 2), "20" + year.str.zfill(2))
        day = year.str.cat(rest, sep="-").astype(object)
        if "day_of_year" in layout:
            dates = pd.to_datetime(day, format="%Y-%j", errors="coerce")
            day = dates.dt.strftime("%Y-%m-%d").astype(object).fillna(day)
        return [day, *cells[len(layout) :]]
    return cells


def _join_clock_parts(parts: list[pd.Series]) -> pd.Series:
    """Return one column of clocks, from a clock or from hours, minutes and seconds, and perhaps a column of AM/PM."""
    clock, *rest = parts
    name = clock.name
    half_of_day = None
    if rest and rest[-1].str.fullmatch("(?i)([ap]m)?").all() and rest[-1].any():
        half_of_day = rest.pop()
    if rest:
        two_digits = [part.str.zfill(2) for part in rest]
        joined = clock.str.cat(two_digits, sep=":").astype(object)
        clock = joined.mask(clock == "", "")
    if half_of_day is not None:
        clock = (with_colons(clock) + " " + half_of_day).str.strip()
    return clock.rename(name)


def _from_one_column(table: SourceTable, text: pd.Series, hints: DateHints, time_format: str | None) -> pd.DataFrame:
    # Most files have plain ISO times, which pandas reads far faster.
    if all(map(PLAIN_ISO.fullmatch, text)):
        times = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if times.notna().all():
            return _local_times(times)
    if not text.str.contains(NOT_A_NUMBER).any():
        if time_format is not None and not text.str.fullmatch(SERIAL_PATTERN).all():
            raise unreadable_times(table, text)
        return _from_numbers(table, text)

    parts = split_clock(_respell_with_colons(text, time_format))
    refuse_unreadable(table, text[parts["impossible"]])
    dates = read_dates(table, parts["date"], text, hints)
    return _add_clock(dates, parts, text)


def _respell_with_colons(text: pd.Series, time_format: str | None) -> pd.Series:
    """Return whole times, with packed clocks and a spreadsheet's numbers spelt as a date and a clock with colons."""
    respelt = text.copy()
    without_colon = text[~text.str.contains(":", regex=False)]
    packed = without_colon.str.extract(DATE_AND_PACKED_CLOCK).dropna().astype(object)
    if len(packed):
        respelt[packed.index] = packed[0] + " " + with_colons(packed[1], time_format) + packed[2]
    serials = without_colon[without_colon.str.fullmatch(SERIAL_PATTERN)]
    if len(serials):
        respelt[serials.index] = serials.map(lambda serial: str(from_serial(serial)))
    return respelt


def _from_numbers(table: SourceTable, text: pd.Series) -> pd.DataFrame:
    """Return the local times of digits such as 20240131, a spreadsheet's numbers, or Unix seconds or milliseconds."""
    numbers, not_numbers = as_numbers(text)
    refuse_unreadable(table, not_numbers)
    for digit_count, time_format in FORMAT_OF_DIGIT_COUNT.items():
        if text.str.fullmatch(rf"(19|20)\d{{{digit_count - 2}}}").all():
            times = pd.to_datetime(text, format=time_format, errors="coerce")
            refuse_unreadable(table, text[times.isna()])
            return _local_times(times, has_clock=digit_count > 8)

    if numbers.between(SERIAL_OF_1970, SERIAL_OF_2099).all():
        seconds = ((numbers - SERIAL_OF_1970) * SECONDS_PER_DAY).round()
        has_clock = bool((numbers % 1 != 0).any())
        return _local_times(pd.to_datetime(seconds, unit="s"), has_clock=has_clock)

    for per_second in (1, 1000):
        if (numbers / per_second).between(MIN_UNIX_SECONDS, MAX_UNIX_SECONDS).all():
            microseconds = (numbers * (1e6 / per_second)).round().astype("int64")
            return _local_times(pd.to_datetime(microseconds, unit="us"), offset=0.0)
    raise unreadable_times(table, text)


def _add_clock(dates: pd.Series, clock: pd.DataFrame, day_text: pd.Series) -> pd.DataFrame:
    """Return the local times of dates and of a `clock` from `split_clock`. `day_text` is the dates as written."""
    microseconds = (clock["seconds"].fillna(0) * 1e6).round().astype("int64")
    local = dates + pd.to_timedelta(microseconds, unit="us")
    # The start of a cell shows its spelling, and there are few different starts.
    codes, starts = pd.factorize(day_text.str[:12])
    converted = _is_spreadsheet_date(pd.Series(starts, dtype=object)).to_numpy()[codes]
    return _local_times(local, clock["offset"], clock["seconds"].notna()).assign(converted=converted)


def _from_date_and_clock(
    table: SourceTable, day: pd.Series, clock: pd.Series, text: pd.Series, hints: DateHints, time_format: str | None
) -> pd.DataFrame:
    """Return the local times of a date column and a clock column. `text` is both together, for messages."""
    in_day = split_clock(day)
    in_clock = split_clock(with_colons(clock, time_format))
    day_has_clocks = _has_real_clocks(in_day["seconds"])
    is_no_clock = in_clock["impossible"] | (in_clock["seconds"].isna() & (clock != ""))
    if is_no_clock.any() and day_has_clocks:
        # The "clock" is something else, such as a duration.
        return _from_one_column(table, day, hints, time_format)
    has_stray_text = (in_clock["date"] != "") & ~in_clock["date"].str.contains(HAS_DATE)
    refuse_unreadable(table, text[in_clock["impossible"] | has_stray_text])

    # A dummy date is the same in every row, or from the start of a spreadsheet's calendar.
    clock_dates = in_clock["date"][~in_clock["date"].str.contains("^$|1899|190[04]")]
    clock_has_dates = len(clock_dates) == len(clock) and clock_dates.nunique() > 1
    try:
        dates = read_dates(table, in_day["date"], text, hints)
    except (AmbiguousDatesError, UnreadableTimesError):
        if not clock_has_dates:
            raise
        return _from_one_column(table, with_colons(clock), hints, time_format)

    if day_has_clocks:
        excess = in_day["seconds"] - in_clock["seconds"]
        if excess.dropna().between(0, 3599).all():
            # The "clock" was made from the date, perhaps as its hour alone.
            return _add_clock(dates, in_day, day)
        warn(
            f"{table.name}: {day.name!r} and {clock.name!r} hold different times of day, and that of {clock.name!r} is "
            f"used. For the other, give `--time-col {day.name!r}`.",
            code="time-columns-disagree",
        )
    if clock_has_dates:
        dates = _choose_dates(table, dates.rename(day.name), clock_dates.rename(clock.name), hints)
    return _add_clock(dates, in_clock, day)


def _has_real_clocks(seconds: pd.Series) -> bool:
    # Dates alone are often written with midnight, or with the hour that this is in summer and in winter.
    return bool(seconds.nunique() > 2)


def _choose_dates(table: SourceTable, dates: pd.Series, clock_text: pd.Series, hints: DateHints) -> pd.Series:
    """Return the dates to use when the clock column has real ones too, which are written as `clock_text`."""
    try:
        clock_dates = read_dates(table, clock_text, clock_text, replace(hints, heading=""))
    except (AmbiguousDatesError, UnreadableTimesError):
        return dates
    days_apart = (clock_dates - dates).abs().dt.days
    if days_apart.max() == 1 and days_apart.min() == 0:
        note(
            f"{table.name}: {dates.name!r} is in another time zone than {clock_text.name!r}, which is used alone.",
            code="date-in-other-zone",
        )
        return clock_dates
    if days_apart.any():
        warn(
            f"{table.name}: {dates.name!r} and {clock_text.name!r} hold different dates, and that of {dates.name!r} is "
            f"used. For the other, give `--time-col {clock_text.name!r}`.",
            code="time-columns-disagree",
        )
    return dates
