"""The landscape that simulated animals walk on, in a form that can be sent to a worker."""

import uuid
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import shapely

from dmove.common.errors import InputError, listing, template_of
from dmove.common.notices import note
from dmove.formulas.derivations import roots
from dmove.geography.crs import LON_LAT, centred_on, transform
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.building.cell_choice import as_asked
from dmove.landscape.building.metric_grid import MOST_STRETCH
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.ground import Ground
from dmove.landscape.reading.maker import Made, Maker, Seen
from dmove.landscape.timeline import Timeline
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.results.maps.landscape import ReadLayer, other_landscape, own_grid
from dmove.runs.finished import FinishedRun
from dmove.store import storage

KEPT_CHUNKS = 512
_lent: dict[str, ReadLayer] = {}  # What the client has open, for workers that are its own threads.


@dataclass(frozen=True)
class _Source:
    token: str
    there: ReadLayer = field(compare=False)
    is_within_reach: Callable[[], bool] = field(compare=False)
    recoding: Mapping[str, Mapping[float, float]] = field(default_factory=dict, compare=False)


@lru_cache(maxsize=KEPT_CHUNKS)
def _chunk(source: _Source, name: str, window: Window, date: float | None) -> Made:
    """Every task treads much the same ground, and a derived layer is slow to make."""
    values, extremes = _lent.get(source.token, source.there)(name, window, date)
    recoded = values.copy()
    for old, new in source.recoding.get(name, {}).items():
        recoded[values == old] = new
    return Made(recoded, extremes)


@dataclass(frozen=True)
class Terrain:
    cells: Geometry
    sources: Mapping[str, _Source]  # By layer.
    timelines: Mapping[str, Timeline | None]
    features: Mapping[str, np.ndarray]  # As WKB.
    area: bytes | None = None

    def is_within_reach(self) -> bool:
        return all(each.token in _lent or each.is_within_reach() for each in self.sources.values())

    def ground(self, seen: list[Seen] | None = None) -> Ground:
        """`seen` gathers the extreme values that are read of the given layers."""

        def read(name: str, window: Window, date: float | None) -> np.ndarray:
            values, extremes = _chunk(self.sources[name], name, window, date)
            if seen is not None:
                seen.append(extremes)
            return values

        return Ground(self.cells, self.timelines, read, self.features, self.area)


def own_terrain(
    run: FinishedRun, model: HabitatReader, stack: ExitStack, names: Collection[str] | None = None
) -> Terrain:
    """The cells on which the run was fitted."""
    names, formula = list(model.terms.ranges) if names is None else names, model.terms.formula
    if not names:
        return Terrain(run.cells, {}, {}, {})
    grid, token = own_grid(run), uuid.uuid4().hex
    _lend(token, lambda *at: Made(grid.read(*at), {}), stack)
    source = _Source(token, partial(_from_run, grid.address, token), partial(_can_read, grid.address, token))
    layers, features = [name for name in names if name not in formula.crossings], {}
    if crossings := [name for name in names if name in formula.crossings]:
        assert grid.recipe is not None
        try:
            maker = Maker.reopened(grid.recipe, grid.geometry)
        except InputError as error:
            raise InputError(
                f"The run keeps no copy of the features in {listing(crossings)}, and cannot read them again. "
                f"{template_of(error)} "
                "To simulate, give those features again, as with --distance."
            ) from error
        for name in crossings if grid.recipe.changed_files() else ():
            _require_unchanged(grid, maker, name)
        features = {name: shapely.to_wkb(maker.features(formula.derived[name].inputs[0])) for name in crossings}
    timelines = {name: grid.layers[name].timeline for name in layers}
    return Terrain(grid.geometry, dict.fromkeys(layers, source), timelines, features)


def _require_unchanged(grid: Grid, maker: Maker, name: str) -> None:
    if grid.supply is not None:
        grid.supply.require_same(maker)
    elif not np.array_equal(maker.make(name, whole := grid.geometry.window).values, grid.read(name, whole), True):
        raise InputError(f"The features of {name} have changed since the run. Give them with --distance.")


def other_terrain(
    run: FinishedRun, model: HabitatReader, covariates: Any, stack: ExitStack, cells: Geometry | None = None
) -> Terrain:
    """Layers that are not given are the run's own, and then so are the cells."""
    formula, every = model.terms.formula, list(model.terms.ranges)

    def wanted(given: Collection[str]) -> tuple[list[str], Callable[[Geometry], Geometry]]:
        names = [name for name in every if set(roots(name, given)) & set(given)]
        if not names:
            needed = dict.fromkeys(root for name in every for root in roots(name))
            raise InputError(
                f"The formula reads none of the layers given ({listing(given)}). Name them as it does, as in --raster "
                f"NAME=FILE. Its layers: {listing(needed) or 'none'}."
            )
        return names, lambda own: cells or (run.cells if names != every else _with_true_distances(own))

    landscape, token = other_landscape(run, model, covariates, stack, wanted), uuid.uuid4().hex
    assert landscape.read_there is not None
    _lend(token, landscape.read, stack)
    source = _Source(token, *landscape.read_there, landscape.recoding)
    layers, features = [name for name in landscape.layers if name not in formula.crossings], {}
    for name in landscape.layers.keys() & set(formula.crossings):
        if landscape.maker is None:
            raise InputError(f"A run's grid does not hold the features of {name}. Give them with --distance.")
        features[name] = shapely.to_wkb(landscape.maker.features(formula.derived[name].inputs[0]))
    if kept := [name for name in every if name not in landscape.layers]:
        if landscape.cells != run.cells:
            raise InputError(f"The baseline is not on the run's cells, so {listing(kept)} must be given too.")
        note(f"Replaced: {listing(landscape.layers)}. As in the run: {listing(kept)}.")
    own, timelines = own_terrain(run, model, stack, kept), {name: landscape.layers[name].timeline for name in layers}
    return replace(
        own,
        cells=landscape.cells,
        sources={**own.sources, **dict.fromkeys(layers, source)},
        timelines={**own.timelines, **timelines},
        features={**own.features, **features},
    )


def _with_true_distances(own: Geometry) -> Geometry:
    """Steps are in kilometres, so cells in degrees or of a stretching projection are resampled."""
    x, y = own.points_at(np.array([own.rows / 2]), np.array([own.columns / 2]))
    if not own.is_geographic and np.allclose(own.ground_steps(x, y)[:2], own.unit_metres, MOST_STRETCH):
        return own
    return as_asked(own, float(f"{own.cell_metres:.2g}"), centred_on(*transform(x, y, own.crs, LON_LAT), "laea"))


def _lend(token: str, read: ReadLayer, stack: ExitStack) -> None:
    _lent[token] = read
    stack.callback(_lent.pop, token)
    stack.callback(_chunk.cache_clear)


@lru_cache(maxsize=1)
def _opened(address: str, token: str) -> Grid:
    return storage.patient(Grid)(address)


def _from_run(address: str, token: str, name: str, window: Window, date: float | None) -> Made:
    return Made(_opened(address, token).read(name, window, date), {})


def _can_read(address: str, token: str) -> bool:
    try:
        supply = _opened(address, token).supply
    except InputError:
        return False
    return supply is None or supply.maker() is not None
