# ruff: noqa: I001  # TEMP
from dmove.landscape.sources.native_cells import native_cells_at as cells_at  # noqa: F401  # TEMP
from dmove.landscape.sources.native_cells import native_geometry as own_geometry  # noqa: F401  # TEMP
from dmove.landscape.sources.native_cells import native_values_at as values_at  # noqa: F401  # TEMP
from dmove.landscape.sources.native_cells import window_under as cells_under  # noqa: F401  # TEMP
from dmove.landscape.sources.resampling import AS_CLASSES  # noqa: F401  # TEMP
from dmove.landscape.sources.resampling import AS_NUMBERS  # noqa: F401  # TEMP
from dmove.landscape.sources.resampling import ResampledLayer as Aligner  # noqa: F401  # TEMP
from dmove.landscape.sources.resampling import ResamplingMethods as Methods  # noqa: F401  # TEMP
