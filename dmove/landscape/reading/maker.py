"""Any window of any layer on a grid's cells, straight from the sources."""

import contextvars
import functools
import threading
import weakref
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import rasterio

from dmove.common.errors import InputError, listing
from dmove.common.notices import silenced
from dmove.formulas.derivations import derivation, roots
from dmove.formulas.expressions import CROSSES
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.sources.derived import derive
from dmove.landscape.sources.features import Burner, parts_on
from dmove.landscape.sources.layers import DATES_OPEN, Layer, on_cells
from dmove.landscape.sources.survey import Counts, Extremes
from dmove.landscape.sources.warp import AS_NUMBERS, Aligner, Methods
from dmove.landscape.timeline import Timeline

from .recipe import Recipe

GDAL_CACHE_BYTES = 1 << 27
MARGIN = 2048  # Cells: more than the longest radius, and a whole number of chunks.
Seen = dict[str, Counts]  # The extreme values that were read of each given layer.


class Made(NamedTuple):
    values: np.ndarray
    seen: Seen


class Maker:
    """Threads may share it, and then take turns, since an open GDAL file serves one at a time."""

    def __init__(self, recipe: Recipe, sources: Sequence[Layer], geometry: Geometry) -> None:
        self.recipe, self.geometry, self.sources = recipe, geometry, {each.name: each for each in sources}
        self._methods = {name: Methods(*each) for name, each in recipe.methods.items()}
        self._extremes: dict[str, Extremes] = {}
        self._layers: dict[str, Layer] = {}
        self._on_dates: dict[tuple[str, float], Aligner] = {}  # The most recent.
        self.aligners = {
            name: Aligner.choose(self._layer(name), geometry, self._methods[name]) for name in recipe.names
        }
        # rasterio finds a remote file through the context in which it was opened.
        self._context, self._lock = contextvars.copy_context(), threading.Lock()

    @classmethod
    def reopened(cls, recipe: Recipe, geometry: Geometry) -> "Maker":
        """Its files are closed when it is dropped."""
        files, context = ExitStack(), contextvars.Context()

        def open_quietly() -> Maker:
            with silenced(), ExitStack() as unless_opened:
                unless_opened.push(files)
                sources = recipe.opened(files)
                if missing := recipe.methods.keys() - {each.name for each in sources}:
                    raise InputError(f"The layer {min(missing)!r} is no longer in its file.")
                maker = cls(recipe, sources, geometry)
                unless_opened.pop_all()
                return maker

        maker = context.run(open_quietly)
        weakref.finalize(maker, context.run, files.close)
        return maker

    def timeline(self, name: str) -> Timeline | None:
        found = {root: each for root in roots(name, self.sources) if (each := self.sources[root].timeline)}
        if len({(each.dates, each.rule, each.limit) for each in found.values()}) > 1:
            raise InputError(
                f"{name} joins {listing(found)}, which have different dates or rules of --match. Give them the same, "
                "or use them in separate terms."
            )
        return next(iter(found.values()), None)

    def make(self, name: str, window: Window, date: float | None = None) -> Made:
        with self._lock, rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES):
            values = self._context.run(lambda: self._aligner(name, date).read(window))
            values = values.astype(self.aligners[name].layer.dtype, copy=False)
            return Made(values, {root: taken for root, each in self._extremes.items() if (taken := each.take())})

    def features(self, name: str) -> np.ndarray:
        """The points, lines and polygons of a given layer, in the grid's CRS."""
        if (vectors := self.sources[name].vectors) is None:
            remedy = " Ingest the grid again." if self.sources[name].ingested else ""
            raise InputError(f"crosses({name}) needs features, given as --distance {name}=FILE.{remedy}")
        return parts_on(vectors, self.geometry)[0]

    def _aligner(self, name: str, date: float | None) -> Aligner:
        if date is None:
            return self.aligners[name]
        found = self._on_dates.pop((name, date), None)
        self._on_dates[name, date] = found or Aligner.choose(
            self._layer(name, date), self.geometry, self._methods[name]
        )
        for key in list(self._on_dates)[:-DATES_OPEN]:
            del self._on_dates[key]
        return self._on_dates[name, date]

    def _layer(self, name: str, date: float | None = None) -> Layer:
        if date is not None and self.timeline(name):
            return self._given(self.sources[name].at(date)) if name in self.sources else self._derived(name, date)
        if name not in self._layers:
            self._layers[name] = self._given(self.sources[name]) if name in self.sources else self._derived(name)
        return self._layers[name]

    def _given(self, source: Layer) -> Layer:
        layer = source.on_grid(source, self.geometry) if source.on_grid else source
        if source.on_grid and not source.polygons:
            return layer
        extremes = self._extremes.setdefault(source.name, Extremes())

        def read(window: Window) -> np.ndarray:
            extremes.add(values := layer.read(window))
            return values

        return replace(layer, read=read, legends=source.legends)

    def _input(self, name: str, date: float | None) -> Layer:
        """To a derived layer. Polygons are burnt beyond the grid's edge too, where a neighbourhood can reach."""
        source, cells = self.sources.get(name), self.geometry
        if source is None or not source.polygons or not source.on_grid or cells.is_geographic:
            return self._layer(name, date)
        wider = cells.part(Window(-MARGIN, cells.rows + MARGIN, -MARGIN, cells.columns + MARGIN))
        return replace(source.on_grid(source, wider), legends=source.legends)

    def _derived(self, name: str, date: float | None = None) -> Layer:
        made = derivation(name)
        assert made is not None
        self._methods[name] = AS_NUMBERS
        if made.function != CROSSES:
            return derive(name, made, [self._input(each, date) for each in made.inputs], self._methods, self.geometry)
        if made.inputs[0] not in self.sources:
            raise InputError(f"The term {name} needs features, given with --distance.")
        # Steps are tested against the features themselves. These cells only show them in plots.
        touched = Burner(self.features(made.inputs[0]), 1, self.geometry, all_touched=True)
        like = replace(self.sources[made.inputs[0]], name=name)
        return on_cells(like, self.geometry, functools.partial(touched, elsewhere=0.0))


_recent: dict[tuple[str, Geometry], Maker] = {}
_opening = threading.Lock()


def shared_maker(recipe: Recipe, geometry: Geometry) -> Maker:
    """The tasks of one worker open the sources once between them."""
    with _opening:
        if (key := (recipe.token, geometry)) not in _recent:
            _recent.clear()
            _recent[key] = Maker.reopened(recipe, geometry)
        return _recent[key]


def merged(seen: Sequence[Mapping[str, Counts]], so_far: Mapping[str, Extremes] = {}) -> dict[str, Extremes]:
    extremes = dict(so_far)
    for each in seen:
        for name, counts in each.items():
            extremes.setdefault(name, Extremes()).merge(counts)
    return extremes
