"""Plots of a run. They are matplotlib figures that belong to the caller, and are never shown or saved here."""

import inspect
from collections.abc import Callable
from typing import Any

from dmove.common.errors import InputError, choices_hint
from dmove.results.drawing.canvas import Plot
from dmove.runs.finished import FinishedRun

from .curves import calibration
from .estimates import groups, intervals, periods, pooling, traces
from .maps import fixes, paths, selection_map
from .movement import kernel
from .responses import response
from .tracks import tracks
from .traits import availability, effects

KINDS: dict[str, Callable[..., Plot]] = {
    each.__name__: each
    for each in (
        intervals,
        periods,
        groups,
        effects,
        pooling,
        traces,
        response,
        kernel,
        availability,
        fixes,
        paths,
        calibration,
        tracks,
    )
} | {"map": selection_map}


def plot(run: FinishedRun, kind: str, **which: Any) -> Plot:
    if kind not in KINDS:
        raise InputError(f"There is no plot {kind!r}. {choices_hint(kind, KINDS)}")
    known = list(inspect.signature(KINDS[kind]).parameters)[1:]
    for name in (each for each in which if each not in known):
        raise InputError(f"The plot {kind!r} cannot be narrowed by {name}. {choices_hint(name, known)}")
    return KINDS[kind](run, **which)
