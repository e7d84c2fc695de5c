"""What the time and place of a fix say: the sun's height, the hour, the date and the season."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np

from dmove.common.errors import InputError

OF_THE_DAY, OF_THE_DATE = ("tod", "sun", "hour"), ("doy", "year", "season")
CLOCK = (*OF_THE_DAY, *OF_THE_DATE)
DAY, NIGHT = "day", "night"
# The sun's centre is this high when refraction shows its upper edge on the horizon.
SUNSET_DEGREES = -0.833
J2000 = 946_728_000  # Noon on 1 January 2000, in seconds since 1970.
SEASONS_EXAMPLE = '--seasons "winter=12-01,summer=05-15"'


def sun_elevation(seconds: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Degrees above the horizon, without refraction. The Astronomical Almanac's short formulas, good to 0.01 degrees.

    sin(elevation) = sin(lat) sin(declination) + cos(lat) cos(declination) cos(sidereal time - right ascension)
    """
    days = (seconds - J2000) / 86400
    anomaly = np.radians(357.528 + 0.9856003 * days)
    ecliptic = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    tilt, sidereal = np.radians(23.439 - 4e-7 * days), np.radians(280.46061837 + 360.98564736629 * days + lon)
    x, y, z = np.cos(ecliptic), np.cos(tilt) * np.sin(ecliptic), np.sin(tilt) * np.sin(ecliptic)
    lat = np.radians(lat)
    return np.degrees(np.arcsin(np.sin(lat) * z + np.cos(lat) * (x * np.cos(sidereal) + y * np.sin(sidereal))))


def seasons_as_text(seasons: str | Mapping[str, str] | None) -> str | None:
    """In one spelling, so that a run knows its own seasons again."""
    text = ",".join(f"{name}={day}" for name, day in seasons.items()) if isinstance(seasons, Mapping) else seasons
    return None if text is None else ",".join(f"{name}={day // 100:02}-{day % 100:02}" for day, name in _starts(text))


def _starts(text: str) -> list[tuple[int, str]]:
    """Each season's first day, as 100 times the month plus the day, in the order of the calendar."""
    starts: dict[int, str] = {}
    for part in str(text).split(","):
        try:
            match = re.fullmatch(r"\s*([^=]*[^=\s])\s*=\s*(\d\d?)-(\d\d?)\s*", part)
            name, month, day = match.groups() if match else ("", "", "")
            date(2000, int(month), int(day))
        except ValueError as error:
            raise InputError(
                f"--seasons has {part!r}. Give each season's first day as NAME=MONTH-DAY, as in {SEASONS_EXAMPLE}."
            ) from error
        if (other := starts.setdefault(100 * int(month) + int(day), name)) != name:
            raise InputError(f"The seasons {other} and {name} begin on the same day. Give each its own.")
    if len(set(starts.values())) < 2:
        raise InputError(f"--seasons needs two or more, since each lasts until the next begins: {SEASONS_EXAMPLE}.")
    return sorted(starts.items())


@dataclass(frozen=True)
class Clock:
    """Dates are those of local mean solar time, so that they change at midnight anywhere."""

    seasons: str | None = None

    def levels(self, name: str) -> list[str]:
        """The values that a variable of text can have."""
        return [DAY, NIGHT] if name == "tod" else sorted({each for _, each in _starts(self.seasons or "")})

    def read(
        self, names: Collection[str], seconds: np.ndarray, lon: np.ndarray, lat: np.ndarray
    ) -> dict[str, np.ndarray]:
        if "season" in names and self.seasons is None:
            raise InputError(f"The variable season needs each season's first day. Give {SEASONS_EXAMPLE}.")
        local = seconds + ((lon + 180) % 360 - 180) * 240
        found = {"hour": local / 3600 % 24}
        if "sun" in names or "tod" in names:
            found["sun"] = sun_elevation(seconds, lon, lat)
            found["tod"] = np.where(found["sun"] < SUNSET_DEGREES, NIGHT, DAY)
        day = (local // 86400).astype(np.int64).astype("datetime64[D]")
        month, year = day.astype("datetime64[M]"), day.astype("datetime64[Y]")
        found |= {"doy": 1.0 + (day - year).astype(int), "year": 1970.0 + year.astype(int)}
        if self.seasons is not None:
            starts, labels = map(np.array, zip(*_starts(self.seasons), strict=True))
            month_and_day = 100 * (1 + (month - year).astype(int)) + 1 + (day - month).astype(int)
            place = np.searchsorted(starts, month_and_day, "right") - 1
            # The season that spans New Year has the year in which it began.
            found |= {"season": labels[place], "year": found["year"] - (place < 0)}
        return {name: found[name] for name in names}
