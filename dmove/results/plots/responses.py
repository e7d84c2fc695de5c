"""Response curves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError
from dmove.inference.summaries import QUANTILES
from dmove.results.drawing.canvas import BLUE, GREY, Plot, chosen, log_axis, panels, wrapped
from dmove.results.effects.situations import Series, Situations
from dmove.results.effects.variables import OTHER, Variable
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
    name = situations.run.habitat_model("A response curve").ratio_name
    most = max(len(each.series.situations) for each in curves)
    rows = max((len(each.variable.values) for each in curves if _lies(each.variable)), default=0)
    height = max(3.0, 0.5 + min(rows, 40) * 0.32) + 0.12 * min(most - 1, 10)
    figure, panel = panels(len(curves), *((4.6, height, 2) if rows else (3.6, height, 3)))
    reach: dict[str, list[float]] = {}  # All panels of one layer share their limits.
    for axes, each in zip(panel, curves, strict=True):
        reach.setdefault(each.variable.name, [0.0]).extend(_draw(axes, situations, each))
    for axes, (variable, series, _) in zip(panel, curves, strict=True):
        limits = np.clip([min(reach[variable.name]) - 0.1, max(reach[variable.name]) + 0.1], -WIDEST, WIDEST)
        ratio, own = ("x", "y") if _lies(variable) else ("y", "x")
        axes.set(**{f"{ratio}scale": "log", f"{ratio}lim": np.exp(limits)})
        log_axis(getattr(axes, f"{ratio}axis"), np.ptp(limits) / np.log(10))
        (axes.axvline if _lies(variable) else axes.axhline)(1, color=GREY, linewidth=0.8, linestyle=":")
        name_series(axes, series)
        reference = variable.text(variable.reference)
        reference = "other values" if reference == OTHER else reference
        label = f"{variable.phrase.removeprefix('the ')} (compared with {reference})"
        getattr(axes, f"set_{own}label")(wrapped(label, 40), fontsize=10)
        getattr(axes, f"set_{ratio}label")(name, fontsize=10)
    lines, bars = ([each.series for each in curves if bool(each.variable.classes) == has] for has in (False, True))
    add_key(figure, situations.run, lines, bars)
    return figure


def _lies(variable: Variable) -> bool:
    """Whether its classes are listed downwards, since their names would not fit side by side."""
    return variable.classes is not None and len(variable.classes) * (1 + max(map(len, variable.classes))) > 40


def _draw(axes: Any, situations: Situations, curves: Curves) -> list[float]:
    """Returns the least and greatest logs that the panel should show."""
    variable, (shown, _), changes = curves
    reach, flags, x = [], [], variable.along_a_curve
    for number, (situation, change) in enumerate(zip(shown, changes, strict=True)):
        # The prior sets the size of a flagged class's estimate, so it is named and not drawn.
        flags.append([situations.flag(each, situation) if variable.classes else "" for each in change.T])
        change = np.where(np.array(flags[-1]) == "", change, np.nan)
        bands = np.percentile(situations.coefficients(situation) @ change, QUANTILES, axis=0)
        own = situations.animals(MOST_LINES if len(shown) == 1 else 0) @ change
        reach += _reach(variable, bands, own)
        bands, own = np.exp(bands.clip(-50, 50)), np.exp(own.clip(-50, 50))
        if variable.classes:
            _draw_bars(axes, _lies(variable), bands, own, number, len(shown))
            continue
        if len(own):
            axes.plot(x, own.T, color=BLUE, linewidth=0.6, alpha=0.5)
        draw_curve(axes, x, bands, number, len(shown))
    if variable.classes:
        _name_classes(axes, _lies(variable), variable.classes, flags)
    else:
        axes.xaxis.set_major_formatter(lambda value, _: variable.text(round(value, 10)))
        axes.locator_params(axis="x", nbins=4)
    return reach


def _offset(number: int, count: int) -> float:
    return (number - (count - 1) / 2) * min(0.3, 0.8 / count)


def _draw_bars(axes: Any, lies: bool, bands: np.ndarray, animals: np.ndarray, number: int, count: int) -> None:
    place, colour = np.arange(bands.shape[1]) + _offset(number, count), style_of(number, count)["color"]
    order, lines = (-1, axes.hlines) if lies else (1, axes.vlines)
    if len(animals):
        axes.plot(*(place, animals.T)[::order], "|" if lies else "_", color=BLUE, alpha=0.5, markersize=9)
    lines(place, bands[0], bands[4], colour, linewidth=1.2)
    if count == 1:
        lines(place, bands[1], bands[3], colour, linewidth=4)
    axes.plot(*(place, bands[2])[::order], "o", color=colour, markerfacecolor="white", markersize=5)


def _name_classes(axes: Any, lies: bool, names: Sequence[str], flags: Sequence[Sequence[str]]) -> None:
    """`flags` is situations by classes. One that holds in some situations only has their colour and place."""
    for place, own in enumerate(zip(*flags, strict=True)):
        marks = [(place + _offset(n, len(own)), flag, style_of(n, len(own))["color"]) for n, flag in enumerate(own)]
        for at, flag, colour in [(place, own[0], "#555555")] if all(own) else [each for each in marks if each[1]]:
            look = {"color": colour, "fontsize": 8 if all(own) else 7}
            if lies:
                axes.text(0.02, at, flag, transform=axes.get_yaxis_transform(), va="center", **look)
            else:
                axes.text(at, 0.03, flag, transform=axes.get_xaxis_transform(), rotation=90, ha="center", **look)
    labels = [wrapped(each, 26, 2 if len(names) <= 40 else 1) for each in names]
    if lies:
        axes.set_yticks(range(len(names)), labels)
        axes.set_ylim(len(names) - 0.5, -0.5)
    else:
        axes.set_xticks(range(len(names)), labels)
        axes.set_xlim(-0.5, len(names) - 0.5)


def _reach(variable: Variable, bands: np.ndarray, animals: np.ndarray) -> list[float]:
    """A band may be far wider at the rare ends of a range. It is cut off there, or it would flatten all else."""
    x = variable.along_a_curve
    usual = np.ones(len(x), bool) if variable.classes else (x >= variable.values[0]) & (x <= variable.values[-1])
    values = np.concatenate([bands[1:4].ravel(), bands[:, usual].ravel(), animals[:, usual].ravel()])
    low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
    whole = [np.nanmin(bands, initial=low), np.nanmax(bands, initial=high)]
    return np.clip(whole, low - (high - low) / 2, high + (high - low) / 2).tolist()
