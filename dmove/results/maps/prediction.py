"""A map of a run's predictions, computed block by block on the cluster."""

import functools
import operator
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from distributed import Client

from dmove.common.errors import InputError, listing
from dmove.common.notices import announce, note, warn
from dmove.common.progress import Progress
from dmove.common.text import cell
from dmove.formulas.columns import level_text
from dmove.geography.crs import transform
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.building.describing import code_warnings
from dmove.landscape.layout import CHUNK
from dmove.landscape.reading.grid import BLOCK
from dmove.landscape.reading.maker import Seen, merged
from dmove.landscape.reading.supply import Chunk
from dmove.landscape.timeline import Dates, date_text
from dmove.models.fitted.habitat_reader import Surface
from dmove.models.fitted.terms import Conditions
from dmove.results.drawing.map_picture import MapPanel, as_pixels, is_picture, map_picture, saving
from dmove.results.effects.coefficients import changes_given, mean_given, respelt, traits_among
from dmove.results.effects.situations import Situation, Situations
from dmove.runs import cluster
from dmove.runs.evidence import ONLY_USED
from dmove.runs.finished import FinishedRun
from dmove.runs.process.numerics import computing
from dmove.runs.spreading import ClusterWorkers
from dmove.store import storage

from .area import area_on
from .classes import EqualAreas
from .date import MapDate
from .files import BANDS, CLASS, Write, open_map
from .landscape import Landscape, ReadLayer, open_landscape

SUBJECTS = {"average-animal": "the average animal", "all-animals": "the average over the study's animals"}
DRAWS = 400
SAMPLED = 20  # The units whose availability a map is relative to.
CELLS_AT_ONCE = 512
MANY_CELLS = 5 * 10**7
SKEWED = "are so uncertain that a few draws drive their mean. Show the median, band q50, instead."
VAGUE = "are so uncertain that their colour says little. The panel Uncertainty shows them darkest."
DOUBTFUL = "outside the fitted range, or a flagged class"


class _Block(NamedTuple):
    window: Window  # Of the map.
    # The cell itself and then its neighbours, by layers, by cells. One more layer is NaN off the grid, so that the
    # grid's edge shows even if the formula has no layer.
    values: np.ndarray
    seen: list[Seen]


@dataclass(frozen=True)
class Sampler:
    """Finds the layers under the cells of a map."""

    cells: Geometry
    mapped: Geometry
    names: Sequence[str]
    shifts: Sequence[Sequence[int]]
    recoding: Mapping[str, Mapping[float, float]]
    area: Any
    dates: Dates

    def __call__(self, window: Window, read: ReadLayer) -> _Block:
        cells, (x, y) = self.cells, (each.ravel() for each in np.meshgrid(*self.mapped.centres(window)))
        wanted = True if self.area is None else shapely.intersects_xy(shapely.from_wkb(self.area), x, y)
        row, column = cells.cell_of(*transform(x, y, self.mapped.crs, cells.crs))
        inside = np.flatnonzero(wanted & cells.window.holds(row, column))
        block = _Block(window, np.full((len(self.shifts), len(self.names) + 1, len(x)), np.nan), [])
        margin = int(np.abs(self.shifts).max())
        for _, group in pd.Series(inside).groupby([row[inside] // BLOCK, column[inside] // BLOCK]):
            rows, columns = row[own := group.to_numpy()], column[own]
            top, left = int(rows.min()) - margin, int(columns.min()) - margin
            outer = Window(top, int(rows.max()) + margin + 1, left, int(columns.max()) + margin + 1)
            inner, padded = outer & cells.window, np.full((len(self.names) + 1, *outer.shape), np.nan)
            padded[-1][inner.within(outer)] = 0
            for name, layer in zip(self.names, padded, strict=False):
                values, seen = read(name, inner, self.dates.get(name))
                layer[inner.within(outer)] = values
                for old, new in self.recoding.get(name, {}).items():
                    layer[inner.within(outer)][values == old] = new
                block.seen.append(seen)
            for place, (down, across) in zip(block.values, self.shifts, strict=True):
                place[:, own] = padded[:, rows + down - top, columns + across - left]
        return block


@dataclass(frozen=True)
class Predictor:
    sampler: Sampler
    read: ReadLayer | None  # None if the client does the reading.
    surface: Surface
    flagged: np.ndarray  # The classes whose coefficients are no finding.

    def __call__(self, given: Window | _Block) -> tuple[Window, np.ndarray, list[Seen]]:
        if isinstance(given, Window):
            assert self.read is not None
            given = self.sampler(given, self.read)
        (window, values, seen), surface, terms = given, self.surface, self.surface.terms
        usable, *open_ways = np.isfinite(values).all(axis=1)
        layers = [dict(zip(self.sampler.names, each, strict=False)) for each in values]
        scopes = surface.scopes(layers[0], layers[1:])
        rows = np.array([terms.matrix(scope, usable.shape) for scope in scopes])
        ways = np.array(open_ways or [usable])
        rows = np.where(ways[:, None], rows, 0)
        known = ~terms.unknown_classes(scopes[0]) & np.isfinite(rows).all(axis=(0, 1)) & ways.any(axis=0)

        bands = np.full((len(BANDS), len(usable)), np.nan, np.float32)
        beyond = terms.out_of_range({**surface.held, **layers[0]}).values()
        bands[-1, usable] = functools.reduce(np.logical_or, beyond, ~known)[usable]
        bands[-1, (bands[-1] == 0) & rows[0][self.flagged].any(axis=0)] = 2
        cells = np.flatnonzero(usable & known)
        with computing():
            for part in (cells[start : start + CELLS_AT_ONCE] for start in range(0, len(cells), CELLS_AT_ONCE)):
                bands[:-1, part] = self._statistics(rows[:, :, part], ways[:, part])
        return window, bands.reshape(-1, *window.shape), seen

    def _statistics(self, rows: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """The bands' values at these cells, for the mean over the surface's animals."""
        animals = len(self.surface.coefficients)
        total: Any = sum(self.surface.values(animal, rows, ways) for animal in range(animals))
        values = np.sort(total / animals, axis=1)
        ends = values[:, np.round(np.array([0.025, 0.5, 0.975]) * (values.shape[1] - 1)).astype(int)]
        return np.vstack([values.mean(axis=1), values.std(axis=1), ends.T])


def predict(
    run: FinishedRun,
    out: storage.Address,
    covariates: Any,
    of: str,
    held: Conditions,
    client: Client | str | None,
    workers: int | None,
    overwrite: bool,
    area: Any = None,
    date: Any = None,
    classes: int | None = None,
) -> str:
    model = run.habitat_model("A map")
    terms = model.terms
    if of not in SUBJECTS:
        raise InputError(f"--of is {of!r}. Choose from: {listing(SUBJECTS)}.")
    when = MapDate(date, run.plan.inputs.track_options)
    of_periods = when.of_periods(run.members.design.values if run.members.design and run.plan.periods else ())
    traits = traits_among(run, held := {**of_periods, **respelt(run, held)})
    held = {name: value for name, value in held.items() if name not in traits or name in terms.typical}
    terms.require_known_classes(terms.scope(held))
    if covariates is not None and (unheld := run.verdict.availability.keys() - traits.keys()):
        warn(
            f"The map is for animals with the study's mean of {listing(sorted(unheld))}. If this landscape offers more "
            f"or less, say so with --hold '{min(unheld)}=VALUE'."
        )
    if layers := held.keys() & set(terms.mapped_layers):
        raise InputError(
            f"{listing(sorted(layers))} comes from the rasters, and cannot be held. Give other rasters instead."
        )
    model.check_map()
    with ExitStack() as stack:
        landscape = open_landscape(run, model, covariates, when, stack)
        mapped, shape, blocks = _extent(landscape, area)
        if is_picture(out):
            blocks = list((mapped := as_pixels(mapped)).window.blocks(CHUNK, CHUNK))
        ranking = None if classes is None else stack.enter_context(EqualAreas(classes, mapped))
        dates = when.of_layers({name: landscape.layers[name].timeline for name in terms.mapped_layers})
        from_clock = when.of_clock(model.choices.from_clock, mapped)
        when.require_effect(dates | from_clock | of_periods, model.choices.from_clock)
        terms.require_known_classes(terms.scope(held := {**from_clock, **held}))
        for name in (name for name, is_beyond in terms.out_of_range(held).items() if is_beyond):
            (low, high), value = terms.held_ranges[name], float(held[name])
            warn(f"The fixes have {name} from {low:.4g} to {high:.4g}, so a map for {value:.4g} extrapolates.")
        flagged, unsettled = doubtful_classes(Situations(run), Situation(traits=traits))
        available = map(run.availability, run.some_units(SAMPLED))
        surface = model.surface(_coefficients(run, of, traits), held, available, unsettled)
        shifts, meaning = [(0, 0), *surface.neighbours], meaning_of(run, surface, of, traits, dates)
        sampler = Sampler(landscape.cells, mapped, terms.mapped_layers, shifts, landscape.recoding, shape, dates)
        connected = stack.enter_context(cluster.connect(client, workers))
        if not cluster.is_embedded(client):
            cluster.check_workers(connected, {})
        spread, there = ClusterWorkers(connected), landscape.read_there
        read = there[0] if there and client not in (None, "threads") and spread.all_pass(there[1]) else None
        work: Iterator[Window | _Block] = (each if read else sampler(each, landscape.read) for each in blocks)
        names = (*BANDS, CLASS) if ranking else BANDS
        write = stack.enter_context(
            _open_picture(out, mapped, meaning, overwrite, surface)
            if is_picture(out)
            else open_map(out, mapped, meaning, overwrite, names)
        )
        progress = stack.enter_context(Progress())
        counts, extremes = Counter[str](), merged([])
        for done, (window, bands, seen) in enumerate(spread.map(Predictor(sampler, read, surface, flagged), work), 1):
            write(window, named := dict(zip(BANDS, bands, strict=True)))
            if ranking:
                ranking.add(window, named["q50"])
            counts.update(_tally(bands))
            extremes = merged(seen, extremes)
            progress.update("Predicting, blocks", done, len(blocks))
        if not counts[""]:
            raise InputError(
                f"No cell of the map has data in all of {listing(terms.mapped_layers)}. Check that the rasters cover "
                "the same area. If one states the wrong CRS, give --raster-crs NAME=EPSG:CODE."
            )
        for window, numbers in ranking.classes() if ranking else ():
            write(window, {CLASS: numbers})
    for message in code_warnings(extremes):
        announce(message)
    note(meaning if is_picture(out) else f"{meaning} Bands: {', '.join(names)}.")
    for text, count in counts.items():
        if text and count:
            text = VAGUE if is_picture(out) and text == SKEWED else text
            said = f"{count:,} of {counts['']:,} cells {text}"
            said = re.sub(r"have \d in the band .*", "are greyed.", said) if is_picture(out) else said
            (warn if count > 0.05 * counts[""] or text == SKEWED else note)(said)
    return storage.absolute(out)


@contextmanager
def _open_picture(
    out: storage.Address, pixels: Geometry, meaning: str, overwrite: bool, surface: Surface
) -> Iterator[Write]:
    """The median or its classes, and beside it how well that is known."""
    whole: dict[str, np.ndarray] = defaultdict(lambda: np.full(pixels.window.shape, np.nan))

    def write(window: Window, bands: Mapping[str, np.ndarray]) -> None:
        for name, band in bands.items():
            whole[name][window.slices] = band

    with saving(out, overwrite) as figures:
        yield write
        first = MapPanel(whole["q50"], surface.meaning, surface.scale, "Estimate (median)", whole[BANDS[-1]] > 0)
        if CLASS in whole:
            first = first._replace(values=whole[CLASS], label="Equal-area class, from low to high", scale="classes")
        label = "Upper end of the 95% interval over its lower end"
        second = MapPanel(whole["q97.5"] / whole["q2.5"], label, "positive", "Uncertainty", first.veiled)
        figures.append(map_picture([first, second], pixels, meaning, DOUBTFUL))


def doubtful_classes(situations: Situations, situation: Situation) -> tuple[np.ndarray, np.ndarray]:
    """The terms of flagged classes; and the same less those that stand against an unused base, and so move as one."""
    known = situations.flagged_classes(situation)
    flags = np.array([known.get(term, "") for term in situations.run.verdict.order])
    return flags != "", ~np.isin(flags, ["", ONLY_USED])


def _tally(bands: np.ndarray) -> dict[str, int]:
    mean, _, _, median, _, mark = bands
    cells = {
        "": np.isfinite(mark),
        "have a class that no animal met, or an undefined term, and so no prediction.": np.isnan(mean) & (mark == 1),
        "are outside the fitted range, and have 1 in the band outside_fitted_range.": np.isfinite(mean) & (mark == 1),
        "are of a class whose estimate is flagged, and have 2 in the band outside_fitted_range.": mark == 2,
        SKEWED: mean > 3 * median,
    }
    return {text: int(each.sum()) for text, each in cells.items()}


def _extent(landscape: Landscape, area: Any) -> tuple[Geometry, bytes | None, list[Window]]:
    """The map's cells, the area as WKB, and the blocks to compute."""
    window, shape = (landscape.mapped.window, None) if area is None else area_on(area, landscape.mapped)
    if kept := [part for each in landscape.blocks or () if (part := each & window).size]:
        window = functools.reduce(operator.or_, kept)
    mapped = landscape.mapped.part(window)
    if landscape.blocks is None:
        if window.size > MANY_CELLS and area is None:
            note(f"The map has {window.size:,} cells. To map a part, give --area.")
        return mapped, shape and shapely.to_wkb(shape), list(mapped.window.blocks(CHUNK, CHUNK))
    moved = (each.shifted(-window.top, -window.left) for each in kept)
    corners = {(part.top // CHUNK, part.left // CHUNK) for each in moved for part in each.blocks(CHUNK, CHUNK)}
    return mapped, shape and shapely.to_wkb(shape), [Chunk("", *each, None).window(mapped) for each in sorted(corners)]


def meaning_of(
    run: FinishedRun, surface: Surface, of: str, traits: Conditions, dates: Dates, apart: Collection[str] = ()
) -> str:
    """The variables in `apart` are not named."""
    terms, held, what = surface.terms, surface.held, surface.meaning
    others = [
        name
        for c, habitat in zip(terms.columns, terms.is_habitat, strict=True)
        if habitat or surface.neighbours
        for f in c.factors
        for name in f.variables
    ]
    values = terms.scope(held).values
    context = {name: cell(np.asarray(values[name]).item()) for name in others if name not in terms.mapped_layers}
    context |= {name: level_text(value) for name, value in traits.items()}
    parts = [f"{name} = {value}" for name, value in context.items() if name not in apart]
    parts += [f"{name} of {date_text(date)}" for name, date in dates.items()]
    who = SUBJECTS[of] if len(run.animal_ids) > 1 else "the animal"
    return f"{what}, for {who}{''.join(f', with {each}' for each in parts)}."


def _coefficients(run: FinishedRun, of: str, traits: Conditions) -> np.ndarray:
    draws = run.draws("mu", "beta", "effect")
    if of == "average-animal" and "mu" in draws:
        b = (mean_given(run, draws, traits) if traits else draws["mu"])[:, :, None]
    else:
        b = draws["beta"] + (changes_given(run, draws, traits) if traits else 0)
    b = np.moveaxis(np.concatenate(b), 1, 0)
    return b[:, np.unique(np.linspace(0, b.shape[1] - 1, DRAWS).astype(int))]
