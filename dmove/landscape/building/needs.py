"""What a model wants of the rasters."""

from collections.abc import Sequence
from typing import NamedTuple

from dmove.geography.geometry import Geometry
from dmove.geography.vectors import Vectors
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.warp import own_geometry

from .cell_choice import finest_cells
from .describing import with_inputs


class Needs(NamedTuple):
    layers: list[str]  # As its formula names them, derived ones included.
    classes: list[str]  # Those of the layers that must not be interpolated.
    metric: bool = False  # Whether the cells must be squares of true size.
    finest: bool = True  # Whether the grid is as fine as every layer. If not, the first raster sets it.
    # For a study without a raster: polygons that the grid must cover beside the fixes, and metres beyond both.
    area: Vectors | None = None
    reach: float = 0.0

    def given(self, layers: Sequence[Layer]) -> tuple[list[str], list[str]]:
        """The given layers from which its own come, and those of them that are classes."""
        return with_inputs(self.layers, self.classes, [layer.name for layer in layers])

    def own_cells(self, layers: Sequence[Layer]) -> Geometry | None:
        """The cells that the rasters give, if there are any, before options or the need for squares change them."""
        if not (rasters := [each for layer in layers if (each := layer.measured_on if layer.on_grid else layer)]):
            return None
        return finest_cells(layers, *self.given(layers)) if self.finest else own_geometry(rasters[0])
