"""Response curves."""

import textwrap
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError
from dmove.inference.summaries import QUANTILES
from dmove.results.drawing.canvas import BLUE, GREY, Plot, chosen, class_label, log_axis, panels, plain
from dmove.results.situations import Series, Situations
from dmove.results.variables import OTHER, Variable
from dmove.runs.finished import FinishedRun

from .estimates import Names
from .series import MOST_LINES, add_key, chosen_by, draw_curve, name_series, style_of

WIDEST = np.log(1000)  # Ratios beyond this are off the chart.


class Curves(NamedTuple):
    variable: Variable
    series: Series
    changes: list[np.ndarray]  # For each situation, the terms by the variable's values, less those at its reference.


def curves_of(situations: Situations, layer: Names = None, by: Names = None) -> list[Curves]:
    effects = {
        each.variable: each
        for each in situations.run.habitat_model("A response curve").effects()
        if not each.is_of_a_move
    }
    asked = []
    for name in chosen(layer, list(effects), "layer"):
        variable = situations.variables[name]
        change = situations.change_of(effects[name], variable.along_a_curve, variable.reference)
        asked.append((variable, change, situations.partners(change, [name])))
    by = chosen_by(situations.run, by, [name for *_, partners in asked for name in partners])
    found = (
        Curves(variable, series, [change(each.held) for each in series.situations])
        for variable, change, partners in asked
        for series in situations.series(partners, by)
    )
    return [each for each in found if np.any(each.changes)]


def response(run: FinishedRun, layer: Names = None, by: Names = None) -> Plot:
    situations = Situations(run)
    if not (curves := curves_of(situations, layer, by)):
        raise InputError("No layer has a response curve: none is used at the cell itself.")
    return draw_responses(situations, curves)


def draw_responses(situations: Situations, curves: list[Curves]) -> Plot:
    longest = max((len(class_label(name)) for each in curves for name in each.variable.classes or ()), default=0)
    most = max(len(each.series.situations) for each in curves)
    figure, panel = panels(len(curves), 3.6, 3.0 + 0.035 * max(0, longest - 6) + 0.12 * min(most - 1, 10), across=3)
    reach: dict[str, list[float]] = {}  # All panels of one layer share their limits.
    for axes, each in zip(panel, curves, strict=True):
        reach.setdefault(each.variable.name, [0.0]).extend(_draw(axes, situations, each))
    for axes, (variable, series, _) in zip(panel, curves, strict=True):
        limits = np.clip([min(reach[variable.name]) - 0.1, max(reach[variable.name]) + 0.1], -WIDEST, WIDEST)
        axes.set(yscale="log", ylim=np.exp(limits))
        log_axis(axes.yaxis, np.ptp(limits) / np.log(10))
        axes.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
        name_series(axes, series)
        reference = class_label(variable.text(variable.reference))
        name = plain(variable.phrase.removeprefix("the "), 60)
        gap = "\n" if len(name + reference) > 22 else " "
        axes.set_xlabel(
            f"{name}{gap}(compared with {'other values' if reference == OTHER else reference})", fontsize=10
        )
    figure.supylabel(situations.run.habitat_model("A response curve").ratio_name, fontsize=10)
    add_key(figure, situations.run, [each.series for each in curves])
    return figure


def _draw(axes: Any, situations: Situations, curves: Curves) -> list[float]:
    """Returns the least and greatest logs that the panel should show."""
    variable, (shown, _), changes = curves
    x = variable.along_a_curve if variable.classes is None else np.arange(len(variable.classes))
    reach, flags = [], []
    for number, (situation, change) in enumerate(zip(shown, changes, strict=True)):
        # The prior sets the size of a flagged class's estimate, so it is named and not drawn.
        flags.append([situations.flag(each, situation) if variable.classes else "" for each in change.T])
        change = np.where(np.array(flags[-1]) == "", change, np.nan)
        bands = np.percentile(situations.coefficients(situation) @ change, QUANTILES, axis=0)
        own = situations.animals(MOST_LINES if len(shown) == 1 else 0) @ change
        reach += _reach(variable, bands, own)
        bands, own = np.exp(bands.clip(-50, 50)), np.exp(own.clip(-50, 50))
        if len(own):
            axes.plot(x, own.T, "_" if variable.classes else "-", color=BLUE, linewidth=0.6, alpha=0.5, markersize=9)
        if variable.classes is None:
            draw_curve(axes, x, bands, number, len(shown))
            continue
        place, colour = x + (number - (len(shown) - 1) / 2) * min(0.2, 0.8 / len(shown)), style_of(number)["color"]
        axes.vlines(place, bands[0], bands[4], colour, linewidth=1.2)
        axes.vlines(place, bands[1], bands[3], colour, linewidth=4 if len(shown) == 1 else 0)
        axes.plot(place, bands[2], "o", color=colour, markerfacecolor="white", markersize=5)
    if variable.classes is None:
        axes.xaxis.set_major_formatter(lambda value, _: variable.text(round(value, 10)))
        axes.locator_params(axis="x", nbins=4)
        return reach
    for place, own_flags in enumerate(zip(*flags, strict=True)):
        if flag := next(filter(None, own_flags), ""):
            where = {"transform": axes.get_xaxis_transform(), "rotation": 90, "ha": "center", "va": "bottom"}
            axes.text(place - 0.35 * (not all(own_flags)), 0.03, flag, color="#555555", fontsize=8, **where)
    is_crowded = len(x) * (1 + max(map(len, variable.classes))) > 40
    labels = [textwrap.fill(class_label(each), 17) if len(x) <= 8 else class_label(each) for each in variable.classes]
    axes.set_xticks(x, labels, rotation=90 * is_crowded)
    axes.set_xlim(-0.5, len(x) - 0.5)
    return reach


def _reach(variable: Variable, bands: np.ndarray, animals: np.ndarray) -> list[float]:
    """A band may be far wider at the rare ends of a range. It is cut off there, or it would flatten all else."""
    x = variable.along_a_curve
    usual = np.ones(len(x), bool) if variable.classes else (x >= variable.values[0]) & (x <= variable.values[-1])
    values = np.concatenate([bands[1:4].ravel(), bands[:, usual].ravel(), animals[:, usual].ravel()])
    return [np.nanmin(values, initial=0), np.nanmax(values, initial=0)]
