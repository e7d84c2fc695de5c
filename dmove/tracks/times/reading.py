"""From a table's time columns to UTC.

In parts, the date comes from the date column and the clock from the clock column, whatever else either carries.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.tables.table import Table, as_numbers, as_text, is_missing
from dmove.tracks.columns import CALENDAR, time_key

from .clocks import DATE, split_clock, with_colons
from .dates import SERIAL, DateHints, by_format, from_serial, read_dates, unswapped
from .parsed import STAMP, AmbiguousDatesError, UnreadableTimesError, parsed, refuse_any, unreadable

PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?")
# A date and then a clock without colons, as in "2021-03-10 630" and "20210310T063000Z".
PACKED_CLOCK = r"^(\d{8}|\d+[-/.]\d+[-/.]\d+)[ T_]+(\d{1,6}|\d\d?[h.][\dh.]*)(Z?)$"


def read_times(table: Table, names: Sequence[str], time_format: str | None, zone: str | None) -> pd.DataFrame:
    """Columns `time` (UTC, NaT where blank) and `has_clock`, which is False for a date alone."""
    first = table.rows[names[0]]
    if len(names) == 1 and pd.api.types.is_datetime64_any_dtype(first):
        read = _from_stamps(first)
    else:
        cells = [text.mask(is_missing(text), "") for text in (as_text(table.rows[name]) for name in names)]
        read = _from_text(table, [each[cells[0] != ""] for each in cells], time_format)
    if len(read) and (read["local"].dt.year <= 1904).all():
        example = table.where(as_text(first)[read.index])
        raise UnreadableTimesError(f"{example}, which has a spreadsheet's dummy date. Give --time-col DATE+TIME.")
    local = unswapped(table, read["local"].rename(names[0]), read.get("converted"))
    times = local - pd.to_timedelta(read["offset"].fillna(0), unit="s")
    if zone is not None:
        naive = read["offset"].isna() & local.notna()
        times[naive] = _to_utc(table, local[naive], zone)
    index = table.rows.index
    return pd.DataFrame(
        {"time": times.astype(STAMP).reindex(index), "has_clock": read["has_clock"].reindex(index, fill_value=False)}
    )


def _from_stamps(stamps: pd.Series) -> pd.DataFrame:
    if stamps.dt.tz is not None:
        return parsed(stamps.dt.tz_convert(None), 0.0, stamps.notna() & (stamps != stamps.dt.normalize()).any())
    return parsed(stamps, np.nan, stamps.notna() & (stamps.dropna() != stamps.dropna().dt.normalize()).any())


def _from_text(table: Table, cells: list[pd.Series], time_format: str | None) -> pd.DataFrame:
    """Rows that do not fit the user's format are read in its order of day and month, if their spelling is plain."""
    hints, text = DateHints.of(table, str(cells[0].name), time_format), _joined(cells)
    if time_format is None or text.empty:
        return _deduced(table, cells, hints, None)
    try:
        stamps = by_format(text, time_format)
    except (ValueError, re.error) as error:
        raise InputError(
            f"--time-format {time_format!r} is not valid: {error}. Write it like '%d/%m/%Y %H:%M'."
        ) from error
    if stamps.notna().all():
        return parsed(stamps, 0.0 if "%z" in time_format.lower() else np.nan, bool(re.search("%[HIXcT]", time_format)))
    try:
        if len(cells) > 1:
            return _deduced(table, cells, hints, time_format)
        fits = stamps.notna()
        parts = [_deduced(table, [text[~fits]], hints, time_format)]
        parts += [_from_text(table, [text[fits]], time_format)] if fits.any() else []
        return pd.concat(parts).loc[text.index].assign(converted=_converted(text))
    except UnreadableTimesError as error:
        raise InputError(f"{table.where(error.cells)}, which does not fit --time-format {time_format!r}.") from error


def _joined(cells: list[pd.Series]) -> pd.Series:
    if len(cells) == 1:
        return cells[0]
    return cells[0].str.cat(cells[1:], sep=" ").str.strip().rename(" + ".join(str(each.name) for each in cells))


def _converted(text: pd.Series) -> pd.Series:
    """Which cells are spelled as a spreadsheet's own dates are."""
    return text.str.match(rf"\d{{4}}-|{SERIAL.pattern}$")


def _deduced(table: Table, cells: list[pd.Series], hints: DateHints, time_format: str | None) -> pd.DataFrame:
    text, (day, *clock) = _joined(cells), _with_one_date(cells)
    if text.empty:
        return parsed(pd.Series(index=text.index, dtype=STAMP))
    if not clock:
        return _from_one_column(table, day.rename(text.name), hints, time_format)
    if len(clock) == 1 and (split_clock(day[:1])["date"] == "").all():  # The clock was named first.
        day, clock = clock[0], [day]
    half = clock.pop() if len(clock) > 1 and clock[-1].str.fullmatch("(?i)([ap]m)?").all() and clock[-1].any() else None
    if len(clock) > 1:
        rest = [part.str.zfill(2) for part in clock[1:]]
        clock = [clock[0].str.cat(rest, sep=":").astype(object).mask(clock[0] == "", "").rename(clock[0].name)]
    if half is not None:
        clock = [(with_colons(clock[0]) + " " + half).str.strip().rename(clock[0].name)]
    return _from_parts(table, day, clock[0], text, hints, time_format)


def _with_one_date(cells: list[pd.Series]) -> list[pd.Series]:
    """Join columns of year, month and day, or of year and day of the year, in whatever order they come."""
    kinds = [CALENDAR.get(time_key(str(each.name)), "") for each in cells[:3]]
    for known in (["year", "month", "day"], ["year", "day_of_year"]):
        if sorted(kinds[: len(known)]) == sorted(known):
            year, *rest = (cells[kinds.index(kind)] for kind in known)
            year = year.mask(year.str.len().between(1, 2), "20" + year.str.zfill(2))
            day = year.str.cat(rest, sep="-").astype(object)
            if "day_of_year" in known:
                dates = pd.to_datetime(day, format="%Y-%j", errors="coerce")
                day = dates.dt.strftime("%Y-%m-%d").astype(object).fillna(day)
            return [day, *cells[len(known) :]]
    return cells


def _from_one_column(table: Table, text: pd.Series, hints: DateHints, time_format: str | None) -> pd.DataFrame:
    if all(map(PLAIN_ISO.fullmatch, text)):
        stamps = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if stamps.notna().all():
            return parsed(stamps)
    if not text.str.contains(r"[:/a-df-zA-DF-Z]|\d[-\s_]\d|\..*\.").any():
        if time_format is not None and not text.str.fullmatch(SERIAL).all():
            raise unreadable(table, text)
        return _from_numbers(table, text)
    spelled, bare = text.copy(), text[~text.str.contains(":", regex=False)]
    if len(packed := bare.str.extract(PACKED_CLOCK).dropna().astype(object)):
        spelled[packed.index] = packed[0] + " " + with_colons(packed[1], time_format) + packed[2]
    if len(serials := bare[bare.str.fullmatch(SERIAL)]):
        spelled[serials.index] = serials.map(lambda each: str(from_serial(each)))
    parts = split_clock(spelled)
    refuse_any(table, text[parts["impossible"]])
    return _assembled(read_dates(table, parts["date"], text, hints), parts, text)


def _assembled(dates: pd.Series, clock: pd.DataFrame, day_text: pd.Series) -> pd.DataFrame:
    local = dates + pd.to_timedelta((clock["seconds"].fillna(0) * 1e6).round().astype("int64"), unit="us")
    codes, distinct = pd.factorize(day_text.str[:12])
    converted = _converted(pd.Series(distinct, dtype=object)).to_numpy()[codes]
    return parsed(local, clock["offset"], clock["seconds"].notna()).assign(converted=converted)


def _from_parts(
    table: Table, day: pd.Series, clock: pd.Series, text: pd.Series, hints: DateHints, time_format: str | None
) -> pd.DataFrame:
    of_day, of_clock = split_clock(day), split_clock(with_colons(clock, time_format))
    if (of_clock["impossible"] | (of_clock["seconds"].isna() & (clock != ""))).any() and _varies(of_day["seconds"]):
        return _from_one_column(table, day, hints, time_format)  # The "clock" is something else, such as a duration.
    stray = (of_clock["date"] != "") & ~of_clock["date"].str.contains(DATE)
    refuse_any(table, text[of_clock["impossible"] | stray])
    # A dummy date is the same in every row, or from the start of a spreadsheet's calendar.
    carried = of_clock["date"][~of_clock["date"].str.contains("^$|1899|190[04]")]
    is_dated = len(carried) == len(clock) and carried.nunique() > 1
    try:
        dates = read_dates(table, of_day["date"], text, hints)
    except (AmbiguousDatesError, UnreadableTimesError):
        if not is_dated:
            raise
        return _from_one_column(table, with_colons(clock), hints, time_format)
    if _varies(of_day["seconds"]):
        beyond = of_day["seconds"] - of_clock["seconds"]
        if beyond.dropna().between(0, 3599).all():  # The "clock" was made from the date, perhaps as its hour alone.
            return _assembled(dates, of_day, day)
        warn(
            f"{table.name}: {day.name!r} and {clock.name!r} hold different times of day, and that of {clock.name!r} is "
            f"used. For the other, give --time-col {day.name!r}."
        )
    if is_dated:
        dates = _reconciled(table, dates.rename(day.name), carried.rename(clock.name), hints)
    return _assembled(dates, of_clock, day)


def _varies(seconds: pd.Series) -> bool:
    """Dates alone are often written with midnight, or with the hour that this is in summer and in winter."""
    return bool(seconds.nunique() > 2)


def _reconciled(table: Table, dates: pd.Series, carried: pd.Series, hints: DateHints) -> pd.Series:
    """The dates to use when the clock column has real ones too."""
    try:
        own = read_dates(table, carried, carried, replace(hints, heading=""))
    except (AmbiguousDatesError, UnreadableTimesError):
        return dates
    apart = (own - dates).abs().dt.days
    if apart.max() == 1 and apart.min() == 0:
        note(f"{table.name}: {dates.name!r} is in another time zone than {carried.name!r}, which is used alone.")
        return own
    if apart.any():
        warn(
            f"{table.name}: {dates.name!r} and {carried.name!r} hold different dates, and that of {dates.name!r} is "
            f"used. For the other, give --time-col {carried.name!r}."
        )
    return dates


def _from_numbers(table: Table, text: pd.Series) -> pd.DataFrame:
    """Spreadsheet day numbers, Unix seconds or milliseconds, or digits such as 20240131."""
    numbers, others = as_numbers(text)
    refuse_any(table, others)
    for digits, time_format in [(8, "%Y%m%d"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")]:
        if text.str.fullmatch(rf"(19|20)\d{{{digits - 2}}}").all():
            stamps = pd.to_datetime(text, format=time_format, errors="coerce")
            refuse_any(table, text[stamps.isna()])
            return parsed(stamps, has_clock=digits > 8)
    if numbers.between(25569, 73050).all():  # 1970 to 2099
        seconds = ((numbers - 25569) * 86400).round()
        return parsed(pd.to_datetime(seconds, unit="s"), has_clock=bool((numbers % 1 != 0).any()))
    for per_second in (1, 1000):
        if (numbers / per_second).between(3e8, 4.1e9).all():
            return parsed(pd.to_datetime((numbers * (1e6 / per_second)).round().astype("int64"), unit="us"), 0.0)
    raise unreadable(table, text)


def _to_utc(table: Table, local: pd.Series, zone: str) -> pd.Series:
    if match := re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?", zone, re.IGNORECASE):
        return local - pd.Timedelta(minutes=int(f"{match[1]}1") * (60 * int(match[2]) + int(match[3] or 0)))
    try:
        rules = ZoneInfo("UTC" if zone.lower() == "utc" else zone)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise InputError(f"--timezone {zone!r} is unknown. Give a name like Europe/Oslo, or UTC+01:00.") from error
    stamps = local.dt.tz_localize(rules, ambiguous="NaT", nonexistent="NaT")
    if len(bad := local[stamps.isna()]):
        raise InputError(
            f"{table.where(bad)}, which the clocks of {zone} showed twice or never (rows {listing(bad.index)}). "
            "Add the UTC offset to those times, or remove the rows. If the collar ignored daylight saving, give its "
            "fixed offset, as in --timezone UTC+01:00."
        )
    return stamps.dt.tz_convert(None)
