"""A functional response: selection and use against availability."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmove.common.errors import InputError
from dmove.results.coefficients import mean_given
from dmove.results.drawing.canvas import BLUE, GREY, ORANGE, Plot, chosen, panels, plain
from dmove.runs.finished import FinishedRun

from .estimates import Names

POINTS = 41
MOST_TERMS = 3  # For each habitat, unless they are named.


def availability(run: FinishedRun, term: Names = None) -> Plot:
    """A row for each available() of `--by`. By default it shows the terms of that habitat."""
    if not (habitats := run.verdict.availability):
        raise InputError("This run has no functional response. Pool it again with --by 'available(LAYER)'.")
    terms = list(run.verdict.order)
    shown = {name: chosen(term or each.terms[:MOST_TERMS], terms, "term") for name, each in habitats.items()}
    across = 1 + max(map(len, shown.values()))
    figure, panel = panels(across * len(habitats), 3.6, 2.9, across=across)
    own = "beta_period" if run.plan.periods else "beta"
    draws = run.draws("mu", "effect", "beta", own)
    for row, (name, habitat) in enumerate(habitats.items()):
        x, used = (np.array([each[unit] for unit in run.unit_ids]) for each in (habitat.available, habitat.used))
        grid, (*left, last) = np.linspace(x.min(), x.max(), POINTS), panel[row * across :][:across]
        line = np.array([mean_given(run, draws, {name: value}) for value in grid])
        for axes, each in zip(left, shown[name], strict=False):
            place = terms.index(each)
            _selection(axes, x, np.concatenate(draws[own][..., place]), grid, line[..., place].reshape(POINTS, -1).T)
            axes.set_ylabel(f"Coefficient of {plain(each, 24)}", fontsize=10)
        for axes in left[len(shown[name]) :]:
            axes.set_visible(False)
        last.plot(grid, grid, color=GREY, linewidth=0.8, linestyle=":")
        last.plot(x, used, "o", color=BLUE, markersize=4)
        last.set_ylabel(plain(name.replace("available", "used", 1), 32), fontsize=10)
        for axes in (*left, last):
            axes.set_xlabel(plain(name), fontsize=10)
    keys = {
        f"each {'period' if run.plan.periods else 'animal'}, 95%": Line2D([], [], color=BLUE, marker="o", linestyle=""),
        "population mean, 50% and 95%": Patch(color=ORANGE, alpha=0.5),
        "no selection": Line2D([], [], color=GREY, linestyle=":"),
    }
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _selection(axes: Any, x: np.ndarray, own: np.ndarray, grid: np.ndarray, line: np.ndarray) -> None:
    """Both `own` and `line` have a row for each draw."""
    low, quarter, middle, three_quarters, high = np.percentile(line, [2.5, 25, 50, 75, 97.5], axis=0)
    for band in [(low, high), (quarter, three_quarters)]:
        axes.fill_between(grid, *band, color=ORANGE, alpha=0.2, linewidth=0)
    axes.plot(grid, middle, color=ORANGE, linewidth=2)
    axes.vlines(x, *np.percentile(own, [2.5, 97.5], axis=0), BLUE, linewidth=0.8)
    axes.plot(x, own.mean(axis=0), "o", color=BLUE, markersize=4)
    axes.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
