"""The report's figures. A caption describes only what is drawn."""

import base64
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from dmove.common.errors import InputError
from dmove.results.drawing.canvas import Plot
from dmove.results.effects.coefficients import trait_names
from dmove.results.effects.situations import Situations
from dmove.results.maps.overview import overview
from dmove.results.names import unit_noun
from dmove.results.plots.estimates import plot_groups, plot_intervals, plot_periods, plot_pooling, plot_traces
from dmove.results.plots.maps import MAX_PATH_PANELS, plot_fixes, plot_paths
from dmove.results.plots.movement import draw_kernels
from dmove.results.plots.responses import draw_responses, response_panels
from dmove.results.plots.traits import draw_effects, plot_availability
from dmove.results.plots.validation import MAX_CALIBRATION_TERMS, MAX_CALIBRATION_UNITS, plot_calibration, plot_tracks
from dmove.results.validation.scores import Validation
from dmove.runs.finished import FinishedRun

MAX_PANELS = 24  # In one figure.


class ReportFigure(NamedTuple):
    """A figure as the template shows it."""

    title: str
    caption: str
    png: str  # In base 64. It is empty if the figure could not be drawn, and then the caption says why.


def report_figures(situations: Situations, locations: bool) -> list[ReportFigure]:
    """Return the figures of the results: curves, then maps if `locations` may be shown, and then coefficients."""
    figures = list(_curve_figures(situations, by=None))
    nest = situations.run.plan.pooling.nest
    if nest:
        figures += _curve_figures(situations, by=nest)
    if locations:
        figures += _map_figures(situations)
    figures += _coefficient_figures(situations)
    return figures


def validation_figures(run: FinishedRun, validation: Validation) -> Iterator[ReportFigure]:
    """Yield the figures of a validation."""
    curves = validation.curves
    if len(curves):
        caption = "Where the model suits an animal, what was observed lies inside the blue bars."
        if curves["unit"].nunique() > MAX_CALIBRATION_UNITS or curves["term"].nunique() > MAX_CALIBRATION_TERMS:
            caption += f" At most {MAX_CALIBRATION_UNITS} tracks and {MAX_CALIBRATION_TERMS} terms are shown."
        yield _figure("Each animal, predicted from the others", caption, partial(plot_calibration, run))
    if validation.tracks is not None:
        caption = "Where the model moves as the animals did, the two colours lie together."
        yield _figure("Simulated and real tracks", caption, partial(plot_tracks, run))


def _figure(title: str, caption: str, draw: Callable[[], Plot]) -> ReportFigure:
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still right in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        png = draw().png()
    return ReportFigure(title, caption, base64.b64encode(png).decode())


def _curve_figures(situations: Situations, by: str | None) -> Iterator[ReportFigure]:
    """Yield the response curves and the movement kernel, for all modifiers or for the groups of `by`."""
    kinds = situations.run.model.plots()
    title_end = f", by {by}" if by else ""
    responses = response_panels(situations, by=by) if "response" in kinds else []
    if responses:
        caption = "Each panel varies one variable, with the others at typical values. 1 means no difference."
        if len(responses) > MAX_PANELS:
            caption += f" Only the first {MAX_PANELS} are shown."
        draw = partial(draw_responses, situations, responses[:MAX_PANELS])
        yield _figure(f"Response curves{title_end}", caption, draw)
    if "kernel" in kinds:
        caption = "How steps would be if all habitat were alike. On the dotted line all turns are equally likely."
        yield _figure(f"Step lengths and turns{title_end}", caption, partial(draw_kernels, situations, by))


def _map_figures(situations: Situations) -> Iterator[ReportFigure]:
    run = situations.run
    kinds = run.model.plots()
    if "map" in kinds and not run.verdict.problems:
        yield _overview_figure(situations)
    if "fixes" in kinds:
        title = "Where the animal was" if len(run.animal_ids) == 1 else "Where the animals were"
        caption = "Points are fixes."
        if "outline" in run.animal_arrays(run.unit_ids[0], "outline"):
            caption += " Lines enclose what counted as available."
        yield _figure(title, caption, partial(plot_fixes, run))
    if "paths" in kinds:
        caption = "The fixes, and ways between them that the model allows."
        if len(run.unit_ids) > MAX_PATH_PANELS:
            caption += f" Only the first {MAX_PATH_PANELS} tracks are shown."
        yield _figure("Paths", caption, partial(plot_paths, run))


def _overview_figure(situations: Situations) -> ReportFigure:
    caption = "The median estimate around the fixes. For the whole landscape, with its uncertainty, run dmove predict."
    if "kernel" in situations.run.model.plots():
        caption += " It shows the preference at one step; dmove simulate maps where animals would spend their time."
    try:
        return _figure("Map", caption, partial(overview, situations))
    except InputError:
        # The error's own text names a folder, which a report that is passed on should not.
        return ReportFigure("Map", "It cannot be drawn, since the run's grid is gone or has changed.", "")


def _coefficient_figures(situations: Situations) -> Iterator[ReportFigure]:
    run = situations.run
    flags = run.flags()
    # The flagged terms come last, since they are the least loss if not all fit.
    terms = sorted(run.verdict.order, key=lambda term: term in flags)
    varying = [term for term in terms if term not in run.verdict.fixed]
    traits = [name for name in trait_names(run) if name not in run.verdict.availability]

    if len(run.animal_ids) == 1:
        title = "The animal's coefficients"
        caption = "Each is per unit of its term as typed."
    else:
        title = "The population and its animals"
        caption = "Orange is the uncertainty of the mean, and blue each animal."
        if varying:
            caption += " Grey is the range in which another animal would fall."
    yield _figure_of_terms(title, caption, partial(plot_intervals, run), terms)

    if traits and varying:
        caption = "Orange is the mean at each value of a trait, with any other traits as they were in the study."
        draw = partial(draw_effects, situations, by=traits)
        max_terms = max(1, MAX_PANELS // len(traits))
        yield _figure_of_terms("Effects of traits", caption, draw, varying, max_terms)
    if run.verdict.availability:
        caption = (
            "If use stays level while availability grows, selection falls by arithmetic alone. So read both panels."
        )
        yield _figure("Selection and use against availability", caption, partial(plot_availability, run))
    if run.plan.periods and varying:
        caption = "Orange bars are animals, and blue ones their periods."
        yield _figure_of_terms("Each animal's periods", caption, partial(plot_periods, run), varying)
    if run.members.groups and varying:
        caption = "Orange bars are groups, and blue ones their animals."
        yield _figure_of_terms("Each group and its animals", caption, partial(plot_groups, run), varying)
    if len(run.unit_ids) > 1:
        unit = unit_noun(run)
        caption = f"Pooling lets each {unit} borrow from the others. Those with little data move most."
        yield _figure_of_terms(f"Each {unit} before and after pooling", caption, partial(plot_pooling, run), terms)

    caption = "Each chain is one run of the sampler. They should overlap, with no trend."
    yield _figure_of_terms("Traces", caption, partial(plot_traces, run), terms)


def _figure_of_terms(
    title: str, caption: str, draw: Callable[[list[str]], Plot], terms: list[str], max_terms: int = MAX_PANELS
) -> ReportFigure:
    """Return a figure of as many of the terms as fit. Its caption says how many do not."""
    if len(terms) > max_terms:
        caption += f" {len(terms) - max_terms} of the {len(terms)} terms are left out, any flagged ones first."
    return _figure(title, caption, partial(draw, terms[:max_terms]))
