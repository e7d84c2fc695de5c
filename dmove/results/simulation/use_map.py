"""A map of simulated use, as a raster or a picture."""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import shapely

from dmove.common import units
from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK
from dmove.results.drawing.map_picture import MOST_PIXELS, MapPanel, is_picture, map_picture, saving
from dmove.results.maps.files import open_map
from dmove.store import storage

from .expedition import Expedition, Outcome
from .use import BASELINE, MEAN, NOISE, SD, Sums, Use

MOST_CELLS = 1 << 26  # A larger map is cut to where the paths went.
NOISY, QUIET = 0.3, 0.05  # The noise, as a share of the map's values.
SHOWN, MARGIN = 0.995, 0.1  # A picture reaches as far in each direction as this share of use, and a little further.


def write_use(
    out: storage.Address,
    expedition: Expedition,
    resolution: units.Distance | None,
    outcomes: Callable[[Geometry], Iterator[Outcome]],
    overwrite: bool,
) -> None:
    mapped, is_change = _map_cells(expedition, resolution), len(expedition.terrains) > 1
    what, side = "Change in the share of time" if is_change else "Share of time", mapped.width * mapped.unit_metres
    meaning = f"{what} spent in each cell of {side:g} m by {expedition.description}."
    names = [MEAN, SD, NOISE, *[BASELINE] * is_change]
    with ExitStack() as stack:
        # What may not be written is refused before the work, wherever the map's extent is known by then.
        figures = stack.enter_context(saving(out, overwrite)) if is_picture(out) else None
        is_whole = figures is None and mapped.window.size <= MOST_CELLS
        write = stack.enter_context(open_map(out, mapped, meaning, overwrite, names)) if is_whole else None
        sums = functools.reduce(Sums.plus, (each.found for each in outcomes(mapped) if isinstance(each.found, Sums)))
        if not len(sums.cells):
            raise InputError("No path could take a step, so there is nothing to map.")
        use = Use.of(sums, expedition.group_sizes, expedition.steps)
        canvas = _Canvas(use, use.bands(is_change), mapped, expedition)
        if figures is not None:
            if max((shown := canvas.worth_showing()).shape) > 4 * MOST_PIXELS:
                metres = max(shown.shape) / MOST_PIXELS * side
                raise InputError(
                    f"The paths spread too far for a picture of such cells. Give --resolution {metres:.0f}."
                )
            title = f"{meaning} Simulated animals keep to no home range."
            figures.append(map_picture(_panels(canvas.block(shown), mapped), mapped.part(shown), title))
        else:
            kept = mapped.window if is_whole else canvas.reach(1)
            write = write or stack.enter_context(open_map(out, mapped.part(kept), meaning, overwrite, names))
            for window in mapped.part(kept).window.blocks(CHUNK, CHUNK):
                write(window, canvas.block(window.shifted(kept.top, kept.left)))
    note(meaning if is_picture(out) else f"{meaning} Bands: {', '.join(names)}.")
    _judge_noise(use, len(expedition.draws), is_change, side)


def _map_cells(expedition: Expedition, resolution: units.Distance | None) -> Geometry:
    """Each joins a whole number of the landscape's."""
    cells, area = expedition.cells, expedition.terrains[0].area
    if area is not None:
        west, south, east, north = shapely.from_wkb(area).bounds
        x, y = cells.width / 2, cells.height / 2
        cells = cells.part(cells.covering((west + x, south + y, east - x, north - y)))
    side = cells.width * cells.unit_metres
    if (join := 1 if resolution is None else round(units.metres(resolution, "--resolution") / side)) < 1:
        raise InputError(f"--resolution must be no finer than the landscape's cells of {side:g} m.")
    rows, columns = -(-cells.rows // join), -(-cells.columns // join)
    return replace(cells, width=cells.width * join, height=cells.height * join, rows=rows, columns=columns)


class _Canvas:
    """Spreads the values of the visited cells over windows of the map."""

    def __init__(self, use: Use, bands: Mapping[str, np.ndarray], mapped: Geometry, expedition: Expedition) -> None:
        self._bands, self._mapped, self._walker = bands, mapped, expedition.walker
        self._row, self._column = np.divmod(use.cells, mapped.columns)
        # Squared, so that a few stray paths do not widen the picture of a change.
        self._weight = use.mean ** (1 + (BASELINE in bands)) if use.mean.any() else use.baseline
        self._ground = expedition.terrains[0].ground()

    def worth_showing(self) -> Window:
        """Where the use is, or its change."""
        core = self.reach(SHOWN)
        more = 1 + int(MARGIN * max(core.shape))
        return (core.shifted(-more, -more) | core.shifted(more, more)) & self._mapped.window

    def reach(self, share: float) -> Window:
        weights = self._weight if share < 1 else None
        (top, bottom), (left, right) = (
            np.quantile(each, [1 - share, share], weights=weights, method="inverted_cdf").tolist()
            for each in (self._row, self._column)
        )
        return Window(top, bottom + 1, left, right + 1)

    def block(self, window: Window) -> dict[str, np.ndarray]:
        """A cell that no path entered is zero, or NaN if its middle has no data. Far from all paths none is read."""
        own, ground = window.holds(self._row, self._column), self._ground
        values = np.zeros((len(self._bands), *window.shape))
        row, column = ground.geometry.cell_of(*np.meshgrid(*self._mapped.centres(window)))
        cells = row.clip(0, ground.geometry.rows - 1), column.clip(0, ground.geometry.columns - 1)  # The last may jut.
        static = [name for name in ground.layers if name not in ground.timelines and own.any()]
        values[:, self._walker.closed(ground, *cells, ground.sample(static, *cells)) > 0] = np.nan
        values[:, self._row[own] - window.top, self._column[own] - window.left] = [v[own] for v in self._bands.values()]
        return dict(zip(self._bands, values, strict=True))


def _panels(bands: Mapping[str, np.ndarray], cells: Geometry) -> list[MapPanel]:
    label, area = "percent of time per km²", cells.width * cells.height * (cells.unit_metres / 1000) ** 2
    bands = {name: 100 * each / area for name, each in bands.items()}
    errors = [
        MapPanel(bands[name], f"SD, in {label}", "amount", title)
        for name, title in [(SD, "Uncertainty of the estimates"), (NOISE, "Noise of the simulation")]
    ]
    if BASELINE in bands:
        change = MapPanel(bands[MEAN], f"Change, in {label}", "difference", "Change in use")
        return [MapPanel(bands[BASELINE], label.capitalize(), "amount", "Use on the baseline"), change, *errors]
    faint = MapPanel(
        bands[MEAN], f"{label.capitalize()}, on a log scale", "positive", "Use, showing rarely used places"
    )
    return [MapPanel(bands[MEAN], label.capitalize(), "amount", "Use"), faint, *errors]


def _judge_noise(use: Use, groups: int, is_change: bool, side: float) -> None:
    if is_change and not use.mean.any():
        note("No path differs between the two landscapes.")
        return
    sd, noise = use.sizes
    said = f"Over the whole map, the estimates' SD is {sd:.0%} of its values, and the simulation's noise {noise:.0%}."
    remedy = f"For less noise, give several times the --paths, or a --resolution above {side:,.0f} m."
    if noise > NOISY:
        warn(
            f"The simulation's noise is {noise:.0%} of the map's values, so much of its detail is noise, and so is its "
            f"SD. Trust only values that are over twice the noise in their cell. {remedy}"
        )
    elif noise > max(sd, QUIET):
        warn(f"{said} The noise is the larger, so the SD is poorly measured. {remedy}")
    elif np.sqrt(2 * groups) * noise**2 > sd**2 / 2:  # The standard error of a cell's variance is over half of it.
        note(f"{said} The SD of a single cell is rough, and may be zero by chance. {remedy}")
    else:
        note(said)
