"""Whether simulated tracks move like the real ones: in their step lengths, their turns and how far they get."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import pandas as pd

from dmove.common import units
from dmove.common.errors import InputError, template_of
from dmove.common.notices import note
from dmove.models.fitted.walking import Party, Walker, regular_pairs
from dmove.runs.finished import FinishedRun
from dmove.runs.plan import generator
from dmove.runs.process.numerics import computing
from dmove.tracks.clock import Clock

from .expedition import fixed_variables, walker_of
from .landscapes import own_terrain
from .starts import real_fixes

LAGS = (1, 2, 4, 8, 16)  # In steps.
PATHS, FEWEST_PATHS = 1000, 20  # In all, and for each animal.
FEWEST_PAIRS = 10
SHARES = np.linspace(0.02, 0.98, 49)
TURN_EDGES = np.linspace(0, 180, 7)
LENGTH, TURN, DISPLACEMENT = "length", "turn", "displacement"
MEANINGS = {
    "step_ratio": "the median simulated step over the median real one; about 1 if the model moves as this animal did.",
    "turn_difference": "the mean cosine of simulated turns less that of real ones; above 0 if they go too straight.",
    "displacement_ratio": f"like step_ratio, for the distance after {LAGS[-1]} steps; well above 1 if the real animal "
    "keeps to a home range that the model lacks.",
}


class Likeness(NamedTuple):
    scores: pd.DataFrame  # Indexed by animal, with the columns of `MEANINGS`.
    curves: pd.DataFrame  # The columns are animal, is_real, measure, x and y.


class _Moves(NamedTuple):
    distances: list[np.ndarray]  # For each of the lags, in km.
    turns: np.ndarray

    @classmethod
    def of_real(cls, tracks: Sequence[np.ndarray], walker: Walker, km: float) -> "_Moves":
        distances, turns = [], []
        for fixes in tracks:
            time, place = fixes[:, 0], km * (fixes[:, 1] + 1j * fixes[:, 2])
            pairs = [regular_pairs(time, lag * walker.interval, walker.tolerance * np.sqrt(lag)) for lag in LAGS]
            distances.append([np.abs(place[last] - place[first]) for first, last in pairs])
            (first, last), onward = pairs[0], np.full(len(time), np.nan, complex)
            onward[first] = place[last] - place[first]
            turns.append(onward[last] * onward[first].conj())
        return cls(list(map(np.concatenate, zip(*distances, strict=True))), _angles(np.concatenate(turns)))

    @classmethod
    def of_simulated(cls, place: np.ndarray) -> "_Moves":
        """From paths by fixes, as x + iy."""
        distances, legs = (np.abs(place[:, lag:] - place[:, :-lag]) for lag in LAGS), np.diff(place)
        return cls([each[~np.isnan(each)] for each in distances], _angles(legs[:, 1:] * legs[:, :-1].conj()))

    @property
    def medians(self) -> np.ndarray:
        return np.array([np.median(each) if len(each) >= FEWEST_PAIRS else np.nan for each in self.distances])

    @property
    def straightness(self) -> float:
        return float(np.cos(self.turns).mean()) if len(self.turns) >= FEWEST_PAIRS else np.nan

    def curves(self, hours: float) -> pd.DataFrame:
        found = {DISPLACEMENT: (np.multiply(LAGS, hours), self.medians)}
        if len(self.distances[0]) >= FEWEST_PAIRS:
            found[LENGTH] = np.quantile(self.distances[0], SHARES), SHARES
        if len(self.turns) >= FEWEST_PAIRS:
            counts = np.histogram(np.degrees(np.abs(self.turns)), TURN_EDGES)[0]
            found[TURN] = (TURN_EDGES[1:] + TURN_EDGES[:-1]) / 2, counts / counts.sum()
        return pd.concat(pd.DataFrame({"measure": name, "x": x, "y": y}) for name, (x, y) in found.items())


def _angles(turns: np.ndarray) -> np.ndarray:
    return np.angle(turns[np.abs(turns) > 0])


def likeness(run: FinishedRun, possible: Mapping[str, np.ndarray]) -> Likeness | None:
    """`possible` has, for each unit, draws of its coefficients as the other animals predict them."""
    real_ones, rng = real_fixes(run), generator(run.plan.pooling.seed, "validation", "tracks")
    (walker, fixes), km = walker_of(run, real_ones).beside(real_ones, run.cells, rng), run.cells.unit_metres / 1000
    try:
        animal, place = _simulated(run, walker, fixes, [possible[unit] for unit in run.unit_ids], rng)
    except InputError as error:
        note(
            f"Simulated tracks were not compared with the real ones, since that needs the landscape. "
            f"{template_of(error)}"
        )
        return None
    note(f"Simulated and real tracks are compared at steps of {units.duration_text(walker.interval)}.")
    scores, curves = {}, []
    for number, name in enumerate(run.animal_ids):
        own = [each for each, owner in zip(fixes, run.members.nesting.animal, strict=True) if owner == number]
        real, made = _Moves.of_real(own, walker, km), _Moves.of_simulated(km * place[animal == number])
        ratios = made.medians / np.where(real.medians > 0, real.medians, np.nan)
        scores[name] = ratios[0], made.straightness - real.straightness, ratios[-1]
        curves += [
            each.curves(walker.interval / 3600).assign(animal=name, is_real=each is real) for each in (real, made)
        ]
    return Likeness(
        pd.DataFrame.from_dict(scores, "index", columns=list(MEANINGS)), pd.concat(curves, ignore_index=True)
    )


def _simulated(
    run: FinishedRun,
    walker: Walker,
    fixes: Sequence[np.ndarray],
    possible: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Short paths from each animal's own fixes: their animals, and their places as x + iy."""
    model = run.habitat_model("Validation")
    of_unit, every = run.members.nesting.animal, np.vstack(fixes)
    unit_of_fix = np.repeat(np.arange(len(fixes)), list(map(len, fixes)))
    count = max(FEWEST_PATHS, PATHS // len(run.animal_ids))
    of_animals = pd.Series(unit_of_fix).groupby(of_unit[unit_of_fix]).indices.values()
    chosen = np.concatenate([rng.choice(own, count) for own in of_animals])
    unit, start = unit_of_fix[chosen], every[chosen]
    b = np.array([possible[each][number % len(possible[each])] for number, each in enumerate(unit)])
    usual = [model.details[each].held for each in run.unit_ids]
    held = {name: np.array([each[name] for each in usual])[unit] for name in fixed_variables(model, walker)}

    def coefficients(who: np.ndarray, clock: object) -> tuple[np.ndarray, np.ndarray]:
        return b[who], np.ones(len(who), dtype=bool)

    def party() -> Party:
        keys, clock = rng.integers(2**64, size=len(b), dtype=np.uint64), Clock(run.plan.inputs.track_options.seasons)
        return Party(keys, start, coefficients, clock, model.choices.from_clock, held)

    with ExitStack() as stack, computing():
        ground = own_terrain(run, model, stack).ground()
        now = party().moment(walker.terms, ground, np.arange(len(b)), start[:, 0], start[:, 1:])
        kept = walker.can_move(b) & walker.can_start(ground, now, start[:, 1:])
        unit, start, b, held = unit[kept], start[kept], b[kept], {name: each[kept] for name, each in held.items()}
        points = walker.walk(ground, party(), LAGS[-1]).points if kept.any() else np.empty((0, LAGS[-1] + 1, 2))
    return of_unit[unit], points.view(complex)[..., 0]
