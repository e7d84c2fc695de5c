"""The report's figures. A caption describes only what is drawn."""

import base64
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from dmove.common.errors import InputError
from dmove.results.drawing.canvas import Plot
from dmove.results.effects.situations import Situations
from dmove.results.maps.overview import overview
from dmove.results.plots import KINDS
from dmove.results.plots.maps import MOST_PATH_PANELS
from dmove.results.plots.responses import curves_of, draw_responses
from dmove.runs.finished import FinishedRun

MOST_PANELS = 24


class Figure(NamedTuple):
    title: str
    caption: str
    png: str  # In base 64; empty if it could not be drawn, and then the caption says why.


def drawn(title: str, caption: str, draw: Callable[[], Plot]) -> Figure:
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still right in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return Figure(title, caption, base64.b64encode(draw().png()).decode())


def figures(situations: Situations, locations: bool) -> list[Figure]:
    run = situations.run
    return [*_curves(situations), *(_maps(situations) if locations else ()), *_coefficients(run)]


def _curves(situations: Situations) -> Iterator[Figure]:
    run = situations.run
    kinds, nest = run.model.plots(), run.plan.pooling.nest
    for by, ending in [(None, ""), *([(nest, f", by {nest}")] if nest else [])]:
        if "response" in kinds and (curves := curves_of(situations, by=by)):
            caption = "Each panel varies one variable, with the others at typical values. 1 means no difference."
            caption += f" Only the first {MOST_PANELS} are shown." * (len(curves) > MOST_PANELS)
            yield drawn(f"Response curves{ending}", caption, partial(draw_responses, situations, curves[:MOST_PANELS]))
        if "kernel" in kinds:
            caption = "How steps would be if all habitat were alike. On the dotted line all turns are equally likely."
            yield drawn(f"Step lengths and turns{ending}", caption, partial(KINDS["kernel"], run, by=by))


def _maps(situations: Situations) -> Iterator[Figure]:
    run = situations.run
    kinds, is_one = run.model.plots(), len(run.animal_ids) == 1
    if "map" in kinds and not run.verdict.problems:
        caption = (
            "The median estimate around the fixes. For the whole landscape, with its uncertainty, run dmove predict."
        )
        caption += " It shows the preference at one step; dmove simulate maps where animals would spend their time." * (
            "kernel" in kinds
        )
        try:
            yield drawn("Map", caption, partial(overview, situations))
        except InputError:  # Its text names a folder, which a report that is passed on should not.
            yield Figure("Map", "It cannot be drawn, since the run's grid is gone or has changed.", "")
    if "fixes" in kinds:
        has_outlines = "outline" in run.animal_arrays(run.unit_ids[0], "outline")
        caption = "Points are fixes." + " Lines enclose what counted as available." * has_outlines
        yield drawn(f"Where the {'animal was' if is_one else 'animals were'}", caption, partial(KINDS["fixes"], run))
    if "paths" in kinds:
        some = f" Only the first {MOST_PATH_PANELS} tracks are shown." * (len(run.unit_ids) > MOST_PATH_PANELS)
        yield drawn(
            "Paths", f"The fixes, and ways between them that the model allows.{some}", partial(KINDS["paths"], run)
        )


def _coefficients(run: FinishedRun) -> Iterator[Figure]:
    flagged, is_one = run.flags(), len(run.animal_ids) == 1
    terms = sorted(run.verdict.order, key=flagged.__contains__)  # If not all fit, these are the least loss.
    varying = [term for term in terms if term not in run.verdict.fixed]
    traits = [
        name
        for name in (run.members.design.values if run.members.design else ())
        if name not in run.verdict.availability
    ]

    def figure(
        kind: str, title: str, caption: str, shown: list[str], most: int = MOST_PANELS, **which: object
    ) -> Figure:
        caption += f" {len(shown) - most} of the {len(shown)} terms are left out, any flagged ones first." * (
            len(shown) > most
        )
        return drawn(title, caption, partial(KINDS[kind], run, term=shown[:most], **which))

    if is_one:
        yield figure("intervals", "The animal's coefficients", "Each is per unit of its term as typed.", terms)
    else:
        caption = "Orange is the uncertainty of the mean, and blue each animal."
        caption += " Grey is the range in which another animal would fall." * bool(varying)
        yield figure("intervals", "The population and its animals", caption, terms)
    if traits and varying:
        caption = "Orange is the mean at each value of a trait, with any other traits as they were in the study."
        yield figure("effects", "Effects of traits", caption, varying, max(1, MOST_PANELS // len(traits)), by=traits)
    if run.verdict.availability:
        caption = (
            "If use stays level while availability grows, selection falls by arithmetic alone. So read both panels."
        )
        yield drawn("Selection and use against availability", caption, partial(KINDS["availability"], run))
    if run.plan.periods and varying:
        yield figure(
            "periods", "Each animal's periods", "Orange bars are animals, and blue ones their periods.", varying
        )
    if run.members.groups and varying:
        yield figure(
            "groups", "Each group and its animals", "Orange bars are groups, and blue ones their animals.", varying
        )
    if len(run.unit_ids) > 1:
        unit = "period" if run.plan.periods else "animal"
        caption = f"Pooling lets each {unit} borrow from the others. Those with little data move most."
        yield figure("pooling", f"Each {unit} before and after pooling", caption, terms)
    yield figure("traces", "Traces", "Each chain is one run of the sampler. They should overlap, with no trend.", terms)
