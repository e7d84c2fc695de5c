"""The coefficients against the traits of `--by`, among them what was available (a functional response)."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmove.common.errors import InputError
from dmove.inference.summaries import QUANTILES
from dmove.results.drawing.canvas import BLUE, GREY, ORANGE, Plot, chosen, class_label, panels, plain, wrapped
from dmove.results.effects.coefficients import mean_given
from dmove.results.effects.situations import Situation, Situations
from dmove.runs.finished import FinishedRun

from .estimates import Names

POINTS = 41
MOST_TERMS = 3  # For each habitat, unless they are named.


def availability(run: FinishedRun, term: Names = None) -> Plot:
    """A row for each available() of `--by`. By default it shows the terms of that habitat."""
    if not (habitats := run.verdict.availability):
        raise InputError("This run has no functional response. Pool it again with --by 'available(LAYER)'.")
    terms = list(run.verdict.order)
    shown = {name: chosen(term or each.terms[:MOST_TERMS], terms, "term") for name, each in habitats.items()}
    across = 1 + max(map(len, shown.values()))
    figure, panel = panels(across * len(habitats), 3.6, 2.9, across=across)
    own = "beta_period" if run.plan.periods else "beta"
    draws = run.draws("mu", "effect", "beta", own)
    for row, (name, habitat) in enumerate(habitats.items()):
        x, used = (np.array([each[unit] for unit in run.unit_ids]) for each in (habitat.available, habitat.used))
        grid, (*left, last) = np.linspace(x.min(), x.max(), POINTS), panel[row * across :][:across]
        line = np.array([mean_given(run, draws, {name: value}) for value in grid])
        for axes, each in zip(left, shown[name], strict=False):
            place = terms.index(each)
            _selection(axes, x, np.concatenate(draws[own][..., place]), grid, line[..., place].reshape(POINTS, -1).T)
            axes.set_ylabel(f"Coefficient of {plain(each, 24)}", fontsize=10)
        for axes in left[len(shown[name]) :]:
            axes.set_visible(False)
        last.plot(grid, grid, color=GREY, linewidth=0.8, linestyle=":")
        last.plot(x, used, "o", color=BLUE, markersize=4)
        last.set_ylabel(plain(name.replace("available", "used", 1), 32), fontsize=10)
        for axes in (*left, last):
            axes.set_xlabel(plain(name), fontsize=10)
    _add_key(figure, run, "no selection")
    return figure


def effects(run: FinishedRun, term: Names = None, by: Names = None) -> Plot:
    """A panel for each trait and each term that is not fixed."""
    situations, terms = Situations(run), list(run.verdict.order)
    if (design := run.members.design) is None:
        raise InputError("This run has no traits. Pool it again with --by, as in --by sex.")
    varying = [each for each in terms if each not in run.verdict.fixed]
    shown = list(itertools.product(chosen(by, list(situations.traits), "trait"), chosen(term, varying, "varying term")))
    figure, panel = panels(len(shown), 3.0, 2.8)
    kind = "beta_period" if run.plan.periods else "beta"
    units = np.concatenate(run.draws(kind)[kind])
    for axes, (name, each) in zip(panel, shown, strict=True):
        trait, place, x = situations.traits[name], terms.index(each), design.values[name]
        values = np.array(trait.values) if trait.classes else np.linspace(*trait.span, POINTS)
        asked = [Situation(traits={name: value}) for value in values.tolist()]
        line = np.transpose([situations.coefficients(one)[:, place] for one in asked])
        if trait.classes:
            _by_class(axes, np.searchsorted(values, x), units[..., place], line)
            axes.set_xticks(
                range(len(values)), map(class_label, trait.classes), rotation=90 * (len("".join(trait.classes)) > 24)
            )
        else:
            _selection(axes, x, units[..., place], values, line)
        flag = next(filter(None, (situations.flag(np.eye(len(terms))[place], one) for one in asked)), "")
        axes.set_title(wrapped(each) + (f"\n({flag})" if flag else ""), fontsize=10)
        axes.set_xlabel(plain(name), fontsize=10)
    figure.supylabel("Coefficient", fontsize=10)
    _add_key(figure, run, "zero")
    return figure


def _add_key(figure: Plot, run: FinishedRun, dotted: str) -> None:
    keys = {
        f"each {'period' if run.plan.periods else 'animal'}, 95%": Line2D([], [], color=BLUE, marker="o", linestyle=""),
        f"{'population' if len(run.animal_ids) > 1 else 'overall'} mean, 50% and 95%": Patch(color=ORANGE, alpha=0.5),
        dotted: Line2D([], [], color=GREY, linestyle=":"),
    }
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=3, frameon=False, fontsize=9)


def _by_class(axes: Any, classes: np.ndarray, own: np.ndarray, means: np.ndarray) -> None:
    """Each class's mean, with its units side by side to the right of it."""
    low, quarter, middle, three_quarters, high = np.percentile(means, QUANTILES, axis=0)
    x, members = np.arange(means.shape[1]) - 0.25, pd.Series(classes).groupby(classes)
    axes.vlines(x, low, high, ORANGE, linewidth=1.5)
    axes.vlines(x, quarter, three_quarters, ORANGE, linewidth=5)
    axes.plot(x, middle, "o", color=ORANGE, markerfacecolor="white")
    _units(axes, classes - 0.12 + 0.45 * (members.cumcount() + 0.5) / members.transform("size"), own)
    axes.set_xlim(-0.5, len(x) - 0.5)


def _units(axes: Any, x: np.ndarray, own: np.ndarray) -> None:
    axes.vlines(x, *np.percentile(own, [2.5, 97.5], axis=0), BLUE, linewidth=0.8)
    axes.plot(x, own.mean(axis=0), "o", color=BLUE, markersize=4 if len(x) <= 40 else 2)
    axes.axhline(0, color=GREY, linewidth=0.8, linestyle=":")


def _selection(axes: Any, x: np.ndarray, own: np.ndarray, grid: np.ndarray, line: np.ndarray) -> None:
    """Both `own` and `line` have a row for each draw."""
    low, quarter, middle, three_quarters, high = np.percentile(line, [2.5, 25, 50, 75, 97.5], axis=0)
    for band in [(low, high), (quarter, three_quarters)]:
        axes.fill_between(grid, *band, color=ORANGE, alpha=0.2, linewidth=0)
    axes.plot(grid, middle, color=ORANGE, linewidth=2)
    _units(axes, x, own)
