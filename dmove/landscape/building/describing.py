"""What is stored of each layer beside its values, and what its user is told of it."""

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmove.common.errors import InputError, listing
from dmove.common.notices import Notice, Severity, note, warn
from dmove.formulas.derivations import Derivation, derivation, roots
from dmove.formulas.expressions import ALONG, CROSSES, FOCAL, equalities
from dmove.geography.crs import EARTH, LON_LAT, transform
from dmove.geography.geometry import MAX_SAME_SIZE_RATIO, Geometry
from dmove.landscape.layout import LayerInfo
from dmove.landscape.reading.layer_reader import LayerReader
from dmove.landscape.reading.recipe import Recipe
from dmove.landscape.sources.declared import Declarations
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.legends import default_legend
from dmove.landscape.sources.native_cells import native_geometry
from dmove.landscape.sources.resampling import AS_NUMBERS
from dmove.landscape.sources.survey import ANGLE_NAMES, ExtremeValues, ValueSurvey
from dmove.landscape.timeline import NEAREST

MAX_DEGREES_FROM_NORTH = 10  # If a raster's top points further from true north, its aspects get a warning.


def with_inputs(names: Sequence[str], classes: Collection[str], given: Collection[str]) -> tuple[list[str], list[str]]:
    """Return the given layers from which the named ones come, and those of them that are used as classes."""
    inputs = []
    for name in names:
        inputs.extend(roots(name, given))
    inputs = list(dict.fromkeys(inputs))

    used_as_classes = set(classes)
    for call in _derivations(names, given).values():
        used_as_classes.update(call.class_inputs)
    return inputs, [name for name in inputs if name in used_as_classes]


def _derivations(names: Sequence[str], given: Collection[str]) -> dict[str, Derivation]:
    """Return the calls of the derived layers among `names`, and then those of the derived layers inside them."""
    calls = {}
    for name in names:
        call = None if name in given else derivation(name)
        if call:
            calls[name] = call
    for call in list(calls.values()):
        calls |= _derivations(call.inputs, given)
    return calls


@dataclass(frozen=True)
class SurveyedLayers:
    """Layers that are ready to be read, with what a first look at their sources showed.

    Attributes:
        reader: Their reader.
        surveys: The first look at each given layer.
        takes_own_legends: Whether classes are named as the files name them. A grid of format 1 did not do so.
    """

    reader: LayerReader
    surveys: Mapping[str, ValueSurvey]
    takes_own_legends: bool = True

    @classmethod
    def of(
        cls,
        layers: Sequence[Layer],
        declared: Declarations,
        names: Sequence[str],
        classes: Collection[str],
        cells: Geometry,
        earlier: Recipe | None = None,
    ) -> "SurveyedLayers":
        """Survey the given `layers` from which `names` come, and choose how each is resampled to `cells`.

        Unchanged files are resampled as they were in an `earlier` recipe, wherever the fixes have moved since.
        """
        given = {layer.name: layer for layer in layers}
        needed, classes = with_inputs(names, classes, given)
        for name in needed:
            if name not in given:
                raise InputError(
                    f"There is no layer {name!r}, only {listing(given)}. Give it with `--raster {name}=FILE`.",
                    code="unknown-layer",
                )

        sources = [layer for layer in layers if layer.name in needed]
        surveys = {layer.name: ValueSurvey.of(layer) for layer in sources}
        for name, call in _derivations(names, given).items():
            for input_name in call.inputs:
                if input_name in given:
                    _check_input(name, call, given[input_name], surveys)

        methods = {name: survey.methods(name in classes) for name, survey in surveys.items()}
        recipe = Recipe.of(names, sources, layers[0], declared, methods)
        if earlier and earlier.is_of_files:
            is_otherwise_same = replace(earlier, methods=recipe.methods, token=recipe.token) == recipe
            if is_otherwise_same:
                recipe = replace(recipe, methods=earlier.methods)
        return cls(LayerReader(recipe, sources, cells), surveys)

    def draft(self, name: str, key: str) -> LayerInfo:
        """Return all that is known of a layer before any of its values has been computed."""
        reader = self.reader
        aligner = reader.aligners[name]
        legends = reader.recipe.legends
        info = LayerInfo(
            key=key,
            dtype=aligner.layer.dtype.name,
            origin=aligner.layer.origin,
            resampling=aligner.method,
            sha256="",
            looks_like_classes=False,
            warnings=[],
            is_coarsened=aligner.covered > MAX_SAME_SIZE_RATIO**2,
            declared_legends={root: legends[root] for root in roots(name, reader.sources) if root in legends},
            timeline=reader.timeline(name),
        )
        if name in reader.sources:
            return self._draft_of_given(name, info)
        return self._draft_of_derived(name, info)

    def finished(self, name: str, draft: LayerInfo, sha256: str, extremes: Mapping[str, ExtremeValues]) -> LayerInfo:
        """Return a draft with its checksum and what the sources' `extremes` show, and note any resampling."""
        reader = self.reader
        survey = self.surveys.get(name)
        method = reader.aligners[name].method
        if method != "copy":
            why = "; its values look like angles, which must not be averaged" if survey and survey.is_angle else ""
            note(
                f"{name} was resampled to the grid's cells of {reader.geometry.cell_metres:,.0f} m ({method}{why}).",
                code="layer-resampled",
            )

        input_extremes = {root: extremes[root] for root in roots(name, reader.sources) if root in extremes}
        is_zero_and_one = name in input_extremes and input_extremes[name].are_zero_and_one
        is_indicator = is_zero_and_one and draft.resampling not in AS_NUMBERS
        is_crossing = survey is None and name.startswith(f"{CROSSES}(")
        return replace(
            draft,
            sha256=sha256,
            warnings=nodata_warnings(input_extremes),
            is_indicator=is_indicator or is_crossing,
        )

    def _draft_of_derived(self, name: str, info: LayerInfo) -> LayerInfo:
        sources = self.reader.sources
        compared_with_numbers = set()
        for call in _derivations([name], sources).values():
            for _, variable, value in equalities(call.argument, ()):
                if variable in sources and not isinstance(value, str):
                    compared_with_numbers.add(variable)
        coded_inputs = {variable: sources[variable].class_names() for variable in sorted(compared_with_numbers)}

        first_input = sources[roots(name, sources)[0]]  # Its gaps are those of what is derived from it.
        files = first_input.ingested.files if first_input.ingested else first_input.files
        return replace(info, coded_inputs=coded_inputs, files=list(files))

    def _draft_of_given(self, name: str, info: LayerInfo) -> LayerInfo:
        source = self.reader.sources[name]
        survey = self.surveys[name]
        ingested = source.ingested
        has_declared_legend = name in info.declared_legends
        may_have_names = survey.is_whole or has_declared_legend

        legend = info.declared_legends.get(name) or {}
        if not legend and self.takes_own_legends and may_have_names:
            legend = default_legend(source)

        info = replace(
            info,
            looks_like_classes=survey.looks_like_classes or bool(source.polygons and legend),
            class_names=source.class_names() if may_have_names else {},
            files=list(source.files),
            is_distance=source.on_grid is not None and source.polygons is None,
            has_own_crs=source.crs is not None,
            legend=ingested.legend if ingested and not has_declared_legend else legend,
            is_whole_numbers=survey.is_whole,
        )
        if ingested is None or info.resampling != "copy":
            return info

        # A plain copy of one of our own grids keeps what that grid knew of the original.
        return replace(
            info,
            resampling=ingested.resampling,
            looks_like_classes=ingested.looks_like_classes,
            is_coarsened=ingested.is_coarsened,
            files=ingested.files,
            is_distance=ingested.is_distance,
            has_own_crs=ingested.has_own_crs,
        )


def describe_dates(layers: Mapping[str, LayerInfo]) -> None:
    """Tell the user how fixes are matched to each layer's dates, and warn if the rule seems not to suit them."""
    for name, info in layers.items():
        timeline = info.timeline
        if timeline is None:
            continue
        note(f"{timeline.text(name)} Set another rule with --match.", code="layer-dates")
        if timeline.rule == NEAREST and timeline.names_periods:
            warn(
                f"The dates of {name} are the first moments of periods, so with `--match nearest` the second half "
                "of each is read from the next. If each date stands for its whole period, give `--match period`.",
                code="dates-begin-periods",
            )
        if timeline.are_ends_of_months and timeline.match.rule != NEAREST:
            warn(
                f"The dates of {name} are the last days of months. If each stands for the time before it, many fixes "
                "get the wrong map: date each by its first day instead. If they are snapshots, give `--match nearest`.",
                code="dates-end-months",
            )


def nodata_warnings(extremes: Mapping[str, ExtremeValues]) -> list[Notice]:
    """Return a warning for each layer whose extreme values look like undeclared no-data codes."""
    warnings = []
    for name, layer_extremes in extremes.items():
        codes = [_nodata_text(code) for code in layer_extremes.likely_codes()]
        if codes:
            message = (
                f"The layer {name!r} holds {listing(codes)}, which looks like a no-data code but is not declared as "
                f"one, so it counts as a real value. If it is a code, give `--nodata {name}={','.join(codes)}`."
            )
            warnings.append(Notice("undeclared-nodata", Severity.SERIOUS, message))
    return warnings


def _nodata_text(code: float) -> str:
    """Return a code as the user would type it, with only the digits of a float32 if it is one."""
    with np.errstate(over="ignore"):
        as_float32 = np.float32(code)
        text = str(as_float32) if float(as_float32) == code else str(code)
    return text.removesuffix(".0")


def _check_input(name: str, call: Derivation, layer: Layer, surveys: Mapping[str, ValueSurvey]) -> None:
    """Warn or raise if the given `layer` does not suit the derived layer `name`."""
    if call.function in (FOCAL, ALONG) and isinstance(call.argument, ast.Name):
        _check_can_be_averaged(name, layer, surveys[layer.name])

    resampling = layer.ingested.resampling if layer.ingested else "copy"
    if layer.name in call.class_inputs and resampling in AS_NUMBERS:
        raise InputError(
            f"The layer {layer.name!r} was interpolated when the grid was made, which mixes classes. "
            f"Ingest it again with `--classes {layer.name}`.",
            code="classes-interpolated",
        )
    if call.function in (ALONG, CROSSES):
        return
    if resampling != "copy":
        warn(
            f"{name} is computed on the grid's cells, to which {layer.name} was resampled, so it differs from that "
            "of the original raster. To use the original, give it with --raster.",
            code="derived-from-resampled",
        )
    if call.function != FOCAL and not layer.on_grid:
        _check_elevation(name, call, layer)


def _check_can_be_averaged(name: str, layer: Layer, survey: ValueSurvey) -> None:
    if survey.looks_like_classes:
        warn(
            f"The layer {layer.name!r} has a few whole values, like classes, but {name} averages them. For the "
            f"share of a class, compare it with one, as in {layer.name} == {survey.values[-1]:g}.",
            code="classes-averaged",
        )
    if ANGLE_NAMES.search(layer.name):
        warn(
            f"{name} averages angles, and the mean of 359 and 1 degrees is 180. Average their cosine and sine.",
            code="angles-averaged",
        )


def _check_elevation(name: str, call: Derivation, layer: Layer) -> None:
    """Warn if a projected raster's unit or orientation would make its slope or aspect wrong."""
    cells = native_geometry(layer)
    if cells.is_geographic or not cells.is_on_earth:
        return
    if call.function == "slope" and cells.unit_metres != 1 and name == f"slope({layer.name})":
        warn(
            f"{name} takes heights to be metres. If they are feet, as the CRS is, write slope({layer.name} * 0.3048).",
            code="heights-may-be-feet",
        )
    if call.function not in ("northness", "eastness"):
        return

    window = layer.near_fixes[0] if layer.near_fixes else cells.window
    x, y = map(np.median, cells.centres(window))
    lon, lat = transform([x, x], [y, y + cells.height], cells.crs, LON_LAT)
    azimuth_of_top, _, _ = EARTH.inv(lon[0], lat[0], lon[1], lat[1])
    if abs(azimuth_of_top) > MAX_DEGREES_FROM_NORTH:
        warn(
            f"{name} takes the top of {layer.origin} for north, which here is {abs(azimuth_of_top):.0f} degrees from "
            "true north. For true bearings, give that raster in a local projection or in degrees.",
            code="raster-not-north-up",
        )
