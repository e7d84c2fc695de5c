"""A map of a run's predictions, computed block by block on the cluster."""

import itertools
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from distributed import Client, as_completed

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.progress import Progress
from dmove.geography.geometry import Geometry, Window
from dmove.inference.likelihood import log_mass
from dmove.landscape.grid import CHUNK, Grid
from dmove.landscape.ingest import Rasters, write_grid
from dmove.models import checks
from dmove.models.availability import Availability
from dmove.models.ctds.crossings import DIRECTIONS
from dmove.models.terms import Conditions, Terms
from dmove.runs import cluster
from dmove.runs.process.numerics import computing
from dmove.store import storage

from .map_files import BANDS, open_map
from .text import cell

if TYPE_CHECKING:
    from dmove.api.result import Fit

SUBJECTS = {"average-animal": "the average animal", "all-animals": "the average over the study's animals"}
DRAWS = 400
MOST_AVAILABILITY_ANIMALS = 20
CELLS_AT_ONCE = 512
SKEWED = "are so uncertain that a few draws drive their mean. Show the median, band q50, instead."


@dataclass(frozen=True)
class _Predictor:
    grid: str
    terms: Terms
    held: Conditions
    coefficients: np.ndarray  # animals by draws by terms; one "animal" for the population mean
    log_norm: np.ndarray  # animals by draws
    flagged: np.ndarray  # The classes whose coefficients are no finding.

    def __call__(self, window: Window) -> tuple[Window, np.ndarray]:
        grid, terms = storage.patient(Grid)(self.grid), self.terms
        padded = _with_margin(grid, list(terms.ranges), window, 1 if terms.kind == "ctds" else 0)
        shifts = [(0, 0), *(DIRECTIONS if terms.kind == "ctds" else ())]
        here, *neighbours = ({name: _shifted(each, shift, window) for name, each in padded.items()} for shift in shifts)
        usable, *open_ways = np.isfinite(np.sum([list(each.values()) for each in (here, *neighbours)], axis=1))
        layers = [{name: each[name] for name in terms.ranges} for each in (here, *neighbours)]
        scopes = [terms.scope({**self.held, **layers[0]}, there) for there in layers[1:] or [None]]  # type: ignore[list-item]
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
        """Selection is exp(x'b) over its mean in what was available. A stay is 1 / sum over ways out of exp(x'b)."""
        total: Any = 0
        for b, log_norm in zip(self.coefficients, self.log_norm, strict=True):
            rate = (np.exp((rows.mT @ b.T - log_norm).clip(-60, 60)) * ways[..., None]).sum(axis=0)
            total = total + (1 / rate if self.terms.kind == "ctds" else rate)
        values = np.sort(total / len(self.coefficients), axis=1)
        ends = values[:, np.round(np.array([0.025, 0.5, 0.975]) * (values.shape[1] - 1)).astype(int)]
        return np.vstack([values.mean(axis=1), values.std(axis=1), ends.T])


def _with_margin(grid: Grid, layers: list[str], window: Window, margin: int) -> dict[str, np.ndarray]:
    """The layers one cell beyond the window; NaN where not read. The nameless one marks the grid's own extent."""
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
    fit: "Fit",
    out: storage.Address,
    covariates: Any,
    of: str,
    held: Conditions,
    client: Client | str | None,
    workers: int | None,
    overwrite: bool,
) -> str:
    terms = fit._terms("A map")
    if of not in SUBJECTS:
        raise InputError(f"--of is {of!r}. Choose from: {listing(SUBJECTS)}.")
    terms.require_known_classes(terms.scope(held))
    if layers := held.keys() & terms.ranges.keys():
        raise InputError(
            f"{listing(sorted(layers))} comes from the rasters, and cannot be held. Give other rasters instead."
        )
    meaning, flags = _meaning(terms, of, held), fit._flags()
    flagged = np.array([column.has_classes and column.name in flags for column in terms.columns])
    with fit._reading(), ExitStack() as stack:
        grid = _landscape(fit, terms, covariates, stack)
        predictor = _Predictor(grid.address, terms, held, *_coefficients(fit, terms, of, held), flagged)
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


def _meaning(terms: Terms, of: str, held: Conditions) -> str:
    what = (
        "Hours spent in a cell before leaving it"
        if terms.kind == "ctds"
        else "Relative selection (1 is the mean of what was available)"
    )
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


def _coefficients(fit: "Fit", terms: Terms, of: str, held: Conditions) -> tuple[np.ndarray, np.ndarray]:
    draws = fit._draws("mu") if of == "average-animal" else {}
    b = np.concatenate(draws["mu"])[None] if draws else np.moveaxis(np.concatenate(fit._draws("beta")["beta"]), 1, 0)
    b = b[:, np.unique(np.linspace(0, b.shape[1] - 1, DRAWS).astype(int))]
    if terms.kind == "ctds":
        return b, np.zeros(b.shape[:2])
    animals = list(fit._result["animals"])
    rows, shares = [], []
    for animal in animals[:: 1 + (len(animals) - 1) // MOST_AVAILABILITY_ANIMALS]:
        own = Availability.read(fit._store.animal(fit._plan.animals[animal]), terms)
        # Steps are mapped with their length and the track's columns held, so they are scaled with those held too.
        rows.append(terms.matrix(terms.scope({**held, **own.layers}), own.rows.shape[1:]) if own.layers else own.rows)
        shares.append(own.shares(np.zeros(len(terms.columns))))
    b, log_share = b * terms.is_habitat, np.log(np.maximum(np.concatenate(shares) / len(shares), 1e-300))
    return b, np.array([log_mass(each, np.hstack(rows), log_share)[:, 0] for each in b])


def _landscape(fit: "Fit", terms: Terms, covariates: Any, stack: ExitStack) -> Grid:
    if covariates is None:
        address = fit._store.grid_address(fit._plan)
        if address is None or storage.read_label(address) is None:
            raise InputError(f"The run's grid ({address}) is gone. Give the rasters again, with --raster or --grid.")
        grid = Grid(address)
        if any(
            getattr(grid.layers.get(each["layer"]), "sha256", None) != each["sha256"]
            for each in fit._plan.inputs["rasters"]
        ):
            raise InputError(
                f"The grid {storage.shown(address)} has changed since the run. To map it as it is, give it as --grid."
            )
        return grid
    grid = Grid.if_any(covariates) or _ingested(fit, terms, covariates, stack)
    if missing := terms.ranges.keys() - grid.layers.keys():
        raise InputError(f"The grid lacks {listing(sorted(missing))}. Name its layers as in the run.")
    checks.check_layers(terms.formula, grid)
    if terms.kind == "ctds" and not _has_cells_of(fit, grid):
        raise InputError(f"Stays depend on the cells' size. Ingest the grid with --cell-size {_cell_metres(fit):g}.")
    return grid


def _cell_metres(fit: "Fit") -> float:
    cells = Geometry(**fit._plan.inputs["cells"])
    return cells.width * cells.unit_metres


def _has_cells_of(fit: "Fit", grid: Grid) -> bool:
    cells = grid.geometry
    sides = np.array([cells.width, cells.height]) * cells.unit_metres
    return not cells.is_geographic and bool(np.allclose(sides, _cell_metres(fit), rtol=0.05))


def _ingested(fit: "Fit", terms: Terms, covariates: Any, stack: ExitStack) -> Grid:
    rasters = covariates if isinstance(covariates, Rasters) else Rasters(covariates)
    if terms.kind == "ctds" and rasters.cell_size is None:
        rasters = Rasters(rasters.sources, _cell_metres(fit), rasters.crs)
    address = f"{stack.enter_context(tempfile.TemporaryDirectory(prefix='dmove-'))}/grid"
    with rasters.opened() as layers:
        wanted = [layer for layer in layers if layer.name in terms.ranges]
        write_grid(wanted, rasters.geometry(layers[0]), layers[0].crs, terms.formula.class_variables, address)
    return Grid(address)
