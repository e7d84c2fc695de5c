"""What a map's date decides: which date of each layer it shows, and the variables from the clock."""

import datetime
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dmove.common.errors import InputError, listing
from dmove.formulas.columns import level_text
from dmove.geography.crs import LON_LAT, transform
from dmove.geography.geometry import Geometry
from dmove.landscape.timeline import Timeline, date_text
from dmove.tracks.clock import DATE_VARIABLES, Clock
from dmove.tracks.filters import parse_time
from dmove.tracks.record import TrackOptions

NOON_SECONDS = 12 * 3600


class MapDate:
    """The `--date` of a map, which may be missing. A date with no time of day stands for its noon, as a fix's does.

    Attributes:
        text: The date as it was given, or None.
        seconds: An array of one value, the seconds since 1970 in UTC. It is set only if there is a date.
    """

    def __init__(self, given: str | datetime.date | None, options: TrackOptions) -> None:
        self.text = None if given is None else str(given)
        self._clock = Clock(options.seasons)
        self._has_time_of_day = bool(re.search(r"\d[T ] *\d", self.text or ""))
        if self.text is None:
            return
        timezone = options.timezone if self._has_time_of_day else None
        time = parse_time(self.text, "--date", timezone)
        seconds = (time - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        if not self._has_time_of_day:
            seconds += NOON_SECONDS
        self.seconds = np.array([seconds])

    def layer_dates(self, timelines: Mapping[str, Timeline | None]) -> dict[str, float]:
        """Return which of its own dates each layer that changes is read at. A layer with no timeline is left out."""
        dates = {}
        for name, timeline in timelines.items():
            if timeline:
                dates[name] = self._layer_date(name, timeline)
        return dates

    def _layer_date(self, name: str, timeline: Timeline) -> float:
        if self.text is None:
            middle_date = timeline.dates[len(timeline.dates) // 2]
            example = date_text(middle_date)[:10]
            raise InputError(
                f"The layer {name} changes, so a map needs a date. Give one, as in `--date {example}`.",
                code="map-needs-date",
            )
        date = float(timeline.at(self.seconds)[0])
        if np.isnan(date):
            raise InputError(
                f"`--date {self.text}` is too far from any date of {name}, which has {timeline.span_text}. Give "
                "another, or rasters for that date.",
                code="date-outside-layer",
            )
        return date

    def clock_values(self, names: list[str], cells: Geometry) -> dict[str, Any]:
        """Return the values of those of the clock's variables that the date decides, in the middle of the cells."""
        if not self.text:
            return {}
        if not self._has_time_of_day:
            names = [name for name in names if name in DATE_VARIABLES]
        if not names:
            return {}
        longitude = np.zeros(1)
        latitude = np.zeros(1)
        if self._has_time_of_day and cells.crs is not None:
            x, y = cells.points_at(np.array([cells.rows / 2]), np.array([cells.columns / 2]))
            longitude, latitude = transform(x, y, cells.crs, LON_LAT)
        values = self._clock.read(names, self.seconds, longitude, latitude)
        return {name: value.item() for name, value in values.items()}

    def period_traits(self, traits: Collection[str]) -> dict[str, str]:
        """Return the values, as text, of those of the periods' traits that the date decides, such as the year."""
        names = [name for name in DATE_VARIABLES if name in traits]
        if not self._clock.seasons:
            names = [name for name in names if name != "season"]
        if not (self.text and names):
            return {}
        values = self._clock.read(names, self.seconds, np.zeros(1), np.zeros(1))
        return {name: level_text(value.item()) for name, value in values.items()}

    def require_effect(self, decided: Mapping[str, Any], clock_variables: list[str]) -> None:
        """Refuse a date that has decided nothing. `clock_variables` are those that the formula reads from the clock."""
        if self.text is None or decided:
            return
        if clock_variables:
            remedy = f"Give a time of day too, or set {listing(clock_variables)} with --hold."
        else:
            remedy = "Leave it out."
        raise InputError(f"Nothing in this map changes with `--date {self.text}`. {remedy}", code="date-has-no-effect")
