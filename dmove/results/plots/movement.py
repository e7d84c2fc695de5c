"""Plots of the movement kernel: how long steps are, and how animals turn."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmove.common.errors import InputError
from dmove.results.drawing.canvas import REFERENCE_LINE, Plot, new_figure
from dmove.results.effects.kernels import TURNS, KernelDensities, kernel_densities, kernel_modifiers, series_kernels
from dmove.results.effects.situations import Situations
from dmove.results.names import Names
from dmove.runs.finished import FinishedRun

from .series import (
    ANIMAL_LINE,
    MAX_ANIMAL_LINES,
    PosteriorBands,
    add_interval_legend,
    draw_curve,
    label_situations,
    select_modifiers,
)

MAX_DRAWS = 400
SHOWN_SHARE = 0.97  # The axis of lengths covers this share of the steps.


def plot_kernel(run: FinishedRun, by: Names = None) -> Plot:
    """Return the densities of step lengths and of turns, with a curve for each value of the modifiers in `by`."""
    if "kernel" not in run.model.plots():
        raise InputError(
            "Only step selection has a movement kernel. For CTDS, the plot 'response' shows stays.",
            code="plot-not-applicable",
        )
    return draw_kernels(Situations(run), by)


def draw_kernels(situations: Situations, by: Names = None) -> Plot:
    """Return the figure of `plot_kernel`, from draws that have already been read."""
    run = situations.run
    model = run.habitat_model("A movement kernel")
    length_modifiers, turn_modifiers = kernel_modifiers(situations)
    by = select_modifiers(run, by, [*length_modifiers, *turn_modifiers])
    contents = [(_draw_lengths, series) for series in situations.series(length_modifiers, by)]
    contents += [(_draw_turns, series) for series in situations.series(turn_modifiers, by)]

    max_situations = max(len(series.situations) for _, series in contents)
    legend_height = 0.12 * min(max_situations - 1, 10)
    figure, panels = new_figure(len(contents), 4.4, 3.0 + legend_height, max_columns=2)
    drawn_series = []
    for axes, (draw, series) in zip(panels, contents, strict=True):
        kernels, flags = series_kernels(situations, series, MAX_DRAWS)
        settled = {index: kernel for index, kernel in enumerate(kernels) if not flags[index]}
        unsettled = [index for index, flag in enumerate(flags) if flag]

        # The animals are drawn only beside a single curve.
        shows_animals = len(kernels) == 1 and not unsettled
        animal_means = situations.animal_means(MAX_ANIMAL_LINES if shows_animals else 0)
        animals = kernel_densities(model, series.situations[0].held, animal_means)

        draw(axes, settled, len(kernels), animals)
        label_situations(axes, series, unsettled)
        if settled:
            drawn_series.append(series)
        else:
            axes.text(0.5, 0.5, "The data do not settle this.", transform=axes.transAxes, ha="center", fontsize=9)
    add_interval_legend(figure, run, drawn_series)
    return figure


def _draw_lengths(axes: Any, kernels: Mapping[int, KernelDensities], count: int, animals: KernelDensities) -> None:
    """Draw the densities of lengths. `kernels` has some of the `count` situations, by their indices."""
    lengths = animals.lengths
    for density in animals.length_density:
        axes.plot(lengths, density, **ANIMAL_LINE)
    x_limits = []
    y_limits = []
    for index, kernel in kernels.items():
        bands = PosteriorBands.from_draws(kernel.length_density)
        draw_curve(axes, lengths, bands, index, count)
        # The lengths are evenly spaced in logs, so each one's probability is in proportion to length times density.
        cumulative = np.cumsum(bands.median * lengths)
        longest = lengths[np.searchsorted(cumulative, SHOWN_SHARE * cumulative[-1])]
        x_limits.append(longest)
        # A gamma density may have no bound at zero, so the shortest steps do not set the height.
        y_limits.append(bands.high_95[lengths > longest / 60].max())
    axes.set(xlim=(0, max(x_limits, default=1)), ylim=(0, 1.1 * max(y_limits, default=1)))
    axes.set(xlabel="Step length (km)", ylabel="Density (per km)")


def _draw_turns(axes: Any, kernels: Mapping[int, KernelDensities], count: int, animals: KernelDensities) -> None:
    """Draw the densities of turns, with a dotted line for the uniform density."""
    degrees = np.append(np.degrees(TURNS), 180)
    for density in _with_last_turn(animals.turn_density):
        axes.plot(degrees, density, **ANIMAL_LINE)
    for index, kernel in kernels.items():
        bands = PosteriorBands.from_draws(_with_last_turn(kernel.turn_density))
        draw_curve(axes, degrees, bands, index, count)
    axes.axhline(1 / (2 * np.pi), **REFERENCE_LINE)
    axes.set(xlabel="Turn (0° is straight on)", ylabel="Density (per radian)", xlim=(-180, 180), ylim=(0, None))
    ticks = range(-180, 181, 90)
    axes.set_xticks(ticks, [f"{tick}°" for tick in ticks])


def _with_last_turn(density: np.ndarray) -> np.ndarray:
    """Return the densities with a column added for a turn of 180 degrees, which is the same as one of -180."""
    return np.hstack([density, density[:, :1]])
