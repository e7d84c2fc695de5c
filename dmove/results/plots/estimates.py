"""Plots of the coefficients: forest plots of their intervals, and the traces of their draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from dmove.common.errors import InputError
from dmove.inference.nesting import owners_of
from dmove.results.drawing.canvas import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    REFERENCE_LINE,
    Plot,
    add_legend,
    new_figure,
    safe_label,
    term_title,
    wrapped_label,
)
from dmove.results.names import Names, select_names, unit_noun, unit_parameter
from dmove.runs.finished import FinishedRun

MAX_LABELLED_ROWS = 40  # Beyond this many animals, each panel sorts them and leaves out their names.
MAX_NESTED_ROWS = 100  # Beyond this, a plot of periods or groups leaves out names too, but does not sort.
MAX_WIDE_TRACES = 12  # More traces than this get narrow panels.
ROW_INCHES = 0.2
X_LABEL = "Coefficient: mean, 50% and 95% intervals"
BAR_COLUMNS = ["mean", "q2.5", "q25", "q75", "q97.5"]
SD_PARAMETERS = ("sigma", "sigma_within", "sigma_group")


class _TermPanel(NamedTuple):
    """One panel of a forest plot."""

    axes: Any
    term: str
    summary: pd.DataFrame  # The term's rows of the run's summary.

    def rows(self, parameter: str) -> pd.DataFrame:
        """Return the term's rows for one parameter."""
        return self.summary[self.summary["parameter"] == parameter]

    def member_rows(self, parameter: str, ids: Sequence[str]) -> pd.DataFrame:
        """Return a row for each member, indexed by its id. For a fixed term the rows hold NaN."""
        rows = self.rows(parameter)
        return rows.set_axis(ids) if len(rows) else rows.reindex(ids)


class _PopulationRow(NamedTuple):
    """A row that stands above the animals' rows."""

    parameter: str
    label: str
    y: float
    colour: str
    line_width: float


POPULATION_ROWS = (
    _PopulationRow("mu", "Population mean", 2.6, ORANGE, 1.4),
    _PopulationRow("new_animal", "A new animal", 1.5, GREY, 1),
)


class _HierarchyRows(NamedTuple):
    """The rows of one level of the hierarchy."""

    parameter: str
    names: list[str]


def plot_intervals(run: FinishedRun, term: Names = None) -> Plot:
    """Return a forest plot of the population mean, a new animal, and each animal."""
    row_count = min(len(run.animal_ids), MAX_LABELLED_ROWS) + 3
    figure, panels = _forest_figure(run, term, row_count)
    # The panels share their y axis, so a fixed term, which has no new animal, keeps the labels of those before it.
    population_labels: dict[float, str] = {}
    for panel in panels:
        animals = _sorted_if_many(panel.member_rows("beta", run.animal_ids))
        y, line_width = _row_positions(len(animals))
        _draw_bars(panel.axes, y, animals, BLUE, line_width)
        for row in POPULATION_ROWS:
            estimate = panel.rows(row.parameter)
            if len(estimate):
                _draw_bars(panel.axes, [row.y], estimate, row.colour, row.line_width)
                population_labels[row.y] = row.label
        if population_labels:
            panel.axes.axhline(0.75, color=GREY, linewidth=0.5)
        labels = population_labels | _row_labels(y, animals.index, "animal")
        _finish_panel(panel.axes, labels, y[-1])
    figure.supxlabel(X_LABEL, fontsize=10)
    return figure


def plot_periods(run: FinishedRun, term: Names = None) -> Plot:
    """Return a forest plot of each animal, followed by its periods."""
    if not run.plan.periods:
        raise InputError("This run has no periods. Fit it with --split.", code="plot-not-applicable")
    animals = _HierarchyRows("beta", run.animal_ids)
    period_names = [run.plan.periods[unit].name for unit in run.unit_ids]
    periods = _HierarchyRows("beta_period", period_names)
    return _nested_forest(run, term, animals, periods, run.members.nesting.animal)


def plot_groups(run: FinishedRun, term: Names = None) -> Plot:
    """Return a forest plot of each group, followed by its animals."""
    nesting = run.members.nesting
    if nesting.group is None:
        raise InputError("This run has no groups. Pool it again with --nest.", code="plot-not-applicable")
    groups = _HierarchyRows("beta_group", run.members.groups)
    animals = _HierarchyRows("beta", run.animal_ids)
    return _nested_forest(run, term, groups, animals, owners_of(nesting.animal, nesting.group))


def _nested_forest(
    run: FinishedRun, term: Names, parents: _HierarchyRows, children: _HierarchyRows, parent_of_child: np.ndarray
) -> Plot:
    """Return a forest plot in which each parent's row is followed by those of its children."""
    parent_count = len(parents.names)
    # The parents are listed first, so a stable sort by parent puts each before its children.
    parent_of_row = np.append(np.arange(parent_count), parent_of_child)
    order = np.argsort(parent_of_row, kind="stable")
    names = np.array([*parents.names, *children.names])[order]
    is_parent = order < parent_count

    figure, panels = _forest_figure(run, term, min(len(order), MAX_NESTED_ROWS) + 1)
    y, line_width = _row_positions(len(order), MAX_NESTED_ROWS)
    if len(order) <= MAX_NESTED_ROWS:
        is_labelled = np.full(len(order), True)
    elif parent_count <= MAX_LABELLED_ROWS:
        is_labelled = is_parent
    else:
        is_labelled = np.full(len(order), False)
    labels = dict(zip(y[is_labelled], map(safe_label, names[is_labelled]), strict=True))

    for panel in panels:
        parent_rows = panel.member_rows(parents.parameter, parents.names)
        child_rows = panel.member_rows(children.parameter, children.names)
        rows = pd.concat([parent_rows, child_rows]).iloc[order]
        _draw_bars(panel.axes, y[is_parent], rows[is_parent], ORANGE, 1.2 * line_width)
        _draw_bars(panel.axes, y[~is_parent], rows[~is_parent], BLUE, 0.75 * line_width)
        _finish_panel(panel.axes, labels, y[-1])
        # Only the panels at the left have tick labels.
        for label, is_bold in zip(panel.axes.get_yticklabels(), is_parent[is_labelled], strict=False):
            label.set_fontweight("bold" if is_bold else "normal")
    figure.supxlabel(X_LABEL, fontsize=10)
    return figure


def plot_pooling(run: FinishedRun, term: Names = None) -> Plot:
    """Return a forest plot of each unit's estimate from stage one beside its pooled estimate."""
    row_count = min(len(run.unit_ids), MAX_LABELLED_ROWS) + 4
    figure, panels = _forest_figure(run, term, row_count)
    stage_one_bars = _stage_one_bars(run)
    no_bar = [np.nan] * len(BAR_COLUMNS)
    for panel in panels:
        pooled = _sorted_if_many(panel.member_rows(unit_parameter(run), run.unit_ids))
        bars = [stage_one_bars.get((unit, panel.term), no_bar) for unit in pooled.index]
        alone = pd.DataFrame(bars, columns=BAR_COLUMNS)

        y, line_width = _row_positions(len(pooled))
        offset = 0.18 if len(pooled) <= MAX_LABELLED_ROWS else 0
        _draw_bars(panel.axes, y + offset, alone, GREY, 0.75 * line_width)
        _draw_bars(panel.axes, y - offset, pooled, BLUE, 0.75 * line_width)
        for population_mean in panel.rows("mu")["mean"]:
            panel.axes.axvline(population_mean, color=ORANGE, linewidth=1, zorder=0)
        _finish_panel(panel.axes, _row_labels(y, pooled.index, unit_noun(run)), y[-1])

    colours = {"alone (stage one)": GREY, "pooled": BLUE}
    if len(run.animal_ids) > 1:
        colours["population mean"] = ORANGE
    add_legend(figure, {label: Line2D([], [], color=colour, linewidth=2) for label, colour in colours.items()})
    return figure


def _stage_one_bars(run: FinishedRun) -> dict[tuple[str, str], list[float]]:
    """Return the values of BAR_COLUMNS in stage one, by unit and term, for the terms that a unit's data inform."""
    bars = {}
    for unit in run.unit_ids:
        stage_one = run.animal_alone(unit)
        means = stage_one.draws.mean(axis=0)
        quantiles = np.percentile(stage_one.draws, [2.5, 25, 75, 97.5], axis=0)
        statistics = np.vstack([means, quantiles])
        for index, term in enumerate(stage_one.terms):
            if stage_one.informed[index]:
                bars[unit, term] = list(statistics[:, index])
    return bars


def _forest_figure(run: FinishedRun, wanted: Names, row_count: int) -> tuple[Plot, list[_TermPanel]]:
    """Return a figure with a titled, empty panel for each wanted term."""
    summary = run.summary()
    terms = select_names(wanted, list(run.verdict.order), "term")
    figure, all_axes = new_figure(len(terms), 2.9, 1.2 + ROW_INCHES * row_count, sharey=True)
    panels = []
    for axes, term in zip(all_axes, terms, strict=True):
        panel = _TermPanel(axes, term, summary[summary["term"] == term])
        mean_flags = panel.rows("mu")["flag"]
        remark = mean_flags.iloc[0] if len(mean_flags) else ""
        if not remark and term in run.verdict.fixed:
            remark = "fixed"
        axes.set_title(term_title(term, remark), fontsize=10)
        axes.tick_params(axis="y", length=0)
        panels.append(panel)
    return figure, panels


def _sorted_if_many(rows: pd.DataFrame) -> pd.DataFrame:
    return rows if len(rows) <= MAX_LABELLED_ROWS else rows.sort_values("mean")


def _row_positions(count: int, max_height: int = MAX_LABELLED_ROWS) -> tuple[np.ndarray, float]:
    """Return each row's y, from 0 downwards, and a line width at which the rows' bars do not touch."""
    spacing = min(1, max_height / count)
    return -np.arange(count) * spacing, max(0.25, spacing)


def _row_labels(y: np.ndarray, ids: Sequence[str], noun: str) -> dict[float, str]:
    """Return the labels by their y: one for each row, or if the rows are many one for all of them."""
    if len(ids) > MAX_LABELLED_ROWS:
        return {y.mean(): f"{len(ids)} {noun}s,\nsorted"}
    return dict(zip(y, map(safe_label, ids), strict=True))


def _draw_bars(axes: Any, y: Any, rows: pd.DataFrame, colour: str, line_width: float) -> None:
    """Draw each row's 95% interval thin, its 50% interval thick, and its mean as a ring."""
    axes.hlines(y, rows["q2.5"], rows["q97.5"], colour, linewidth=line_width)
    axes.hlines(y, rows["q25"], rows["q75"], colour, linewidth=3 * line_width)
    ring = {"markerfacecolor": "white", "markersize": 4.5 * line_width, "markeredgewidth": line_width}
    axes.plot(rows["mean"], y, "o", color=colour, **ring)


def _finish_panel(axes: Any, labels: dict[float, str], lowest_y: float) -> None:
    """Label the rows, and mark zero if it is in view."""
    axes.set_yticks(list(labels), list(labels.values()))
    highest_y = max([0, *labels])
    axes.set_ylim(lowest_y - 1, highest_y + 1)
    left, right = axes.get_xlim()
    if left < 0 < right:
        axes.axvline(0, zorder=0, **REFERENCE_LINE)


def plot_traces(run: FinishedRun, term: Names = None) -> Plot:
    """Return the chains' draws of each term's mean and SDs, or of the only animal's coefficients."""
    draws = run.draws("mu")
    if not draws:
        draws = {"beta": run.draws("beta")["beta"][:, :, 0]}
    draws |= run.draws(*SD_PARAMETERS)

    all_terms = list(run.verdict.order)
    traces = []
    for name in select_names(term, all_terms, "term"):
        for parameter, values in draws.items():
            if parameter in SD_PARAMETERS and name in run.verdict.fixed:
                continue
            chains = values[:, :, all_terms.index(name)]
            traces.append((f"{parameter} of {name}", chains))

    if len(traces) <= MAX_WIDE_TRACES:
        figure, panels = new_figure(len(traces), 4.6, 1.5, max_columns=2, sharex=True)
        title_width = 60
    else:
        figure, panels = new_figure(len(traces), 2.9, 1.5, max_columns=4, sharex=True)
        title_width = 38
    for axes, (title, chains) in zip(panels, traces, strict=True):
        for index, chain in enumerate(chains):
            axes.plot(chain, color=COLOURS[index % len(COLOURS)], linewidth=0.4, alpha=0.7)
        axes.set_title(wrapped_label(title, title_width, 2), fontsize=9)
    figure.supxlabel("Draw; one colour for each chain", fontsize=10)
    return figure
