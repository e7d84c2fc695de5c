"""The landscape that simulated animals walk on: the run's own, or one in which some or all layers are replaced."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from dmove.common.errors import InputError, listing, template_of
from dmove.common.notices import note
from dmove.formulas.derivations import roots
from dmove.formulas.formula import Formula
from dmove.geography.crs import LON_LAT, centred_on, transform
from dmove.geography.geometry import Geometry
from dmove.landscape.building.cell_choice import MAX_STRETCH, requested_cells
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.layer_reader import LayerReader
from dmove.landscape.reading.source import RasterSource
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.results.maps.landscape import grid_of_run
from dmove.results.maps.other_landscape import LandscapeChoices, open_other_landscape
from dmove.runs.finished import FinishedRun


def fitted_landscape(run: FinishedRun, model: HabitatReader, names: Sequence[str] | None = None) -> RasterSource:
    """Return the formula's layers, or only those in `names`, on the cells on which the run was fitted."""
    formula = model.terms.formula
    if names is None:
        names = list(model.terms.ranges)
    if not names:
        return RasterSource(run.cells)

    grid = grid_of_run(run)
    layers = [name for name in names if name not in formula.crossings]
    crossings = [name for name in names if name in formula.crossings]
    source = RasterSource.of_grid(grid).with_only(layers)
    if not crossings:
        return source
    return replace(source, features=_reopened_features(grid, formula, crossings))


def _reopened_features(grid: Grid, formula: Formula, crossings: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the features of each crosses() as WKB, from the files that the run read."""
    assert grid.recipe is not None
    try:
        reader = LayerReader.reopened(grid.recipe, grid.geometry)
    except InputError as error:
        raise InputError(
            f"The run keeps no copy of the features in {listing(crossings)}, and cannot read them again. "
            f"{template_of(error)} To simulate, give them again, as in `--distance NAME=FILE`.",
            code="features-gone",
        ) from error
    if grid.recipe.changed_files():
        _require_same_features(grid, reader, crossings)

    features = {}
    for name in crossings:
        crossed = formula.derived[name].inputs[0]
        features[name] = shapely.to_wkb(reader.features(crossed))
    return features


def _require_same_features(grid: Grid, reader: LayerReader, crossings: Sequence[str]) -> None:
    """Raise an `InputError` unless the features touch the cells that they touched in the run."""
    if grid.lazy_store is not None:
        grid.lazy_store.require_unchanged(reader)
        return
    window = grid.geometry.window
    for name in crossings:
        if not np.array_equal(reader.read(name, window).values, grid.read(name, window), equal_nan=True):
            raise InputError(
                f"The features of {name} have changed since the run. To use the new ones, give `--distance NAME=FILE`.",
                code="layer-changed",
            )


def changed_landscape(
    run: FinishedRun, model: HabitatReader, covariates: Any, stack: ExitStack, cells: Geometry | None = None
) -> RasterSource:
    """Return the layers of `covariates`, on `cells` if those are given. Files stay open until `stack` closes.

    Layers that are not given are the run's own, and then so are the cells.
    """
    formula = model.terms.formula
    all_layers = list(model.terms.ranges)

    def choose_cells(names: list[str], given_cells: Geometry) -> Geometry:
        if cells is not None:
            return cells
        return _with_true_distances(given_cells) if names == all_layers else run.cells

    choices = LandscapeChoices(partial(_layers_that_read, all_layers), choose_cells, needs_features=True)
    given = open_other_landscape(run, model, covariates, choices, stack)
    for name in given.layers:
        if name in formula.crossings and name not in given.features:
            raise InputError(
                f"This grid does not hold the features of {name}. Give them, as in `--distance NAME=FILE`.",
                code="crossing-needs-features",
            )

    kept = [name for name in all_layers if name not in given.layers]
    if kept:
        if given.geometry != run.cells:
            raise InputError(
                f"The baseline is not on the run's cells, so {listing(kept)} must be given too.",
                code="baseline-on-other-cells",
            )
        note(f"Replaced: {listing(given.layers)}. As in the run: {listing(kept)}.", code="layers-replaced")

    replaced = [name for name in given.layers if name not in formula.crossings]
    return fitted_landscape(run, model, kept).joined_with(given.with_only(replaced))


def _layers_that_read(all_layers: Sequence[str], given: Collection[str]) -> list[str]:
    """Return those of the formula's layers that are among the `given` ones or are derived from one of them."""
    names = [name for name in all_layers if not set(given).isdisjoint(roots(name, given))]
    if names:
        return names
    needed: dict[str, None] = {}
    for name in all_layers:
        needed |= dict.fromkeys(roots(name))
    raise InputError(
        f"The formula reads none of the layers given ({listing(given)}). Name them as it does, as in "
        f"`--raster NAME=FILE`. Its layers: {listing(needed) or 'none'}.",
        code="no-layer-replaced",
    )


def _with_true_distances(cells: Geometry) -> Geometry:
    """Return the cells, or equal-area ones if they are in degrees or stretched, since steps are in kilometres."""
    x, y = cells.points_at(np.array([cells.rows / 2]), np.array([cells.columns / 2]))
    if not cells.is_geographic:
        metres_per_unit = cells.ground_steps(x, y)[:2]
        if np.allclose(metres_per_unit, cells.unit_metres, rtol=MAX_STRETCH):
            return cells
    lon, lat = transform(x, y, cells.crs, LON_LAT)
    rounded_size = float(f"{cells.cell_metres:.2g}")
    return requested_cells(cells, rounded_size, centred_on(lon, lat, "laea"))
