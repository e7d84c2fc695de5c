"""Distances and durations as users type them."""

import math
import re
from datetime import timedelta

from .errors import InputError

Distance = float | str
Duration = timedelta | str

METRES = {"": 1.0, "m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344}
SECONDS = {
    name: seconds
    for seconds, names in {
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
        604800.0: "w week weeks",
    }.items()
    for name in names.split()
}


def _amount(text: str, units: dict[str, float]) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*([a-z]*)\s*", text.lower())
    return float(match[1]) * units.get(match[2], math.nan) if match else math.nan


def metres(distance: Distance, option: str) -> float:
    value = _amount(str(distance), METRES)
    if not math.isfinite(value):
        raise InputError(f"{option} is {distance!r}. Give a distance of zero or more, such as 500 (metres) or 2km.")
    return value


def seconds(duration: Duration, option: str) -> float:
    value = duration.total_seconds() if isinstance(duration, timedelta) else _amount(str(duration), SECONDS)
    if not 0 <= value < math.inf:
        raise InputError(f"{option} is {duration!r}. Give a time with its unit, such as 30min, 12.5h or 2d.")
    return value


def metres_per_second(speed: str, option: str) -> float:
    distance, _, time = str(speed).lower().partition("/")
    value = _amount(distance, {name: size for name, size in METRES.items() if name}) / SECONDS.get(
        time.strip(), math.nan
    )
    if not value > 0:
        raise InputError(f"{option} is {speed!r}. Give a speed with its units, such as 10km/h or 3m/s.")
    return value


def duration_text(length: float) -> str:
    """Seconds in a form that `seconds` reads."""
    unit = "d" if length >= 2 * 86400 else "h" if length >= 3600 else "min" if length >= 60 else "s"
    return f"{float(f'{length / SECONDS[unit]:.3g}'):g}{unit}"
