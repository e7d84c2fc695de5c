"""Curves with their posterior intervals, one for each situation of a series, and their legends."""

import textwrap
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmove.common.errors import InputError
from dmove.inference.summaries import QUANTILES
from dmove.results.drawing.canvas import AMBER, BLACK, BLUE, GREEN, ORANGE, PINK, SKY, Plot, add_legend, safe_label
from dmove.results.effects.situations import Series
from dmove.results.names import Names, select_names
from dmove.runs.finished import FinishedRun

MAX_ANIMAL_LINES = 60
MAX_SHADED_CURVES = 6  # A panel with more curves than this shows no intervals.
ANIMAL_LINE = {"color": BLUE, "linewidth": 0.6, "alpha": 0.5}
# These are for several situations. They leave out the orange of a single mean and the blue of the animals.
SITUATION_COLOURS = (AMBER, "#332288", GREEN, PINK, SKY, BLACK)
SITUATION_DASHES = ("-", "--", ":", "-.")
MAX_NAMED_SITUATIONS = len(SITUATION_COLOURS) * len(SITUATION_DASHES)


class PosteriorBands(NamedTuple):
    """The posterior percentiles 2.5, 25, 50, 75 and 97.5 at each point of a curve."""

    low_95: np.ndarray
    low_50: np.ndarray
    median: np.ndarray
    high_50: np.ndarray
    high_95: np.ndarray

    @classmethod
    def from_draws(cls, draws: np.ndarray) -> "PosteriorBands":
        """Return the percentiles of an array of draws by points."""
        return cls(*np.percentile(draws, QUANTILES, axis=0))


def select_modifiers(run: FinishedRun, by: Names, modifiers: Sequence[str]) -> list[str] | None:
    """Return the modifiers for which `by` asks separate curves, or None for the default. The groups count as one."""
    if by is None:
        return None
    names = list(modifiers)
    if run.plan.pooling.nest:
        names.append(run.plan.pooling.nest)
    if not names:
        raise InputError(
            "Nothing in this plot depends on another variable. Add an interaction to the formula, or pool with --by.",
            code="nothing-to-plot-by",
        )
    return select_names(by, list(dict.fromkeys(names)), "interaction, trait or grouping by")


def situation_style(index: int, count: int) -> dict[str, Any]:
    """Return the colour and the dashes of one of `count` situations. The dashes change when the colours run out."""
    cycle, colour_index = divmod(index, len(SITUATION_COLOURS))
    colour = SITUATION_COLOURS[colour_index] if count > 1 else ORANGE
    return {"color": colour, "linestyle": SITUATION_DASHES[cycle % len(SITUATION_DASHES)]}


def draw_curve(axes: Any, x: np.ndarray, bands: PosteriorBands, index: int = 0, count: int = 1) -> None:
    """Draw the median for one of `count` situations. A single one has both intervals, and a few have the 95% one."""
    style = situation_style(index, count)
    shading = {"color": style["color"], "linewidth": 0}
    if count == 1:
        axes.fill_between(x, bands.low_95, bands.high_95, alpha=0.2, **shading)
        axes.fill_between(x, bands.low_50, bands.high_50, alpha=0.2, **shading)
    elif count <= MAX_SHADED_CURVES:
        axes.fill_between(x, bands.low_95, bands.high_95, alpha=0.13, **shading)
    line_width = 2 if count <= MAX_SHADED_CURVES else 1
    axes.plot(x, bands.median, linewidth=line_width, **style)


def label_situations(axes: Any, series: Series, unsettled: Collection[int] = ()) -> None:
    """Name a panel's situations above it, where that covers no curve. Those indexed in `unsettled` have no curve."""
    title = ""
    if series.fixed_text:
        title = textwrap.fill(safe_label(f"with {series.fixed_text}", 90), 45)
    count = len(series.situations)
    if not 1 < count <= MAX_NAMED_SITUATIONS:
        axes.set_title(title, fontsize=8)
        return

    handles = []
    labels = []
    for index, situation in enumerate(series.situations):
        label = safe_label(situation.label, 50)
        line_width = 2
        if index in unsettled:
            label += ": not settled"
            line_width = 0
        handles.append(Line2D([], [], linewidth=line_width, **situation_style(index, count)))
        labels.append(label)
    column_characters = 8 + max(map(len, labels))
    axes.legend(
        handles,
        labels,
        title=title,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=max(1, 48 // column_characters),
        frameon=False,
        fontsize=8,
        title_fontsize=8,
    )


def add_interval_legend(figure: Plot, run: FinishedRun, curves: Sequence[Series], bars: Sequence[Series] = ()) -> None:
    """Add a legend of only what is drawn, given the series that are drawn as curves and those drawn as bars."""
    has_population = len(run.animal_ids) > 1
    handles: dict[str, Artist] = {}
    if any(len(series.situations) == 1 for series in (*curves, *bars)):
        subject = "population mean" if has_population else "estimate"
        handles[f"{subject}, 50% and 95% intervals"] = Patch(color=ORANGE, alpha=0.5)
        if has_population:
            handles["each animal"] = Line2D([], [], color=BLUE)
    if any(1 < len(series.situations) <= MAX_SHADED_CURVES for series in curves):
        handles["95% interval of each of several curves"] = Patch(color="grey", alpha=0.3)
    if any(len(series.situations) > 1 for series in bars):
        point = Line2D([], [], color="grey", marker="o", markerfacecolor="white")
        handles["95% interval of each of several points"] = point
    if handles:
        add_legend(figure, handles, columns=3 if figure.get_figwidth() > 8 else 2)
