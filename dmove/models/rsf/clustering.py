"""The sample of a static domain's cells on which the clustering of its fixes is measured.

The noise from sampling the cells must be small beside that of the fixes.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from dmove.geography.geometry import Geometry
from dmove.inference.dependence.clustering import Points
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.animal import StageOne
from dmove.landscape.domain import AvailableCells
from dmove.models.selection.choice_sets import AnimalDesign, ChoiceSetPart

SAMPLED_CELLS_PER_FIX = 64
MIN_SAMPLED_CELLS = 1 << 15
MAX_SAMPLED_CELLS = 1 << 20
# The variance that sampling may add to a term's score, as a share of that from the fixes. It is reckoned for cells
# that are picked at random. An even sample does far better on a smooth layer, but not on a class.
MAX_SAMPLING_NOISE = 0.5
MAX_CLASS_SAMPLING_NOISE = 0.1


def sampling_stride(outline: Any, geometry: Geometry, fix_count: int) -> int:
    """Return k such that every k-th cell within the outline makes a large enough sample."""
    on_grid = outline & shapely.box(*geometry.bounds)
    cell_count = on_grid.area / (geometry.width * geometry.height)
    wanted = np.clip(SAMPLED_CELLS_PER_FIX * fix_count, MIN_SAMPLED_CELLS, MAX_SAMPLED_CELLS)
    return max(1, round(cell_count / wanted))


def domain_points(cells: AvailableCells, design: AnimalDesign, stage_one: StageOne, b: np.ndarray) -> Points:
    """Return a sample of the cells, weighted to stand for all, and after them the fixes, which have no weight."""
    positions, sample = _sample_cells(cells, design, stage_one, b)
    fix_count = len(cells.fix_row)
    layers = np.hstack([sample.values, cells.used.values])
    weight = np.append(sample.weight, np.zeros(fix_count))
    log_weight = np.append(np.log(sample.weight), np.full(fix_count, -np.inf))
    matrix = design.rows(ChoiceSetPart.of_cells(cells.layers, Rows(layers, weight))).values
    return Points(
        places=np.hstack([positions, [cells.fix_row, cells.fix_column]]) + 0.5,
        values=matrix,
        habitat=matrix,
        modifiers=np.ones((1, len(weight))),
        modifier_of=np.zeros(len(design.columns), dtype=int),
        log_weight=log_weight[None],
        used=len(sample.weight) + np.arange(fix_count),
    )


def _sample_cells(
    cells: AvailableCells, design: AnimalDesign, stage_one: StageOne, b: np.ndarray
) -> tuple[np.ndarray, Rows]:
    """Return the rows and columns of some cells, and their layers.

    They are the even sample, unless the animal favours a few cells so strongly that it would pass for clustering.
    Cells are then picked more often where more fixes are expected.
    """
    fix_count = len(cells.fix_row)
    # With one stratum and s the sum of the used rows, log L = s'b - n log M gives the normalising constant M.
    likelihood = replace(stage_one.components[0].likelihood, poisson=False)
    log_normaliser = (b @ likelihood.used_sum - likelihood(b[None])[0]) / fix_count

    def rows_of(layers: Rows) -> Rows:
        return design.rows(ChoiceSetPart.of_cells(cells.layers, layers))

    def expected_fixes(rows: Rows) -> np.ndarray:
        log_density = np.minimum(b @ rows.values - log_normaliser, 50)
        return fix_count * rows.weight * np.exp(log_density)

    def inclusion_probability(layers: Rows) -> np.ndarray:
        favoured = SAMPLED_CELLS_PER_FIX * expected_fixes(rows_of(layers))
        return np.maximum(1 / cells.sample_every, favoured)

    used = rows_of(cells.used)
    squares = np.square(used.values - used.values.mean(axis=1, keepdims=True))
    variance_from_fixes = squares.sum(axis=1)
    variance_from_sampling = squares @ expected_fixes(used) * (cells.sample_every - 1)
    max_noise = np.where(design.is_indicator, MAX_CLASS_SAMPLING_NOISE, MAX_SAMPLING_NOISE)
    if (variance_from_sampling <= max_noise * variance_from_fixes).all():
        return cells.sample()
    return cells.sample(inclusion_probability)
