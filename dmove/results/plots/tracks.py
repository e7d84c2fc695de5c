"""Simulated tracks beside the real ones."""

from collections.abc import Iterable

import numpy as np
from matplotlib.lines import Line2D

from dmove.common.errors import InputError
from dmove.results.drawing.canvas import BLUE, ORANGE, Plot, chosen, log_axis, panels
from dmove.results.simulation.likeness import DISPLACEMENT, LENGTH, TURN
from dmove.results.validation.scores import validate
from dmove.runs.finished import FinishedRun

LABELS = {
    LENGTH: ("Step lengths", "Length (km)", "Share of steps that are shorter"),
    TURN: ("Turns", "Turn, left or right (degrees)", "Share of turns"),
    DISPLACEMENT: ("Displacement", "Time (hours)", "Median distance moved (km)"),
}
MOST_LINES = 40


def tracks(run: FinishedRun, animal: str | Iterable[str] | None = None) -> Plot:
    """A thin line for each animal, and a thick one for their median."""
    if not run.habitat_model("Validation").simulates:
        raise InputError("Only SSF and CTDS runs can simulate tracks, so this run has no such plot.")
    if (curves := validate(run).tracks) is None:
        raise InputError("Simulated tracks need the run's landscape, which cannot be read. Put its rasters back.")
    curves = curves[curves["animal"].isin(names := chosen(animal, run.animal_ids, "animal"))]
    figure, panel = panels(len(LABELS), 3.0, 2.9)
    for axes, (measure, (title, x, y)) in zip(panel, LABELS.items(), strict=True):
        for is_real, own in curves[curves["measure"] == measure].groupby("is_real"):
            colour = ORANGE if is_real else BLUE
            for _, line in own[own["animal"].isin(names[:MOST_LINES])].groupby("animal"):
                axes.plot(line["x"], line["y"], color=colour, linewidth=0.7, alpha=0.4)
            middle = own.groupby(own.groupby("animal").cumcount())[["x", "y"]].median()
            axes.plot(middle["x"], middle["y"], color=colour, linewidth=2.2, zorder=3)
        axes.set_title(title, fontsize=10)
        axes.set_xlabel(x, fontsize=9)
        axes.set_ylabel(y, fontsize=9)
        axes.set_ylim(bottom=0)
    if (lengths := curves.loc[curves["measure"] == LENGTH, "x"]).gt(0).any():
        panel[0].set_xscale("log")
        log_axis(panel[0].xaxis, 1 + float(np.ptp(np.log10(lengths[lengths > 0]))))
    panel[1].set_xticks([0, 45, 90, 135, 180])
    keys = [Line2D([], [], color=each, linewidth=2.2) for each in (ORANGE, BLUE)] + [
        Line2D([], [], color="0.6", lw=0.7)
    ]
    labels = ["real", "simulated from the other animals", "one animal"]
    figure.legend(keys, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure
