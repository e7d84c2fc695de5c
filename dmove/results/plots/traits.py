"""The coefficients against the traits of `--by`, among them what was available (a functional response).

The population mean at a value of a trait is defined in `effects/coefficients.py`.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmove.common.errors import InputError
from dmove.results.drawing.canvas import (
    BLUE,
    GREY,
    ORANGE,
    REFERENCE_LINE,
    Plot,
    add_legend,
    class_label,
    new_figure,
    safe_label,
    term_title,
)
from dmove.results.effects.coefficients import mean_at_traits
from dmove.results.effects.situations import Situation, Situations
from dmove.results.names import Names, select_names, unit_noun, unit_parameter
from dmove.runs.finished import FinishedRun

from .series import PosteriorBands, draw_curve

CURVE_POINTS = 41
MAX_HABITAT_TERMS = 3  # So many terms are shown for each habitat, unless they are named.
MAX_CLASS_CHARACTERS = 24  # The names of a trait's classes are turned upright if together they are longer.


def plot_availability(run: FinishedRun, term: Names = None) -> Plot:
    """Return a row of panels for each available() of `--by`: some coefficients, and then use, against availability.

    By default the coefficients are those of that habitat's own terms.
    """
    habitats = run.verdict.availability
    if not habitats:
        raise InputError(
            "This run has no functional response. Pool it again with `--by 'available(LAYER)'`.",
            code="plot-not-applicable",
        )
    all_terms = list(run.verdict.order)
    shown_terms = {}
    for name, habitat in habitats.items():
        shown_terms[name] = select_names(term or habitat.terms[:MAX_HABITAT_TERMS], all_terms, "term")
    columns = 1 + max(map(len, shown_terms.values()))
    figure, panels = new_figure(columns * len(habitats), 3.6, 2.9, columns)
    draws = run.draws("mu", "effect", "beta", unit_parameter(run))

    for row, (name, habitat) in enumerate(habitats.items()):
        row_panels = panels[row * columns : (row + 1) * columns]
        *term_panels, use_axes = row_panels
        available = np.array([habitat.available[unit] for unit in run.unit_ids])
        used = np.array([habitat.used[unit] for unit in run.unit_ids])
        curve_x = np.linspace(available.min(), available.max(), CURVE_POINTS)
        # This is points by chains by draws by terms.
        means = np.array([mean_at_traits(run, draws, {name: value}) for value in curve_x])

        for axes, shown_term in zip(term_panels, shown_terms[name], strict=False):
            index = all_terms.index(shown_term)
            mean_draws = means[..., index].reshape(CURVE_POINTS, -1).T
            unit_draws = np.concatenate(draws[unit_parameter(run)][..., index])
            draw_curve(axes, curve_x, PosteriorBands.from_draws(mean_draws))
            _draw_units(axes, available, unit_draws)
            axes.set_ylabel(f"Coefficient of {safe_label(shown_term, 24)}", fontsize=10)
        for axes in term_panels[len(shown_terms[name]) :]:
            axes.set_visible(False)

        use_axes.plot(curve_x, curve_x, **REFERENCE_LINE)
        use_axes.plot(available, used, "o", color=BLUE, markersize=4)
        use_axes.set_ylabel(safe_label(name.replace("available", "used", 1), 32), fontsize=10)
        for axes in row_panels:
            axes.set_xlabel(safe_label(name), fontsize=10)
    _add_trait_legend(figure, run, "no selection")
    return figure


def plot_effects(run: FinishedRun, term: Names = None, by: Names = None) -> Plot:
    """Return a panel for each trait and each term that is not fixed, of the coefficient against the trait."""
    return draw_effects(Situations(run), term, by)


def draw_effects(situations: Situations, term: Names = None, by: Names = None) -> Plot:
    """Return the figure of `plot_effects`, from draws that have already been read."""
    run = situations.run
    design = run.members.design
    if design is None:
        raise InputError(
            "This run has no traits. Pool it again with --by, as in `--by sex`.", code="plot-not-applicable"
        )
    all_terms = list(run.verdict.order)
    varying_terms = [name for name in all_terms if name not in run.verdict.fixed]
    traits = select_names(by, list(situations.traits), "trait")
    terms = select_names(term, varying_terms, "varying term")
    figure, panels = new_figure(len(traits) * len(terms), 3.0, 2.8)
    parameter = unit_parameter(run)
    unit_draws = np.concatenate(run.draws(parameter)[parameter])

    for axes, (trait_name, term_name) in zip(panels, itertools.product(traits, terms), strict=True):
        trait = situations.traits[trait_name]
        index = all_terms.index(term_name)
        values = np.array(trait.values) if trait.classes else np.linspace(*trait.span, CURVE_POINTS)
        at_values = [Situation(traits={trait_name: value}) for value in values.tolist()]
        mean_draws = np.transpose([situations.coefficients(situation)[:, index] for situation in at_values])
        bands = PosteriorBands.from_draws(mean_draws)

        unit_values = design.values[trait_name]
        if trait.classes:
            unit_classes = np.searchsorted(values, unit_values)
            _draw_classes(axes, trait.classes, bands, unit_classes, unit_draws[..., index])
        else:
            draw_curve(axes, values, bands)
            _draw_units(axes, unit_values, unit_draws[..., index])
        axes.set_title(term_title(term_name, _first_flag(situations, index, at_values)), fontsize=10)
        axes.set_xlabel(safe_label(trait_name), fontsize=10)
    figure.supylabel("Coefficient", fontsize=10)
    _add_trait_legend(figure, run, "zero")
    return figure


def _first_flag(situations: Situations, term_index: int, at_values: Sequence[Situation]) -> str:
    """Return a term's flag in the first of some situations in which it has one, or ""."""
    for situation in at_values:
        flag = situations.term_flag(term_index, situation)
        if flag:
            return flag
    return ""


def _draw_classes(
    axes: Any, names: Sequence[str], bands: PosteriorBands, unit_classes: np.ndarray, unit_draws: np.ndarray
) -> None:
    """Draw each class's mean, with its units side by side to the right of it. `unit_classes` indexes the `names`."""
    x = np.arange(len(names)) - 0.25
    axes.vlines(x, bands.low_95, bands.high_95, ORANGE, linewidth=1.5)
    axes.vlines(x, bands.low_50, bands.high_50, ORANGE, linewidth=5)
    axes.plot(x, bands.median, "o", color=ORANGE, markerfacecolor="white")

    by_class = pd.Series(unit_classes).groupby(unit_classes)
    offsets = 0.45 * (by_class.cumcount() + 0.5) / by_class.transform("size")
    _draw_units(axes, unit_classes - 0.12 + offsets, unit_draws)

    axes.set_xlim(-0.5, len(names) - 0.5)
    rotation = 90 if len("".join(names)) > MAX_CLASS_CHARACTERS else 0
    axes.set_xticks(range(len(names)), [class_label(name) for name in names], rotation=rotation)


def _draw_units(axes: Any, x: np.ndarray, draws: np.ndarray) -> None:
    """Draw each unit's mean and 95% interval at its `x`, and mark zero. `draws` is draws by units."""
    low, high = np.percentile(draws, [2.5, 97.5], axis=0)
    marker_size = 4 if len(x) <= 40 else 2
    axes.vlines(x, low, high, BLUE, linewidth=0.8)
    axes.plot(x, draws.mean(axis=0), "o", color=BLUE, markersize=marker_size)
    axes.axhline(0, **REFERENCE_LINE)


def _add_trait_legend(figure: Plot, run: FinishedRun, dotted_label: str) -> None:
    kind_of_mean = "population" if len(run.animal_ids) > 1 else "overall"
    handles = {
        f"each {unit_noun(run)}, 95%": Line2D([], [], color=BLUE, marker="o", linestyle=""),
        f"{kind_of_mean} mean, 50% and 95%": Patch(color=ORANGE, alpha=0.5),
        dotted_label: Line2D([], [], color=GREY, linestyle=":"),
    }
    add_legend(figure, handles)
