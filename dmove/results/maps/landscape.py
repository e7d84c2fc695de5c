"""Where a map's layers come from: the run's grid, the rasters behind it, or another landscape."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dmove.common.errors import InputError, listing, template_of
from dmove.common.notices import warn
from dmove.geography.crs import transform
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.building.cell_choice import as_asked
from dmove.landscape.building.describing import Surveyed
from dmove.landscape.building.habitat import RasterRecord
from dmove.landscape.building.ingest import Rasters, require_few_enough
from dmove.landscape.building.needs import Needs
from dmove.landscape.building.vector_grid import extent_of
from dmove.landscape.layout import CHUNK, WRITE_BLOCK, LayerInfo
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.maker import Made, Maker, shared_maker
from dmove.landscape.reading.recipe import Recipe
from dmove.landscape.reading.supply import Chunk, Supply
from dmove.landscape.sources.layers import ClassNames, Layer
from dmove.landscape.sources.legends import DECLARED
from dmove.landscape.sources.own_grids import require_whole
from dmove.landscape.timeline import Dates, Match
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.models.preparing.layer_use import check_layers
from dmove.runs.finished import FinishedRun
from dmove.store import storage

from .date import MapDate

ReadLayer = Callable[[str, Window, float | None], Made]
# Of some given layers, the formula's variables that are to be read; and for those, the cells to use in place of theirs.
Wanted = Callable[[Collection[str]], tuple[list[str], Callable[[Geometry], Geometry]]]
UNKNOWN_CLASS = -1e30


@dataclass(frozen=True)
class Landscape:
    cells: Geometry  # On which the model is evaluated.
    mapped: Geometry  # Those of the map. If they are others, each shows the cell under its centre.
    layers: Mapping[str, LayerInfo]
    read: ReadLayer
    # The same for a worker, and a test of whether it can.
    read_there: tuple[ReadLayer, Callable[[], bool]] | None = None
    blocks: Sequence[Window] | None = None  # If only these have data.
    recoding: Mapping[str, Mapping[float, float]] = field(default_factory=dict)  # From its classes to the run's.
    maker: Maker | None = None


def open_landscape(
    run: FinishedRun, model: HabitatReader, covariates: Any, date: MapDate, stack: ExitStack
) -> Landscape:
    if covariates is None:
        return _own(run, model, date)
    return other_landscape(run, model, covariates, stack, lambda _: (model.terms.mapped_layers, lambda cells: cells))


def other_landscape(
    run: FinishedRun, model: HabitatReader, covariates: Any, stack: ExitStack, wanted: Wanted
) -> Landscape:
    if (grid := Grid.if_any(covariates)) is not None:
        require_whole(grid.address, grid.supply is not None)
        names, recast = wanted(grid.layers)
        if grid.layers.keys() >= set(names) and recast(grid.geometry) == grid.geometry:
            landscape = replace(_of_grid(grid), layers={name: grid.layers[name] for name in names})
        else:
            landscape = _of_rasters(Rasters(grid.address, declared=grid.declared), run, model, stack, wanted)
    else:
        rasters = covariates if isinstance(covariates, Rasters) else Rasters(covariates)
        if rasters.cell_size is None:
            rasters = replace(rasters, cell_size=model.map_cell_metres(run.cells))
        landscape = _of_rasters(rasters, run, model, stack, wanted)
    check_layers(model.terms.formula, landscape)
    model.check_map_cells(run.cells, landscape.cells)
    records = [each for each in run.plan.inputs.rasters if each.layer in landscape.layers]
    for record in records:
        _check_codes(landscape.layers[record.layer], record)
    recoding = {each.layer: _recoding(landscape.layers[each.layer], each) for each in records}
    layers = dict(landscape.layers)
    for record in records:  # The run's rule holds for other rasters too, unless they come with one.
        if record.timeline and (own := layers[record.layer].timeline) and own.match == Match():
            layers[record.layer] = replace(layers[record.layer], timeline=replace(own, match=record.timeline.match))
    return replace(landscape, layers=layers, recoding=recoding)


def _recoded_names(fitted: ClassNames, new: ClassNames) -> list[str]:
    """The classes to which two legends give different values."""
    known = {name.lower(): set(values) for name, values in fitted.items()}
    return [name for name, values in new.items() if known.get(name.lower(), set(values)).isdisjoint(values)]


def _check_codes(new: LayerInfo, fitted: RasterRecord) -> None:
    for layer, names in fitted.coded_inputs.items():
        if others := _recoded_names(names, new.coded_inputs.get(layer, {})):
            raise InputError(
                f"The term {fitted.layer} names classes by their values, and this {layer} has other values for "
                f"{listing(others)}. Fit it with the classes' names in place of their values."
            )
    if not new.declared_legends:
        _require_same_codes(fitted.layer, fitted.declared_legends.get(fitted.layer, {}), new.class_names)


def _require_same_codes(layer: str, declared: ClassNames, own: ClassNames) -> None:
    if others := _recoded_names(declared, own):
        raise InputError(
            f"This {layer} has other values for {listing(others)} than the run's legend. Give its own legend, as in "
            f"--legend {layer}=FILE:COLUMN, and the classes will be matched by name."
        )


def _recoding(new: LayerInfo, fitted: RasterRecord) -> dict[float, float]:
    """Where both landscapes name their classes, it is the names that match, and not the values."""
    if fitted.declared_legends and new.files and not new.declared_legends:
        return {}  # The user's names replaced a raster's own, so those of this one are no match for them.
    known = {name.lower(): values for name, values in fitted.legend.items()}
    taken = {value for values in known.values() for value in values}
    changes: dict[float, float] = {}
    for name, values in new.legend.items():
        same = known.get(name.lower(), [])
        changes |= {v: same[0] if same else UNKNOWN_CLASS for v in values if v not in same and (same or v in taken)}
    return changes


def _from_grid(address: str, name: str, window: Window, date: float | None) -> Made:
    return Made(storage.patient(Grid)(address).read(name, window, date), {})


def _is_grid(address: str) -> bool:
    try:
        return storage.read_label(address) is not None
    except InputError:
        return False


def _of_grid(grid: Grid) -> Landscape:
    there = partial(_from_grid, grid.address), partial(_is_grid, grid.address)
    return Landscape(grid.geometry, grid.geometry, grid.layers, lambda *at: Made(grid.read(*at), {}), there)


def _from_sources(recipe: Recipe, cells: Geometry, name: str, window: Window, date: float | None) -> Made:
    return shared_maker(recipe, cells).make(name, window, date)


def _of_maker(maker: Maker, mapped: Geometry, layers: Mapping[str, LayerInfo]) -> Landscape:
    there = partial(_from_sources, maker.recipe, maker.geometry), maker.recipe.is_within_reach
    return Landscape(maker.geometry, mapped, layers, maker.make, there, maker=maker)


def _with_runs_legend(layer: Layer, run: FinishedRun) -> Layer:
    """The legend that the user gave for the fit holds for other rasters too, unless they give another."""
    for record in run.plan.inputs.rasters:
        is_text = layer.polygons and layer.legends()
        if (legend := record.declared_legends.get(layer.name)) and not is_text and DECLARED not in layer.legends():
            _require_same_codes(layer.name, legend, layer.class_names())
            return replace(layer, legends=partial(dict, {DECLARED: legend}))
    return layer


def _of_rasters(
    rasters: Rasters, run: FinishedRun, model: HabitatReader, stack: ExitStack, wanted: Wanted
) -> Landscape:
    layers = [_with_runs_legend(each, run) for each in stack.enter_context(rasters.opened())]
    names, recast = wanted([each.name for each in layers])
    needs = Needs(names, model.terms.formula.class_layers)
    if (own := needs.own_cells(layers)) is None:
        own, rasters = extent_of(layers), replace(rasters, cell_size=rasters.cell_size or run.cells.cell_metres)
    cells = recast(as_asked(own, rasters.cell_size, rasters.crs))
    require_few_enough(cells)
    surveyed = Surveyed.of(layers, rasters.declared, needs.layers, needs.classes, cells)
    infos = {name: surveyed.finished(name, surveyed.draft(name, ""), "", {}) for name in needs.layers}
    return _of_maker(surveyed.maker, cells, infos)


def own_grid(run: FinishedRun) -> Grid:
    address = run.grid_address
    if address is None or storage.read_label(address) is None:
        raise InputError(f"The run's grid ({address}) is gone. Give the rasters again, with --raster or --grid.")
    grid = Grid(address)
    if any(getattr(grid.layers.get(each.layer), "sha256", None) != each.sha256 for each in run.plan.inputs.rasters):
        raise InputError(
            f"The grid {storage.shown(address)} has changed since the run. To map it as it is, give it as --grid."
        )
    timelines = {each.layer: each.timeline for each in run.plan.inputs.rasters}
    grid.layers = {
        name: replace(info, timeline=timelines.get(name, info.timeline)) for name, info in grid.layers.items()
    }
    return grid


def _own(run: FinishedRun, model: HabitatReader, date: MapDate) -> Landscape:
    grid, timelines = own_grid(run), {each.layer: each.timeline for each in run.plan.inputs.rasters}
    dates = date.of_layers({name: timelines.get(name) for name in model.terms.mapped_layers})
    if grid.recipe is None or not grid.layers or (grid.supply is None and grid.landscape is None):
        return _of_grid(grid)
    try:
        maker = _unchanged_sources(grid, grid.recipe, dates)
    except InputError as error:
        remedy = "To map the rasters as they are now, give them with --raster."
        if grid.supply is not None and not (blocks := _stored_blocks(grid.supply, model.terms.mapped_layers, dates)):
            raise InputError(f"{template_of(error)} The run has no copy of it. {remedy}") from error
        warn(
            f"{template_of(error)} So the map shows only the part around the animals, which the run has kept. {remedy}"
        )
        if grid.supply is None:
            return _of_grid(grid)
        return Landscape(grid.geometry, grid.geometry, grid.layers, partial(_stored, grid.supply), blocks=blocks)
    if grid.landscape is None:
        return _of_maker(maker, grid.geometry, grid.layers)
    mapped = _as_coarse_as(grid.landscape, grid.geometry)
    is_direct = mapped == grid.landscape and model.map_cell_metres(run.cells) is None
    cells = mapped if is_direct else _extended(grid.geometry, mapped)
    return _of_maker(Maker.reopened(maker.recipe, cells), mapped, grid.layers)


def _unchanged_sources(grid: Grid, recipe: Recipe, dates: Dates) -> Maker:
    changed = recipe.changed_files()
    maker = Maker.reopened(recipe.as_now(), grid.geometry)
    if grid.supply is not None:
        grid.supply.require_same(maker, {} if changed else dates)
    for block in () if grid.supply else grid.geometry.window.blocks(*WRITE_BLOCK):
        for name, info in grid.layers.items():
            at = name, block, dates.get(name, info.dates[0])
            if not np.array_equal(maker.make(*at).values, grid.read(*at), equal_nan=True):
                raise InputError(f"The layer {name!r} ({info.origin}) has changed since the run first read it.")
    if changed:
        warn(f"{listing(changed)} has been written since the run. It is as it was where the animals were.")
    return maker


def _stored_blocks(supply: Supply, names: Sequence[str], dates: Dates) -> list[Window]:
    if any(supply.layers[name].is_in_place for name in names):
        return []
    places = [
        {each.window(supply.geometry) for each in supply.read_so_far(name) if each.date == dates.get(name)}
        for name in names
    ]
    return sorted(set.intersection(*places), key=lambda each: (each.top, each.left)) if places else []


def _stored(supply: Supply, name: str, window: Window, date: float | None) -> Made:
    values = np.full(window.shape, np.nan)
    for part in window.blocks(CHUNK, CHUNK):
        for chunk, found in supply.stored([Chunk(name, part.top // CHUNK, part.left // CHUNK, date)]).items():
            values[part.within(window)] = found[part.within(chunk.window(supply.geometry))]
    return Made(values, {})


def _as_coarse_as(own: Geometry, fitted: Geometry) -> Geometry:
    """The rasters' cells, joined where the run asked for much larger ones."""
    x, y = fitted.centres(fitted.window)
    x, y = transform(x.mean(), y.mean(), fitted.crs, own.crs)
    along_x, along_y = own.metres_per_unit(float(x), float(y))
    join = max(1, int(fitted.cell_metres / np.sqrt(along_x * own.width * along_y * own.height)))
    sizes = own.width * join, own.height * join, -(-own.rows // join), -(-own.columns // join)
    return Geometry(own.wkt, own.left, own.top, *sizes)


def _extended(fitted: Geometry, mapped: Geometry) -> Geometry:
    """The run's own lattice of cells, as far as the map reaches."""
    west, south, east, north = mapped.bounds
    x, y = transform(*np.meshgrid(np.linspace(west, east, 201), np.linspace(south, north, 201)), mapped.crs, fitted.crs)
    known = np.isfinite(x) & np.isfinite(y)
    row, column = (fitted.top - y[known]) / fitted.height, (x[known] - fitted.left) / fitted.width
    margin = 2 + int(0.01 * max(np.ptp(row), np.ptp(column)))
    ends = (int(end) for each in (row, column) for end in (each.min() - margin, each.max() + margin))
    return fitted.part(Window(*ends))
