"""A map of a run's predictions, computed block by block on the cluster."""

import itertools
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from distributed import Client, as_completed

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.progress import Progress
from dmove.common.text import cell
from dmove.geography.geometry import Window
from dmove.landscape.cell_choice import as_asked, finest_cells
from dmove.landscape.grid import CHUNK, Grid
from dmove.landscape.ingest import Rasters, write_grid
from dmove.models.habitat_reader import HabitatReader, Surface
from dmove.models.layer_use import check_layers
from dmove.models.terms import Conditions, Terms
from dmove.runs import cluster
from dmove.runs.finished import FinishedRun
from dmove.runs.process.numerics import computing
from dmove.store import storage

from .map_files import BANDS, open_map

SUBJECTS = {"average-animal": "the average animal", "all-animals": "the average over the study's animals"}
DRAWS = 400
MOST_AVAILABILITY_ANIMALS = 20
CELLS_AT_ONCE = 512
SKEWED = "are so uncertain that a few draws drive their mean. Show the median, band q50, instead."


@dataclass(frozen=True)
class _Predictor:
    grid: str
    surface: Surface
    flagged: np.ndarray  # The classes whose coefficients are no finding.

    def __call__(self, window: Window) -> tuple[Window, np.ndarray]:
        grid, surface, terms = storage.patient(Grid)(self.grid), self.surface, self.surface.terms
        padded = _with_margin(grid, list(terms.ranges), window, 1 if surface.neighbours else 0)
        shifts = [(0, 0), *surface.neighbours]
        here, *neighbours = ({name: _shifted(each, shift, window) for name, each in padded.items()} for shift in shifts)
        usable, *open_ways = np.isfinite(np.sum([list(each.values()) for each in (here, *neighbours)], axis=1))
        layers = [{name: each[name] for name in terms.ranges} for each in (here, *neighbours)]
        scopes = surface.scopes(layers[0], layers[1:])
        rows = np.array([terms.matrix(scope, usable.shape) for scope in scopes])
        ways = np.array(open_ways or [usable])
        rows = np.where(ways[:, None], rows, 0)
        known = ~terms.unknown_classes(scopes[0]) & np.isfinite(rows).all(axis=(0, 1)) & ways.any(axis=0)

        bands = np.full((len(BANDS), len(usable)), np.nan, np.float32)
        bands[-1, usable] = np.any([~known, *terms.out_of_range(layers[0]).values()], axis=0)[usable]
        bands[-1, (bands[-1] == 0) & rows[0][self.flagged].any(axis=0)] = 2
        cells = np.flatnonzero(usable & known)
        with computing():
            for part in (cells[start : start + CELLS_AT_ONCE] for start in range(0, len(cells), CELLS_AT_ONCE)):
                bands[:-1, part] = self._statistics(rows[:, :, part], ways[:, part])
        return window, bands.reshape(-1, *window.shape)

    def _statistics(self, rows: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """The bands' values at these cells, for the mean over the surface's animals."""
        animals = len(self.surface.coefficients)
        total: Any = sum(self.surface.values(animal, rows, ways) for animal in range(animals))
        values = np.sort(total / animals, axis=1)
        ends = values[:, np.round(np.array([0.025, 0.5, 0.975]) * (values.shape[1] - 1)).astype(int)]
        return np.vstack([values.mean(axis=1), values.std(axis=1), ends.T])


def _with_margin(grid: Grid, layers: list[str], window: Window, margin: int) -> dict[str, np.ndarray]:
    """The layers over the window and one cell around it, of which only `margin` cells are read; the rest is NaN.

    One more layer, named "", is NaN off the grid, so that the grid's edge shows even if the formula has no layer.
    """
    outer = Window(window.top - 1, window.bottom + 1, window.left - 1, window.right + 1)
    inner = (
        Window(window.top - margin, window.bottom + margin, window.left - margin, window.right + margin)
        & grid.geometry.window
    )
    padded = {name: np.full(outer.shape, np.nan) for name in ["", *layers]}
    for name, values in padded.items():
        values[inner.within(outer)] = grid.read(name, inner) if name else 0
    return padded


def _shifted(values: np.ndarray, shift: Any, window: Window) -> np.ndarray:
    return values[1 + shift[0] :, 1 + shift[1] :][: window.shape[0], : window.shape[1]].ravel()


def predict(
    run: FinishedRun,
    out: storage.Address,
    covariates: Any,
    of: str,
    held: Conditions,
    client: Client | str | None,
    workers: int | None,
    overwrite: bool,
) -> str:
    model = run.habitat_model("A map")
    terms = model.terms
    if of not in SUBJECTS:
        raise InputError(f"--of is {of!r}. Choose from: {listing(SUBJECTS)}.")
    terms.require_known_classes(terms.scope(held))
    if layers := held.keys() & terms.ranges.keys():
        raise InputError(
            f"{listing(sorted(layers))} comes from the rasters, and cannot be held. Give other rasters instead."
        )
    flags = run.flags()
    flagged = np.array([column.has_classes and column.name in flags for column in terms.columns])
    with ExitStack() as stack:
        grid = _landscape(run, model, covariates, stack)
        some = run.animal_ids[:: 1 + (len(run.animal_ids) - 1) // MOST_AVAILABILITY_ANIMALS]
        surface = model.surface(_coefficients(run, of), held, map(run.availability, some))
        predictor, meaning = _Predictor(grid.address, surface, flagged), _meaning(surface, of)
        connected = stack.enter_context(cluster.connect(client, workers))
        if not cluster.is_embedded(client):
            cluster.check_workers(connected, {grid.address: None})
        write = stack.enter_context(open_map(out, grid.geometry, meaning, overwrite))
        blocks, counts = list(grid.geometry.window.blocks(CHUNK, CHUNK)), Counter[str]()
        progress = stack.enter_context(Progress())
        for done, (window, bands) in enumerate(_computed(connected, predictor, blocks), 1):
            write(window, bands)
            counts.update(_tally(bands))
            progress.update("Predicting, blocks", done, len(blocks))
    note(f"{meaning} Bands: {', '.join(BANDS)}.")
    for text, count in counts.items():
        if text and count:
            (warn if count > 0.05 * counts[""] or text == SKEWED else note)(f"{count:,} of {counts['']:,} cells {text}")
    return storage.absolute(out)


def _tally(bands: np.ndarray) -> dict[str, int]:
    mean, _, _, median, _, mark = bands
    cells = {
        "": np.isfinite(mark),
        "have a class that no animal met, or an undefined term, and so no prediction.": np.isnan(mean) & (mark == 1),
        "are outside the fitted range, and have 1 in the last band.": np.isfinite(mean) & (mark == 1),
        "are of a class whose estimate is flagged, and have 2 in the last band.": mark == 2,
        SKEWED: mean > 3 * median,
    }
    return {text: int(each.sum()) for text, each in cells.items()}


def _computed(client: Client, predictor: _Predictor, blocks: list[Window]) -> Iterator[tuple[Window, np.ndarray]]:
    """Only a few blocks are under way at once, so that memory does not grow with the map."""
    futures = (client.submit(predictor, block, pure=False) for block in blocks)
    under_way = as_completed(itertools.islice(futures, 2 + 2 * sum(client.nthreads().values())), loop=client.loop)
    for future in under_way:
        under_way.update(itertools.islice(futures, 1))
        yield future.result()


def _meaning(surface: Surface, of: str) -> str:
    terms, held, what = surface.terms, surface.held, surface.meaning
    others = [
        name
        for c, habitat in zip(terms.columns, terms.is_habitat, strict=True)
        if habitat
        for f in c.factors
        for name in f.variables
    ]
    values = terms.scope(held).values
    context = {name: cell(np.asarray(values[name]).item()) for name in others if name not in terms.ranges}
    return f"{what}, for {SUBJECTS[of]}{''.join(f', with {name} = {value}' for name, value in context.items())}."


def _coefficients(run: FinishedRun, of: str) -> np.ndarray:
    draws = run.draws("mu") if of == "average-animal" else {}
    b = np.concatenate(draws["mu"])[None] if draws else np.moveaxis(np.concatenate(run.draws("beta")["beta"]), 1, 0)
    return b[:, np.unique(np.linspace(0, b.shape[1] - 1, DRAWS).astype(int))]


def _landscape(run: FinishedRun, model: HabitatReader, covariates: Any, stack: ExitStack) -> Grid:
    terms = model.terms
    if covariates is None:
        address = run.grid_address
        if address is None or storage.read_label(address) is None:
            raise InputError(f"The run's grid ({address}) is gone. Give the rasters again, with --raster or --grid.")
        grid = Grid(address)
        if any(getattr(grid.layers.get(each.layer), "sha256", None) != each.sha256 for each in run.plan.inputs.rasters):
            raise InputError(
                f"The grid {storage.shown(address)} has changed since the run. To map it as it is, give it as --grid."
            )
        return grid
    grid = Grid.if_any(covariates) or _ingested(terms, covariates, model.map_cell_metres(run.cells), stack)
    if missing := terms.ranges.keys() - grid.layers.keys():
        raise InputError(f"The grid lacks {listing(sorted(missing))}. Name its layers as in the run.")
    check_layers(terms.formula, grid)
    model.check_map_cells(run.cells, grid.geometry)
    return grid


def _ingested(terms: Terms, covariates: Any, cell_metres: float | None, stack: ExitStack) -> Grid:
    rasters = covariates if isinstance(covariates, Rasters) else Rasters(covariates)
    if rasters.cell_size is None:
        rasters = replace(rasters, cell_size=cell_metres)
    address = f"{stack.enter_context(tempfile.TemporaryDirectory(prefix='dmove-'))}/grid"
    with rasters.opened() as layers:
        wanted = [layer for layer in layers if layer.name in terms.ranges]
        classes = terms.formula.class_layers
        geometry = as_asked(finest_cells(layers, terms.ranges, classes), rasters.cell_size, rasters.crs)
        write_grid(wanted, geometry, layers[0].crs, classes, address)
    return Grid(address)
