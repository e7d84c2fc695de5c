"""The time of day, in any of its spellings.

A column has far fewer different clocks than rows, so each function here reads only the distinct cells.
"""

import re

import numpy as np
import pandas as pd

SECONDS_PER_DAY = 86400
# A spreadsheet's serial number counts days from 30 December 1899.
SERIAL_OF_1970 = 25569
SERIAL_OF_2099 = 73050  # The year's last day.

# A clock with colons, its zone, and whatever stands before and after them.
CLOCK_PATTERN = re.compile(
    r"^(?P<before>.*?)(?:(?<=\d)T|^|[\s_,]+)"
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?"
    r"\s*(?P<utc>Z|UTC|GMT)?"
    r"\s*(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
    r"(?P<after>(?:[\s,].*)?)$",
    re.IGNORECASE,
)
CLOCK_WITHOUT_COLONS = re.compile(
    r"(?i)^(\d\d?)(?:"
    r"\s*h\s*(\d\d)?(?:\s*m(?:in)?)?(?:\s*(\d\d)s?)?"  # 13h30
    r"|[.-](\d\d)[.-](\d\d)"  # 13.30.00 and 13-30-00
    r"|(?:\.(\d\d))?\s*([ap]\.?m\.?)"  # 1.30 pm and 1 pm
    r")$"
)
HAS_DATE = r"(?i)\d[-/.]\d+[-/.]\d+|[a-z]{3}.*\d{4}|\d[- ][a-z]{3}[- ]\d"


def split_clock(text: pd.Series) -> pd.DataFrame:
    """Return each cell's clock apart from the rest of its text, in these columns.

    date: All that is not the clock.
    seconds: The time since midnight, or NaN if there is no clock.
    offset: The zone in seconds east of UTC, or NaN if none is named.
    impossible: Whether no clock shows such a time.
    """
    codes, distinct = pd.factorize(text)
    cells = pd.Series(distinct, dtype=object)
    groups = cells.str.extract(CLOCK_PATTERN).astype(object)
    has_clock = groups["hour"].notna()
    rest = groups["before"].fillna("") + " " + groups["after"].fillna("")

    hour = _number_or_zero(groups["hour"])
    minute = _number_or_zero(groups["minute"])
    second = _number_or_zero(groups["second"])
    half_of_day = groups["half"].fillna("").astype(str).str.lower()
    is_twelve_hour = half_of_day != ""
    is_past_midnight = hour * 60 + minute + second / 60 > 24 * 60
    impossible = is_past_midnight | (minute > 59) | (second >= 61) | (is_twelve_hour & (hour > 12))
    hour = hour.mask(is_twelve_hour, hour % 12 + np.where(half_of_day == "p", 12, 0))
    seconds = hour * 3600 + minute * 60 + second

    offset = _number_or_zero(groups["zone_hour"]) * 3600 + _number_or_zero(groups["zone_minute"]) * 60
    offset = offset * np.where(groups["sign"] == "-", -1, 1)
    has_zone = groups["sign"].notna() | groups["utc"].notna()

    parts = {
        "date": rest.str.strip().where(has_clock, cells),
        "seconds": seconds.where(has_clock),
        "offset": offset.where(has_zone),
        "impossible": impossible,
    }
    return pd.DataFrame(parts).iloc[codes].set_axis(text.index)


def _number_or_zero(digits: pd.Series) -> pd.Series:
    return digits.fillna("0").astype(str).str.replace(",", ".").astype(float)


def with_colons(text: pd.Series, time_format: str | None = None) -> pd.Series:
    """Return a column of clocks, each spelt as `split_clock` reads it. What is no clock stays as it is."""
    codes, distinct = pd.factorize(text)
    cells = pd.Series(distinct, dtype=object)
    cells = cells.str.removeprefix("0 days ")  # pandas writes a duration so.
    cells = cells.str.replace(CLOCK_WITHOUT_COLONS, _colons_for_marks, regex=True)

    is_number = cells.str.fullmatch(r"\d+([.,]\d+)?([eE]-\d+)?")
    if is_number.any():
        numbers = cells[is_number].str.replace(",", ".")
        has_fractions = (numbers.astype(float) % 1).any()
        read_numbers = _from_fractions if has_fractions else _from_whole_numbers
        cells[is_number] = read_numbers(numbers, time_format or "")

    # A program that writes a dummy date before the clock often leaves out the clock at midnight.
    is_date_alone = cells.str.contains(HAS_DATE) & ~cells.str.contains(":")
    cells = cells.mask(is_date_alone, cells + " 00:00")
    return pd.Series(cells.to_numpy()[codes], text.index, dtype=object, name=text.name)


def _colons_for_marks(match: re.Match[str]) -> str:
    hour = match[1]
    minute = match[2] or match[4] or match[6] or "00"
    second = match[3] or match[5] or "00"
    half_of_day = match[7] or ""
    return f"{hour}:{minute}:{second} {half_of_day}".strip()


def _from_whole_numbers(text: pd.Series, time_format: str) -> pd.Series:
    """Return clocks for hours, or for digits such as 630 and 063000. The whole column says which they are."""
    digits = text.str.replace(r"\..*", "", regex=True)
    longest = digits.str.len().max()
    are_hours = longest <= 2 and text.astype(float).max() <= 24
    if are_hours and "%H%M" not in time_format:
        return digits + ":00"
    if longest > 6:
        return text
    has_seconds = longest > 4 or "%H%M%S" in time_format
    digits = digits.str.zfill(6 if has_seconds else 4).str.ljust(6, "0")
    return digits.str[:2] + ":" + digits.str[2:4] + ":" + digits.str[4:]


def _from_fractions(text: pd.Series, time_format: str) -> pd.Series:
    """Return clocks for fractions of a day, decimal hours, or hours and minutes such as 6.30.

    The whole column says which they are.
    """
    value = text.astype(float)
    whole = value // 1
    fraction = value % 1
    decimals = text.str.partition(".")[2].str.len()
    last_digit = 10.0 ** -decimals.max()
    hundredths = (100 * fraction).round(6)
    could_be_minutes = decimals.max() <= 2 and hundredths.max() < 60 and value.max() <= 24
    as_hours_and_minutes = 3600 * whole + 60 * hundredths

    if "%H.%M" in time_format and could_be_minutes:
        seconds = as_hours_and_minutes
    elif value.max() <= 1:
        seconds = _rounded(SECONDS_PER_DAY * value, SECONDS_PER_DAY * last_digit)
    elif whole.between(SERIAL_OF_1970, SERIAL_OF_2099).all():
        seconds = _rounded(SECONDS_PER_DAY * fraction, SECONDS_PER_DAY * last_digit)
    elif value.max() <= 24 and (not could_be_minutes or hundredths.isin([0, 25, 50]).all()):
        seconds = _rounded(3600 * value, 3600 * last_digit)
    elif could_be_minutes and (decimals == 2).all():
        seconds = as_hours_and_minutes
    else:
        return text
    return seconds.round().astype(int).map(_clock_text)


def _rounded(seconds: pd.Series, precision: float) -> pd.Series:
    """Return seconds rounded to whole minutes if the digits that were written allow that, and otherwise to seconds."""
    on_the_minute = (seconds / 60).round() * 60
    if ((seconds - on_the_minute).abs() <= precision / 2).all():
        return on_the_minute
    return seconds.round()


def _clock_text(seconds: int) -> str:
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
