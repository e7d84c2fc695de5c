"""All that is decided before paths are simulated, and the task that simulates some of them."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import shapely

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.text import cell
from dmove.formulas.columns import level_text
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.ground import Ground
from dmove.landscape.reading.maker import Seen
from dmove.landscape.timeline import date_text
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.models.fitted.terms import Conditions, typed_conditions
from dmove.models.fitted.walking import PATHS, STEPS, Event, Party, Study, Tally, Walker, lon_lat
from dmove.results.effects.coefficients import respelt, traits_among
from dmove.results.maps.area import area_on
from dmove.results.maps.date import MapDate
from dmove.runs.finished import FinishedRun
from dmove.runs.plan import generator
from dmove.runs.process.numerics import computing
from dmove.tracks.clock import CLOCK, Clock
from dmove.tracks.periods import split_names

from .animals import Animals, Population
from .landscapes import Terrain, other_terrain, own_terrain
from .roaming import Roaming
from .starts import ANYWHERE, FIXES, Starts, real_fixes
from .use import Sums

OWN = "own"
PARTY_PATHS, PARTY_FIXES = 1024, 1 << 21  # The most in one task.
TRIAL_PATHS, SURVEYED_FIXES = 256, 20_000
START_TRIES = 200
RARE = 0.002  # What befalls a smaller share of the steps is not worth a line.
REDRAWN = Event(PATHS, "had their animal drawn again, since its step lengths followed no gamma.", 0.05)
RESTARTED = Event(PATHS, "had their start drawn again, since it was not on a usable cell at a known time.", 1)
BEYOND = Event(STEPS, "ended in conditions outside the fitted range.", 0.05)
FLAGGED = (
    "ended where a term applies that the summary flags ({}), so use there rests on the prior more than on the data. "
    "Merge rare classes, or leave such terms out."
)


@dataclass(frozen=True)
class Request:
    """The user's options, as `Fit.simulate` describes them."""

    steps: Any
    paths: Any
    covariates: Any = None
    baseline: Any = None
    hold: Conditions | None = None
    date: Any = None
    area: Any = None
    start: Any = None
    interval: units.Duration | None = None
    candidates: int | None = None
    seed: int = 0


class Outcome(NamedTuple):
    first: int  # The number of its first path.
    times: np.ndarray  # Of the starts.
    found: np.ndarray | Sums  # The paths' points, or what a map needs of them.
    tallies: list[Tally]  # For each landscape.
    seen: list[Seen]
    distances: np.ndarray  # For `Roaming`.


def walker_of(
    run: FinishedRun, fixes: Sequence[np.ndarray], interval: float | None = None, candidates: int | None = None
) -> Walker:
    model, summary = run.habitat_model("Simulation"), run.flags()
    never_used = [term for term, flag in summary.items() if flag == model.unused.flag]
    return model.walker(Study(fixes, run.cells.unit_metres, never_used, interval, candidates))


def fixed_variables(model: HabitatReader, walker: Walker) -> list[str]:
    """The tracks' own columns. No model says how they go on, so a path keeps one value of each."""
    others = (*model.terms.ranges, *walker.own_variables, *model.choices.from_clock)
    return [name for name in model.terms.typical if name not in others]


@dataclass(frozen=True)
class Expedition:
    walker: Walker
    terrains: Sequence[Terrain]  # The landscape, and then the baseline if there is one.
    population: Population
    starts: Starts
    clock: Clock
    running: Sequence[str]
    held: Conditions
    stated: Conditions  # The variables and traits that do not run, for the user to see.
    flagged: np.ndarray
    steps: int
    paths: int
    seed: int
    draws: np.ndarray  # The posterior draw of each group of paths.
    group_size: int
    roaming: Roaming | None

    @classmethod
    def plan(cls, run: FinishedRun, asked: Request, is_map: bool, stack: ExitStack) -> Self:
        if not isinstance(model := run.model, HabitatReader) or not model.simulates:
            raise InputError(
                f"This run ({model.kind}) does not say how animals move over a landscape. To simulate, fit the tracks "
                "with `dmove fit ssf` or `dmove fit ctds`."
                + " For a map of this run's selection, use `dmove predict`."
                * ("map" in model.plots())
            )
        fixes, options = real_fixes(run), run.plan.inputs.track_options
        interval = None if asked.interval is None else units.seconds(asked.interval, "--interval")
        walker, clock = walker_of(run, fixes, interval, asked.candidates), Clock(options.seasons)
        given = respelt(run, asked.hold or {})
        like = _units_like(run, given)
        traits = traits_among(run, given)
        held = _held(
            model,
            walker,
            {n: v for n, v in given.items() if n in model.terms.typical or n not in {*traits, run.plan.pooling.nest}},
        )
        if asked.covariates is not None and (unheld := run.verdict.availability.keys() - traits.keys()):
            warn(
                f"The animals have the study's own values of {listing(sorted(unheld))}. If this landscape offers more "
                f"or less, say so with --hold '{min(unheld)}=VALUE'."
            )
        changing = [name for name in _clock_periods(run, fixes, clock) if name not in given]
        running = list(dict.fromkeys([*(name for name in model.choices.from_clock if name not in held), *changing]))
        population = Population.of(run, traits, changing)

        terrains = _terrains(run, model, asked, stack)
        when = None if asked.date is None else float(MapDate(asked.date, options).seconds[0])
        starts = _starts(Starts.at_fixes(run, fixes, like, terrains[0].cells, when), asked, terrains[0])
        # A map's groups are as many as they are large, since its SD needs both. Else each path has a draw of its own.
        size = max(2, min(math.isqrt(asked.paths), PARTY_PATHS // 2, PARTY_FIXES // asked.steps)) if is_map else 1
        draws = generator(asked.seed, "simulation").permutation(population.possible_draws(walker.can_move))
        flags = run.flags()
        flagged = np.array([each.name in flags for each in model.terms.columns])
        stated = {name: given[name] for name in given if name not in held} | {n: v.item() for n, v in held.items()}
        sizes = asked.steps, asked.paths, asked.seed, np.resize(draws, -(-asked.paths // size)), size
        roaming = Roaming.of(fixes, walker, asked.steps, run.cells)
        planned = cls(walker, terrains, population, starts, clock, running, held, stated, flagged, *sizes, roaming)
        with computing():
            grounds = [each.ground() for each in terrains]
            trial = planned._party(np.resize(draws, TRIAL_PATHS), grounds, Counter(), "trial")
            return replace(planned, walker=walker.tuned(grounds, trial))

    @property
    def cells(self) -> Geometry:
        return self.terrains[0].cells

    @property
    def group_sizes(self) -> np.ndarray:
        return np.bincount(np.arange(self.paths) // self.group_size)

    @property
    def description(self) -> str:
        interval, starts = self.walker.interval, self.starts
        origin = "the place of a random real fix" if starts.places is None else "a chosen place"
        when = "" if starts.time is None else f", setting out on {date_text(starts.time)} UTC"
        held = "".join(f", with {name} = {cell(value)}" for name, value in self.stated.items())
        return (
            f"{self.paths:,} new animals{held}, each followed for {self.steps:,} steps of "
            f"{units.duration_text(interval)} ({units.duration_text(self.steps * interval)}) from {origin}{when}"
        )

    def parties(self) -> Iterator[range]:
        """The paths of each task. They depend on the request alone, and hold whole groups."""
        most = max(1, min(PARTY_PATHS, PARTY_FIXES // self.steps) // self.group_size)
        size = self.group_size * -(-len(self.draws) // -(-len(self.draws) // most))
        return (range(first, min(first + size, self.paths)) for first in range(0, self.paths, size))

    def simulate(self, mapped: Geometry | None, numbers: range) -> Outcome:
        seen: list[Seen] = []
        grounds, group = [each.ground(seen) for each in self.terrains], np.array(numbers) // self.group_size
        with computing():
            party = self._party(self.draws[group], grounds, shared := Counter[Any](), str(numbers.start))
            walks = [self.walker.walk(each, party, self.steps) for each in grounds]
            for walked, ground in zip(walks, grounds, strict=True):
                walked.tally.update(self._survey(ground, party, walked.points))
            assert isinstance(party.coefficients, Animals)
            walks[0].tally.update(shared + Counter({REDRAWN: int(party.coefficients.redrawn.sum())}))
            found = (
                walks[0].points
                if mapped is None
                else Sums.of([each.points[:, 1:] for each in walks], group - group[0], mapped)
            )
        distances = self.roaming.distances(walks[-1].points, self.cells) if self.roaming else np.empty(0)
        return Outcome(numbers.start, party.start[:, 0], found, [each.tally for each in walks], seen, distances)

    def _party(self, draws: np.ndarray, grounds: Sequence[Ground], tally: Tally, name: str) -> Party:
        rng, count = generator(self.seed, "simulation", name), len(draws)
        like, start = self._usable_starts(draws, grounds, tally, rng)
        animals = self.population.animals(draws, like, self.walker.can_move, rng)
        return Party(
            rng.integers(2**64, size=count, dtype=np.uint64), start, animals, self.clock, self.running, self.held
        )

    def _usable_starts(
        self, draws: np.ndarray, grounds: Sequence[Ground], tally: Tally, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        found, count, reasons = [], 0, Counter[Event]()
        for attempt in range(START_TRIES * TRIAL_PATHS):
            like, start = self.starts.draw(size := max(len(draws), TRIAL_PATHS), rng)
            animals = self.population.animals(np.resize(draws, size), like, self.walker.can_move, rng)
            party, usable = Party(like, start, animals, self.clock, self.running, self.held), np.ones(size, dtype=bool)
            for ground in grounds:
                now = party.moment(self.walker.terms, ground, np.arange(size), start[:, 0], start[:, 1:])
                reasons.update({reason: int(each.sum()) for reason, each in now.ended.items()})
                usable &= self.walker.can_start(ground, now, start[:, 1:]) & ~np.any(list(now.ended.values()), axis=0)
            tally[RESTARTED] += 0 if attempt else int((~usable[: len(draws)]).sum())
            found.append(np.column_stack([like, start])[usable])
            if (count := count + usable.sum()) >= len(draws):
                rows = np.vstack(found)[: len(draws)]
                return rows[:, 0].astype(int), rows[:, 1:]
            if not count and attempt >= START_TRIES:
                break
        if reasons.total() >= (attempt + 1) * size:
            dated = "".join(f" The layer {n} has {each.span_text}." for n, each in grounds[0].timelines.items())
            raise InputError(
                f"No path can begin at that time: a layer has no date for it, or the study never met its season or "
                f"year.{dated} Give another --date."
            )
        raise InputError(
            f"No start is on a usable cell. Give --start {ANYWHERE}, or places on the landscape, and check that its "
            "layers cover the same area."
        )

    def _survey(self, ground: Ground, party: Party, points: np.ndarray) -> Tally:
        """How many steps ended where the estimates are least to be trusted, judged from an even sample of them."""
        terms, (path, step) = self.walker.terms, np.nonzero(~np.isnan(points[:, 1:, 0]))
        if not (count := len(path)):
            return Counter()
        some = generator(self.seed, "survey").choice(count, min(count, SURVEYED_FIXES), replace=False)
        path, step = path[some], step[some] + 1
        place, time = points[path, step], party.start[path, 0] + step * self.walker.interval
        timeless = replace(party, coefficients=lambda who, _: (who, np.ones(len(who), dtype=bool)))
        now = timeless.moment(terms, ground, path, time, place)
        values = now.values | ground.sample(ground.layers, *ground.geometry.cell_of(*place.T), now.dates)
        beyond = np.reshape(list(terms.out_of_range(values).values()), (-1, len(path))).any(axis=0)
        flagged = (terms.matrix(terms.scope(values), path.shape) != 0) & self.flagged[:, None]
        shares = {BEYOND: beyond.mean(), FLAGGED: flagged.any(axis=0).mean()}
        shares |= {(FLAGGED, each.name): own.mean() for each, own in zip(terms.columns, flagged, strict=True)}
        return Counter({STEPS: count} | {key: round(count * share) for key, share in shares.items()})

    def report(self, tallies: Sequence[Tally]) -> None:
        """Of the baseline, only what was not said of the other landscape."""
        said = set()
        for tally, where in zip(tallies, ("", "On the baseline, "), strict=False):
            wholes = {STEPS: max(tally[STEPS], 1), PATHS: self.paths}
            names = [key[1] for key, count in tally.most_common() if count and key[0] == FLAGGED]
            tally = tally + Counter({Event(STEPS, FLAGGED.format(listing(names, 3)), 0.05): tally[FLAGGED]})
            for event in sorted(each for each in tally if isinstance(each, Event)):
                share = tally[event] / wholes[event.of]
                count = (
                    f"{tally[event]:,} of {self.paths:,}"
                    if event.of == PATHS
                    else f"{100 * share:.2g}% of"
                    if share < 0.995
                    else "All"
                )
                is_grave = share > event.tolerated
                if (event, is_grave) not in said and (event.of == PATHS or share >= RARE):
                    (warn if is_grave else note)(f"{where}{count} {event.of} {event.text}")
                    said.add((event, is_grave))
        self.walker.report(sum(tallies, Counter()))


def _units_like(run: FinishedRun, given: Conditions) -> np.ndarray:
    """The units that paths may take after: those of the group that is held, or all."""
    members, nest = run.members, run.plan.pooling.nest
    if nest is None or nest not in given:
        return np.ones(len(run.unit_ids), dtype=bool)
    if (group := str(given[nest])) not in members.groups:
        raise InputError(f"No animal has {nest} = {group}. Choose from: {listing(members.groups)}.")
    return np.array([members.group_of(unit) == group for unit in run.unit_ids])


def _held(model: HabitatReader, walker: Walker, given: Conditions) -> dict[str, np.ndarray]:
    terms = model.terms
    if layers := given.keys() & set(terms.ranges):
        raise InputError(f"{listing(sorted(layers))} comes from the rasters, and cannot be held. Give other rasters.")
    if own := given.keys() & set(walker.own_variables):
        raise InputError(f"{listing(sorted(own))} belongs to each step, and cannot be held. Leave it out of --hold.")
    usual = {name: terms.typical[name] for name in fixed_variables(model, walker) if name not in given}
    held = typed_conditions({**usual, **given}, terms.typical)
    if any(each.ndim for each in held.values()):
        raise InputError("Give one value for each variable that is held, as in {'tod': 'night'}.")
    terms.require_known_classes(terms.scope(held))
    for name, value in usual.items():
        warn(
            f"{name} is a column of the tracks, and the model does not say how it changes. Every path has {name} = "
            f"{level_text(value)} throughout. Choose its value with --hold."
        )
    return held


def _clock_periods(run: FinishedRun, fixes: Sequence[np.ndarray], clock: Clock) -> list[str]:
    """The variables of --split that are the clock's. One of the tracks' own columns may have such a name too."""
    names = [n for n in split_names(run.plan.pooling.split) if n in CLOCK and (n != "season" or clock.seasons)]
    if not names:
        return []
    middles = np.array([own[len(own) // 2] for own in fixes])
    return [
        name
        for name, values in clock.read(names, middles[:, 0], *lon_lat(middles[:, 1:], run.cells)).items()
        if all(
            run.plan.traits[name][unit] in (level_text(v), str(v))
            for unit, v in zip(run.unit_ids, values.tolist(), strict=True)
        )
    ]


def _terrains(run: FinishedRun, model: HabitatReader, asked: Request, stack: ExitStack) -> list[Terrain]:
    def opened(covariates: Any, cells: Geometry | None = None) -> Terrain:
        if covariates is None or (isinstance(covariates, str) and covariates == OWN):
            return own_terrain(run, model, stack)
        return other_terrain(run, model, covariates, stack, cells)

    if asked.baseline is None:
        terrains = [opened(asked.covariates)]
    elif asked.covariates is None:
        raise InputError("--baseline needs a second landscape. Give what changes with --raster, --distance or --grid.")
    else:
        terrains = [opened(asked.covariates, (baseline := opened(asked.baseline)).cells), baseline]
    area = None if asked.area is None else shapely.to_wkb(area_on(asked.area, terrains[0].cells)[1])
    return [replace(each, area=area) for each in terrains]


def _starts(starts: Starts, asked: Request, terrain: Terrain) -> Starts:
    whole = shapely.box(*terrain.cells.bounds) if terrain.area is None else shapely.from_wkb(terrain.area)
    word = asked.start if isinstance(asked.start, str) else None
    if asked.start is None and not shapely.intersects_xy(whole, *starts.fixes[:, 1:].T).any():
        note("No real fix is on this landscape, so paths begin anywhere on it. Choose places with --start.")
        word = ANYWHERE
    if word == ANYWHERE:
        return starts.within(whole)
    return starts if asked.start is None or word == FIXES else starts.moved_to(asked.start, terrain.cells)
