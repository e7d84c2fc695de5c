"""Response curves: the relative selection strength as one variable changes.

At the value v of the variable, with the reference value r, the curve is

    exp(d(v)'b),    d(v) = x(v) - x(r),

where x(.) is the row of the design matrix with the other variables held, and b are the coefficients. For CTDS the
model's d makes it a ratio of residence times. A variable with classes gets a bar for each class in place of a curve.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError
from dmove.results.drawing.canvas import BLUE, REFERENCE_LINE, Plot, new_figure, set_log_ticks, wrapped_label
from dmove.results.effects.situations import Series, Situations
from dmove.results.effects.variables import Variable
from dmove.results.names import Names, select_names
from dmove.runs.finished import FinishedRun

from .series import (
    ANIMAL_LINE,
    MAX_ANIMAL_LINES,
    PosteriorBands,
    add_interval_legend,
    draw_curve,
    label_situations,
    select_modifiers,
    situation_style,
)

MAX_SHOWN_LOG_RATIO = np.log(1000)  # Ratios beyond this are off the chart.
MAX_DRAWN_LOG_RATIO = 50  # Logs are clipped to this, so that their exponentials stay finite.
MAX_AXIS_CHARACTERS = 40  # The names of classes fit side by side if they take no more than this.
MAX_TALL_ROWS = 40  # A panel grows with its list of classes up to this many. Beyond that, each name gets one line.


class ResponsePanel(NamedTuple):
    """One variable's response in each situation of a series."""

    variable: Variable
    series: Series
    differences: list[np.ndarray]  # d for each situation, as terms by the variable's values.


def plot_response(run: FinishedRun, layer: Names = None, by: Names = None) -> Plot:
    """Return the response to each layer, with a curve for each value of the modifiers in `by`."""
    situations = Situations(run)
    responses = response_panels(situations, layer, by)
    if not responses:
        raise InputError("No layer has a response curve: none is used at the cell itself.", code="plot-not-applicable")
    return draw_responses(situations, responses)


def response_panels(situations: Situations, layer: Names = None, by: Names = None) -> list[ResponsePanel]:
    """Return what is to be drawn for each layer and series. A response that changes no term is left out."""
    model = situations.run.habitat_model("A response curve")
    effects = {effect.variable: effect for effect in model.effects() if not effect.is_of_a_move}

    responses = []
    all_modifiers = []
    for name in select_names(layer, list(effects), "layer"):
        variable = situations.variables[name]
        difference = situations.design_difference(effects[name], variable.curve_values, variable.reference)
        modifiers = situations.modifiers(difference, [name])
        responses.append((variable, difference, modifiers))
        all_modifiers += modifiers
    by = select_modifiers(situations.run, by, all_modifiers)

    panels = []
    for variable, difference, modifiers in responses:
        for series in situations.series(modifiers, by):
            differences = [difference(situation.held) for situation in series.situations]
            if np.any(differences):
                panels.append(ResponsePanel(variable, series, differences))
    return panels


def draw_responses(situations: Situations, responses: list[ResponsePanel]) -> Plot:
    """Return a figure of some responses. All panels of one variable share the limits of their ratios."""
    ratio_name = situations.run.habitat_model("A response curve").ratio_name
    figure, panels = _figure_for_responses(responses)

    shown_logs = {response.variable.name: [0.0] for response in responses}
    for axes, response in zip(panels, responses, strict=True):
        shown_logs[response.variable.name] += _draw_response(axes, situations, response)

    for axes, (variable, series, _) in zip(panels, responses, strict=True):
        logs = shown_logs[variable.name]
        log_limits = np.clip([min(logs) - 0.1, max(logs) + 0.1], -MAX_SHOWN_LOG_RATIO, MAX_SHOWN_LOG_RATIO)
        _set_axes(axes, variable, log_limits, ratio_name)
        label_situations(axes, series)

    curves = [response.series for response in responses if not response.variable.classes]
    bars = [response.series for response in responses if response.variable.classes]
    add_interval_legend(figure, situations.run, curves, bars)
    return figure


def _is_horizontal(variable: Variable) -> bool:
    """Return whether a variable's classes are listed downwards, since their names would not fit side by side."""
    if variable.classes is None:
        return False
    longest_name = max(map(len, variable.classes))
    return len(variable.classes) * (1 + longest_name) > MAX_AXIS_CHARACTERS


def _figure_for_responses(responses: list[ResponsePanel]) -> tuple[Plot, list[Any]]:
    """Return a figure whose panels have room for the longest list of classes and the longest legend."""
    horizontal = [response.variable for response in responses if _is_horizontal(response.variable)]
    rows = max((len(variable.values) for variable in horizontal), default=0)
    max_situations = max(len(response.series.situations) for response in responses)
    plot_height = max(3.0, 0.5 + min(rows, MAX_TALL_ROWS) * 0.32)
    legend_height = 0.12 * min(max_situations - 1, 10)
    if rows:
        return new_figure(len(responses), 4.6, plot_height + legend_height, max_columns=2)
    return new_figure(len(responses), 3.6, plot_height + legend_height, max_columns=3)


def _set_axes(axes: Any, variable: Variable, log_limits: np.ndarray, ratio_name: str) -> None:
    """Put the ratio on a scale of logs, mark a ratio of 1, and label both axes."""
    if _is_horizontal(variable):
        axes.set(xscale="log", xlim=np.exp(log_limits))
        axes.axvline(1, **REFERENCE_LINE)
        ratio_axis = axes.xaxis
        variable_axis = axes.yaxis
    else:
        axes.set(yscale="log", ylim=np.exp(log_limits))
        axes.axhline(1, **REFERENCE_LINE)
        ratio_axis = axes.yaxis
        variable_axis = axes.xaxis
    set_log_ticks(ratio_axis, decades=np.ptp(log_limits) / np.log(10))
    ratio_axis.set_label_text(ratio_name, fontsize=10)

    reference = "other values" if variable.reference_is_rest else variable.text(variable.reference)
    label = f"{variable.phrase.removeprefix('the ')} (compared with {reference})"
    variable_axis.set_label_text(wrapped_label(label, 40), fontsize=10)


def _draw_response(axes: Any, situations: Situations, response: ResponsePanel) -> list[float]:
    """Draw a response in each situation, and return the logs of some ratios that the panel should include."""
    variable = response.variable
    values = variable.curve_values
    count = len(response.series.situations)
    # The animals are drawn only beside a single curve.
    animal_means = situations.animal_means(MAX_ANIMAL_LINES if count == 1 else 0)

    shown_logs = []
    class_flags = []
    for index, situation in enumerate(response.series.situations):
        difference = response.differences[index]
        if variable.classes:
            # The prior sets the size of a flagged class's estimate, so it is named and not drawn.
            flags = [situations.flag(column, situation) for column in difference.T]
            difference = np.where(np.array(flags) == "", difference, np.nan)
            class_flags.append(flags)

        log_bands = np.array(PosteriorBands.from_draws(situations.coefficients(situation) @ difference))
        animal_logs = animal_means @ difference
        shown_logs += _range_worth_showing(variable, log_bands, animal_logs)

        bands = PosteriorBands(*_as_ratios(log_bands))
        animals = _as_ratios(animal_logs)
        if variable.classes:
            _draw_class_bars(axes, _is_horizontal(variable), bands, animals, index, count)
        else:
            if len(animals):
                axes.plot(values, animals.T, **ANIMAL_LINE)
            draw_curve(axes, values, bands, index, count)

    if variable.classes:
        _write_class_flags(axes, _is_horizontal(variable), class_flags)
        _label_classes(axes, _is_horizontal(variable), variable.classes)
    else:
        axes.xaxis.set_major_formatter(lambda value, _: variable.text(round(value, 10)))
        axes.locator_params(axis="x", nbins=4)
    return shown_logs


def _as_ratios(logs: np.ndarray) -> np.ndarray:
    return np.exp(logs.clip(-MAX_DRAWN_LOG_RATIO, MAX_DRAWN_LOG_RATIO))


def _range_worth_showing(variable: Variable, bands: np.ndarray, animals: np.ndarray) -> list[float]:
    """Return the least and the greatest log ratio to show. `bands` is the five percentiles by the variable's values.

    The 95% band may be far wider at the rare ends of a range. It is cut off there, or it would flatten all else.
    """
    values = variable.curve_values
    if variable.classes:
        is_common = np.full(len(values), True)
    else:
        is_common = (values >= variable.values[0]) & (values <= variable.values[-1])
    inner_band = bands[1:4]
    essential = np.concatenate([inner_band.ravel(), bands[:, is_common].ravel(), animals[:, is_common].ravel()])
    low = np.nanmin(essential, initial=0)
    high = np.nanmax(essential, initial=0)
    allowance = (high - low) / 2
    whole_range = [np.nanmin(bands, initial=low), np.nanmax(bands, initial=high)]
    return np.clip(whole_range, low - allowance, high + allowance).tolist()


def _situation_offset(index: int, count: int) -> float:
    """Return how far from its class's tick the bar for one of `count` situations stands."""
    spacing = min(0.3, 0.8 / count)
    return (index - (count - 1) / 2) * spacing


def _draw_class_bars(
    axes: Any, is_horizontal: bool, bands: PosteriorBands, animals: np.ndarray, index: int, count: int
) -> None:
    """Draw each class's intervals and median in one of `count` situations. `animals` is animals by classes."""
    positions = np.arange(len(bands.median)) + _situation_offset(index, count)
    colour = situation_style(index, count)["color"]
    draw_lines = axes.hlines if is_horizontal else axes.vlines

    def draw_points(ratios: np.ndarray, marker: str, **style: Any) -> None:
        if is_horizontal:
            axes.plot(ratios, positions, marker, **style)
        else:
            axes.plot(positions, ratios, marker, **style)

    if len(animals):
        draw_points(animals.T, "|" if is_horizontal else "_", color=BLUE, alpha=0.5, markersize=9)
    draw_lines(positions, bands.low_95, bands.high_95, colour, linewidth=1.2)
    if count == 1:
        draw_lines(positions, bands.low_50, bands.high_50, colour, linewidth=4)
    draw_points(bands.median, "o", color=colour, markerfacecolor="white", markersize=5)


def _write_class_flags(axes: Any, is_horizontal: bool, flags: Sequence[Sequence[str]]) -> None:
    """Write the flags, which are situations by classes, where their bars would be.

    A class that is flagged in all situations gets one flag. Otherwise each has its situation's colour and position.
    """

    def write(position: float, flag: str, **style: Any) -> None:
        if is_horizontal:
            axes.text(0.02, position, flag, transform=axes.get_yaxis_transform(), va="center", **style)
        else:
            axes.text(position, 0.03, flag, transform=axes.get_xaxis_transform(), rotation=90, ha="center", **style)

    count = len(flags)
    for position, class_flags in enumerate(zip(*flags, strict=True)):
        if all(class_flags):
            write(position, class_flags[0], color="#555555", fontsize=8)
            continue
        for index, flag in enumerate(class_flags):
            if flag:
                colour = situation_style(index, count)["color"]
                write(position + _situation_offset(index, count), flag, color=colour, fontsize=7)


def _label_classes(axes: Any, is_horizontal: bool, names: Sequence[str]) -> None:
    max_lines = 2 if len(names) <= MAX_TALL_ROWS else 1
    labels = [wrapped_label(name, 26, max_lines) for name in names]
    if is_horizontal:
        axes.set_yticks(range(len(names)), labels)
        axes.set_ylim(len(names) - 0.5, -0.5)
    else:
        axes.set_xticks(range(len(names)), labels)
        axes.set_xlim(-0.5, len(names) - 0.5)
