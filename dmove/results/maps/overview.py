"""A quick map of the land around the animals, in each situation. Its cost does not grow with the rasters."""

import numpy as np

from dmove.geography.geometry import Window
from dmove.landscape.reading.source import RasterSource
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.models.fitted.terms import Conditions, Terms
from dmove.results.drawing.canvas import Plot
from dmove.results.drawing.map_picture import MapPanel, as_pixels, map_picture
from dmove.results.effects.situations import MAX_COMBINATIONS, Situations, thinned
from dmove.runs.finished import FinishedRun

from .blocks import BlockPredictor
from .landscape import grid_of_run
from .prediction import DOUBTFUL_LABEL, MAX_AVAILABILITY_UNITS, doubtful_classes, map_title

MAX_SIDE_CELLS = 2048
MAX_SIDE_PIXELS = 450
MAX_DRAWS = 50
MAX_FRAMED_UNITS = 100  # The fixes of this many units at most set the frame.


def overview(situations: Situations) -> Plot:
    """Return a picture of the average animal's median map, with a panel for each situation that changes it."""
    run = situations.run
    model = run.habitat_model("A map")
    model.check_map()
    terms = model.terms
    grid = grid_of_run(run)
    # Where the rasters are gone, a run has only the cells that its animals needed.
    source = RasterSource.of_part_of_grid(grid, grid.read_where_possible).with_only(terms.mapped_layers)
    window, holds_all_fixes = _window_around_fixes(run)
    pixels = as_pixels(run.cells.part(window), MAX_SIDE_PIXELS)
    usual_dates = {name: grid.usual_date(name) for name in terms.mapped_layers}
    dates = {name: date for name, date in usual_dates.items() if date is not None}

    shown, _ = situations.series(_interacting_variables(situations, model))[0]
    availability = list(map(run.availability, run.some_units(MAX_AVAILABILITY_UNITS)))
    panels = []
    layers = None
    for situation in shown[:MAX_COMBINATIONS]:
        held = _within_fitted_ranges(situation.held, terms)
        draws = _antithetic_draws(situations.coefficients(situation))
        is_flagged, is_unsettled = doubtful_classes(situations, situation)
        surface = model.surface(draws[None], held, availability, is_unsettled)
        predictor = BlockPredictor(source, pixels, dates, surface, is_flagged)
        if layers is None:  # They are the same in every situation.
            layers = predictor.read(pixels.window)
        _, _, _, median, _, mark = predictor.predict(layers).bands
        panels.append(MapPanel(median, surface.meaning, surface.scale, situation.label, mark > 0))

    title = map_title(run, surface, "average-animal", {}, dates, unnamed=shown[0].parts)
    if not holds_all_fixes:
        title += " The animals ranged more widely than this."
    return map_picture(panels, pixels, title, DOUBTFUL_LABEL)


def _interacting_variables(situations: Situations, model: HabitatReader) -> list[str]:
    """Return the traits and other variables on which the effect of some layer depends."""
    terms = model.terms
    partners: list[str] = []
    for effect in model.effects():
        if effect.variable in terms.mapped_layers:
            variable = situations.variables[effect.variable]
            change = situations.design_difference(effect, np.array(variable.values), variable.reference)
            partners.extend(situations.modifiers(change, terms.ranges))

    # A step's length and start are no time or kind of animal, so the map keeps them typical.
    may_vary = terms.typical.keys() - set(model.given_terms)
    return [name for name in dict.fromkeys(partners) if name in situations.traits or name in may_vary]


def _within_fitted_ranges(held: Conditions, terms: Terms) -> Conditions:
    """Return the values with numbers clipped. Midnight would count as outside hours that begin a minute later."""
    clipped = dict(held)
    for name, value in held.items():
        if name in terms.held_ranges and name not in terms.formula.class_layers:
            clipped[name] = np.clip(value, *terms.held_ranges[name])
    return clipped


def _antithetic_draws(draws: np.ndarray) -> np.ndarray:
    """Return a few of the draws, their reflections in the mean of all, and that mean, as rows.

    Few draws alone would shift the median by chance, so that situations would seem to differ.
    """
    kept = thinned(draws, MAX_DRAWS)
    mean = draws.mean(axis=0)
    return np.vstack([kept, mean, 2 * mean - kept])


def _window_around_fixes(run: FinishedRun) -> tuple[Window, bool]:
    """Return a window around the fixes, and whether it holds them all. If that is too large, it is about one fix."""
    fixes = [run.animal_arrays(unit, "fixes")["fixes"] for unit in run.some_units(MAX_FRAMED_UNITS)]
    _, x, y = np.vstack(fixes).T
    row, column = run.cells.cell_of(x, y)
    cells = np.column_stack([row, column])
    margin = 3 + int(np.ptp(cells, axis=0).max()) // 8
    around_all = Window.enclosing(row, column).widened(margin, margin) & run.cells.window
    if max(around_all.shape) <= MAX_SIDE_CELLS:
        return around_all, True

    distance_to_median = np.abs(cells - np.median(cells, axis=0)).sum(axis=1)
    central_cell = cells[distance_to_median.argmin()]
    top, left = (central_cell - MAX_SIDE_CELLS // 2).tolist()
    around_centre = Window(top, top + MAX_SIDE_CELLS, left, left + MAX_SIDE_CELLS)
    return around_centre & around_all, False
