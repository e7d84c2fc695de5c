"""Plots of the coefficients."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from dmove.common.errors import InputError
from dmove.inference.nesting import owners_of
from dmove.results.drawing.canvas import BLUE, COLOURS, GREY, ORANGE, Plot, chosen, panels, plain, wrapped
from dmove.runs.finished import FinishedRun

Names = str | Iterable[str] | None
MOST_LABELLED = 40  # Beyond this many animals, each panel sorts them and leaves out their names.
MOST_NESTED = 100  # The same for the rows of a plot of periods or groups, which are not sorted.
ROW_INCHES = 0.2
X_LABEL = "Coefficient: mean, 50% and 95% intervals"


def chosen_units(run: FinishedRun, animal: Names) -> list[str]:
    """An animal stands for all of its periods."""
    if animal is None:
        return run.unit_ids
    named = chosen(animal, list(dict.fromkeys([*run.animal_ids, *run.unit_ids])), "animal")
    return [unit for name in named for unit in run.members.units_of(name) or [name]]


def _bars(axes: Any, y: Any, rows: pd.DataFrame, colour: str, weight: float = 1.0) -> None:
    axes.hlines(y, rows["q2.5"], rows["q97.5"], colour, linewidth=weight)
    axes.hlines(y, rows["q25"], rows["q75"], colour, linewidth=3 * weight)
    axes.plot(
        rows["mean"], y, "o", color=colour, markerfacecolor="white", markersize=4.5 * weight, markeredgewidth=weight
    )


def _forest(run: FinishedRun, term: Names, rows: int) -> tuple[Plot, list[tuple[Any, str, pd.DataFrame]]]:
    """For each term its axes and its rows of the summary."""
    summary, terms = run.summary(), chosen(term, list(run.verdict.order), "term")
    figure, axes = panels(len(terms), 2.9, 1.2 + ROW_INCHES * rows, sharey=True)
    found = []
    for each, name in zip(axes, terms, strict=True):
        own = summary[summary["term"] == name]
        flag = next(iter(own.loc[own["parameter"] == "mu", "flag"]), "") or "fixed" * (name in run.verdict.fixed)
        each.set_title(wrapped(name) + (f"\n({flag})" if flag else ""), fontsize=10)
        each.tick_params(axis="y", length=0)
        found.append((each, name, own))
    return figure, found


def _rows_of(own: pd.DataFrame, parameter: str, ids: Sequence[str]) -> pd.DataFrame:
    """One term's rows, indexed by their ids. They are empty for a fixed term."""
    rows = own[own["parameter"] == parameter]
    return rows.set_axis(ids) if len(rows) else rows.reindex(ids)


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    return rows if len(rows) <= MOST_LABELLED else rows.sort_values("mean")


def _row_labels(ids: Sequence[str], what: str) -> dict[float, str]:
    y = _heights(len(ids))[0]
    if len(ids) > MOST_LABELLED:
        return {y.mean(): f"{len(ids)} {what},\nsorted"}
    return dict(zip(y, map(plain, ids), strict=True))


def _label_rows(axes: Any, labels: dict[float, str], lowest: float) -> None:
    axes.set_yticks(list(labels), list(labels.values()))
    axes.set_ylim(lowest - 1, max([0, *labels]) + 1)
    if axes.get_xlim()[0] < 0 < axes.get_xlim()[1]:
        axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":", zorder=0)


def _heights(count: int, most: int = MOST_LABELLED) -> tuple[np.ndarray, float]:
    """Each animal's position on the y axis, and a line width at which their bars do not touch."""
    squeeze = min(1, most / count)
    return -np.arange(count) * squeeze, max(0.25, squeeze)


def intervals(run: FinishedRun, term: Names = None) -> Plot:
    figure, found = _forest(run, term, min(len(run.animal_ids), MOST_LABELLED) + 3)
    above: dict[float, str] = {}
    for axes, _, own in found:
        animals = _in_order(_rows_of(own, "beta", run.animal_ids))
        y, weight = _heights(len(animals))
        _bars(axes, y, animals, BLUE, weight)
        for height, parameter, label, colour in [
            (2.6, "mu", "Population mean", ORANGE),
            (1.5, "new_animal", "A new animal", GREY),
        ]:
            if len(rows := own[own["parameter"] == parameter]):
                _bars(axes, [height], rows, colour, 1.4 if parameter == "mu" else 1)
                above[height] = label
        if above:
            axes.axhline(0.75, color=GREY, linewidth=0.5)
        _label_rows(axes, above | _row_labels(animals.index, "animals"), y[-1])
    figure.supxlabel(X_LABEL, fontsize=10)
    return figure


def periods(run: FinishedRun, term: Names = None) -> Plot:
    if not run.plan.periods:
        raise InputError("This run has no periods. Fit it with --split.")
    names = [run.plan.periods[unit].name for unit in run.unit_ids]
    return _nested(run, term, ("beta", run.animal_ids), ("beta_period", names), run.members.nesting.animal)


def groups(run: FinishedRun, term: Names = None) -> Plot:
    if (nesting := run.members.nesting).group is None:
        raise InputError("This run has no groups. Pool it again with --nest.")
    owner = owners_of(nesting.animal, nesting.group)
    return _nested(run, term, ("beta_group", run.members.groups), ("beta", run.animal_ids), owner)


def _nested(
    run: FinishedRun, term: Names, upper: tuple[str, list[str]], lower: tuple[str, list[str]], owner: np.ndarray
) -> Plot:
    """Each of `upper`, followed by those of `lower` that it owns. Both are a parameter and the names of its rows."""
    count, names = len(upper[1]), np.array([*upper[1], *lower[1]])
    order = np.argsort(np.append(np.arange(count), owner), kind="stable")
    figure, found = _forest(run, term, min(len(order), MOST_NESTED) + 1)
    (y, weight), is_upper = _heights(len(order), MOST_NESTED), order < count
    labelled = (len(order) <= MOST_NESTED) | (is_upper & (count <= MOST_LABELLED))
    for axes, _, own in found:
        rows = pd.concat([_rows_of(own, *upper), _rows_of(own, *lower)]).iloc[order]
        _bars(axes, y[is_upper], rows[is_upper], ORANGE, 1.2 * weight)
        _bars(axes, y[~is_upper], rows[~is_upper], BLUE, 0.75 * weight)
        _label_rows(axes, dict(zip(y[labelled], map(plain, names[order][labelled]), strict=True)), y[-1])
        for label, bold in zip(axes.get_yticklabels(), is_upper[labelled], strict=False):
            label.set_fontweight("bold" if bold else "normal")
    figure.supxlabel(X_LABEL, fontsize=10)
    return figure


def pooling(run: FinishedRun, term: Names = None) -> Plot:
    figure, found = _forest(run, term, min(len(run.unit_ids), MOST_LABELLED) + 4)
    alone: dict[tuple[str, str], list[float]] = {}
    for animal in run.unit_ids:
        one = run.animal_alone(animal)
        table = np.vstack([one.draws.mean(axis=0), np.percentile(one.draws, [2.5, 25, 75, 97.5], axis=0)])
        alone |= {(animal, name): list(table[:, n]) for n, name in enumerate(one.terms) if one.informed[n]}
    for axes, name, own in found:
        animals = _in_order(_rows_of(own, "beta_period" if run.plan.periods else "beta", run.unit_ids))
        y, weight = _heights(len(animals))
        before = [alone.get((animal, name), [np.nan] * 5) for animal in animals.index]
        gap = 0.18 if len(animals) <= MOST_LABELLED else 0
        _bars(axes, y + gap, pd.DataFrame(before, columns=["mean", "q2.5", "q25", "q75", "q97.5"]), GREY, 0.75 * weight)
        _bars(axes, y - gap, animals, BLUE, 0.75 * weight)
        for mu in own.loc[own["parameter"] == "mu", "mean"]:
            axes.axvline(mu, color=ORANGE, linewidth=1, zorder=0)
        _label_rows(axes, _row_labels(animals.index, "periods" if run.plan.periods else "animals"), y[-1])
    keys = {"alone (stage one)": GREY, "pooled": BLUE}
    keys |= {"population mean": ORANGE} if len(run.animal_ids) > 1 else {}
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
    spreads = ("sigma", "sigma_within", "sigma_group")
    series: dict[str, Any] = run.draws("mu") or {"beta": run.draws("beta")["beta"][:, :, 0]}
    series, names = series | run.draws(*spreads), list(run.verdict.order)
    shown = [
        (term, parameter)
        for term in chosen(term, names, "term")
        for parameter in series
        if parameter not in spreads or term not in run.verdict.fixed
    ]
    figure, axes = panels(
        len(shown), 4.6 if len(shown) <= 12 else 2.9, 1.5, across=2 if len(shown) <= 12 else 4, sharex=True
    )
    for each, (name, parameter) in zip(axes, shown, strict=True):
        for number, chain in enumerate(series[parameter][:, :, names.index(name)]):
            each.plot(chain, color=COLOURS[number % len(COLOURS)], linewidth=0.4, alpha=0.7)
        each.set_title(wrapped(f"{parameter} of {name}", 60 if len(shown) <= 12 else 38, 2), fontsize=9)
    figure.supxlabel("Draw; one colour for each chain", fontsize=10)
    return figure
