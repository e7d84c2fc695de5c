"""Paths from a step-selection function. The next place has a density proportional to exp(x'b), in length and turn.

Candidate steps i = 1, 2, ... come from a density g, at the times T_i of a Poisson process. With w = exp(x'b) / g, the
one with the least T_i / w_i is an exact draw. The race is stopped once a later winner is unlikely. Some races are run
much further, and the share of those whose winner changes measures how often a step is not the exact one.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.formulas.expressions import ALONG, Scope
from dmove.landscape.reading.ground import Ground
from dmove.models.fitted import walking
from dmove.models.fitted.walking import (
    Event,
    Moment,
    Party,
    Study,
    Tally,
    Walked,
    Walker,
    as_columns,
    regular_pairs,
    uniforms,
)

from .controls import LONGEST_CONTROL
from .kernel import has_gamma_kernel
from .on_the_way import mean_along
from .record import SsfDetails
from .terms import INTERVAL, MOVEMENT, between
from .timing import Timing, of_kind

FEWEST_CANDIDATES, MOST_CANDIDATES = 16, 1024  # With which a race begins.
LONGEST_RACE = 1 << 14
AT_ONCE = 1 << 14  # Candidates: their arrays stay in the processor's cache.
HEADROOM = 3.0  # A race goes on while a candidate with this many times the best weight so far could still win.
CHECKED_EVERY, CHECK_FACTOR = 61, 16  # A prime, so that checks fall at all times of the day.
TRIAL_STEPS = 12
AIMED_MISSES, MOST_MISSES = 0.004, 0.01
FLAT = 100.0  # A logistic of this width is even in log length.
SHORTEST = 1e-6  # As a share of the usual step.
CHECKED, MISSED = "checked", "missed"
STRANDED = Event(walking.PATHS, "ended early, with no usable cell within reach.", 0)
NO_GAMMA = Event(
    walking.STEPS,
    "began where the animal's step lengths follow no gamma, and had only the limits on length to bound them. "
    "Fewer interactions with step and log_step would mend it.",
    0.01,
)
TOO_LONG = Event(
    walking.STEPS,
    "were longer than any real step. If the animals are too few to say how pace varies, give its terms to --fixed.",
    0.02,
)


class _Setting(NamedTuple):
    """All that the next step of some paths depends on. Each array has a row for each path, and one column."""

    keys: np.ndarray
    place: np.ndarray  # x + iy
    heading: np.ndarray  # Of length one.
    coefficients: np.ndarray  # paths by 1 by terms
    start: dict[str, np.ndarray]  # The variables there.
    end: dict[str, np.ndarray]  # Those of the end that are the same for all candidates.
    dates: dict[str, np.ndarray]
    covered: dict[str, np.ndarray]  # For each crosses(), whether the start is in a polygon.
    proposal: dict[str, np.ndarray]

    def __call__(self, which: np.ndarray) -> "_Setting":
        return _Setting._make({k: v[which] for k, v in e.items()} if isinstance(e, dict) else e[which] for e in self)


@dataclass(frozen=True)
class StepWalker(Walker):
    own_variables: ClassVar[tuple[str, ...]] = (*MOVEMENT, INTERVAL)

    label: str  # Of the steps' duration, if the study has several.
    slopes: np.ndarray  # From coefficients to those of MOVEMENT in the study's mean conditions.
    usual: float  # The mean step, in km.
    longest: float
    never_used: np.ndarray  # By term.
    candidates: int | None
    checked_every: int = CHECKED_EVERY

    @classmethod
    def of(cls, terms: walking.Terms, timing: Timing, details: Collection[SsfDetails], study: Study) -> Self:
        kind = 0 if study.interval is None else int(np.abs(np.subtract(timing.intervals, study.interval)).argmin())
        interval, tolerance, label = timing.intervals[kind], timing.tolerances[kind], timing.kinds[kind]
        if study.interval is not None and abs(study.interval - interval) > 0.005 * interval:
            raise InputError(
                f"Selection and movement were fitted for steps of {listing(timing.labels)}, and hold for no others. "
                f"Leave out --interval {units.duration_text(study.interval)}, or fit the model with it."
            )
        if study.candidates is not None and study.candidates not in range(2, MOST_CANDIDATES + 1):
            raise InputError(f"--candidates is {study.candidates!r}. Give a whole number from 2 to {MOST_CANDIDATES}.")
        kernels = [each.kernel for each in details if of_kind(MOVEMENT[0], label) in each.kernel]
        slopes = [
            [[own[of_kind(name, label)].get(column.name, 0) for column in terms.columns] for name in MOVEMENT]
            for own in kernels
        ]
        legs = []
        for own in study.fixes:
            first, last = regular_pairs(own[:, 0], interval, tolerance)
            legs.append(np.hypot(*(own[last, 1:] - own[first, 1:]).T) * study.unit_metres / 1000)
        # Only the steps' starts are stored, so the last step of each burst is not among these.
        lengths = np.concatenate([*legs, [each.held["step"] for each in details]]).astype(float)
        closing = [c.name in study.never_used and c.is_indicator and terms.involves_habitat(c) for c in terms.columns]
        ends = float(lengths.mean()), LONGEST_CONTROL * float(lengths.max())
        return cls(
            terms, interval, tolerance, label, np.mean(slopes, axis=0), *ends, np.array(closing), study.candidates
        )

    @cached_property
    def _is_gamma(self) -> bool:
        return has_gamma_kernel(self.terms.formula.text)

    def can_move(self, coefficients: np.ndarray) -> np.ndarray:
        step, log_step, _ = np.moveaxis(coefficients @ self.slopes.T, -1, 0)
        return (step < 0) & (log_step > -1) | (not self._is_gamma)

    def can_start(self, ground: Ground, moment: Moment, place: np.ndarray) -> np.ndarray:
        cells = ground.geometry.cell_of(*place.T)
        layers = ground.sample(ground.layers, *cells, moment.dates)
        here = layers | self._at_rest(moment.values)
        scope = between(here, here)
        rows = self.terms.matrix(scope, place.shape[:1])
        is_odd = self.terms.unknown_classes(scope) | ~np.isfinite(rows).all(axis=0) | rows[self.never_used].any(axis=0)
        return (self.closed(ground, *cells, layers) == walking.OPEN) & ~is_odd

    def _at_rest(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """With a usual step that crosses nothing."""
        own = dict(zip(MOVEMENT, (self.usual, np.log(self.usual), 0.0), strict=True))
        own |= dict.fromkeys(self.terms.formula.crossings, 0.0) | ({INTERVAL: self.label} if self.label else {})
        return values | {name: np.array(each) for name, each in own.items()}

    def tuned(self, grounds: Sequence[Ground], party: Party) -> "StepWalker":
        count = self.candidates or FEWEST_CANDIDATES
        while self.candidates is None and count < MOST_CANDIDATES:
            trial = replace(self, candidates=count, checked_every=1)
            tallies = [trial.walk(each, party, TRIAL_STEPS).tally for each in grounds]
            if all(each[MISSED] <= AIMED_MISSES * each[CHECKED] for each in tallies):
                break
            count *= 2
        return replace(self, candidates=count)

    def report(self, tally: Tally) -> None:
        missed, checked = tally[MISSED], tally[CHECKED]
        said = (
            f"Each step was chosen from {self.candidates} candidates or more. Of {checked:,} steps that were checked, "
            f"{missed / max(checked, 1):.1%} would have gone elsewhere with {CHECK_FACTOR} times as many."
        )
        if missed > MOST_MISSES * checked + 2 * np.sqrt(MOST_MISSES * checked):
            warn(f"{said} That weakens selection, so give more --candidates.")
        else:
            note(said)

    def walk(self, ground: Ground, party: Party, steps: int) -> Walked:
        walked, who = Walked.begun(party, steps), np.arange(len(party.keys))
        heading = np.exp(2j * np.pi * uniforms(party.keys, 0)[:, 0])
        before = party.moment(self.terms, ground, who, party.start[:, 0], party.start[:, 1:])
        start = ground.sample(ground.layers, *ground.geometry.cell_of(*party.start[:, 1:].T), before.dates)
        start |= before.values
        for step in range(1, steps + 1):
            # As in the fit, all candidates share the clock of the step's end, and a step belongs to the period there.
            place = walked.points[who, step - 1]
            now = party.moment(self.terms, ground, who, party.start[who, 0] + step * self.interval, place)
            setting = _Setting(
                party.keys[who, None],
                place.view(complex),
                heading[:, None],
                np.where(self.never_used, 0, now.coefficients)[:, None],
                as_columns(start),
                as_columns(now.values),
                as_columns(now.dates),
                {name: each.cover(place)[:, None] for name, each in ground.features(self.usual).items()},
                {},
            )
            if not (going := walked.going_on(now)).all():
                who, setting = who[going], setting(going)
            if not len(who):
                break
            setting = setting._replace(proposal=self._proposal(setting, walked.tally))
            leg = self._race(ground, setting, step, walked.tally)
            if not (going := ~np.isnan(leg)).all():
                walked.tally[STRANDED] += int((~going).sum())
                who, setting, leg = who[going], setting(going), leg[going]
            if not len(who):
                break
            end, heading = setting.place[:, 0] + leg, leg / np.abs(leg)
            km = np.abs(leg) * ground.geometry.unit_metres / 1000
            walked.tally[TOO_LONG] += int((km > self.longest / LONGEST_CONTROL).sum())
            walked.points[who, step] = end.view(float).reshape(-1, 2)
            dates, start = ({name: each[:, 0] for name, each in own.items()} for own in (setting.dates, setting.end))
            start |= ground.sample(ground.layers, *ground.geometry.cell_of(end.real, end.imag), dates)
        return walked

    def _proposal(self, setting: _Setting, tally: Tally) -> dict[str, np.ndarray]:
        """g is a logistic in log length times a wrapped Cauchy in the turn, which have heavier tails than the kernel.

        They are the envelopes of Cheng (1977) for a gamma, and of Best and Fisher (1979) for a von Mises.
        """
        here = self._at_rest(setting.start | setting.end)
        here |= {name: here[name] + change for name, change in zip(MOVEMENT, np.eye(4)[1:], strict=True)}
        heights = self._log_weights(between(setting.start, here), setting, 4)[0]
        step, log_step, cos_turn = np.nan_to_num(heights[:, 1:] - heights[:, :1], posinf=0, neginf=0).T[..., None]
        is_gamma = (step < 0) & (log_step > -1) & self._is_gamma
        is_improper = ~is_gamma & self._is_gamma
        tally[NO_GAMMA] += int(is_improper.sum())
        shape = np.where(is_gamma, 1 + log_step, 1)
        centre = np.log(np.where(is_gamma, shape / np.where(is_gamma, -step, 1), self.usual))
        centre = centre.clip(*(ends := np.log([SHORTEST * self.usual, self.longest])))
        width = 1 / np.sqrt(np.where(shape > 1, 2 * shape - 1, shape**2))
        width[is_improper] = FLAT  # Such a kernel piles up at the shortest or the longest step.
        low, high = (1 / (1 + np.exp(((centre - each) / width).clip(-700, 700))) for each in ends)
        tau = 1 + np.sqrt(1 + 4 * cos_turn**2)
        rho = 2 * cos_turn / (tau + np.sqrt(2 * tau))
        bend, half = (1 - rho) / (1 + rho), np.angle(setting.heading) / 2
        # The turn's quantiles are counted from due east, and not from the heading. Then a path that was turned aside on
        # one of two landscapes soon runs beside its twin again, and their difference has less noise.
        east = np.arctan2(-np.sin(half), bend * np.cos(half))
        lengths = {"centre": centre, "width": width, "low": low, "span": high - low}
        return lengths | {"bend": bend, "east": east, "is_proper": ~is_improper}

    def _race(self, ground: Ground, setting: _Setting, step: int, tally: Tally) -> np.ndarray:
        """Each path's step, as x + iy, or NaN if it has nowhere to go."""
        size, first = len(setting.keys), self.candidates or FEWEST_CANDIDATES
        best, elapsed, heaviest = np.full(size, np.inf), np.zeros(size), np.full(size, -np.inf)
        leg, racing, done = np.full(size, np.nan, complex), np.arange(size), 0
        is_checked = (step - 1) % self.checked_every == 0
        stopped_with, is_settled = best.copy(), np.zeros(size, dtype=bool)
        while len(racing) and done < LONGEST_RACE:
            numbers = np.arange(done, 4 * done or first)
            for part in np.array_split(racing, min(len(racing), 1 + len(racing) * len(numbers) // AT_ONCE)):
                own = setting if len(part) == size else setting(part)
                legs, log_weight, closed, waits = self._candidates(ground, own, step, numbers)
                times, rows = elapsed[part, None] + waits.cumsum(axis=1), np.arange(len(part))
                scores = np.log(times) - log_weight
                if not done:
                    turned = np.bincount(closed[rows, scores.argmin(axis=1)], minlength=1 + len(walking.TURNED_BACK))
                    tally.update({event: int(turned[why]) for why, event in walking.TURNED_BACK.items()})
                scores[closed > 0], log_weight[closed > 0] = np.inf, -np.inf
                winner = scores.argmin(axis=1)
                wins = scores[rows, winner] < best[part]
                best[part[wins]], leg[part[wins]] = scores[rows, winner][wins], legs[rows, winner][wins]
                elapsed[part], heaviest[part] = times[:, -1], np.maximum(heaviest[part], log_weight.max(axis=1))
            done += len(numbers)
            with np.errstate(invalid="ignore"):
                settles = ~is_settled & (best + heaviest < np.log(elapsed / HEADROOM))
            stopped_with[settles], is_settled = best[settles], is_settled | settles
            racing = np.flatnonzero(~is_settled | (is_checked and done < CHECK_FACTOR * first))
        if is_checked:  # A step with no gamma has a warning of its own, and more candidates would not mend it.
            counted = np.isfinite(best) & setting.proposal["is_proper"][:, 0]
            tally.update({CHECKED: int(counted.sum()), MISSED: int((best != stopped_with)[counted].sum())})
        return leg

    def _candidates(
        self, ground: Ground, setting: _Setting, step: int, numbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """As paths by candidates: the step, log w, why it is closed, and the wait since the candidate before."""
        counter, g, geometry = (step << 20) + 2 * numbers, setting.proposal, ground.geometry
        chances, waits = uniforms(setting.keys, counter), -np.log(uniforms(setting.keys, counter + 1)[..., 0])
        quantile = g["low"] + g["span"] * chances[..., 0]
        log_length = g["centre"] + g["width"] * np.log(quantile / (1 - quantile))
        cauchy = np.tan(np.pi * chances[..., 1] + g["east"])
        half = g["bend"] * cauchy  # The tangent of half the turn.
        length, cos_squared = np.exp(log_length), 1 / (1 + half * half)
        cos_turn = 2 * cos_squared - 1
        # 1 / g, up to a factor for each path. The density of l is that of log l, over l.
        log_weight = np.log(length * (1 + cauchy * cauchy) * cos_squared / (quantile * (1 - quantile)))
        reach = length * (1000 / geometry.unit_metres)
        legs = np.empty(reach.shape, complex)
        legs.real, legs.imag = reach * cos_turn, 2 * reach * half * cos_squared
        legs *= setting.heading
        ends = setting.place + legs
        row, column = geometry.cell_of(ends.real, ends.imag)
        layers = ground.sample(ground.layers, row, column, setting.dates)
        closed = self.closed(ground, row, column, layers)
        layers |= self._on_the_way(ground, setting, ends, closed == walking.OPEN, layers)
        if closed.any():  # Given the habitat of the start, these show how often a step is turned back.
            layers |= {name: np.where(closed, setting.start[name], layers[name]) for name in ground.layers}
        end = self._at_rest(setting.end) | layers | dict(zip(MOVEMENT, (length, log_length, cos_turn), strict=True))
        scope = between(setting.start, end)
        heights, is_never_used = self._log_weights(scope, setting, len(numbers))
        is_undefined = ~np.isfinite(heights)
        closed[(closed == walking.OPEN) & (is_undefined | self.terms.unknown_classes(scope))] = walking.UNKNOWN
        closed[(closed == walking.OPEN) & is_never_used] = walking.NEVER_USED
        return legs, np.where(is_undefined, -np.inf, heights + log_weight), closed, waits

    def _log_weights(self, scope: Scope, setting: _Setting, count: int) -> tuple[np.ndarray, np.ndarray]:
        """x'b; and where a class occurs that no animal used."""
        rows = self.terms.matrix(scope, (len(setting.keys), count))
        with np.errstate(invalid="ignore"):
            return (setting.coefficients @ rows.transpose(1, 0, 2))[:, 0], rows[self.never_used].any(axis=0)

    def _on_the_way(
        self,
        ground: Ground,
        setting: _Setting,
        ends: np.ndarray,
        is_open: np.ndarray,
        at_ends: dict[str, np.ndarray],
    ) -> dict[str, np.ndarray]:
        def points(which: np.ndarray) -> list[np.ndarray]:
            return [
                np.broadcast_to(each, ends.shape)[which].view(float).reshape(-1, 2) for each in (setting.place, ends)
            ]

        found = {}
        if names := [name for name, made in self.terms.formula.derived.items() if made.function == ALONG]:
            dates = {name: np.broadcast_to(each, ends.shape)[is_open] for name, each in setting.dates.items()}
            start, end = points(is_open)
            for name, means in mean_along(ground, names, start, end, dates).items():
                found[name] = whole = at_ends[name].copy()
                whole[is_open] = np.where(np.isnan(means), whole[is_open], means)
        for name, features in ground.features(self.usual).items():
            found[name] = np.zeros(ends.shape) + setting.covered[name]
            outside = is_open & ~setting.covered[name]
            found[name][outside] = features.are_crossed(*points(outside))
        return found
