"""Response curves, and validation's curves."""

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmove.common.errors import InputError
from dmove.results.drawing.canvas import BLUE, GREY, ORANGE, Plot, chosen, class_label, log_axis, panels, plain
from dmove.results.validation import validate
from dmove.runs.finished import FinishedRun

from .estimates import Names, chosen_units

MOST_LINES = 60
WIDEST = np.log(1000)  # Ratios beyond this are off the chart, as those of unused classes are.


def _limits(population: np.ndarray, animals: np.ndarray, change: np.ndarray) -> np.ndarray:
    """In logs. All panels of one layer share them."""
    shown = np.vstack([np.percentile(population @ change, [2.5, 97.5], axis=0), animals @ change])
    return np.clip([np.nanmin(shown) - 0.1, np.nanmax(shown) + 0.1], -WIDEST, WIDEST)


def response(run: FinishedRun, layer: Names = None) -> Plot:
    model, draws = run.habitat_model("A response curve"), run.draws("mu", "beta")
    terms = model.terms
    animals = draws["beta"].mean(axis=(0, 1))[:: 1 + (draws["beta"].shape[2] - 1) // MOST_LINES]
    population = np.concatenate(draws["mu"] if "mu" in draws else draws["beta"][:, :, 0])
    curves = [
        (name, each) for name in chosen(layer, list(terms.ranges), "layer") for each in model.responses.get(name, ())
    ]
    if not curves:
        raise InputError("No layer has a response curve: none is used at the cell itself.")

    longest = max((len(class_label(each)) for _, curve in curves for each in curve.labels or ()), default=0)
    figure, panel = panels(len(curves), 3.8, 3.0 + 0.07 * max(0, longest - 6), across=3)
    for axes, (name, (values, labels, change, context)) in zip(panel, curves, strict=True):
        is_class = labels is not None
        bands = np.percentile(population @ change, [2.5, 25, 50, 75, 97.5], axis=0)
        each = animals @ change
        low, quarter, middle, three_quarters, high, *own = np.exp(np.vstack([bands, each]).clip(-50, 50))
        x = np.arange(len(values)) if is_class else values
        axes.plot(x, np.transpose(own), "_" if is_class else "-", color=BLUE, linewidth=0.6, alpha=0.5, markersize=9)
        if labels is not None:
            axes.vlines(x, low, high, ORANGE, linewidth=1.2)
            axes.vlines(x, quarter, three_quarters, ORANGE, linewidth=4)
            is_crowded = len(x) * (1 + max(map(len, labels))) > 40
            axes.set_xticks(x, list(map(class_label, labels)), rotation=90 * is_crowded)
            axes.set_xlim(-0.5, len(x) - 0.5)
        else:
            for band in [(low, high), (quarter, three_quarters)]:
                axes.fill_between(x, *band, color=ORANGE, alpha=0.2, linewidth=0)
        axes.plot(x, middle, "o" if is_class else "-", color=ORANGE, linewidth=2, markerfacecolor="white", markersize=5)
        axes.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
        limits = _limits(population, animals, np.hstack([each.change for each in model.responses[name]]))
        axes.set(yscale="log", ylim=np.exp(limits))
        axes.set_title(plain(context), fontsize=10)
        log_axis(axes.yaxis, np.ptp(limits) / np.log(10))
        reference = "other values" if terms.marked_values(name) else f"{terms.typical[name]:.4g}"
        if name in terms.formula.classes:
            reference = class_label(terms.choices.level_name(name, terms.typical[name]))
        elif name in terms.formula.crossings:
            reference = "no"
        gap = "\n" if len(name + reference) > 26 else " "
        axes.set_xlabel(f"{plain(name)}{gap}(compared with {reference})", fontsize=10)
    figure.supylabel(model.ratio_name, fontsize=10)
    keys = [Patch(color=ORANGE, alpha=0.5), Line2D([], [], color=BLUE)]
    figure.legend(
        keys,
        ["population mean, 50% and 95%", "each animal"],
        loc="outside lower center",
        ncols=2,
        frameon=False,
        fontsize=9,
    )
    return figure


def calibration(run: FinishedRun, animal: Names = None, term: Names = None) -> Plot:
    curves, style = validate(run).curves, run.habitat_model("Validation").calibration_axes
    classes = [each.name for each in run.habitat_model("Validation").terms.columns if each.is_indicator]
    animals = chosen_units(run, animal)[: None if animal else 8]
    names = chosen(term, list(curves["term"].unique()), "habitat term")[: None if term else 4]
    figure, panel = panels(len(animals) * len(names), 2.7, 2.0, across=len(names) if len(names) > 2 else 4)
    for axes, (who, name) in zip(panel, ((who, name) for who in animals for name in names), strict=True):
        own = curves[(curves["unit"] == who) & (curves["term"] == name)].sort_values("x")
        if is_class := name in classes and len(own) == 1:
            own = _outside_and_inside(own)
            axes.set_xticks([0, 1], ["outside", "inside"])
            axes.set_xlim(-0.6, 1.6)
        axes.vlines(own["x"], own["low"], own["high"], BLUE, linewidth=5, alpha=0.35)
        axes.plot(own["x"], own["baseline"], "_" if is_class else ".:", color=GREY, markersize=14 if is_class else None)
        axes.plot(own["x"], own["observed"], "." if is_class else ".-", color=ORANGE)
        axes.set_xlabel(style.x)
        if style.logarithmic:
            axes.set_yscale("log")
            log_axis(axes.yaxis, 2)
        axes.set_title(f"{plain(who, 20)}: {plain(name, 20)}" if style.by_term else plain(who, 20), fontsize=9)
    figure.supylabel(style.y, fontsize=10)
    keys = [Line2D([], [], color=ORANGE), Patch(color=BLUE, alpha=0.35), Line2D([], [], color=GREY, linestyle=":")]
    labels = ["observed", "predicted from the others, 95%", style.baseline]
    figure.legend(keys, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _outside_and_inside(outside: pd.DataFrame) -> pd.DataFrame:
    """A class's curve is one point, the share of uses outside it. This adds the share inside."""
    inside = 1 - outside[["observed", "baseline", "low", "high"]]
    return pd.concat([outside.assign(x=0), inside.assign(x=1)])
