"""What a model wants of the rasters."""

from collections.abc import Sequence
from typing import NamedTuple

from dmove.geography.geometry import Geometry
from dmove.geography.vectors import Vectors
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.native_cells import native_geometry

from .cell_choice import finest_cells, rasters_behind
from .describing import with_inputs


class Needs(NamedTuple):
    """The layers that a model reads, and what it asks of their grid.

    Attributes:
        layers: The layers as its formula names them, derived ones included.
        classes: Those of the layers that must not be interpolated.
        metric: Whether the cells must be squares of true size.
        finest: Whether the grid must be as fine as every layer. If not, the first raster sets it.
        area: For a study without a raster, polygons that the grid must cover beside the fixes.
        reach: For a study without a raster, how many metres the grid must reach beyond the fixes and the area.
    """

    layers: list[str]
    classes: list[str]
    metric: bool = False
    finest: bool = True
    area: Vectors | None = None
    reach: float = 0.0

    def given(self, layers: Sequence[Layer]) -> tuple[list[str], list[str]]:
        """Return the names of the given layers from which the model's come, and of those of them that are classes."""
        names = [layer.name for layer in layers]
        return with_inputs(self.layers, self.classes, names)

    def native_cells(self, layers: Sequence[Layer]) -> Geometry | None:
        """Return the cells that the rasters give, before options or the need for squares change them.

        It is None for a study that has only vector layers.
        """
        rasters = rasters_behind(layers)
        if not rasters:
            return None
        if not self.finest:
            return native_geometry(rasters[0])
        needed, classes = self.given(layers)
        return finest_cells(layers, needed, classes)
