"""Compute any window of any layer on a grid's cells, straight from the sources."""

import contextvars
import functools
import threading
import weakref
from collections.abc import Iterable, Sequence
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
from dmove.landscape.sources.derived import derived_layer
from dmove.landscape.sources.features import Rasterizer, feature_parts
from dmove.landscape.sources.layers import MAX_OPEN_DATES, Layer, computed_layer
from dmove.landscape.sources.resampling import AS_NUMBERS, ResampledLayer, ResamplingMethods
from dmove.landscape.sources.survey import ExtremeValues, ValueCounts
from dmove.landscape.timeline import Timeline

from .open_sources import opened_once
from .recipe import Recipe

GDAL_CACHE_BYTES = 1 << 27
MARGIN_CELLS = 2048  # It is more than the longest radius of a neighbourhood, and a whole number of chunks.

# By given layer, the lowest and highest values that were read, and how many cells had each. They reveal no-data codes.
ExtremeCounts = dict[str, ValueCounts]


class WindowValues(NamedTuple):
    """A window of a layer, as rows by columns, with the extremes of the sources that were read for it."""

    values: np.ndarray
    extremes: ExtremeCounts

    @property
    def nbytes(self) -> int:
        """The size of the values, which is what a cache counts."""
        return self.values.nbytes


def add_extremes(totals: dict[str, ExtremeValues], readings: Iterable[ExtremeCounts]) -> None:
    """Add the extremes of some readings to each given layer's total, in place."""
    for reading in readings:
        for name, counts in reading.items():
            totals.setdefault(name, ExtremeValues()).merge(counts)


class LayerReader:
    """Reads the layers of a recipe from their open sources, deriving and resampling them as needed.

    Threads may share it, and then take turns, since an open GDAL file serves one at a time.

    Attributes:
        sources: The given layers, by name.
        aligners: What puts each of the recipe's layers on the cells of `geometry`.
    """

    def __init__(self, recipe: Recipe, sources: Sequence[Layer], geometry: Geometry) -> None:
        self.recipe = recipe
        self.geometry = geometry
        self.sources = {source.name: source for source in sources}
        self._methods = {name: ResamplingMethods(*methods) for name, methods in recipe.methods.items()}
        self._extremes: dict[str, ExtremeValues] = {}
        self._undated_layers: dict[str, Layer] = {}
        self._dated_aligners: dict[tuple[str, float], ResampledLayer] = {}  # The least recently used is first.
        self.aligners = {name: self._new_aligner(name, None) for name in recipe.names}
        # rasterio finds a remote file through the context in which it was opened.
        self._context = contextvars.copy_context()
        self._lock = threading.Lock()

    @classmethod
    def reopened(cls, recipe: Recipe, geometry: Geometry) -> "LayerReader":
        """Return a reader that opens the recipe's files itself, and closes them when it is dropped."""
        files = ExitStack()
        context = contextvars.Context()

        def open_quietly() -> LayerReader:
            with silenced(), ExitStack() as close_on_failure:
                close_on_failure.push(files)
                sources = recipe.opened(files)
                missing = recipe.methods.keys() - {source.name for source in sources}
                if missing:
                    raise InputError(f"The layer {min(missing)!r} is no longer in its file.", code="layer-changed")
                reader = cls(recipe, sources, geometry)
                close_on_failure.pop_all()
                return reader

        reader = context.run(open_quietly)
        weakref.finalize(reader, context.run, files.close)
        return reader

    @classmethod
    def on_worker(cls, recipe: Recipe, geometry: Geometry) -> "LayerReader":
        """Return the reader that the tasks of one worker share, so that they open the sources once between them."""
        key = (recipe.token, geometry)
        return opened_once("files", key, lambda: cls.reopened(recipe, geometry))

    def timeline(self, name: str) -> Timeline | None:
        """Return the dates of a layer, or None if it does not change. A derived layer has those of its inputs."""
        timelines = {}
        for root in roots(name, self.sources):
            timeline = self.sources[root].timeline
            if timeline:
                timelines[root] = timeline

        distinct = {(timeline.dates, timeline.rule, timeline.limit) for timeline in timelines.values()}
        if len(distinct) > 1:
            raise InputError(
                f"{name} joins {listing(timelines)}, which have different dates or rules of --match. Give them the "
                "same, or use them in separate terms.",
                code="layer-dates-differ",
            )
        return next(iter(timelines.values()), None)

    def read(self, name: str, window: Window, date: float | None = None) -> WindowValues:
        """Return a window of a layer. A layer that changes with time needs one of its dates."""
        with self._lock, rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES):
            values = self._context.run(lambda: self._aligner(name, date).read(window))
            values = values.astype(self.aligners[name].layer.dtype, copy=False)
            new_extremes = {}
            for root, extremes in self._extremes.items():
                counts = extremes.take()
                if counts:
                    new_extremes[root] = counts
            return WindowValues(values, new_extremes)

    def features(self, name: str) -> np.ndarray:
        """Return the points, lines and polygons of a given layer, in the grid's CRS."""
        source = self.sources[name]
        vectors = source.vectors
        if vectors is None:
            remedy = " Ingest the grid again." if source.ingested else ""
            raise InputError(
                f"crosses({name}) needs features, given as `--distance {name}=FILE`.{remedy}",
                code="crossing-needs-features",
            )
        return feature_parts(vectors, self.geometry)[0]

    def _aligner(self, name: str, date: float | None) -> ResampledLayer:
        """Return a layer's aligner. Only those of the latest few dates are kept, since each holds a file open."""
        if date is None:
            return self.aligners[name]
        aligner = self._dated_aligners.pop((name, date), None)
        if aligner is None:
            aligner = self._new_aligner(name, date)
        self._dated_aligners[name, date] = aligner
        for key in list(self._dated_aligners)[:-MAX_OPEN_DATES]:
            del self._dated_aligners[key]
        return aligner

    def _new_aligner(self, name: str, date: float | None) -> ResampledLayer:
        layer = self._layer(name, date)  # This comes first, since it sets the methods of a derived layer.
        return ResampledLayer.choose(layer, self.geometry, self._methods[name])

    def _layer(self, name: str, date: float | None) -> Layer:
        """Return a given or derived layer, on whatever cells it has before it is aligned."""
        is_given = name in self.sources
        if date is not None and self.timeline(name):
            if is_given:
                return self._given_layer(self.sources[name].at(date))
            return self._derived_layer(name, date)

        if name not in self._undated_layers:
            layer = self._given_layer(self.sources[name]) if is_given else self._derived_layer(name, None)
            self._undated_layers[name] = layer
        return self._undated_layers[name]

    def _given_layer(self, source: Layer) -> Layer:
        """Return a given layer, which notes its extreme values as it is read unless it is a distance."""
        layer = source.on_grid(source, self.geometry) if source.on_grid else source
        if source.on_grid and not source.polygons:
            return layer
        extremes = self._extremes.setdefault(source.name, ExtremeValues())

        def read_noting_extremes(window: Window) -> np.ndarray:
            values = layer.read(window)
            extremes.add(values)
            return values

        return replace(layer, read=read_noting_extremes, legends=source.legends)

    def _input_layer(self, name: str, date: float | None) -> Layer:
        """Return an input of a derived layer. Polygons are rasterised beyond the grid, as far as a radius reaches."""
        source = self.sources.get(name)
        cells = self.geometry
        if source is None or not source.polygons or not source.on_grid or cells.is_geographic:
            return self._layer(name, date)
        wider = Window(-MARGIN_CELLS, cells.rows + MARGIN_CELLS, -MARGIN_CELLS, cells.columns + MARGIN_CELLS)
        layer = source.on_grid(source, cells.part(wider))
        return replace(layer, legends=source.legends)

    def _derived_layer(self, name: str, date: float | None) -> Layer:
        call = derivation(name)
        assert call is not None
        self._methods[name] = AS_NUMBERS
        if call.function != CROSSES:
            inputs = [self._input_layer(input_name, date) for input_name in call.inputs]
            return derived_layer(name, call, inputs, self._methods, self.geometry)

        crossed = call.inputs[0]
        if crossed not in self.sources:
            raise InputError(
                f"The term {name} needs features, given as `--distance NAME=FILE`.", code="crossing-needs-features"
            )
        # Steps are tested against the features themselves. These cells only show them in plots.
        touched = Rasterizer(self.features(crossed), 1, self.geometry, all_touched=True)
        template = replace(self.sources[crossed], name=name)
        return computed_layer(template, self.geometry, functools.partial(touched, elsewhere=0.0))
