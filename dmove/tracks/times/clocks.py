"""The time of day, in any of its spellings."""

import re

import numpy as np
import pandas as pd

CLOCK = re.compile(
    r"^(?P<before>.*?)(?:(?<=\d)T|^|[\s_,]+)"
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\b\.?)?"
    r"\s*(?P<utc>Z|UTC|GMT)?\s*(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?(?P<after>(?:[\s,].*)?)$",
    re.IGNORECASE,
)
# As in 13h30, 13.30.00, 13-30-00, 1.30 pm and 1 pm.
OTHER_MARKS = re.compile(
    r"(?i)^(\d\d?)(?:\s*h\s*(\d\d)?(?:\s*m(?:in)?)?(?:\s*(\d\d)s?)?|[.-](\d\d)[.-](\d\d)|(?:\.(\d\d))?\s*([ap]\.?m\.?))$"
)
DATE = r"(?i)\d[-/.]\d+[-/.]\d+|[a-z]{3}.*\d{4}|\d[- ][a-z]{3}[- ]\d"
DAY = 86400


def split_clock(text: pd.Series) -> pd.DataFrame:
    """The groups of `CLOCK` for each cell, and as `date` all that is not its clock."""
    codes, distinct = pd.factorize(text)
    cells = pd.Series(distinct, dtype=object)
    parts = cells.str.extract(CLOCK).astype(object)
    rest = (parts["before"].fillna("") + " " + parts["after"].fillna("")).str.strip()
    parts["date"] = rest.where(parts["hour"].notna(), cells)
    hour, minute, second, zone_hour, zone_minute = (
        parts[name].fillna("0").astype(str).str.replace(",", ".").astype(float)
        for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    half = parts["half"].fillna("").astype(str).str.lower()
    impossible = (hour * 60 + minute + second / 60 > 24 * 60) | (minute > 59) | (second >= 61)
    parts["impossible"] = impossible | ((half != "") & (hour > 12))
    hour = hour.where(half == "", hour % 12 + 12 * (half == "p"))
    parts["seconds"] = (hour * 3600 + minute * 60 + second).where(parts["hour"].notna())
    offset = (zone_hour * 3600 + zone_minute * 60) * np.where(parts["sign"] == "-", -1, 1)
    parts["offset"] = offset.where(parts["sign"].notna() | parts["utc"].notna())
    return parts[["date", "seconds", "offset", "impossible"]].iloc[codes].set_axis(text.index)


def with_colons(text: pd.Series, time_format: str | None = None) -> pd.Series:
    """A column of clocks, each spelled as `CLOCK` reads it. What is no clock stays as it is."""
    codes, distinct = pd.factorize(text)
    cells = (
        pd.Series(distinct, dtype=object)
        .str.removeprefix("0 days ")
        .str.replace(OTHER_MARKS, _colons_for_marks, regex=True)
    )
    numbers = cells.str.fullmatch(r"\d+([.,]\d+)?([eE]-\d+)?")
    if numbers.any():
        cells[numbers] = _from_numbers(cells[numbers].str.replace(",", "."), time_format or "")
    # A program that writes a dummy date before the clock often leaves out the clock at midnight.
    cells = cells.mask(cells.str.contains(DATE) & ~cells.str.contains(":"), cells + " 00:00")
    return pd.Series(cells.to_numpy()[codes], text.index, dtype=object, name=text.name)


def _colons_for_marks(match: re.Match[str]) -> str:
    minute, second = match[2] or match[4] or match[6] or "00", match[3] or match[5] or "00"
    return f"{match[1]}:{minute}:{second} {match[7] or ''}".strip()


def _from_numbers(text: pd.Series, time_format: str) -> pd.Series:
    """Hours, digits such as 630 or 063000, a fraction of a day, or decimal hours. The whole column says which."""
    value = text.astype(float)
    whole, fraction = value // 1, value % 1
    if not fraction.any():
        digits = text.str.replace(r"\..*", "", regex=True)
        longest = digits.str.len().max()
        if longest <= 2 and value.max() <= 24 and "%H%M" not in time_format:
            return digits + ":00"
        if longest > 6:
            return text
        digits = digits.str.zfill(6 if longest > 4 or "%H%M%S" in time_format else 4).str.ljust(6, "0")
        return digits.str[:2] + ":" + digits.str[2:4] + ":" + digits.str[4:]
    decimals = text.str.partition(".")[2].str.len()
    hundredths = (100 * fraction).round(6)
    could_be_minutes = decimals.max() <= 2 and hundredths.max() < 60 and value.max() <= 24
    if "%H.%M" in time_format and could_be_minutes:
        return _spelled(3600 * whole + 60 * hundredths)
    if value.max() <= 1:
        return _spelled(_rounded(DAY * value, DAY * 10.0 ** -decimals.max()))
    if whole.between(25569, 73050).all():  # A spreadsheet's number of the day comes first.
        return _spelled(_rounded(DAY * fraction, DAY * 10.0 ** -decimals.max()))
    if value.max() <= 24 and (not could_be_minutes or hundredths.isin([0, 25, 50]).all()):
        return _spelled(_rounded(3600 * value, 3600 * 10.0 ** -decimals.max()))
    return _spelled(3600 * whole + 60 * hundredths) if could_be_minutes and (decimals == 2).all() else text


def _rounded(seconds: pd.Series, precision: float) -> pd.Series:
    """To whole minutes if the digits that were written allow that, and otherwise to seconds."""
    minutes = (seconds / 60).round() * 60
    return minutes if ((seconds - minutes).abs() <= precision / 2).all() else seconds.round()


def _spelled(seconds: pd.Series) -> pd.Series:
    return seconds.round().astype(int).map(lambda each: f"{each // 3600}:{each // 60 % 60:02}:{each % 60:02}")
