"""Whether a formula uses each layer as what it is: numbers, or classes."""

from collections.abc import Mapping
from typing import Protocol

from dmove.common.errors import InputError
from dmove.common.notices import warn
from dmove.formulas.columns import Coding
from dmove.formulas.formula import Formula
from dmove.landscape.layout import LayerInfo
from dmove.landscape.reading.grid import Grid
from dmove.landscape.sources.warp import AS_NUMBERS


def codings(grid: Grid) -> dict[str, Coding]:
    return {name: Coding(info.is_indicator, info.class_names, info.legend) for name, info in grid.layers.items()}


class HasLayers(Protocol):
    @property
    def layers(self) -> Mapping[str, LayerInfo]: ...


def check_layers(formula: Formula, grid: HasLayers) -> None:
    for name in formula.variables:
        if (info := grid.layers.get(name)) is None:
            continue
        if name in formula.class_layers and info.resampling in AS_NUMBERS:
            mixed = (
                f"The layer {name!r} was interpolated when the grid was made, which mixes classes. "
                f"Ingest it again with --classes {name}."
            )
            if name in formula.class_variables:
                raise InputError(mixed)
            warn(mixed)  # A number can be compared with a value too, as in I(depth == 0).
        if info.looks_like_classes and any(factor.label == name and not factor.is_class for factor in formula.factors):
            warn(
                f"The layer {name!r} has a few whole values, like classes, but is used as a number. For classes, "
                f"write C({name})."
            )
