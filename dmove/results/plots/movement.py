"""The movement kernel: how long steps are, and how animals turn."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmove.common.errors import InputError
from dmove.inference.summaries import QUANTILES
from dmove.results.drawing.canvas import BLUE, GREY, Plot, panels
from dmove.results.effects import kernels
from dmove.results.effects.situations import Situations
from dmove.runs.finished import FinishedRun

from .estimates import Names
from .series import MOST_LINES, add_key, chosen_by, draw_curve, name_series

DRAWS = 400
THIN = {"color": BLUE, "linewidth": 0.6, "alpha": 0.5}
SHOWN = 0.97  # The share of steps that the axis of lengths covers.


def kernel(run: FinishedRun, by: Names = None) -> Plot:
    if "kernel" not in run.model.plots():
        raise InputError("Only step selection has a movement kernel. For CTDS, the plot 'response' shows stays.")
    situations = Situations(run)
    lengths, turns = kernels.kernel_partners(situations)
    by = chosen_by(run, by, [*lengths, *turns])
    shown = [
        (draw, each) for draw, own in [(_lengths, lengths), (_turns, turns)] for each in situations.series(own, by)
    ]
    most = max(len(series.situations) for _, series in shown)
    figure, panel = panels(len(shown), 4.4, 3.0 + 0.12 * min(most - 1, 10), across=2)
    drawn = []
    for axes, (draw, series) in zip(panel, shown, strict=True):
        found = kernels.kernels_in(situations, series, DRAWS)
        animals = situations.animals(MOST_LINES if len(found) == 1 and not found[0][1] else 0)
        own = kernels.kernel(run.habitat_model("A movement kernel"), series.situations[0].held, animals)
        draw(axes, {number: each for number, (each, flag) in enumerate(found) if not flag}, len(found), own)
        lacking = [number for number, (_, flag) in enumerate(found) if flag]
        name_series(axes, series, lacking)
        if len(lacking) < len(found):
            drawn.append(series)
        else:
            axes.text(0.5, 0.5, "The data do not settle this.", transform=axes.transAxes, ha="center", fontsize=9)
    add_key(figure, run, drawn)
    return figure


def _lengths(axes: Any, found: Mapping[int, kernels.Kernel], count: int, animals: kernels.Kernel) -> None:
    ends, tops, x = [], [], animals.lengths
    for each in animals.length_density:
        axes.plot(x, each, **THIN)
    for number, each in found.items():
        draw_curve(axes, x, bands := np.percentile(each.length_density, QUANTILES, axis=0), number, count)
        below = np.cumsum(bands[2] * x)
        ends.append(x[np.searchsorted(below, SHOWN * below[-1])])
        tops.append(bands[4, x > ends[-1] / 60].max())  # A gamma may have no bound at zero.
    axes.set(xlim=(0, max(ends, default=1)), ylim=(0, 1.1 * max(tops, default=1)))
    axes.set(xlabel="Step length (km)", ylabel="Density (per km)")


def _turns(axes: Any, found: Mapping[int, kernels.Kernel], count: int, animals: kernels.Kernel) -> None:
    x = np.append(np.degrees(kernels.TURNS), 180)
    for each in _closed(animals.turn_density):
        axes.plot(x, each, **THIN)
    for number, each in found.items():
        draw_curve(axes, x, np.percentile(_closed(each.turn_density), QUANTILES, axis=0), number, count)
    axes.axhline(1 / (2 * np.pi), color=GREY, linewidth=0.8, linestyle=":")
    axes.set(xlabel="Turn (0° is straight on)", ylabel="Density (per radian)", xlim=(-180, 180), ylim=(0, None))
    axes.set_xticks(range(-180, 181, 90), [f"{each}°" for each in range(-180, 181, 90)])


def _closed(density: np.ndarray) -> np.ndarray:
    """A turn of 180 degrees is one of -180."""
    return np.hstack([density, density[:, :1]])
