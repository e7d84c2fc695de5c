"""Whether simulated tracks move like the real ones: in their step lengths, their turns and how far they get.

Points are complex numbers, x + iy. A step is then a difference, and the turn from step a to step b is the angle of
b times the conjugate of a.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dmove.common import units
from dmove.common.errors import InputError, template_of
from dmove.common.notices import note
from dmove.models.fitted.walking import PathBatch, Walker, regular_pairs
from dmove.runs.finished import FinishedRun
from dmove.runs.numerics import computing
from dmove.runs.plan import generator
from dmove.tracks.clock import Clock

from .landscapes import fitted_landscape
from .planning import track_variables, walker_of
from .starts import real_fixes

LAGS = (1, 2, 4, 8, 16)  # The numbers of steps after which displacements are compared.
TOTAL_PATHS = 1000
MIN_PATHS_PER_ANIMAL = 20
MIN_SAMPLE_SIZE = 10  # With fewer distances or turns, a summary of them is NaN.
QUANTILE_LEVELS = np.linspace(0.02, 0.98, 49)
TURN_BIN_EDGES = np.linspace(0, 180, 7)  # Degrees.

# The measures that have a curve.
LENGTH = "length"
TURN = "turn"
DISPLACEMENT = "displacement"

MEANINGS = {
    "step_ratio": "the median simulated step over the median real one; about 1 if the model moves as this animal did.",
    "turn_difference": "the mean cosine of simulated turns less that of real ones; above 0 if they go too straight.",
    "displacement_ratio": f"like step_ratio, for the distance after {LAGS[-1]} steps; well above 1 if the real animal "
    "keeps to a home range that the model lacks.",
}


class Likeness(NamedTuple):
    """A comparison of simulated tracks with real ones.

    Attributes:
        scores: One row for each animal, with the columns of `MEANINGS`.
        curves: The points of the curves, with the columns animal, is_real, measure, x and y.
    """

    scores: pd.DataFrame
    curves: pd.DataFrame


class _MovementSample(NamedTuple):
    """The displacements and turns of one animal's real or simulated tracks."""

    displacements: list[np.ndarray]  # For each of the lags, in km.
    turns: np.ndarray  # In radians.

    @classmethod
    def of_real(cls, tracks: Sequence[np.ndarray], walker: Walker, km_per_unit: float) -> "_MovementSample":
        """Measure tracks, each as rows of time, x and y, between fixes that are a whole number of steps apart."""
        by_lag: list[list[np.ndarray]] = [[] for _ in LAGS]
        turns = []
        for fixes in tracks:
            time = fixes[:, 0]
            points = km_per_unit * (fixes[:, 1] + 1j * fixes[:, 2])
            pairs = [regular_pairs(time, lag * walker.interval, walker.tolerance * np.sqrt(lag)) for lag in LAGS]
            for displacements, (first, last) in zip(by_lag, pairs, strict=True):
                displacements.append(np.abs(points[last] - points[first]))

            first, last = pairs[0]
            step_from_fix = np.full(len(time), np.nan, complex)
            step_from_fix[first] = points[last] - points[first]
            turns.append(step_from_fix[last] * step_from_fix[first].conj())
        return cls(list(map(np.concatenate, by_lag)), _angles(np.concatenate(turns)))

    @classmethod
    def of_simulated(cls, points: np.ndarray) -> "_MovementSample":
        """Measure complex points in km, as paths by fixes, which are NaN after a path has ended."""
        displacements = []
        for lag in LAGS:
            distances = np.abs(points[:, lag:] - points[:, :-lag])
            displacements.append(distances[~np.isnan(distances)])
        steps = np.diff(points)
        return cls(displacements, _angles(steps[:, 1:] * steps[:, :-1].conj()))

    @property
    def median_displacements(self) -> np.ndarray:
        """The median displacement at each lag, in km."""
        medians = np.full(len(LAGS), np.nan)
        for index, distances in enumerate(self.displacements):
            if len(distances) >= MIN_SAMPLE_SIZE:
                medians[index] = np.median(distances)
        return medians

    @property
    def mean_cosine(self) -> float:
        """The mean cosine of the turns, which is 1 for a straight line."""
        return float(np.cos(self.turns).mean()) if len(self.turns) >= MIN_SAMPLE_SIZE else np.nan

    def curves(self, hours_per_step: float) -> pd.DataFrame:
        """Return the median displacement over time, the distribution function of lengths, and a histogram of turns."""
        curves = [_curve(DISPLACEMENT, np.multiply(LAGS, hours_per_step), self.median_displacements)]
        lengths = self.displacements[0]
        if len(lengths) >= MIN_SAMPLE_SIZE:
            curves.append(_curve(LENGTH, np.quantile(lengths, QUANTILE_LEVELS), QUANTILE_LEVELS))
        if len(self.turns) >= MIN_SAMPLE_SIZE:
            counts, _ = np.histogram(np.degrees(np.abs(self.turns)), TURN_BIN_EDGES)
            bin_centres = (TURN_BIN_EDGES[1:] + TURN_BIN_EDGES[:-1]) / 2
            curves.append(_curve(TURN, bin_centres, counts / counts.sum()))
        return pd.concat(curves)


def _curve(measure: str, x: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"measure": measure, "x": x, "y": y})


def _angles(turns: np.ndarray) -> np.ndarray:
    """Return the angles of complex turns, leaving out those with a step that is missing or has no length."""
    return np.angle(turns[np.abs(turns) > 0])


def likeness(run: FinishedRun, predicted: Mapping[str, np.ndarray]) -> Likeness | None:
    """Compare each animal's tracks with simulated ones, or return None if the landscape cannot be read.

    `predicted` has, for each unit, draws by terms of its coefficients as the other animals predict them.
    """
    stored_fixes = real_fixes(run)
    rng = generator(run.plan.pooling.seed, "validation", "tracks")
    walker, fixes = walker_of(run, stored_fixes).for_comparison(stored_fixes, run.cells, rng)
    km_per_unit = run.cells.unit_metres / 1000
    try:
        animal_of_path, points = _simulate(run, walker, fixes, [predicted[unit] for unit in run.unit_ids], rng)
    except InputError as error:
        note(
            f"Simulated tracks were not compared with the real ones, since that needs the landscape. "
            f"{template_of(error)}",
            code="tracks-not-compared",
        )
        return None
    note(
        f"Simulated and real tracks are compared at steps of {units.duration_text(walker.interval)}.",
        code="tracks-compared",
    )

    hours_per_step = walker.interval / 3600
    scores = {}
    curves = []
    for animal, name in enumerate(run.animal_ids):
        unit_numbers = np.flatnonzero(run.members.nesting.animal == animal).tolist()
        animal_tracks = [fixes[unit] for unit in unit_numbers]
        real = _MovementSample.of_real(animal_tracks, walker, km_per_unit)
        simulated = _MovementSample.of_simulated(km_per_unit * points[animal_of_path == animal])

        real_medians = real.median_displacements
        ratios = simulated.median_displacements / np.where(real_medians > 0, real_medians, np.nan)
        scores[name] = (ratios[0], simulated.mean_cosine - real.mean_cosine, ratios[-1])
        curves.append(real.curves(hours_per_step).assign(animal=name, is_real=True))
        curves.append(simulated.curves(hours_per_step).assign(animal=name, is_real=False))

    score_table = pd.DataFrame.from_dict(scores, "index", columns=list(MEANINGS))
    return Likeness(score_table, pd.concat(curves, ignore_index=True))


def _simulate(
    run: FinishedRun,
    walker: Walker,
    fixes: Sequence[np.ndarray],
    predicted: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate short paths from each animal's own fixes. Return their animals, and complex points as paths by fixes."""
    model = run.habitat_model("Validation")
    animal_of_unit = run.members.nesting.animal
    unit_of_path, start = _draw_starts(fixes, animal_of_unit, len(run.animal_ids), rng)

    # Successive paths take successive draws of their unit's coefficients.
    coefficients = np.array([predicted[unit][path % len(predicted[unit])] for path, unit in enumerate(unit_of_path)])
    held = {}
    for name in track_variables(model, walker):
        by_unit = np.array([model.details[unit].held[name] for unit in run.unit_ids])
        held[name] = by_unit[unit_of_path]

    def batch_of(paths: np.ndarray) -> PathBatch:
        batch_coefficients = coefficients[paths]
        return PathBatch(
            rng.integers(2**64, size=len(paths), dtype=np.uint64),
            start[paths],
            lambda walking, _: (batch_coefficients[walking], np.ones(len(walking), dtype=bool)),
            Clock(run.plan.inputs.track_options.seasons),
            model.choices.from_clock,
            {name: values[paths] for name, values in held.items()},
        )

    with computing():
        landscape = fitted_landscape(run, model).raster_cache()
        all_paths = np.arange(len(start))
        conditions = batch_of(all_paths).conditions_at(walker.terms, landscape, all_paths, start[:, 0], start[:, 1:])
        can_start = walker.can_start(landscape, conditions, start[:, 1:])
        usable = np.flatnonzero(walker.can_move(coefficients) & can_start)
        if len(usable):
            points = walker.walk(landscape, batch_of(usable), LAGS[-1]).points
        else:
            points = np.empty((0, LAGS[-1] + 1, 2))
    return animal_of_unit[unit_of_path[usable]], points.view(complex)[..., 0]


def _draw_starts(
    fixes: Sequence[np.ndarray], animal_of_unit: np.ndarray, animal_count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw equally many of each animal's fixes. Return the unit of each, and the fixes as rows of time, x and y."""
    unit_of_fix = np.repeat(np.arange(len(fixes)), list(map(len, fixes)))
    fixes_by_animal = pd.Series(unit_of_fix).groupby(animal_of_unit[unit_of_fix]).indices
    paths_per_animal = max(MIN_PATHS_PER_ANIMAL, TOTAL_PATHS // animal_count)
    chosen = np.concatenate([rng.choice(indices, paths_per_animal) for indices in fixes_by_animal.values()])
    return unit_of_fix[chosen], np.vstack(fixes)[chosen]
