"""A map of a run's predictions, computed block by block on the cluster."""

import functools
import operator
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from distributed import Client

from dmove.common.errors import InputError, listing
from dmove.common.notices import announce, note, warn
from dmove.common.progress import Progress
from dmove.common.text import cell
from dmove.formulas.columns import level_text
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.building.describing import nodata_warnings
from dmove.landscape.layout import CHUNK
from dmove.landscape.reading.chunks import chunk_window
from dmove.landscape.reading.layer_reader import add_extremes
from dmove.landscape.reading.open_sources import release_opened
from dmove.landscape.sources.survey import ExtremeValues
from dmove.landscape.timeline import Dates, date_text
from dmove.models.fitted.habitat_reader import Surface
from dmove.models.fitted.terms import Conditions, Terms
from dmove.results.drawing.map_picture import MapPanel, as_pixels, is_picture, map_picture, saving_picture
from dmove.results.effects.coefficients import (
    formula_conditions,
    mean_at_traits,
    shifts_at_traits,
    trait_conditions,
    trait_names,
    with_trait_spelling,
)
from dmove.results.effects.situations import Situation, Situations
from dmove.runs.cluster import Cluster, open_cluster
from dmove.runs.finished import FinishedRun
from dmove.runs.identifiability import ONLY_USED
from dmove.store import storage

from .area import locate_area
from .blocks import FLAGGED_CLASS, OUTSIDE_RANGE, BlockBands, BlockPredictor
from .classes import EqualAreas
from .date import MapDate
from .files import BANDS, CLASS_BAND, WriteBands, open_map
from .landscape import MapLayers, open_map_layers

SUBJECTS = {
    "average-animal": "the average animal",
    "all-animals": "the average over the study's animals",
}
MAX_DRAWS = 400
MAX_AVAILABILITY_UNITS = 20  # A map is relative to the availability of this many units at most.
MAX_CELLS_WITHOUT_NOTE = 5 * 10**7
MAX_DOUBTFUL_SHARE = 0.05  # If more of the cells are doubtful in one way, the note of that becomes a warning.
MAX_MEAN_OVER_MEDIAN = 3  # Beyond this a few draws drive a cell's mean.
DOUBTFUL_LABEL = "outside the fitted range, or a flagged class"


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
    """Write a map as a raster or a picture, and return its address. `Fit.predict` describes the arguments."""
    model = run.habitat_model("A map")
    terms = model.terms
    if of not in SUBJECTS:
        raise InputError(f"--of is {of!r}. Choose from: {listing(SUBJECTS)}.", code="bad-option-value")

    map_date = MapDate(date, run.plan.inputs.track_options)
    from_periods = map_date.period_traits(trait_names(run) if run.plan.periods else ())
    given = {**from_periods, **with_trait_spelling(run, held)}
    traits = trait_conditions(run, given)
    held = formula_conditions(run, given)
    _check_held(run, terms, held, traits, is_other_landscape=covariates is not None)
    model.check_map()

    as_picture = is_picture(out)
    with ExitStack() as stack:
        stack.callback(release_opened)
        layers = open_map_layers(run, model, covariates, map_date, stack)
        map_cells, area_wkb, windows = _extent(layers, area)
        if as_picture:
            map_cells = as_pixels(map_cells)
            windows = list(map_cells.window.blocks(CHUNK, CHUNK))
        equal_areas = None if classes is None else stack.enter_context(EqualAreas(classes, map_cells))

        dates = map_date.layer_dates({name: info.timeline for name, info in layers.source.layers.items()})
        from_clock = map_date.clock_values(model.choices.from_clock, map_cells)
        map_date.require_effect(dates | from_clock | from_periods, model.choices.from_clock)
        held = {**from_clock, **held}
        terms.require_known_classes(terms.scope(held))
        _warn_of_extrapolation(terms, held)

        is_flagged, is_unsettled = doubtful_classes(Situations(run), Situation(traits=traits))
        availability = map(run.availability, run.some_units(MAX_AVAILABILITY_UNITS))
        surface = model.surface(_coefficient_draws(run, of, traits), held, availability, is_unsettled)
        title = map_title(run, surface, of, traits, dates)
        predictor = BlockPredictor(layers.source, map_cells, dates, surface, is_flagged, area_wkb)

        cluster = stack.enter_context(open_cluster(client, workers))
        blocks = _predicted_blocks(predictor, windows, cluster, are_threads=client in (None, "threads"))
        band_names = (*BANDS, CLASS_BAND) if equal_areas else BANDS
        if as_picture:
            write = stack.enter_context(_open_picture(out, map_cells, title, overwrite, surface))
        else:
            write = stack.enter_context(open_map(out, map_cells, title, overwrite, band_names))
        counts, extremes = _write_blocks(blocks, len(windows), write, equal_areas, terms.mapped_layers)

    for warning in nodata_warnings(extremes):
        announce(warning)
    note(title if as_picture else f"{title} Bands: {', '.join(band_names)}.", code="map-meaning")
    counts.report(as_picture)
    return storage.absolute(out)


def _check_held(run: FinishedRun, terms: Terms, held: Conditions, traits: Conditions, is_other_landscape: bool) -> None:
    terms.require_known_classes(terms.scope(held))
    unheld = run.verdict.availability.keys() - traits.keys() if is_other_landscape else set()
    if unheld:
        warn(
            f"The map is for animals with the study's mean of {listing(sorted(unheld))}. If this landscape offers more "
            f"or less, give {min(unheld)} another value with --hold.",
            code="availability-not-held",
        )
    held_layers = held.keys() & set(terms.mapped_layers)
    if held_layers:
        raise InputError(
            f"{listing(sorted(held_layers))} comes from the rasters, and cannot be held. Give other rasters instead.",
            code="cannot-hold-layer",
        )


def _warn_of_extrapolation(terms: Terms, held: Conditions) -> None:
    for name, is_outside in terms.out_of_range(held).items():
        if is_outside:
            low, high = terms.held_ranges[name]
            value = float(held[name])
            warn(
                f"The fixes have {name} from {low:.4g} to {high:.4g}, so a map for {value:.4g} extrapolates.",
                code="extrapolation",
            )


def _extent(layers: MapLayers, area: Any) -> tuple[Geometry, bytes | None, list[Window]]:
    """Return the map's cells, the area as WKB, and the blocks of those cells that are to be computed."""
    window = layers.map_cells.window
    area_wkb = None
    if area is not None:
        window, shape = locate_area(area, layers.map_cells)
        area_wkb = shapely.to_wkb(shape)

    if layers.windows_with_data is None:
        if window.size > MAX_CELLS_WITHOUT_NOTE and area is None:
            note(f"The map has {window.size:,} cells. To map a part, give --area.", code="large-map")
        map_cells = layers.map_cells.part(window)
        return map_cells, area_wkb, list(map_cells.window.blocks(CHUNK, CHUNK))

    # The map is cut to the data, and only its chunks that have some are computed.
    overlaps = [with_data & window for with_data in layers.windows_with_data]
    overlaps = [overlap for overlap in overlaps if overlap.size]
    if overlaps:
        window = functools.reduce(operator.or_, overlaps)
    map_cells = layers.map_cells.part(window)
    chunks = set()
    for overlap in overlaps:
        for part in overlap.shifted(-window.top, -window.left).blocks(CHUNK, CHUNK):
            chunks.add((part.top // CHUNK, part.left // CHUNK))
    return map_cells, area_wkb, [chunk_window(row, column, map_cells) for row, column in sorted(chunks)]


def doubtful_classes(situations: Situations, situation: Situation) -> tuple[np.ndarray, np.ndarray]:
    """Return two masks of the terms: those of flagged classes, and those of them that are unsettled.

    The second leaves out the classes that are flagged only for standing against an unused base, since they move as one.
    """
    flag_of_term = situations.flagged_classes(situation)
    flags = np.array([flag_of_term.get(term, "") for term in situations.run.verdict.order])
    return flags != "", ~np.isin(flags, ["", ONLY_USED])


def _coefficient_draws(run: FinishedRun, of: str, traits: Conditions) -> np.ndarray:
    """Return animals by evenly spaced draws by terms. The population's mean counts as one animal."""
    draws = run.draws("mu", "beta", "effect")
    if of == "average-animal" and "mu" in draws:
        mean = mean_at_traits(run, draws, traits) if traits else draws["mu"]
        by_chain = mean[:, :, None]
    else:
        shift = shifts_at_traits(run, draws, traits) if traits else 0
        by_chain = draws["beta"] + shift
    by_animal = np.moveaxis(np.concatenate(by_chain), 1, 0)
    kept = np.linspace(0, by_animal.shape[1] - 1, MAX_DRAWS).astype(int)
    return by_animal[:, np.unique(kept)]


def map_title(
    run: FinishedRun, surface: Surface, of: str, traits: Conditions, dates: Dates, unnamed: Collection[str] = ()
) -> str:
    """Return a sentence that says what a map shows, for whom, and with what held, except the variables `unnamed`."""
    terms = surface.terms
    variables: list[str] = []
    for column, is_habitat in zip(terms.columns, terms.is_habitat, strict=True):
        if is_habitat or surface.neighbours:
            for factor in column.factors:
                variables.extend(factor.variables)

    values = terms.scope(surface.held).values
    context = {name: cell(np.asarray(values[name]).item()) for name in variables if name not in terms.mapped_layers}
    context |= {name: level_text(value) for name, value in traits.items()}
    clauses = [f", with {name} = {text}" for name, text in context.items() if name not in unnamed]
    clauses += [f", with {name} of {date_text(date)}" for name, date in dates.items()]
    subject = SUBJECTS[of] if len(run.animal_ids) > 1 else "the animal"
    return f"{surface.meaning}, for {subject}{''.join(clauses)}."


def _predicted_blocks(
    predictor: BlockPredictor, windows: Sequence[Window], cluster: Cluster, are_threads: bool
) -> Iterator[BlockBands]:
    """Return an iterator of the finished blocks. Workers read the layers if they can, and else the client does."""
    if not are_threads and cluster.all_pass(predictor.source.is_within_reach):
        return cluster.map(predictor.read_and_predict, windows)
    return cluster.map(predictor.predict, map(predictor.read, windows))


@dataclass
class _CellCounts:
    """How many cells of a map have data, and how many of them are doubtful in each way."""

    with_data: int = 0
    unpredicted: int = 0
    outside_range: int = 0
    flagged: int = 0
    skewed: int = 0

    def add(self, bands: np.ndarray) -> None:
        """Count the cells of one block, whose `bands` are in the order of `BANDS`."""
        mean, _, _, median, _, mark = bands
        is_outside = mark == OUTSIDE_RANGE
        self.with_data += int(np.isfinite(mark).sum())
        self.unpredicted += int((np.isnan(mean) & is_outside).sum())
        self.outside_range += int((np.isfinite(mean) & is_outside).sum())
        self.flagged += int((mark == FLAGGED_CLASS).sum())
        self.skewed += int((mean > MAX_MEAN_OVER_MEDIAN * median).sum())

    def report(self, as_picture: bool) -> None:
        """Give a note or a warning for each kind of doubtful cell."""

        def marked(value: int) -> str:
            return "are greyed." if as_picture else f"have {value} in the band outside_fitted_range."

        self._report(self.unpredicted, "have a class that no animal met, or an undefined term, and so no prediction.")
        self._report(self.outside_range, f"are outside the fitted range, and {marked(OUTSIDE_RANGE)}")
        self._report(self.flagged, f"are of a class whose estimate is flagged, and {marked(FLAGGED_CLASS)}")
        if as_picture:
            self._report(
                self.skewed,
                "are so uncertain that their colour says little. The panel Uncertainty shows them darkest.",
            )
        elif self.skewed:
            warn(
                f"{self.skewed:,} of {self.with_data:,} cells are so uncertain that a few draws drive their mean. Show "
                "the median, band q50, instead.",
                code="map-mean-unreliable",
            )

    def _report(self, count: int, text: str) -> None:
        message = f"{count:,} of {self.with_data:,} cells {text}"
        if count > MAX_DOUBTFUL_SHARE * self.with_data:
            warn(message, code="doubtful-map-cells")
        elif count:
            note(message, code="doubtful-map-cells")


def _write_blocks(
    blocks: Iterator[BlockBands],
    block_count: int,
    write: WriteBands,
    equal_areas: EqualAreas | None,
    layer_names: Sequence[str],
) -> tuple[_CellCounts, dict[str, ExtremeValues]]:
    """Write the blocks as they come and then any classes. Return the counts of cells, and the sources' extremes."""
    counts = _CellCounts()
    extremes: dict[str, ExtremeValues] = {}
    with Progress() as progress:
        for done, block in enumerate(blocks, 1):
            bands = dict(zip(BANDS, block.bands, strict=True))
            write(block.window, bands)
            if equal_areas:
                equal_areas.add(block.window, bands["q50"])
            counts.add(block.bands)
            add_extremes(extremes, block.extremes)
            progress.update("Predicting, blocks", done, block_count)

        if not counts.with_data:
            raise InputError(
                f"No cell of the map has data in all of {listing(layer_names)}. Check that the rasters cover "
                "the same area. If one states the wrong CRS, give `--raster-crs NAME=EPSG:CODE`.",
                code="map-without-data",
            )
        if equal_areas:
            for window, class_numbers in equal_areas.classes():
                write(window, {CLASS_BAND: class_numbers})
    return counts, extremes


@contextmanager
def _open_picture(
    out: storage.Address, pixels: Geometry, title: str, overwrite: bool, surface: Surface
) -> Iterator[WriteBands]:
    """Gather the blocks, and then draw the median or its classes, and beside it how well that is known."""
    images: dict[str, np.ndarray] = defaultdict(lambda: np.full(pixels.window.shape, np.nan))

    def write(window: Window, bands: Mapping[str, np.ndarray]) -> None:
        for name, band in bands.items():
            images[name][window.slices] = band

    with saving_picture(out, overwrite) as figures:
        yield write
        is_doubtful = images[BANDS[-1]] > 0
        heading = "Estimate (median)"
        if CLASS_BAND in images:
            estimate = MapPanel(
                images[CLASS_BAND], "Equal-area class, from low to high", "classes", heading, is_doubtful
            )
        else:
            estimate = MapPanel(images["q50"], surface.meaning, surface.scale, heading, is_doubtful)
        interval_ratio = images["q97.5"] / images["q2.5"]
        label = "Upper end of the 95% interval over its lower end"
        uncertainty = MapPanel(interval_ratio, label, "positive", "Uncertainty", is_doubtful)
        figures.append(map_picture([estimate, uncertainty], pixels, title, DOUBTFUL_LABEL))
