"""Whether a formula uses each layer as what it is: numbers, or classes."""

from dmove.formulas.columns import Coding
from dmove.landscape.grid import Grid


def codings(grid: Grid) -> dict[str, Coding]:
    return {name: Coding(info.is_indicator, info.class_names) for name, info in grid.layers.items()}
