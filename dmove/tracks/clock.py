"""The variables that follow from the time and place of a fix: the sun's elevation, the hour, the date and the season.

| Variable | Value |
|---|---|
| sun | The sun's elevation in degrees. |
| tod | "day" from sunrise to sunset, and otherwise "night". |
| hour | Local mean solar time, from 0 to 24. |
| doy | The day of the year, from 1. |
| year | The year; for a season that spans New Year, that in which it began. |
| season | The name of the user's season. |
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np

from dmove.common.errors import InputError

from .times.clocks import SECONDS_PER_DAY

TIME_OF_DAY_VARIABLES = ("tod", "sun", "hour")
DATE_VARIABLES = ("doy", "year", "season")
CLOCK_VARIABLES = (*TIME_OF_DAY_VARIABLES, *DATE_VARIABLES)
DAY = "day"
NIGHT = "night"
# The sun's centre is this high when refraction shows its upper edge on the horizon.
SUNSET_DEGREES = -0.833
J2000 = 946_728_000  # Noon on 1 January 2000, in seconds since 1970.
SECONDS_PER_DEGREE = 240  # The Earth turns 360 degrees in a mean solar day.
SEASONS_EXAMPLE = '`--seasons "winter=12-01,summer=05-15"`'


def sun_elevation(seconds: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return the sun's elevation above the horizon in degrees, without refraction.

    These are the Astronomical Almanac's short formulas, good to 0.01 degrees. With n the days since noon on
    1 January 2000, and all angles in degrees,

        mean anomaly          g = 357.528 + 0.9856003 n
        mean longitude        L = 280.460 + 0.9856474 n
        ecliptic longitude    lambda = L + 1.915 sin(g) + 0.020 sin(2 g)
        obliquity             epsilon = 23.439 - 0.0000004 n
        local sidereal time   theta = 280.46061837 + 360.98564736629 n + lon.

    The unit vector to the sun in equatorial coordinates, with declination delta and right ascension alpha, is

        x = cos(delta) cos(alpha) = cos(lambda)
        y = cos(delta) sin(alpha) = cos(epsilon) sin(lambda)
        z = sin(delta)            = sin(epsilon) sin(lambda),

    and so

        sin(elevation) = sin(lat) sin(delta) + cos(lat) cos(delta) cos(theta - alpha)
                       = sin(lat) z + cos(lat) (x cos(theta) + y sin(theta)).

    `seconds` are since 1970 in UTC, and `lon` and `lat` in degrees east and north.
    """
    days = (seconds - J2000) / SECONDS_PER_DAY
    anomaly = np.radians(357.528 + 0.9856003 * days)
    mean_longitude = 280.460 + 0.9856474 * days
    ecliptic_longitude = np.radians(mean_longitude + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439 - 4e-7 * days)
    sidereal_time = np.radians(280.46061837 + 360.98564736629 * days + lon)

    x = np.cos(ecliptic_longitude)
    y = np.cos(obliquity) * np.sin(ecliptic_longitude)
    z = np.sin(obliquity) * np.sin(ecliptic_longitude)

    latitude = np.radians(lat)
    towards_meridian = x * np.cos(sidereal_time) + y * np.sin(sidereal_time)
    sin_elevation = np.sin(latitude) * z + np.cos(latitude) * towards_meridian
    return np.degrees(np.arcsin(sin_elevation))


@dataclass(frozen=True)
class Clock:
    """The source of the clock's variables.

    Hours and dates are those of local mean solar time, UTC + lon * 4 minutes for lon from -180 to 180 degrees, so
    that the date changes at midnight anywhere.

    Attributes:
        seasons: Each season's first day, as `seasons_as_text` writes them.
    """

    seasons: str | None = None

    def levels(self, name: str) -> list[str]:
        """Return the values that "tod" or "season" can have."""
        if name == "tod":
            return [DAY, NIGHT]
        return sorted(set(_season_starts(self.seasons or "").values()))

    def read(
        self, names: Collection[str], seconds: np.ndarray, lon: np.ndarray, lat: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the variables `names` at these times (seconds since 1970) and places (degrees)."""
        if "season" in names and self.seasons is None:
            raise InputError(
                f"The variable season needs each season's first day. Give {SEASONS_EXAMPLE}.", code="seasons-needed"
            )
        degrees_east = (lon + 180) % 360 - 180
        local_seconds = seconds + degrees_east * SECONDS_PER_DEGREE
        values = self._date_variables(local_seconds)
        values["hour"] = local_seconds / 3600 % 24
        if "sun" in names or "tod" in names:
            values["sun"] = sun_elevation(seconds, lon, lat)
            values["tod"] = np.where(values["sun"] < SUNSET_DEGREES, NIGHT, DAY)
        return {name: values[name] for name in names}

    def _date_variables(self, local_seconds: np.ndarray) -> dict[str, np.ndarray]:
        day = (local_seconds // SECONDS_PER_DAY).astype(np.int64).astype("datetime64[D]")
        month = day.astype("datetime64[M]")
        year = day.astype("datetime64[Y]")
        values = {
            "doy": 1.0 + (day - year).astype(int),
            "year": 1970.0 + year.astype(int),
        }
        if self.seasons is None:
            return values

        starts = _season_starts(self.seasons)
        month_number = 1 + (month - year).astype(int)
        day_of_month = 1 + (day - month).astype(int)
        season = np.searchsorted(list(starts), 100 * month_number + day_of_month, "right") - 1
        # A day before the first start gets -1: it is in the last season, and has the year in which that began.
        values["season"] = np.array(list(starts.values()))[season]
        values["year"] = np.where(season < 0, values["year"] - 1, values["year"])
        return values


def seasons_as_text(seasons: str | Mapping[str, str] | None) -> str | None:
    """Return the user's seasons in one spelling, so that a run knows its own seasons again."""
    if seasons is None:
        return None
    if isinstance(seasons, Mapping):
        seasons = ",".join(f"{name}={first_day}" for name, first_day in seasons.items())
    parts = []
    for start, name in _season_starts(seasons).items():
        month, day = divmod(start, 100)
        parts.append(f"{name}={month:02}-{day:02}")
    return ",".join(parts)


def _season_starts(text: str) -> dict[int, str]:
    """Return the seasons' names by their first day, which is 100 * month + day, in the order of the calendar."""
    starts: dict[int, str] = {}
    for part in str(text).split(","):
        start, name = _parse_season(part)
        earlier_name = starts.setdefault(start, name)
        if earlier_name != name:
            raise InputError(
                f"The seasons {earlier_name} and {name} begin on the same day. Give each its own.",
                code="seasons-share-start",
            )
    if len(set(starts.values())) < 2:
        raise InputError(
            f"--seasons needs two or more, since each lasts until the next begins: {SEASONS_EXAMPLE}.",
            code="too-few-seasons",
        )
    return dict(sorted(starts.items()))


def _parse_season(part: str) -> tuple[int, str]:
    match = re.fullmatch(r"\s*([^=]*[^=\s])\s*=\s*(\d\d?)-(\d\d?)\s*", part)
    name, month, day = match.groups() if match else ("", "", "")
    try:
        first_day = date(2000, int(month), int(day))  # A leap year has every day.
    except ValueError as error:
        raise InputError(
            f"--seasons has {part!r}. Give each season's first day as NAME=MONTH-DAY, as in {SEASONS_EXAMPLE}.",
            code="unreadable-seasons",
        ) from error
    return 100 * first_day.month + first_day.day, name
