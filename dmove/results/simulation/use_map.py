"""Write a map of simulated use, as a raster or a picture."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import shapely

from dmove.common import units
from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK
from dmove.results.drawing.map_picture import MAX_PIXELS, MapPanel, is_picture, map_picture, saving_picture
from dmove.results.maps.area import window_of_centres
from dmove.results.maps.files import open_map
from dmove.store import storage

from .plan import SimulatedBatch, SimulationPlan
from .use import BASELINE, MEAN, NOISE, SD, UseEstimate, UseSums

MAX_WHOLE_MAP_CELLS = 1 << 26  # A larger map is cut to where the paths went.
# The noise, as a share of the map's values.
MAX_NOISE = 0.3  # More always gets a warning.
NEGLIGIBLE_NOISE = 0.05  # Less never does.
PICTURED_SHARE = 0.995  # A picture reaches as far in each direction as this share of the use.
PICTURE_MARGIN = 0.1  # It reaches further by this share of its longer side.


def write_use(
    out: storage.Address,
    plan: SimulationPlan,
    resolution: units.Distance | None,
    simulate: Callable[[Geometry], Iterator[SimulatedBatch]],
    overwrite: bool,
) -> None:
    """Simulate the paths, write their map of use, and say how noisy it is.

    Args:
        out: The address of the raster or the picture.
        plan: What is to be simulated.
        resolution: The side of the map's cells, or None for that of the landscape's.
        simulate: A function that, given the map's cells, yields each simulated batch of paths.
        overwrite: Whether an existing file may be replaced.
    """
    map_cells = _cells_of_map(plan, resolution)
    cell_metres = map_cells.width * map_cells.unit_metres
    is_change = len(plan.landscapes) > 1
    bands = [MEAN, SD, NOISE]
    quantity = "Share of time"
    if is_change:
        bands.append(BASELINE)
        quantity = "Change in the share of time"
    meaning = f"{quantity} spent in each cell of {cell_metres:g} m by {plan.description}."

    def simulated_map() -> _UseMap:
        return _UseMap(_estimate_use(simulate(map_cells), plan), is_change, map_cells, plan)

    # Wherever the map's extent is known beforehand, the file is opened first, so that a refusal comes before the work.
    if is_picture(out):
        with saving_picture(out, overwrite) as figures:
            use_map = simulated_map()
            window = use_map.window_for_picture()
            _check_picture_size(window, cell_metres)
            title = f"{meaning} Simulated animals keep to no home range."
            figures.append(map_picture(_panels(use_map.read(window), map_cells), map_cells.part(window), title))
    elif map_cells.window.size <= MAX_WHOLE_MAP_CELLS:
        with open_map(out, map_cells, meaning, overwrite, bands) as write:
            use_map = simulated_map()
            for block, values in use_map.blocks(map_cells.window):
                write(block, values)
    else:
        use_map = simulated_map()
        window = use_map.window_holding(1)
        with open_map(out, map_cells.part(window), meaning, overwrite, bands) as write:
            for block, values in use_map.blocks(window):
                write(block, values)

    if not is_picture(out):
        meaning = f"{meaning} Bands: {', '.join(bands)}."
    note(meaning, code="map-meaning")
    _report_noise(use_map.use, len(plan.draws), is_change, cell_metres)


def _cells_of_map(plan: SimulationPlan, resolution: units.Distance | None) -> Geometry:
    """Return the map's cells, each of which joins a whole number of the landscape's."""
    cells = plan.cells
    area = plan.landscapes[0].area
    if area is not None:
        cells = cells.part(window_of_centres(shapely.from_wkb(area).bounds, cells))

    cell_metres = cells.width * cells.unit_metres
    factor = 1
    if resolution is not None:
        factor = round(units.metres(resolution, "--resolution") / cell_metres)
    if factor < 1:
        raise InputError(
            f"--resolution must be no finer than the landscape's cells of {cell_metres:g} m.",
            code="resolution-too-fine",
        )
    return cells.coarsened(factor)


def _estimate_use(batches: Iterable[SimulatedBatch], plan: SimulationPlan) -> UseEstimate:
    """Return the use of each cell. The batches are added as they arrive, so that memory does not grow with them."""
    by_batch = (batch.result for batch in batches if isinstance(batch.result, UseSums))
    sums = functools.reduce(UseSums.plus, by_batch)
    if not len(sums.cells):
        raise InputError("No path could take a step, so there is nothing to map.", code="no-simulated-steps")
    return UseEstimate.of(sums, plan.group_sizes, plan.steps)


class _UseMap:
    """The values of the visited cells, which can be read as dense windows of the map."""

    def __init__(self, use: UseEstimate, is_change: bool, map_cells: Geometry, plan: SimulationPlan) -> None:
        self.use = use
        self._bands = use.bands(is_change)
        self._map_cells = map_cells
        self._walker = plan.walker
        self._landscape = plan.landscapes[0].raster_cache()
        self._row, self._column = np.divmod(use.cells, map_cells.columns)
        if not use.mean.any():
            self._weight = use.baseline
        elif is_change:
            self._weight = use.mean**2  # Squared, so that a few stray paths do not widen the picture.
        else:
            self._weight = use.mean

    def window_holding(self, share: float) -> Window:
        """Return the window that reaches as far in each direction as this share of the use, or of its change."""
        weights = self._weight if share < 1 else None
        levels = [1 - share, share]
        top, bottom = np.quantile(self._row, levels, weights=weights, method="inverted_cdf").tolist()
        left, right = np.quantile(self._column, levels, weights=weights, method="inverted_cdf").tolist()
        return Window(top, bottom + 1, left, right + 1)

    def window_for_picture(self) -> Window:
        """Return the window that holds nearly all the use, with a margin."""
        core = self.window_holding(PICTURED_SHARE)
        margin = 1 + int(PICTURE_MARGIN * max(core.shape))
        return core.widened(margin, margin) & self._map_cells.window

    def blocks(self, window: Window) -> Iterator[tuple[Window, dict[str, np.ndarray]]]:
        """Yield each chunk of the window, counted from the window's own corner, with its values."""
        for block in self._map_cells.part(window).window.blocks(CHUNK, CHUNK):
            yield block, self.read(block.shifted(window.top, window.left))

    def read(self, window: Window) -> dict[str, np.ndarray]:
        """Return each band over a window. A cell that no path entered is zero, or NaN if its middle has no data."""
        is_inside = window.holds(self._row, self._column)
        values = np.zeros((len(self._bands), *window.shape))
        # Far from all paths the layers are not read, since they may have to be fetched or derived.
        values[:, self._are_closed(window, read_layers=bool(is_inside.any()))] = np.nan

        row = self._row[is_inside] - window.top
        column = self._column[is_inside] - window.left
        values[:, row, column] = [band[is_inside] for band in self._bands.values()]
        return dict(zip(self._bands, values, strict=True))

    def _are_closed(self, window: Window, read_layers: bool) -> np.ndarray:
        """Return whether the middle of each cell is outside the area, or lacks data in a layer that has no dates."""
        landscape = self._landscape
        x, y = np.meshgrid(*self._map_cells.centres(window))
        row, column = landscape.geometry.cell_of(x, y)
        # The map's last row and column may jut out of the landscape.
        row = row.clip(0, landscape.geometry.rows - 1)
        column = column.clip(0, landscape.geometry.columns - 1)

        undated = []
        if read_layers:
            undated = [name for name in landscape.layers if name not in landscape.timelines]
        layers = landscape.sample(undated, row, column)
        return self._walker.closure_reasons(landscape, row, column, layers) > 0


def _check_picture_size(window: Window, cell_metres: float) -> None:
    longer_side = max(window.shape)
    if longer_side > 4 * MAX_PIXELS:
        metres = longer_side / MAX_PIXELS * cell_metres
        raise InputError(
            f"The paths spread too far for a picture of such cells. Give `--resolution {metres:.0f}`.",
            code="picture-too-large",
        )


def _panels(bands: Mapping[str, np.ndarray], cells: Geometry) -> list[MapPanel]:
    """Return the four panels of the picture, in percent of time per square kilometre."""
    unit = "percent of time per km²"
    cell_km2 = cells.width * cells.height * (cells.unit_metres / 1000) ** 2
    density = {name: 100 * share / cell_km2 for name, share in bands.items()}
    if BASELINE in bands:
        first = MapPanel(density[BASELINE], unit.capitalize(), "amount", "Use on the baseline")
        second = MapPanel(density[MEAN], f"Change, in {unit}", "difference", "Change in use")
    else:
        on_log_scale = f"{unit.capitalize()}, on a log scale"
        first = MapPanel(density[MEAN], unit.capitalize(), "amount", "Use")
        second = MapPanel(density[MEAN], on_log_scale, "positive", "Use, showing rarely used places")
    return [
        first,
        second,
        MapPanel(density[SD], f"SD, in {unit}", "amount", "Uncertainty of the estimates"),
        MapPanel(density[NOISE], f"SD, in {unit}", "amount", "Noise of the simulation"),
    ]


def _report_noise(use: UseEstimate, groups: int, is_change: bool, cell_metres: float) -> None:
    """Tell the user how large the simulation's noise is, beside the map's values and their posterior SD."""
    if is_change and not use.mean.any():
        note("No path differs between the two landscapes.", code="no-path-differs")
        return

    sd, noise = use.relative_errors()
    sizes = f"Over the whole map, the estimates' SD is {sd:.0%} of its values, and the simulation's noise {noise:.0%}."
    remedy = f"For less noise, give several times the --paths, or a --resolution above {cell_metres:,.0f} m."
    variance_error = np.sqrt(2 * groups) * noise**2  # The standard error of a cell's posterior variance.
    if noise > MAX_NOISE:
        warn(
            f"The simulation's noise is {noise:.0%} of the map's values, so much of its detail is noise, and so is its "
            f"SD. Trust only values that are over twice the noise in their cell. {remedy}",
            code="map-mostly-noise",
        )
    elif noise > max(sd, NEGLIGIBLE_NOISE):
        warn(f"{sizes} The noise is the larger, so the SD is poorly measured. {remedy}", code="map-noise-exceeds-sd")
    elif variance_error > sd**2 / 2:
        note(f"{sizes} The SD of a single cell is rough, and may be zero by chance. {remedy}", code="map-sd-rough")
    else:
        note(sizes, code="map-noise")
