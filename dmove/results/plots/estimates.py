"""Plots of the coefficients."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from dmove.runs.finished import FinishedRun

from .canvas import BLUE, COLOURS, GREY, ORANGE, Plot, chosen, panels, plain

Names = str | Iterable[str] | None
MOST_LABELLED = 40  # Beyond this many animals, each panel sorts them and leaves out their names.
ROW_INCHES = 0.2


def _bars(axes: Any, y: Any, rows: pd.DataFrame, colour: str, weight: float = 1.0) -> None:
    axes.hlines(y, rows["q2.5"], rows["q97.5"], colour, linewidth=weight)
    axes.hlines(y, rows["q25"], rows["q75"], colour, linewidth=3 * weight)
    axes.plot(
        rows["mean"], y, "o", color=colour, markerfacecolor="white", markersize=4.5 * weight, markeredgewidth=weight
    )


def _forest(
    run: FinishedRun, term: Names, rows_above: int
) -> tuple[Plot, list[tuple[Any, str, pd.DataFrame, pd.DataFrame]]]:
    """For each term its axes, the population's rows and the animals', in the order in which they are drawn."""
    summary = run.summary()
    beta = summary[summary["parameter"] == "beta"]
    terms, count = chosen(term, list(beta["term"].unique()), "term"), beta["animal"].nunique()
    figure, axes = panels(len(terms), 2.9, 1.0 + ROW_INCHES * (min(count, MOST_LABELLED) + rows_above), sharey=True)
    found = []
    for each, name in zip(axes, terms, strict=True):
        own = summary[summary["term"] == name]
        animals = beta[beta["term"] == name]
        flag = next(iter(own.loc[own["parameter"] == "mu", "flag"]), "")
        each.set_title(plain(name) + (f"\n({flag})" if flag else ""), fontsize=10)
        each.tick_params(axis="y", length=0)
        found.append((each, name, own, animals if count <= MOST_LABELLED else animals.sort_values("mean")))
    return figure, found


def _label_rows(axes: Any, animals: pd.DataFrame, above: dict[float, str]) -> None:
    count, y = len(animals), _heights(len(animals))[0]
    labels = (
        dict(zip(y, map(plain, animals["animal"]), strict=True))
        if count <= MOST_LABELLED
        else {y.mean(): f"{count} animals,\nsorted"}
    )
    axes.set_yticks([*above, *labels], [*above.values(), *labels.values()])
    axes.set_ylim(y[-1] - 1, max(above, default=0) + 1)
    if axes.get_xlim()[0] < 0 < axes.get_xlim()[1]:
        axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":", zorder=0)


def _heights(count: int) -> tuple[np.ndarray, float]:
    """Each animal's position on the y axis, and a line width at which their bars do not touch."""
    squeeze = min(1, MOST_LABELLED / count)
    return -np.arange(count) * squeeze, max(0.25, squeeze)


def intervals(run: FinishedRun, term: Names = None) -> Plot:
    figure, found = _forest(run, term, 3)
    for axes, _, own, animals in found:
        y, weight = _heights(len(animals))
        _bars(axes, y, animals, BLUE, weight)
        above = {}
        for height, parameter, label, colour in [
            (2.6, "mu", "Population mean", ORANGE),
            (1.5, "new_animal", "A new animal", GREY),
        ]:
            if len(rows := own[own["parameter"] == parameter]):
                _bars(axes, [height], rows, colour, 1.4 if parameter == "mu" else 1)
                above[height] = label
        if above:
            axes.axhline(0.75, color=GREY, linewidth=0.5)
        _label_rows(axes, animals, above)
    figure.supxlabel("Coefficient: mean, 50% and 95% intervals", fontsize=10)
    return figure


def pooling(run: FinishedRun, term: Names = None) -> Plot:
    figure, found = _forest(run, term, 4)
    alone: dict[tuple[str, str], list[float]] = {}
    for animal in run.animal_ids:
        one = run.animal_alone(animal)
        table = np.vstack([one.draws.mean(axis=0), np.percentile(one.draws, [2.5, 25, 75, 97.5], axis=0)])
        alone |= {(animal, name): list(table[:, n]) for n, name in enumerate(one.terms) if one.informed[n]}
    for axes, name, own, animals in found:
        y, weight = _heights(len(animals))
        before = [alone.get((animal, name), [np.nan] * 5) for animal in animals["animal"]]
        gap = 0.18 if len(animals) <= MOST_LABELLED else 0
        _bars(axes, y + gap, pd.DataFrame(before, columns=["mean", "q2.5", "q25", "q75", "q97.5"]), GREY, 0.75 * weight)
        _bars(axes, y - gap, animals, BLUE, 0.75 * weight)
        for mu in own.loc[own["parameter"] == "mu", "mean"]:
            axes.axvline(mu, color=ORANGE, linewidth=1, zorder=0)
        _label_rows(axes, animals, {})
    keys = {"alone (stage one)": GREY, "pooled": BLUE, "population mean": ORANGE}
    figure.legend(
        [Line2D([], [], color=each, linewidth=2) for each in keys.values()],
        keys,
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=9,
    )
    return figure


def traces(run: FinishedRun, term: Names = None) -> Plot:
    draws = run.draws("mu", "sigma", "term")
    series: dict[str, Any] = {name: draws[name] for name in ("mu", "sigma") if name in draws} or {
        "beta": run.draws("beta")["beta"][:, :, 0]
    }
    names = list(draws["term"])
    shown = [(term, parameter) for term in chosen(term, names, "term") for parameter in series]
    figure, axes = panels(
        len(shown), 4.6 if len(shown) <= 12 else 2.9, 1.4, across=2 if len(shown) <= 12 else 4, sharex=True
    )
    for each, (name, parameter) in zip(axes, shown, strict=True):
        for number, chain in enumerate(series[parameter][:, :, names.index(name)]):
            each.plot(chain, color=COLOURS[number % len(COLOURS)], linewidth=0.4, alpha=0.7)
        each.set_title(f"{parameter} of {plain(name)}", fontsize=9)
    figure.supxlabel("Draw; one colour for each chain", fontsize=10)
    return figure
