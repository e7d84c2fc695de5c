"""Validation's curves."""

import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmove.results.drawing.canvas import BLUE, GREY, ORANGE, Plot, chosen, log_axis, panels, plain, wrapped
from dmove.results.validation.scores import validate
from dmove.runs.finished import FinishedRun

from .estimates import Names, chosen_units

MOST_UNITS, MOST_TERMS = 8, 4  # Unless they are named.


def calibration(run: FinishedRun, animal: Names = None, term: Names = None) -> Plot:
    curves, style = validate(run).curves, run.habitat_model("Validation").calibration_axes
    classes = [each.name for each in run.habitat_model("Validation").terms.columns if each.is_indicator]
    animals = chosen_units(run, animal)[: None if animal else MOST_UNITS]
    flags = run.flags()  # A flagged term has little to show, and an interaction repeats its parts.
    known = sorted(curves["term"].unique(), key=lambda name: (name in flags, ":" in name))
    names = chosen(term, known, "habitat term")[: None if term else MOST_TERMS]
    figure, panel = panels(len(animals) * len(names), 2.7, 2.0, across=len(names) if len(names) > 2 else 4)
    for axes, (who, name) in zip(panel, ((who, name) for who in animals for name in names), strict=True):
        own = curves[(curves["unit"] == who) & (curves["term"] == name)].sort_values("x")
        if is_class := name in classes and len(own) == 1:
            own = _outside_and_inside(own)
            axes.set_xticks([0, 1], ["elsewhere", "in this class"])
            axes.set_xlim(-0.6, 1.6)
        axes.vlines(own["x"], own["low"], own["high"], BLUE, linewidth=5, alpha=0.35)
        axes.plot(own["x"], own["baseline"], "_" if is_class or len(own) == 1 else "-", color=GREY, markersize=14)
        axes.plot(own["x"], own["observed"], "." if is_class else ".-", color=ORANGE)
        axes.set_xlabel(style.x)
        if style.logarithmic:
            axes.set_yscale("log")
            log_axis(axes.yaxis, 2)
        axes.set_title(f"{plain(who, 30)}\n{wrapped(name, 34, 2)}" if style.by_term else plain(who, 20), fontsize=9)
    if not term and len(known) > len(names):
        figure.suptitle(f"{len(names)} of the {len(known)} terms", fontsize=10)
    figure.supylabel(style.y, fontsize=10)
    keys = [Line2D([], [], color=ORANGE, marker="."), Patch(color=BLUE, alpha=0.35), Line2D([], [], color=GREY)]
    labels = ["observed", "predicted from the others, 95%", style.baseline]
    figure.legend(keys, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _outside_and_inside(outside: pd.DataFrame) -> pd.DataFrame:
    """A class's curve is one point, the share of uses outside it. This adds the share inside."""
    inside = 1 - outside[["observed", "baseline", "low", "high"]]
    return pd.concat([outside.assign(x=0), inside.assign(x=1)])
