"""Plots of a run. They are matplotlib figures that belong to the caller, and are never shown or saved here."""

import inspect
from collections.abc import Callable
from typing import Any

from dmove.common.errors import InputError, choices_hint
from dmove.results.drawing.canvas import Plot
from dmove.runs.finished import FinishedRun

from .estimates import plot_groups, plot_intervals, plot_periods, plot_pooling, plot_traces
from .maps import plot_fixes, plot_map, plot_paths
from .movement import plot_kernel
from .responses import plot_response
from .traits import plot_availability, plot_effects
from .validation import plot_calibration, plot_tracks

# Each takes a run. The names of its other arguments are public, since users narrow a plot by them.
KINDS: dict[str, Callable[..., Plot]] = {
    "intervals": plot_intervals,
    "periods": plot_periods,
    "groups": plot_groups,
    "effects": plot_effects,
    "pooling": plot_pooling,
    "traces": plot_traces,
    "response": plot_response,
    "kernel": plot_kernel,
    "availability": plot_availability,
    "fixes": plot_fixes,
    "paths": plot_paths,
    "calibration": plot_calibration,
    "tracks": plot_tracks,
    "map": plot_map,
}


def plot(run: FinishedRun, kind: str, **which: Any) -> Plot:
    """Return one kind of plot, narrowed by `which` to some terms, animals, layers or modifiers."""
    if kind not in KINDS:
        raise InputError(f"There is no plot {kind!r}. {choices_hint(kind, KINDS)}", code="unknown-plot")
    draw = KINDS[kind]
    _, *accepted = inspect.signature(draw).parameters
    for name in which:
        if name not in accepted:
            raise InputError(
                f"The plot {kind!r} cannot be narrowed by {name}. {choices_hint(name, accepted)}",
                code="unknown-plot-argument",
            )
    return draw(run, **which)
