"""Plots of a run. They are matplotlib figures that belong to the caller, and are never shown or saved here."""

from collections.abc import Callable
from typing import Any

from .curves import calibration, response
from .estimates import intervals, pooling, traces
from .maps import fixes, paths

KINDS: dict[str, Callable[..., Any]] = {
    plot.__name__: plot for plot in (intervals, pooling, traces, response, fixes, paths, calibration)
}
