"""Curves with their uncertainty, one for each situation."""

import textwrap
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmove.common.errors import InputError
from dmove.results.drawing.canvas import BLUE, ORANGE, SKY, Plot, chosen, plain
from dmove.results.effects.situations import Series
from dmove.runs.finished import FinishedRun

from .estimates import Names

MOST_LINES = 60  # Of animals.
MOST_BANDS = 6  # In one panel.
PALETTE = (
    "#E69F00",
    "#332288",
    "#009E73",
    "#CC79A7",
    SKY,
    "#000000",
)  # Not the orange of the mean or the animals' blue.


def chosen_by(run: FinishedRun, by: Names, partners: Sequence[str]) -> list[str] | None:
    known = list(dict.fromkeys([*partners, *filter(None, [run.plan.pooling.nest])]))
    if by is not None and not known:
        raise InputError(
            "Nothing in this plot depends on another variable. Add an interaction to the formula, or pool with --by."
        )
    return None if by is None else chosen(by, known, "interaction, trait or grouping by")


def style_of(number: int, count: int) -> dict[str, Any]:
    colour = PALETTE[number % len(PALETTE)] if count > 1 else ORANGE
    return {"color": colour, "linestyle": ["-", "--", ":", "-."][number // len(PALETTE) % 4]}


def draw_curve(axes: Any, x: np.ndarray, bands: np.ndarray, number: int, count: int) -> None:
    """`bands` has the percentiles 2.5, 25, 50, 75 and 97.5. Of `count` curves this is the `number`th."""
    style = style_of(number, count)
    for low, high in [(0, 4), (1, 3)][: 2 if count == 1 else 1 if count <= MOST_BANDS else 0]:
        axes.fill_between(
            x, bands[low], bands[high], color=style["color"], alpha=0.2 if count == 1 else 0.13, linewidth=0
        )
    axes.plot(x, bands[2], linewidth=2 if count <= MOST_BANDS else 1, **style)


def name_series(axes: Any, series: Series, lacking: Collection[int] = ()) -> None:
    """A key above the panel, where it covers no curve. The situations numbered in `lacking` have none."""
    situations = series.situations
    title = textwrap.fill(plain(f"with {series.otherwise}", 90), 45) if series.otherwise else ""
    if 1 < len(situations) <= 4 * len(PALETTE):
        labels = [plain(each.label, 50) + ": not settled" * (n in lacking) for n, each in enumerate(situations)]
        keys = [
            Line2D([], [], linewidth=2 * (n not in lacking), **style_of(n, len(labels))) for n in range(len(labels))
        ]
        options = {
            "frameon": False,
            "fontsize": 8,
            "title_fontsize": 8,
            "ncols": max(1, 48 // (8 + max(map(len, labels)))),
        }
        axes.legend(keys, labels, title=title, loc="lower center", bbox_to_anchor=(0.5, 1), **options)
    else:
        axes.set_title(title, fontsize=8)


def add_key(figure: Plot, run: FinishedRun, curves: Sequence[Series], bars: Sequence[Series] = ()) -> None:
    """Only of what is drawn."""
    who = "population mean" if len(run.animal_ids) > 1 else "estimate"
    keys: dict[str, Any] = {}
    if any(len(each.situations) == 1 for each in (*curves, *bars)):
        keys[f"{who}, 50% and 95% intervals"] = Patch(color=ORANGE, alpha=0.5)
        keys |= {"each animal": Line2D([], [], color=BLUE)} if len(run.animal_ids) > 1 else {}
    if any(1 < len(each.situations) <= MOST_BANDS for each in curves):
        keys["95% interval of each of several curves"] = Patch(color="grey", alpha=0.3)
    if any(len(each.situations) > 1 for each in bars):
        keys["95% interval of each of several points"] = Line2D(
            [], [], color="grey", marker="o", markerfacecolor="white"
        )
    if keys:
        across = 3 if figure.get_figwidth() > 8 else 2
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=across, frameon=False, fontsize=9)
