"""Distances, durations and speeds, as users type them."""

import math
import re
from datetime import timedelta

from .errors import InputError

Distance = float | str
Duration = timedelta | str

MINUTE = 60.0
HOUR = 3600.0
DAY = 86400.0

# These give the size of each unit by its names. A distance without a unit is in metres.
METRES = {"": 1.0, "m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344}
SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], MINUTE),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], HOUR),
    **dict.fromkeys(["d", "day", "days"], DAY),
    **dict.fromkeys(["w", "week", "weeks"], 7 * DAY),
}


def _amount(text: str, unit_sizes: dict[str, float]) -> float:
    """Return a number with a unit, such as "2km", in the base unit. Anything else gives NaN."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*([a-z]*)\s*", text.lower())
    if not match:
        return math.nan
    number, unit = match.groups()
    return float(number) * unit_sizes.get(unit, math.nan)


def metres(distance: Distance, option: str) -> float:
    """Return a distance in metres. `option` is named in the error if it is no distance."""
    value = _amount(str(distance), METRES)
    if not math.isfinite(value):
        raise InputError(
            f"{option} is {distance!r}. Give a distance of zero or more, such as 500 (metres) or 2km.",
            code="bad-distance",
        )
    return value


def seconds(duration: Duration, option: str) -> float:
    """Return a duration in seconds. `option` is named in the error if it is no duration."""
    value = duration.total_seconds() if isinstance(duration, timedelta) else _amount(str(duration), SECONDS)
    if not 0 <= value < math.inf:
        raise InputError(
            f"{option} is {duration!r}. Give a time with its unit, such as 30min, 12.5h or 2d.",
            code="bad-duration",
        )
    return value


def metres_per_second(speed: str, option: str) -> float:
    """Return a speed such as "10km/h" in metres per second. `option` is named in the error if it is no speed."""
    distance, _, time_unit = str(speed).lower().partition("/")
    named_units = {name: size for name, size in METRES.items() if name}
    value = _amount(distance, named_units) / SECONDS.get(time_unit.strip(), math.nan)
    if not value > 0:
        raise InputError(
            f"{option} is {speed!r}. Give a speed with its units, such as 10km/h or 3m/s.",
            code="bad-speed",
        )
    return value


def duration_text(length: float) -> str:
    """Return a length of time in seconds as text of three digits, which `seconds` can read again."""
    if length >= 2 * DAY:
        unit = "d"
    elif length >= HOUR:
        unit = "h"
    elif length >= MINUTE:
        unit = "min"
    else:
        unit = "s"
    amount = float(f"{length / SECONDS[unit]:.3g}")
    return f"{amount:g}{unit}"
