"""The plan of a simulation, and the task that simulates one batch of its paths. `planning` makes the plan."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError
from dmove.common.text import cell
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.layer_reader import ExtremeCounts
from dmove.landscape.reading.raster_cache import RasterCache
from dmove.landscape.reading.source import RasterSource
from dmove.landscape.timeline import date_text
from dmove.models.fitted.terms import Conditions
from dmove.models.fitted.walking import PathBatch, SimulatedPaths, Walker
from dmove.runs.numerics import computing
from dmove.runs.plan import generator
from dmove.tracks.clock import Clock

from .animals import NewAnimals, PopulationDraws
from .roaming import DisplacementCheck
from .starts import ANYWHERE, Starts
from .tallies import ANIMAL_REDRAWN, OUTSIDE_FITTED_RANGE, START_REDRAWN, LandscapeTally
from .use import UseSums

MAX_BATCH_PATHS = 1024
MAX_BATCH_FIXES = 1 << 21
TRIAL_PATHS = 256  # The walker is tuned on this many paths, and no fewer starts are drawn at once.
MAX_SURVEYED_STEPS = 20_000  # In each batch.
MAX_FRUITLESS_ROUNDS = 200  # Of drawing starts, before giving up if none was usable.
MAX_START_ROUNDS = MAX_FRUITLESS_ROUNDS * TRIAL_PATHS


class SimulatedBatch(NamedTuple):
    """The result of one task.

    Attributes:
        first_path: The number of its first path.
        start_times: When each path began, in seconds since 1970.
        result: The paths' points, as paths by fixes by x and y, or else what a map needs of them.
        tallies: What befell them on each landscape.
        extremes: Those of the sources that were read.
        distances: How far the paths got in km, for the `DisplacementCheck`.
    """

    first_path: int
    start_times: np.ndarray
    result: np.ndarray | UseSums
    tallies: list[LandscapeTally]
    extremes: list[ExtremeCounts]
    distances: np.ndarray


@dataclass(frozen=True)
class SimulationPlan:
    """All that is decided before paths are simulated. It is sent to a worker with each batch.

    Attributes:
        walker: How the model's animals move.
        landscapes: The landscape, and then the baseline if there is one.
        population: The posterior from which new animals are drawn.
        starts: Where and when paths may begin.
        clock: Gives the season, time of day and the like.
        running: The clock's variables that change along a path.
        held: The formula's variables that keep one value.
        stated: The variables and traits that do not run, for the user to see.
        is_flagged: For each term, whether the summary flags it.
        steps: The number of steps in a path.
        paths: The number of paths.
        seed: The user's seed.
        draws: The index of the posterior draw of each group of paths.
        group_size: The number of paths that share a draw.
        roaming: How far the real animals got, if that is known.
    """

    walker: Walker
    landscapes: Sequence[RasterSource]
    population: PopulationDraws
    starts: Starts
    clock: Clock
    running: Sequence[str]
    held: Conditions
    stated: Conditions
    is_flagged: np.ndarray
    steps: int
    paths: int
    seed: int
    draws: np.ndarray
    group_size: int
    roaming: DisplacementCheck | None

    @property
    def cells(self) -> Geometry:
        """The cells of the landscape, which are also those of the baseline."""
        return self.landscapes[0].geometry

    @property
    def group_sizes(self) -> np.ndarray:
        """The number of paths in each group. The last may be short."""
        return np.bincount(np.arange(self.paths) // self.group_size)

    @property
    def description(self) -> str:
        """What is simulated, in words."""
        interval = self.walker.interval
        origin = "the place of a random real fix" if self.starts.places is None else "a chosen place"
        when = "" if self.starts.time is None else f", setting out on {date_text(self.starts.time)} UTC"
        held = "".join(f", with {name} = {cell(value)}" for name, value in self.stated.items())
        return (
            f"{self.paths:,} new animals{held}, each followed for {self.steps:,} steps of "
            f"{units.duration_text(interval)} ({units.duration_text(self.steps * interval)}) from {origin}{when}"
        )

    def with_tuned_walker(self, trial_draws: np.ndarray) -> "SimulationPlan":
        """Return the plan with the walker's accuracy set by a short trial, with a path for each of these draws."""
        with computing():
            landscapes = [source.raster_cache() for source in self.landscapes]
            trial, _ = self._draw_animals(trial_draws, landscapes, "trial")
            return replace(self, walker=self.walker.tuned(landscapes, trial))

    def batches(self) -> Iterator[range]:
        """Yield the paths of each task. Batches hold whole groups, and their sizes depend on the request alone."""
        max_paths = min(MAX_BATCH_PATHS, MAX_BATCH_FIXES // self.steps)
        max_groups = max(1, max_paths // self.group_size)
        group_count = len(self.draws)
        batch_count = -(-group_count // max_groups)
        groups_per_batch = -(-group_count // batch_count)
        batch_size = groups_per_batch * self.group_size
        for first in range(0, self.paths, batch_size):
            yield range(first, min(first + batch_size, self.paths))

    def simulate(self, map_cells: Geometry | None, path_numbers: range) -> SimulatedBatch:
        """Walk the same animals on each landscape. Return their points, or their use of `map_cells` if given."""
        extremes: list[ExtremeCounts] = []
        landscapes = [source.raster_cache(extremes) for source in self.landscapes]
        group = np.array(path_numbers) // self.group_size
        with computing():
            batch, redrawn_starts = self._draw_animals(self.draws[group], landscapes, str(path_numbers.start))
            walks = [self.walker.walk(landscape, batch, self.steps) for landscape in landscapes]
            tallies = [self._tally(landscape, batch, walk) for landscape, walk in zip(landscapes, walks, strict=True)]

            # The landscapes share their animals and starts, so these are counted once.
            assert isinstance(batch.coefficients, NewAnimals)
            tallies[0].events[START_REDRAWN] += redrawn_starts
            tallies[0].events[ANIMAL_REDRAWN] += int(batch.coefficients.redrawn.sum())

            result: np.ndarray | UseSums = walks[0].points
            if map_cells is not None:
                after_start = [walk.points[:, 1:] for walk in walks]
                result = UseSums.of(after_start, group - group[0], map_cells)

        distances = self.roaming.distances(walks[-1].points, self.cells) if self.roaming else np.empty(0)
        return SimulatedBatch(path_numbers.start, batch.start[:, 0], result, tallies, extremes, distances)

    def _draw_animals(self, draws: np.ndarray, landscapes: Sequence[RasterCache], stream: str) -> tuple[PathBatch, int]:
        """Return a new animal with a usable start for each posterior draw, and how many starts were drawn again."""
        rng = generator(self.seed, "simulation", stream)
        template_units, start, redrawn_starts = self._draw_usable_starts(draws, landscapes, rng)
        animals = self.population.animals(draws, template_units, self.walker.can_move, rng)
        keys = rng.integers(2**64, size=len(draws), dtype=np.uint64)
        return PathBatch(keys, start, animals, self.clock, self.running, self.held), redrawn_starts

    def _draw_usable_starts(
        self, draws: np.ndarray, landscapes: Sequence[RasterCache], rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Draw starts by rejection, until there are enough that are usable on every landscape.

        Returns:
            The real unit whose traits and group each path takes; the starts, as rows of time, x and y; and how many
            of the paths' first starts were rejected.
        """
        path_count = len(draws)
        round_size = max(path_count, TRIAL_PATHS)
        accepted = []
        accepted_count = 0
        first_rejected = 0
        bad_time_count = 0
        for round_number in range(MAX_START_ROUNDS):
            template_units, start = self.starts.draw(round_size, rng)
            animals = self.population.animals(np.resize(draws, round_size), template_units, self.walker.can_move, rng)
            # No step is taken, so any array of the right length serves as the random keys.
            candidates = PathBatch(template_units, start, animals, self.clock, self.running, self.held)
            is_usable, bad_times = self._judge_starts(candidates, landscapes)

            bad_time_count += bad_times
            if round_number == 0:
                first_rejected = int((~is_usable[:path_count]).sum())
            accepted.append(np.column_stack([template_units, start])[is_usable])
            accepted_count += is_usable.sum()
            if accepted_count >= path_count:
                rows = np.vstack(accepted)[:path_count]
                return rows[:, 0].astype(int), rows[:, 1:], first_rejected
            if accepted_count == 0 and round_number >= MAX_FRUITLESS_ROUNDS:
                break

        tried_count = (round_number + 1) * round_size
        if bad_time_count >= tried_count:
            timelines = landscapes[0].timelines
            spans = "".join(f" The layer {name} has {timeline.span_text}." for name, timeline in timelines.items())
            raise InputError(
                f"No path can begin at that time: a layer has no date for it, or the study never met its season or "
                f"year.{spans} Give another --date.",
                code="no-usable-start-time",
            )
        raise InputError(
            f"No start is on a usable cell. Give `--start {ANYWHERE}`, or places on the landscape, and check that its "
            "layers cover the same area.",
            code="no-usable-start",
        )

    def _judge_starts(self, candidates: PathBatch, landscapes: Sequence[RasterCache]) -> tuple[np.ndarray, int]:
        """Return which starts are usable on every landscape, and how often one failed because of its time."""
        time = candidates.start[:, 0]
        points = candidates.start[:, 1:]
        is_usable = np.ones(len(time), dtype=bool)
        bad_times = 0
        for landscape in landscapes:
            conditions = candidates.conditions_at(self.walker.terms, landscape, np.arange(len(time)), time, points)
            has_ended = np.array(list(conditions.ended.values()))  # Reasons by paths.
            bad_times += int(has_ended.sum())
            is_usable &= self.walker.can_start(landscape, conditions, points) & ~has_ended.any(axis=0)
        return is_usable, bad_times

    def _tally(self, landscape: RasterCache, batch: PathBatch, walk: SimulatedPaths) -> LandscapeTally:
        """Return a walk's events, and how many of its steps ended where the estimates are least to be trusted.

        Those are estimated from a random sample of the steps.
        """
        tally = LandscapeTally(Counter(walk.tally))
        path, step = np.nonzero(~np.isnan(walk.points[:, 1:, 0]))
        tally.steps = len(path)
        if not tally.steps:
            return tally

        rng = generator(self.seed, "survey")
        sample = rng.choice(tally.steps, min(tally.steps, MAX_SURVEYED_STEPS), replace=False)
        values = self._variables_at(landscape, batch, walk, path[sample], step[sample] + 1)

        terms = self.walker.terms
        outside_by_variable = list(terms.out_of_range(values).values())
        is_outside = np.reshape(outside_by_variable, (-1, len(sample))).any(axis=0)
        design = terms.matrix(terms.scope(values), sample.shape)
        flagged_term_applies = (design != 0) & self.is_flagged[:, None]  # Terms by steps.

        tally.events[OUTSIDE_FITTED_RANGE] += round(tally.steps * is_outside.mean())
        tally.flagged_steps = round(tally.steps * flagged_term_applies.any(axis=0).mean())
        for column, applies in zip(terms.columns, flagged_term_applies, strict=True):
            tally.flagged_steps_by_term[column.name] = round(tally.steps * applies.mean())
        return tally

    def _variables_at(
        self, landscape: RasterCache, batch: PathBatch, walk: SimulatedPaths, path: np.ndarray, fix: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the layers and the other variables at some simulated fixes, each given by its path and number."""
        points = walk.points[path, fix]
        time = batch.start[path, 0] + fix * self.walker.interval
        batch = replace(batch, coefficients=_no_coefficients)
        conditions = batch.conditions_at(self.walker.terms, landscape, path, time, points)
        row, column = landscape.geometry.cell_of(*points.T)
        return conditions.values | landscape.sample(landscape.layers, row, column, conditions.dates)


def _no_coefficients(paths: np.ndarray, clock_values: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return a placeholder for the animals' coefficients, where only the variables are wanted."""
    return paths, np.ones(len(paths), dtype=bool)
