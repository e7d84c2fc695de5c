"""What a map's date decides: which date of each layer it shows, and the variables from the clock."""

import re
from collections.abc import Collection, Mapping
from datetime import date as Day
from typing import Any

import numpy as np

from dmove.common.errors import InputError, listing
from dmove.formulas.columns import level_text
from dmove.geography.crs import LON_LAT, transform
from dmove.geography.geometry import Geometry
from dmove.landscape.timeline import Timeline, date_text
from dmove.tracks.clock import OF_THE_DATE, Clock
from dmove.tracks.filters import moment
from dmove.tracks.record import TrackOptions


class MapDate:
    """A date alone stands for its noon, as that of a fix does."""

    def __init__(self, given: str | Day | None, options: TrackOptions) -> None:
        self.text, self._clock = None if given is None else str(given), Clock(options.seasons)
        self._has_clock = bool(re.search(r"\d[T ] *\d", self.text or ""))
        if self.text is not None:
            time = moment(self.text, "--date", options.timezone if self._has_clock else None)
            self.seconds = np.array([(time - np.datetime64(0, "s")) / np.timedelta64(1, "s")]) + 43200 * (
                not self._has_clock
            )

    def of_layers(self, timelines: Mapping[str, Timeline | None]) -> dict[str, float]:
        found = {}
        for name, timeline in ((name, each) for name, each in timelines.items() if each):
            if self.text is None:
                middle = date_text(timeline.dates[len(timeline.dates) // 2])
                raise InputError(
                    f"The layer {name} changes, so a map needs a date. Give one, as in --date {middle[:10]}."
                )
            found[name] = float(timeline.at(self.seconds)[0])
            if np.isnan(found[name]):
                raise InputError(
                    f"--date {self.text} is too far from any date of {name}, which has {timeline.span_text}. Give "
                    "another, or rasters for that date."
                )
        return found

    def of_clock(self, names: list[str], cells: Geometry) -> dict[str, Any]:
        """In the middle of the cells."""
        names = [name for name in names if self.text and (self._has_clock or name in OF_THE_DATE)]
        if not names:
            return {}
        place = np.zeros(1), np.zeros(1)
        if self._has_clock and cells.crs is not None:
            middle = cells.points_at(np.array([cells.rows / 2]), np.array([cells.columns / 2]))
            place = transform(*middle, cells.crs, LON_LAT)
        return {name: each.item() for name, each in self._clock.read(names, self.seconds, *place).items()}

    def of_periods(self, traits: Collection[str]) -> dict[str, str]:
        """Those that the date decides, of the traits by which periods differ."""
        names = [
            name for name in OF_THE_DATE if name in traits and self.text and (name != "season" or self._clock.seasons)
        ]
        found = self._clock.read(names, self.seconds, np.zeros(1), np.zeros(1)) if names else {}
        return {name: level_text(each.item()) for name, each in found.items()}

    def require_effect(self, changing: Mapping[str, Any], from_clock: list[str]) -> None:
        if self.text is not None and not changing:
            remedy = f"Give a time of day too, or --hold {listing(from_clock)}." if from_clock else "Leave it out."
            raise InputError(f"Nothing in this map changes with --date {self.text}. {remedy}")
