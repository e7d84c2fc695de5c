"""A quick map of the land around the animals, in each situation. Its cost does not grow with the rasters."""

from contextlib import suppress
from functools import partial

import numpy as np

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.maker import Made
from dmove.results.drawing.canvas import Plot
from dmove.results.drawing.map_picture import MapPanel, as_pixels, map_picture
from dmove.results.effects.situations import MOST_CROSSED, Situations
from dmove.runs.finished import FinishedRun

from . import prediction
from .landscape import own_grid

LONGEST_SIDE = 2048  # In the grid's cells.
PIXELS, DRAWS = 450, 50
MOST_UNITS = 100  # Whose fixes set the frame.


def overview(situations: Situations) -> Plot:
    run = situations.run
    model = run.habitat_model("A map")
    model.check_map()
    terms, grid = model.terms, own_grid(run)
    window, is_whole = _around_fixes(run)
    pixels = as_pixels(run.cells.part(window), PIXELS)
    dates = {name: date for name in terms.mapped_layers if (date := grid.usual_date(name)) is not None}
    effects = [each for each in model.effects() if each.variable in terms.mapped_layers]
    changes = [
        situations.change_of(each, np.array((own := situations.variables[each.variable]).values), own.reference)
        for each in effects
    ]
    partners = {name: None for change in changes for name in situations.partners(change, terms.ranges)}
    # A step's length and start are no time or kind of animal, so the map keeps them typical.
    names = [
        name for name in partners if name in situations.traits or name in terms.typical.keys() - set(model.given_terms)
    ]
    (shown, _), *_ = situations.series(names)
    available, panels, block = list(map(run.availability, run.some_units(prediction.SAMPLED))), [], None
    for each in shown[:MOST_CROSSED]:
        # Midnight would count as outside a range of hours that begins a minute later.
        held = {
            name: np.clip(x, *terms.held_ranges[name])
            if name in terms.held_ranges and name not in terms.formula.class_layers
            else x
            for name, x in each.held.items()
        }
        draws = situations.coefficients(each)
        # Few draws would shift the median by chance, so that situations seem to differ. Mirror images undo that.
        some, centre = draws[:: 1 + (len(draws) - 1) // DRAWS], draws.mean(axis=0)
        flagged, unsettled = prediction.doubtful_classes(situations, each)
        surface = model.surface(np.vstack([some, centre, 2 * centre - some])[None], held, available, unsettled)
        sampler = prediction.Sampler(
            run.cells, pixels, terms.mapped_layers, [(0, 0), *surface.neighbours], {}, None, dates
        )
        block = block or sampler(pixels.window, partial(_at_hand, grid))
        _, (*_, median, _, mark), _ = prediction.Predictor(sampler, None, surface, flagged)(block)
        panels.append(MapPanel(median, surface.meaning, surface.scale, each.label, mark > 0))
    title = prediction.meaning_of(run, surface, "average-animal", {}, dates, apart=shown[0].parts)
    part = "" if is_whole else " The animals ranged more widely than this."
    return map_picture(panels, pixels, title + part, prediction.DOUBTFUL)


def _around_fixes(run: FinishedRun) -> tuple[Window, bool]:
    """A window that holds them, or if that is too large one about a central fix; and whether it holds them all."""
    cells: Geometry = run.cells
    points = np.vstack([run.animal_arrays(unit, "fixes")["fixes"][:, 1:] for unit in run.some_units(MOST_UNITS)])
    places = np.column_stack(cells.cell_of(*points.T))
    margin = 3 + np.ptp(places, axis=0).max() // 8
    (top, left), (bottom, right) = (places.min(axis=0) - margin).tolist(), (places.max(axis=0) + margin + 1).tolist()
    whole = Window(top, bottom, left, right) & cells.window
    if max(whole.shape) <= LONGEST_SIDE:
        return whole, True
    row, column = (places[np.abs(places - np.median(places, axis=0)).sum(axis=1).argmin()] - LONGEST_SIDE // 2).tolist()
    return Window(row, row + LONGEST_SIDE, column, column + LONGEST_SIDE) & whole, False


def _at_hand(grid: Grid, name: str, window: Window, date: float | None) -> Made:
    """Where the rasters are gone, a run has only the cells that its animals needed."""
    values = np.full(window.shape, np.nan)
    for part in window.blocks(CHUNK, CHUNK):
        with suppress(*([InputError] if grid.supply else [])):
            values[part.within(window)] = grid.read(name, part, date)
    return Made(values, {})
