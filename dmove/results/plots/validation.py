"""Plots of a validation, in which each animal is predicted from the others."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmove.common.errors import InputError
from dmove.models.fitted.habitat_reader import CalibrationAxes
from dmove.results.drawing.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Plot,
    add_legend,
    new_figure,
    safe_label,
    set_log_ticks,
    wrapped_label,
)
from dmove.results.names import Names, select_names, select_units
from dmove.results.simulation.likeness import DISPLACEMENT, LENGTH, TURN
from dmove.results.validation.scores import validate
from dmove.runs.finished import FinishedRun

# The plot of calibration shows so many units and terms, unless they are named.
MAX_CALIBRATION_UNITS = 8
MAX_CALIBRATION_TERMS = 4
MAX_TRACK_LINES = 40  # The plot of tracks draws a line for so many animals.

# For each measure of the tracks, its panel's title and the labels of its x and y axes.
MEASURE_LABELS = {
    LENGTH: ("Step lengths", "Length (km)", "Share of steps that are shorter"),
    TURN: ("Turns", "Turn, left or right (degrees)", "Share of turns"),
    DISPLACEMENT: ("Displacement", "Time (hours)", "Median distance moved (km)"),
}


def plot_calibration(run: FinishedRun, animal: Names = None, term: Names = None) -> Plot:
    """Return a panel for each unit and term, of what was observed and of what the other animals predict."""
    curves = validate(run).curves
    model = run.habitat_model("Validation")
    style = model.calibration_axes
    indicators = [column.name for column in model.terms.columns if column.is_indicator]

    units = select_units(run, animal)
    if not animal:
        units = units[:MAX_CALIBRATION_UNITS]
    # A flagged term has little to show, and an interaction repeats its parts, so those come last.
    flags = run.flags()
    interactions = {name for name, record in run.term_records.items() if record.is_interaction}
    all_terms = sorted(curves["term"].unique(), key=lambda name: (name in flags, name in interactions))
    terms = select_names(term, all_terms, "habitat term")
    if not term:
        terms = terms[:MAX_CALIBRATION_TERMS]

    columns = len(terms) if len(terms) > 2 else 4
    figure, panels = new_figure(len(units) * len(terms), 2.7, 2.0, columns)
    for axes, (unit, name) in zip(panels, itertools.product(units, terms), strict=True):
        curve = curves[(curves["unit"] == unit) & (curves["term"] == name)].sort_values("x")
        is_class = name in indicators and len(curve) == 1
        _draw_calibration(axes, curve, is_class, style)
        title = f"{safe_label(unit, 30)}\n{wrapped_label(name, 34, 2)}" if style.by_term else safe_label(unit, 20)
        axes.set_title(title, fontsize=9)

    if not term and len(all_terms) > len(terms):
        figure.suptitle(f"{len(terms)} of the {len(all_terms)} terms", fontsize=10)
    figure.supylabel(style.y, fontsize=10)
    handles = {
        "observed": Line2D([], [], color=ORANGE, marker="."),
        "predicted from the others, 95%": Patch(color=BLUE, alpha=0.35),
        style.baseline: Line2D([], [], color=GREY),
    }
    add_legend(figure, handles)
    return figure


def _draw_calibration(axes: Any, curve: pd.DataFrame, is_class: bool, style: CalibrationAxes) -> None:
    if is_class:
        curve = _outside_and_inside(curve)
        axes.set_xticks([0, 1], ["elsewhere", "in this class"])
        axes.set_xlim(-0.6, 1.6)
    baseline_format = "_" if is_class or len(curve) == 1 else "-"
    observed_format = "." if is_class else ".-"
    x = curve["x"]
    axes.vlines(x, curve["low"], curve["high"], BLUE, linewidth=5, alpha=0.35)
    axes.plot(x, curve["baseline"], baseline_format, color=GREY, markersize=14)
    axes.plot(x, curve["observed"], observed_format, color=ORANGE)
    axes.set_xlabel(style.x)
    if style.logarithmic:
        axes.set_yscale("log")
        set_log_ticks(axes.yaxis, decades=2)


def _outside_and_inside(outside: pd.DataFrame) -> pd.DataFrame:
    """Return a class's curve, which is one point for the share of uses outside it, with the share inside added."""
    inside = 1 - outside[["observed", "baseline", "low", "high"]]
    return pd.concat([outside.assign(x=0), inside.assign(x=1)])


def plot_tracks(run: FinishedRun, animal: Names = None) -> Plot:
    """Return the step lengths, turns and displacements of the real tracks beside those of simulated ones."""
    if not run.habitat_model("Validation").simulates:
        raise InputError(
            "Only SSF and CTDS runs can simulate tracks, so this run has no such plot.", code="plot-not-applicable"
        )
    curves = validate(run).tracks
    if curves is None:
        raise InputError(
            "Simulated tracks need the run's landscape, which cannot be read. Put its rasters back.",
            code="landscape-unreadable",
        )
    animals = select_names(animal, run.animal_ids, "animal")
    curves = curves[curves["animal"].isin(animals)]

    figure, panels = new_figure(len(MEASURE_LABELS), 3.0, 2.9)
    for axes, measure in zip(panels, MEASURE_LABELS, strict=True):
        _draw_measure(axes, curves[curves["measure"] == measure], animals[:MAX_TRACK_LINES])
        title, x_label, y_label = MEASURE_LABELS[measure]
        axes.set_title(title, fontsize=10)
        axes.set_xlabel(x_label, fontsize=9)
        axes.set_ylabel(y_label, fontsize=9)
        axes.set_ylim(bottom=0)

    length_axes, turn_axes, _ = panels
    lengths = curves.loc[curves["measure"] == LENGTH, "x"]
    lengths = lengths[lengths > 0]
    if len(lengths):
        length_axes.set_xscale("log")
        decades = 1 + float(np.ptp(np.log10(lengths)))
        set_log_ticks(length_axes.xaxis, decades)
    turn_axes.set_xticks([0, 45, 90, 135, 180])

    handles = {
        "real": Line2D([], [], color=ORANGE, linewidth=2.2),
        "simulated from the other animals": Line2D([], [], color=BLUE, linewidth=2.2),
        "one animal": Line2D([], [], color="0.6", linewidth=0.7),
    }
    add_legend(figure, handles)
    return figure


def _draw_measure(axes: Any, curves: pd.DataFrame, drawn_animals: Sequence[str]) -> None:
    """Draw a thin line for some of the animals, and a thick one for the median of all, point by point."""
    for is_real, points in curves.groupby("is_real"):
        colour = ORANGE if is_real else BLUE
        drawn_points = points[points["animal"].isin(drawn_animals)]
        for _, line in drawn_points.groupby("animal"):
            axes.plot(line["x"], line["y"], color=colour, linewidth=0.7, alpha=0.4)
        point_number = points.groupby("animal").cumcount()
        median = points.groupby(point_number)[["x", "y"]].median()
        axes.plot(median["x"], median["y"], color=colour, linewidth=2.2, zorder=3)
