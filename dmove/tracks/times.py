"""Times as exports write them, turned into UTC. The order of day and month is deduced, and never guessed."""

import re
from collections.abc import Sequence
from datetime import date
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.tables.table import Table, as_numbers, as_text, is_missing

from .columns import key

STAMP = "datetime64[us]"
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
ORDERS = {"ymd": "%Y-%m-%d", "dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y"}
CLOCK = re.compile(
    r"^(?P<before>.*?)(?:(?<=\d)T|^|[\s_,]+)"
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\b\.?)?"
    r"\s*(?P<utc>Z|UTC|GMT)?\s*(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?(?P<after>(?:[\s,].*)?)$",
    re.IGNORECASE,
)
PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?")


class UnreadableTimesError(InputError):
    """The column does not hold times. Work that needs none can go on."""


def read_times(table: Table, names: Sequence[str], time_format: str | None, zone: str | None) -> pd.DataFrame:
    """Columns `time` (UTC, NaT where blank) and `has_clock`, which is False for a date alone."""
    first = table.rows[names[0]]
    if len(names) == 1 and pd.api.types.is_datetime64_any_dtype(first):
        parsed = _from_stamps(first)
    else:
        text = _joined([as_text(table.rows[name]) for name in names])
        text = text[text != ""]
        parsed = _by_format(table, text, time_format) if time_format else _by_deduction(table, text)
    times = parsed["local"] - pd.to_timedelta(parsed["offset"].fillna(0), unit="s")
    if zone is not None:
        naive = parsed["offset"].isna() & parsed["local"].notna()
        times[naive] = _to_utc(table, parsed["local"][naive].rename(names[0]), zone)
    index = table.rows.index
    return pd.DataFrame(
        {"time": times.astype(STAMP).reindex(index), "has_clock": parsed["has_clock"].reindex(index, fill_value=False)}
    )


def _parsed(local: pd.Series, offset: object = np.nan, has_clock: object = True) -> pd.DataFrame:
    """`offset` is seconds east of UTC, or NaN where the text names no zone."""
    return pd.DataFrame({"local": local.astype(STAMP), "offset": offset, "has_clock": has_clock})


def _from_stamps(stamps: pd.Series) -> pd.DataFrame:
    if stamps.dt.tz is not None:
        return _parsed(stamps.dt.tz_convert(None), 0.0, stamps.notna() & (stamps != stamps.dt.normalize()).any())
    return _parsed(stamps, np.nan, stamps.notna() & (stamps.dropna() != stamps.dropna().dt.normalize()).any())


def _joined(columns: list[pd.Series]) -> pd.Series:
    columns = [column.mask(is_missing(column), "") for column in columns]
    if len(columns) == 1:
        return columns[0]
    label, kinds = " + ".join(str(column.name) for column in columns), [key(str(column.name)) for column in columns]
    if kinds[:3] == ["year", "month", "day"]:
        columns = [_full_year(columns[0]) + "-" + columns[1] + "-" + columns[2], *columns[3:]]
    elif kinds[0] == "year" and kinds[1] in ("julianday", "dayofyear"):
        dates = pd.to_datetime(_full_year(columns[0]) + " " + columns[1], format="%Y %j", errors="coerce")
        columns = [dates.dt.strftime("%Y-%m-%d").astype(object).fillna(columns[0] + " " + columns[1]), *columns[2:]]
    if len(columns) == 1:
        return columns[0].rename(label)
    day, clock = columns[0], _clock(columns[1:])
    whole = r"\d[-/.]\d+[-/.]\d|[a-z]{3}.*\d{4}"
    if clock.str.contains(whole, case=False).any():  # The "time" column has the date too.
        return clock
    day = day.str.replace(r"[T ]0?0:00(:00)?$", "", regex=True)
    if day.str.contains(":").any():
        return day
    return (day + " " + clock).str.strip().mask(day == "", "").rename(label)


def _full_year(year: pd.Series) -> pd.Series:
    return year.mask(year.str.len().between(1, 2), "20" + year.str.zfill(2))


def _clock(parts: list[pd.Series]) -> pd.Series:
    """H:MM:SS from a clock, from digits such as 0630, or from columns of hours, minutes and seconds."""
    first, longest = parts[0], parts[0].str.len().max()
    if not first.str.fullmatch(r"\d*").all() or longest == 0:
        return first
    if len(parts) == 1 and longest > 2:
        digits = first.str.zfill(4 if longest <= 4 else 6)
        parts = [digits.str[place : place + 2] for place in range(0, 4 if longest <= 4 else 6, 2)]
    rest = [part.str.zfill(2) for part in parts[1:]] or [pd.Series("00", first.index, dtype=object)]
    return parts[0].str.cat(rest, sep=":").astype(object).mask(first == "", "")


def _by_format(table: Table, text: pd.Series, time_format: str) -> pd.DataFrame:
    try:
        stamps = pd.to_datetime(text, format=time_format, errors="coerce", utc=True).dt.tz_convert(None)
    except (ValueError, re.error) as error:
        raise InputError(
            f"--time-format {time_format!r} is not valid: {error}. Write it like '%d/%m/%Y %H:%M'."
        ) from error
    if stamps.isna().any():
        raise InputError(f"{table.where(text[stamps.isna()])}, which does not fit --time-format {time_format!r}.")
    return _parsed(stamps, 0.0 if "%z" in time_format.lower() else np.nan, bool(re.search("%[HIXcT]", time_format)))


def _by_deduction(table: Table, text: pd.Series) -> pd.DataFrame:
    if all(map(PLAIN_ISO.fullmatch, text)):
        stamps = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if stamps.notna().all():
            return _parsed(stamps)
    if not text.str.contains(r"[:/a-df-zA-DF-Z]|\d-|\..*\.").any():
        return _from_numbers(table, text)
    parts = text.str.extract(CLOCK)
    has_clock = parts["hour"].notna()
    days = (parts["before"].fillna("") + " " + parts["after"].fillna("")).str.strip().where(has_clock, text)
    hour, minute, second, zone_hour, zone_minute = (
        parts[name].fillna("0").astype(str).str.replace(",", ".").astype(float)
        for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    half = parts["half"].fillna("").astype(str).str.lower()
    impossible = (hour * 60 + minute + second / 60 > 24 * 60) | (minute > 59) | (second >= 61)
    _refuse_any(table, text[impossible | ((half != "") & (hour > 12))])
    hour = hour.where(half == "", hour % 12 + 12 * (half == "p"))
    clock = pd.to_timedelta(((hour * 3600 + minute * 60 + second) * 1e6).round().astype("int64"), unit="us")
    offset = (zone_hour * 3600 + zone_minute * 60) * np.where(parts["sign"] == "-", -1, 1)
    offset = offset.where(parts["sign"].notna() | parts["utc"].notna())
    return _parsed(_read_dates(table, days, text) + clock, offset, has_clock)


def _refuse_any(table: Table, bad: pd.Series) -> None:
    if len(bad):
        raise _unreadable(table, bad)


def _unreadable(table: Table, bad: pd.Series) -> UnreadableTimesError:
    remedy = "Correct it, describe it with --time-format, or name another column with --time-col."
    if re.fullmatch(r"\d\d:\d\d[.,]\d", bad.iloc[0]):
        remedy = "A spreadsheet has cut these times down to minutes and seconds; use the original export."
    return UnreadableTimesError(f"{table.where(bad)}, which is not a date and time. {remedy}")


def _from_numbers(table: Table, text: pd.Series) -> pd.DataFrame:
    """Spreadsheet day numbers, Unix seconds or milliseconds, or digits such as 20240131."""
    numbers, unreadable = as_numbers(text)
    _refuse_any(table, unreadable)
    for digits, time_format in [(8, "%Y%m%d"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")]:
        if text.str.fullmatch(rf"(19|20)\d{{{digits - 2}}}").all():
            stamps = pd.to_datetime(text, format=time_format, errors="coerce")
            _refuse_any(table, text[stamps.isna()])
            return _parsed(stamps, has_clock=digits > 8)
    if numbers.between(25569, 73050).all():  # 1970 to 2099
        seconds = ((numbers - 25569) * 86400).round()
        return _parsed(pd.to_datetime(seconds, unit="s"), has_clock=bool((numbers % 1 != 0).any()))
    for per_second in (1, 1000):
        if (numbers / per_second).between(3e8, 4.1e9).all():
            return _parsed(pd.to_datetime((numbers * (1e6 / per_second)).round().astype("int64"), unit="us"), 0.0)
    raise _unreadable(table, text)


def _read_dates(table: Table, days: pd.Series, text: pd.Series) -> pd.Series:
    """Read all dates by the one order of day, month and year that fits them all."""
    codes, distinct = pd.factorize(days)
    readings = {order: np.array([_date(each, order) for each in distinct], "datetime64[D]") for order in ORDERS}
    fitting = {order: dates for order, dates in readings.items() if not np.isnat(dates).any()}
    if not fitting:
        best = min(readings.values(), key=lambda dates: np.isnat(dates).sum())
        _refuse_any(table, text[np.isnat(best)[codes]])
    # 13/01/05 could have its year first, but few programs write that. So that reading stays a candidate only if it
    # gives the track a shorter span than the others.
    if len(fitting) > 1 and "ymd" in fitting and np.ptp(fitting["ymd"]) >= min(map(np.ptp, list(fitting.values())[1:])):
        del fitting["ymd"]
    first, *others = fitting.values()
    if any((dates != first).any() for dates in others):
        example = text.iloc[[int(np.argmax((others[-1] != first)[codes]))]]
        formats = " or ".join(repr(_format_like(example.iloc[0], order)) for order in fitting)
        raise InputError(
            f"{table.where(example)}, and no row settles the order of day and month. Give --time-format {formats}."
        )
    return pd.Series(first[codes], index=days.index).astype(STAMP)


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
