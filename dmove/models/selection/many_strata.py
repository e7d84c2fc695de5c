"""Stage one for choice sets that have more than one stratum, and the samples that are taken from those.

Importing this loads SciPy, which a fit of one shared stratum does without.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dmove.formulas.columns import INTERCEPT, Column, Factor
from dmove.geography.geometry import Geometry
from dmove.inference.arrays import softmax
from dmove.inference.dependence.clustering import Points
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.changing import ChangingDesign, Part, fit_changing
from dmove.inference.stage_one.few_strata import fit_strata
from dmove.landscape.timeline import Dates
from dmove.models.fitted.availability import sample_arrays
from dmove.store.zarr_arrays import Arrays

from .choice_sets import AnimalDesign, ChoiceSets, FittedChoiceSets, MakeDesign, SmallStrata, TimeStrata

# The validation sample of time strata.
MAX_VALIDATION_USES = 1000
VALIDATION_CELLS = 40  # For each use.

# Their clustering is measured with as many cells for each use as keep the design matrix within the limit.
MIN_CLUSTERING_CELLS = 8
MAX_CLUSTERING_CELLS = 48
MAX_CLUSTERING_VALUES = 1 << 22

# Successive dates of a layer are alike, so clustering in time is measured over blocks of a few.
DATES_PER_TIME_BLOCK = 3
MIN_TIME_BLOCKS = 6
MAX_TIME_BLOCKS = 40


def fit_small_strata(
    choice_sets: SmallStrata,
    make_design: MakeDesign,
    size: int,
    rng: np.random.Generator,
) -> FittedChoiceSets:
    """Return the stage one of a conditional logit, once the model has given its strata enough rows."""
    while True:
        design = make_design(choice_sets)  # More rows may meet more classes.
        logit = choice_sets.conditional_logit(design)
        larger_sets = choice_sets.enlarged(logit)
        if larger_sets is None:
            break
        choice_sets = larger_sets
    stage_one = fit_strata(design.terms, logit.blocks, logit.peak, size, rng)
    return FittedChoiceSets(
        design=design,
        stage_one=stage_one,
        clustering_points=lambda b: choice_sets.clustering_points(design),
        validation_sample=partial(choice_sets.validation_sample, logit),
        extras=choice_sets.extras(logit, stage_one),
    )


def fit_time_strata(
    choice_sets: TimeStrata,
    make_design: MakeDesign,
    size: int,
    rng: np.random.Generator,
) -> FittedChoiceSets:
    """Return the stage one of uses that were each chosen from the cells as they were at its time."""
    design = make_design(choice_sets)
    used = design.rows(choice_sets.used())

    def available(max_rows: int | None) -> Iterator[Part]:
        for part in choice_sets.available(max_rows):
            assert part.located_layers is not None
            yield Part(part.stratum, design.rows(part), part.located_layers)

    rows = ChangingDesign(design.terms, design.is_indicator, used, choice_sets.stratum_of_use, available)
    stage_one, samples = fit_changing(rows, size, rng)
    posterior_mean = stage_one.components[0].centre
    return FittedChoiceSets(
        design=design,
        stage_one=stage_one,
        clustering_points=partial(_clustering_points_in_time, choice_sets, design, samples, rng),
        validation_sample=partial(_validation_sample_in_time, choice_sets, design, samples, used, posterior_mean, rng),
        extras=choice_sets.extras(),
    )


def _selection_probability(b: np.ndarray, rows: Rows) -> np.ndarray:
    """Return w exp(x'b) for each row of one stratum, scaled to sum to one."""
    return softmax(b @ rows.values + np.log(rows.weight))


def _draw_cells(
    samples: list[Part],
    strata: np.ndarray,
    count: int,
    probability_of: Callable[[Rows], np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw `count` cells for each of some uses, systematically, from the sample of that use's stratum.

    Returns:
        The cells' located layers, (2 + layers, uses, count), and their log importance weights, (uses, count).
    """
    located_layers = np.empty((len(samples[0].carried), len(strata), count))
    log_weight = np.empty((len(strata), count))
    for stratum, uses in pd.Series(strata).groupby(strata).indices.items():
        sample = samples[stratum]
        probability = probability_of(sample.rows)
        total = len(uses) * count
        marks = (np.arange(total) + rng.random()) / total
        drawn = np.searchsorted(np.cumsum(probability), marks).clip(max=len(probability) - 1)
        drawn = rng.permutation(drawn).reshape(-1, count)
        located_layers[:, uses] = sample.carried[:, drawn]
        log_weight[uses] = np.log(sample.rows.weight[drawn] / probability[drawn])
    return located_layers, log_weight


def _validation_sample_in_time(
    choice_sets: TimeStrata,
    design: AnimalDesign,
    samples: list[Part],
    used: Rows,
    b: np.ndarray,
    rng: np.random.Generator,
) -> Arrays:
    """Return some uses, each with cells that are drawn half evenly and half as the animal would choose."""

    def probability_of(rows: Rows) -> np.ndarray:
        even = rows.weight / rows.weight.sum()
        return (even + _selection_probability(b, rows)) / 2

    stride = 1 + (len(used.weight) - 1) // MAX_VALIDATION_USES
    strata = choice_sets.stratum_of_use[::stride]
    located_layers, log_weight = _draw_cells(samples, strata, VALIDATION_CELLS, probability_of, rng)
    layers = located_layers[2:]
    variables = choice_sets.variables(layers, strata[:, None])
    available = design.matrix(variables, log_weight.shape)
    return sample_arrays(used.values[:, ::stride], available, log_weight, layers)


def _clustering_points_in_time(
    choice_sets: TimeStrata,
    design: AnimalDesign,
    samples: list[Part],
    rng: np.random.Generator,
    b: np.ndarray,
) -> Points:
    """Return each use with cells that are drawn as the fitted model would draw it, so that all are equally likely."""
    strata = choice_sets.stratum_of_use
    at_uses = choice_sets.layers_at_uses
    affordable = MAX_CLUSTERING_VALUES // (len(strata) * len(design.columns))
    cell_count = int(np.clip(affordable, MIN_CLUSTERING_CELLS, MAX_CLUSTERING_CELLS))
    drawn, _ = _draw_cells(samples, strata, cell_count - 1, partial(_selection_probability, b), rng)

    row, column, *layers = np.concatenate([at_uses.located_layers[..., None], drawn], axis=2)
    variables = choice_sets.variables(np.array(layers), strata[:, None])
    log_weight = -np.tensordot(b, design.matrix(variables, row.shape), 1)
    x, y = at_uses.geometry.cell_centres(row, column)
    block = ChoiceSets(variables, log_weight, x, y)
    return clustering_points([block], design, at_uses.names, at_uses.geometry, at_uses.dates)


def clustering_points(
    blocks: Sequence[ChoiceSets],
    design: AnimalDesign,
    layers: Collection[str],
    geometry: Geometry,
    dates: Dates,
) -> Points:
    """Return small choice sets as the points on which their uses' clustering is measured.

    Each term is split into its habitat part, which reads the `layers`, and the rest, which is its modifier. `dates`
    has the date of each dated layer at each use.
    """

    def values_of(columns: list[Column]) -> np.ndarray:
        partial_design = replace(design, columns=columns)
        matrices = [partial_design.matrix(block.variables, block.log_weight.shape) for block in blocks]
        return np.concatenate(matrices, axis=1).reshape(len(columns), -1)

    def reads_layers(factor: Factor) -> bool:
        return not set(factor.variables).isdisjoint(layers)

    habitat_parts = []
    modifiers: list[Column] = []
    modifier_of_term = []
    for column in design.columns:
        habitat, modifier = column.split(reads_layers)
        habitat_parts.append(habitat)
        if habitat.factors and modifier not in modifiers:
            modifiers.append(modifier)
        modifier_of_term.append(modifiers.index(modifier) if habitat.factors else 0)
    has_habitat = np.array([bool(part.factors) for part in habitat_parts])

    x = np.vstack([block.x for block in blocks if block.x is not None])
    y = np.vstack([block.y for block in blocks if block.y is not None])
    use_count, rows_per_use = x.shape
    points = Points(
        places=np.array(geometry.position_in_cells(x.ravel(), y.ravel())),
        values=values_of(design.columns),
        habitat=values_of(habitat_parts) * has_habitat[:, None],
        modifiers=values_of(modifiers or [INTERCEPT]),
        modifier_of=np.array(modifier_of_term),
        log_weight=np.vstack([block.log_weight for block in blocks]),
        used=rows_per_use * np.arange(use_count),
    )
    if not dates:
        return points
    is_dated = np.array([column_reads(column, dates) for column in design.columns])
    return replace(points, dated=is_dated, spell=_time_blocks(dates))


def column_reads(column: Column, variables: Collection[str]) -> bool:
    """Return whether any factor of a column reads any of the variables."""
    return any(not set(factor.variables).isdisjoint(variables) for factor in column.factors)


def _time_blocks(dates: Dates) -> np.ndarray:
    """Return the number of each use's time block, which is a run of a few successive dates."""
    by_use = np.column_stack(list(dates.values()))
    distinct, date_of_use = np.unique(by_use, axis=0, return_inverse=True)
    wanted = int(np.clip(len(distinct) / DATES_PER_TIME_BLOCK, MIN_TIME_BLOCKS, MAX_TIME_BLOCKS))
    block_count = min(len(distinct), wanted)
    return date_of_use.ravel() * block_count // len(distinct)
