"""Open another landscape for a run's map or simulation, and match its classes and dates to the run's."""

from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import shapely

from dmove.common.errors import InputError, listing
from dmove.geography.geometry import Geometry
from dmove.landscape.building.cell_choice import requested_cells
from dmove.landscape.building.describing import SurveyedLayers
from dmove.landscape.building.habitat import RasterRecord
from dmove.landscape.building.ingest import Rasters, require_few_enough_cells
from dmove.landscape.building.needs import Needs
from dmove.landscape.building.vector_grid import cells_over_features
from dmove.landscape.layout import LayerInfo
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.source import RasterSource
from dmove.landscape.sources.layers import ClassNames, Layer
from dmove.landscape.sources.legends import DECLARED_LEGEND
from dmove.landscape.sources.raster_files import require_whole_grid
from dmove.landscape.timeline import Match
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.models.preparing.layer_use import check_layers
from dmove.runs.finished import FinishedRun

UNKNOWN_CLASS = -1e30  # The value given to a class that the run does not know, if its own value means another there.


class LandscapeChoices(NamedTuple):
    """What a map or a simulation wants of another landscape.

    Attributes:
        choose_layers: From the names of the given layers, returns those of the formula's layers that are to be read.
        choose_cells: From those layers and the landscape's own cells, returns the cells on which they are read.
        needs_features: Whether the features of each crosses() are wanted, and not only its cells.
    """

    choose_layers: Callable[[Collection[str]], list[str]]
    choose_cells: Callable[[list[str], Geometry], Geometry] = lambda names, cells: cells
    needs_features: bool = False


def open_other_landscape(
    run: FinishedRun, model: HabitatReader, covariates: Any, choices: LandscapeChoices, stack: ExitStack
) -> RasterSource:
    """Return the layers of a grid or of rasters, coded as the run's were. Files stay open until `stack` closes."""
    source = _open(run, model, covariates, choices, stack)
    check_layers(model.terms.formula, source)
    model.check_map_cells(run.cells, source.geometry)

    layers = dict(source.layers)
    recoding = {}
    for fitted in run.plan.inputs.rasters:
        name = fitted.layer
        if name in layers:
            _require_matching_codes(layers[name], fitted)
            recoding[name] = _recoding(layers[name], fitted)
            layers[name] = _with_runs_match(layers[name], fitted)
    return replace(source, layers=layers, recoding=recoding)


def _open(
    run: FinishedRun, model: HabitatReader, covariates: Any, choices: LandscapeChoices, stack: ExitStack
) -> RasterSource:
    grid = Grid.if_any(covariates)
    if grid is None:
        rasters = covariates if isinstance(covariates, Rasters) else Rasters(covariates)
        if rasters.cell_size is None:
            rasters = replace(rasters, cell_size=model.map_cell_metres(run.cells))
        return _open_rasters(run, model, rasters, choices, stack)

    require_whole_grid(grid.address, grid.is_partial)
    names = choices.choose_layers(grid.layers)
    if grid.layers.keys() >= set(names) and choices.choose_cells(names, grid.geometry) == grid.geometry:
        return RasterSource.of_grid(grid).with_only(names)
    # It needs derived layers or other cells, so it is read like any raster.
    return _open_rasters(run, model, Rasters(grid.address, declared=grid.declared), choices, stack)


def _open_rasters(
    run: FinishedRun, model: HabitatReader, rasters: Rasters, choices: LandscapeChoices, stack: ExitStack
) -> RasterSource:
    formula = model.terms.formula
    layers = [_with_runs_legend(layer, run) for layer in stack.enter_context(rasters.opened())]
    names = choices.choose_layers([layer.name for layer in layers])
    needs = Needs(names, formula.class_layers)

    cell_size = rasters.cell_size
    source_cells = needs.native_cells(layers)
    if source_cells is None:  # There are only vectors.
        source_cells = cells_over_features(layers)
        cell_size = cell_size or run.cells.cell_metres
    cells = choices.choose_cells(names, requested_cells(source_cells, cell_size, rasters.crs))
    require_few_enough_cells(cells)

    surveyed = SurveyedLayers.of(layers, rasters.declared, needs.layers, needs.classes, cells)
    infos = {}
    features = {}
    for name in names:
        # Nothing is stored, so a layer has no key and no checksum.
        infos[name] = surveyed.finished(name, surveyed.draft(name, key=""), sha256="", extremes={})
        if choices.needs_features and name in formula.crossings:
            crossed = formula.derived[name].inputs[0]
            features[name] = shapely.to_wkb(surveyed.reader.features(crossed))
    return replace(RasterSource.of_files(surveyed.reader, infos), features=features)


def _with_runs_match(info: LayerInfo, fitted: RasterRecord) -> LayerInfo:
    """Return a layer with the run's rule of --match, unless it comes with one."""
    if fitted.timeline and info.timeline and info.timeline.match == Match():
        return replace(info, timeline=replace(info.timeline, match=fitted.timeline.match))
    return info


def _with_runs_legend(layer: Layer, run: FinishedRun) -> Layer:
    """Return a layer with the legend that the user gave for the fit, unless it has another or its classes are text."""
    for fitted in run.plan.inputs.rasters:
        legend = fitted.declared_legends.get(layer.name)
        if not legend:
            continue
        has_text_classes = layer.polygons and layer.legends()
        if has_text_classes or DECLARED_LEGEND in layer.legends():
            return layer
        _require_same_codes(layer.name, legend, layer.class_names())
        return replace(layer, legends=partial(dict, {DECLARED_LEGEND: legend}))
    return layer


def _require_matching_codes(info: LayerInfo, fitted: RasterRecord) -> None:
    """Raise an `InputError` if a layer's classes have other values than the run's, and cannot be recoded."""
    for input_name, fitted_names in fitted.coded_inputs.items():
        differing = _classes_with_other_values(fitted_names, info.coded_inputs.get(input_name, {}))
        if differing:
            raise InputError(
                f"The term {fitted.layer} names classes by their values, and this {input_name} has other values for "
                f"{listing(differing)}. Fit it with the classes' names in place of their values.",
                code="class-codes-differ",
            )
    if not info.declared_legends:
        _require_same_codes(fitted.layer, fitted.declared_legends.get(fitted.layer, {}), info.class_names)


def _require_same_codes(layer: str, declared: ClassNames, in_file: ClassNames) -> None:
    differing = _classes_with_other_values(declared, in_file)
    if differing:
        raise InputError(
            f"This {layer} has other values for {listing(differing)} than the run's legend. Give its own legend, as in "
            f"`--legend {layer}=FILE:COLUMN`, and the classes will be matched by name.",
            code="class-codes-differ",
        )


def _classes_with_other_values(fitted: ClassNames, new: ClassNames) -> list[str]:
    """Return the classes that both legends name, and to which they give no value in common."""
    fitted_values = {name.lower(): set(values) for name, values in fitted.items()}
    return [name for name, values in new.items() if fitted_values.get(name.lower(), set(values)).isdisjoint(values)]


def _recoding(info: LayerInfo, fitted: RasterRecord) -> dict[float, float]:
    """Return the run's value for each of a layer's values that must change.

    Where both landscapes name their classes, it is the names that match, and not the values.
    """
    if fitted.declared_legends and info.files and not info.declared_legends:
        return {}  # The user's names replaced a raster's own, so those of this one are no match for them.
    fitted_values = {name.lower(): values for name, values in fitted.legend.items()}
    all_fitted_values: set[float] = set().union(*fitted_values.values())

    changes = {}
    for name, values in info.legend.items():
        values_in_run = fitted_values.get(name.lower(), [])
        for value in values:
            if values_in_run and value not in values_in_run:
                changes[value] = values_in_run[0]
            elif not values_in_run and value in all_fitted_values:
                changes[value] = UNKNOWN_CLASS
    return changes
