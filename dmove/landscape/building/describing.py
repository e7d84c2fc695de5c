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
from dmove.geography.geometry import Geometry
from dmove.landscape.layout import LayerInfo
from dmove.landscape.reading.maker import Maker
from dmove.landscape.reading.recipe import Recipe
from dmove.landscape.sources.declared import Declared
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.legends import own_legend
from dmove.landscape.sources.survey import ANGLE_NAMES, Extremes, Survey
from dmove.landscape.sources.warp import AS_NUMBERS, own_geometry
from dmove.landscape.timeline import NEAREST

from .cell_choice import SAME_SIZE

MOST_TURN_DEGREES = 10


def with_inputs(names: Sequence[str], classes: Collection[str], given: Collection[str]) -> tuple[list[str], list[str]]:
    """The given layers from which the named ones come, and those of them that are used as classes."""
    found = list(dict.fromkeys(root for name in names for root in roots(name, given)))
    compared = [each for made in _derivations(names, given).values() for each in made.class_inputs]
    return found, [name for name in found if name in classes or name in compared]


def _derivations(names: Sequence[str], given: Collection[str]) -> dict[str, Derivation]:
    found = {name: made for name in names if name not in given and (made := derivation(name))}
    return found | {name: each for made in found.values() for name, each in _derivations(made.inputs, given).items()}


@dataclass(frozen=True)
class Surveyed:
    """Layers that are ready to be made, with what a first look at their sources showed."""

    maker: Maker
    surveys: Mapping[str, Survey]
    takes_own_legends: bool = True

    @classmethod
    def of(
        cls,
        layers: Sequence[Layer],
        declared: Declared,
        names: Sequence[str],
        classes: Collection[str],
        cells: Geometry,
        earlier: Recipe | None = None,
    ) -> "Surveyed":
        """Unchanged files are resampled as they were in an `earlier` recipe, wherever the fixes now are."""
        by_name = {layer.name: layer for layer in layers}
        needed, classes = with_inputs(names, classes, by_name)
        for name in (each for each in needed if each not in by_name):
            raise InputError(f"There is no layer {name!r}, only {listing(by_name)}. Give it with --raster {name}=FILE.")
        sources = [layer for layer in layers if layer.name in needed]
        surveys = {layer.name: Survey.of(layer) for layer in sources}
        for name, made in _derivations(names, by_name).items():
            _check_inputs(name, made, [by_name[each] for each in made.inputs if each in by_name], surveys)
        methods = {name: survey.methods(name in classes) for name, survey in surveys.items()}
        recipe = Recipe.of(names, sources, layers[0], declared, methods)
        if earlier and earlier.is_of_files and replace(earlier, methods=recipe.methods, token=recipe.token) == recipe:
            recipe = replace(recipe, methods=earlier.methods)
        return cls(Maker(recipe, sources, cells), surveys)

    def draft(self, name: str, key: str) -> LayerInfo:
        """All that is known before any value has been made."""
        aligner = self.maker.aligners[name]
        info = LayerInfo(key, aligner.layer.dtype.name, aligner.layer.origin, aligner.method, "", False, [])
        info = replace(info, timeline=self.maker.timeline(name))
        legends, own = self.maker.recipe.legends, roots(name, self.maker.sources)
        declared = {each: legends[each] for each in own if each in legends}
        info = replace(info, is_coarsened=aligner.covered > SAME_SIZE**2, declared_legends=declared)
        if (source := self.maker.sources.get(name)) is None:
            first = self.maker.sources[own[0]]  # Its gaps are those of what is derived from it.
            tests = (
                test
                for made in _derivations([name], self.maker.sources).values()
                for test in equalities(made.argument, ())
            )
            coded = {variable for _, variable, value in tests if not isinstance(value, str)} & self.maker.sources.keys()
            info = replace(info, coded_inputs={each: self.maker.sources[each].class_names() for each in sorted(coded)})
            return replace(info, files=list(first.ingested.files if first.ingested else first.files))
        survey, is_copy = self.surveys[name], aligner.method == "copy"
        is_named = survey.is_whole or name in declared
        legend = declared.get(name) or (own_legend(source) if self.takes_own_legends and is_named else {})
        info = replace(
            info,
            looks_like_classes=survey.looks_like_classes or bool(source.polygons and legend),
            class_names=source.class_names() if is_named else {},
            files=list(source.files),
            is_distance=source.on_grid is not None and source.polygons is None,
            has_own_crs=source.crs is not None,
            legend=source.ingested.legend if source.ingested and name not in declared else legend,
            is_whole_numbers=survey.is_whole,
        )
        if source.ingested is not None and is_copy:
            kept = ("resampling", "looks_like_classes", "is_coarsened", "files", "is_distance", "has_own_crs")
            info = replace(info, **{each: getattr(source.ingested, each) for each in kept})
        return info

    def finished(self, name: str, draft: LayerInfo, sha256: str, extremes: Mapping[str, Extremes]) -> LayerInfo:
        maker, survey = self.maker, self.surveys.get(name)
        if (method := maker.aligners[name].method) != "copy":
            why = "; its values look like angles, which must not be averaged" if survey and survey.is_angle else ""
            note(f"{name} was resampled to the grid's cells of {maker.geometry.cell_metres:,.0f} m ({method}{why}).")
        own = {each: extremes[each] for each in roots(name, maker.sources) if each in extremes}
        is_indicator = name in own and own[name].are_zero_and_one and draft.resampling not in AS_NUMBERS
        is_crossing = survey is None and name.startswith(f"{CROSSES}(")
        return replace(draft, sha256=sha256, warnings=code_warnings(own), is_indicator=is_indicator or is_crossing)


def describe_dates(layers: Mapping[str, LayerInfo]) -> None:
    for name, info in layers.items():
        if (timeline := info.timeline) is None:
            continue
        note(f"{timeline.text(name)} Set another rule with --match.")
        if timeline.rule == NEAREST and timeline.names_periods:
            warn(
                f"The dates of {name} are the first moments of periods, so with --match nearest the second half "
                "of each is read from the next. If each date stands for its whole period, give period."
            )
        if timeline.are_ends_of_months and timeline.match.rule != NEAREST:
            warn(
                f"The dates of {name} are the last days of months. If each stands for the time before it, many fixes "
                "get the wrong map: date each by its first day instead. If they are snapshots, give --match nearest."
            )


def code_warnings(extremes: Mapping[str, Extremes]) -> list[Notice]:
    return [
        Notice(
            "undeclared-nodata",
            Severity.SERIOUS,
            f"The layer {name!r} holds {listing(codes)}, which looks like a no-data code but is not declared as "
            f"one, so "
            f"it counts as a real value. If it is a code, give --nodata {name}={','.join(codes)}.",
        )
        for name, own in extremes.items()
        if (codes := list(map(_code_text, own.likely_codes())))
    ]


def _code_text(code: float) -> str:
    with np.errstate(over="ignore"):
        return str(short if float(short := np.float32(code)) == code else code).removesuffix(".0")


def _check_inputs(name: str, made: Derivation, inputs: Sequence[Layer], surveys: Mapping[str, Survey]) -> None:
    for layer in inputs:
        is_averaged = made.function in (FOCAL, ALONG) and isinstance(made.argument, ast.Name)
        if is_averaged and (survey := surveys[layer.name]).looks_like_classes:
            warn(
                f"The layer {layer.name!r} has a few whole values, like classes, but {name} averages them. For the "
                f"share of a class, compare it with one, as in {layer.name} == {survey.values[-1]:g}."
            )
        if is_averaged and ANGLE_NAMES.search(layer.name):
            warn(f"{name} averages angles, and the mean of 359 and 1 degrees is 180. Average their cosine and sine.")
        method = layer.ingested.resampling if layer.ingested else "copy"
        if layer.name in made.class_inputs and method in AS_NUMBERS:
            raise InputError(
                f"The layer {layer.name!r} was interpolated when the grid was made, which mixes classes. "
                f"Ingest it again with --classes {layer.name}."
            )
        if made.function in (ALONG, CROSSES):
            continue
        if method != "copy":
            warn(
                f"{name} is computed on the grid's cells, to which {layer.name} was resampled, so it differs from that "
                "of the original raster. To use the original, give it with --raster."
            )
        if made.function != FOCAL and not layer.on_grid:
            _check_terrain(name, made, layer)


def _check_terrain(name: str, made: Derivation, layer: Layer) -> None:
    cells = own_geometry(layer)
    if cells.is_geographic or not cells.is_on_earth:
        return
    if made.function == "slope" and cells.unit_metres != 1 and name == f"slope({layer.name})":
        warn(f"{name} takes heights to be metres. If they are feet, as the CRS is, write slope({layer.name} * 0.3048).")
    if made.function in ("northness", "eastness"):
        x, y = (np.median(each) for each in cells.centres((layer.near_fixes or (cells.window,))[0]))
        lon, lat = transform([x, x], [y, y + cells.height], cells.crs, LON_LAT)
        if (turn := abs(EARTH.inv(lon[0], lat[0], lon[1], lat[1])[0])) > MOST_TURN_DEGREES:
            warn(
                f"{name} takes the top of {layer.origin} for north, which here is {turn:.0f} degrees from true north. "
                "For true bearings, give that raster in a local projection or in degrees."
            )
