"""Which of a formula's variables are layers, and whether it uses each as what it is: numbers, or classes."""

from collections.abc import Collection, Mapping
from typing import Protocol

from dmove.common.errors import InputError
from dmove.common.notices import warn
from dmove.formulas.formula import Formula
from dmove.landscape.layout import LayerInfo
from dmove.landscape.sources.resampling import AS_NUMBERS
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import from_clock, variable_names


def split_variables(
    formula: Formula,
    layers: Collection[str],
    tracks: Tracks,
    supplied: Collection[str] = (),
) -> tuple[list[str], list[str]]:
    """Return the formula's variables that are layers, and those that belong to the fixes (columns and the clock).

    `supplied` names the variables that the model supplies itself, such as a step's length. They are in neither list.
    """
    formula.require_variables([*layers, *supplied, *variable_names(tracks)], "layer or track column")
    if "year" not in layers and from_clock(tracks, ["year"]):
        _refuse_bare_year(formula)

    layer_names = []
    fix_variables = []
    for name in formula.variables:
        if name in supplied:
            continue
        if name in layers or name in formula.derived:
            layer_names.append(name)
        else:
            fix_variables.append(name)
    return layer_names, fix_variables


def _refuse_bare_year(formula: Formula) -> None:
    """Refuse an interaction with the year as a plain number."""
    interactions = [term for term in formula.terms if len(term) > 1]
    for term in interactions:
        if any(factor.label == "year" and not factor.is_class for factor in term):
            raise InputError(
                "In an interaction with year, the other term's own coefficient would be for the year 0. Write C(year) "
                "for each year apart, or center(year) for a trend.",
                code="uncentred-year",
            )


class HasLayers(Protocol):
    """A grid, or any other landscape that describes its layers."""

    @property
    def layers(self) -> Mapping[str, LayerInfo]:
        """The description of each layer, by its name."""


def check_layers(formula: Formula, grid: HasLayers) -> None:
    """Object if the formula takes an interpolated layer for classes, or a layer of classes for a number."""
    used_as_numbers = {factor.label for factor in formula.factors if not factor.is_class}
    for name in formula.variables:
        layer = grid.layers.get(name)
        if layer is None:
            continue
        if name in formula.class_layers and layer.resampling in AS_NUMBERS:
            message = (
                f"The layer {name!r} was interpolated when the grid was made, which mixes classes. "
                f"Ingest it again with `--classes {name}`."
            )
            if name in formula.class_variables:
                raise InputError(message, code="classes-interpolated")
            # It is only a warning, since a number can be compared with a value too, as in I(depth == 0).
            warn(message, code="classes-interpolated")
        if layer.looks_like_classes and name in used_as_numbers:
            warn(
                f"The layer {name!r} has a few whole values, like classes, but is used as a number. For classes, "
                f"write C({name}).",
                code="classes-as-numbers",
            )
