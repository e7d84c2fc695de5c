"""Paths from a CTDS model, move by move: a stay is exponential, with the sum of the rates exp(x'b) of the ways out.

A stay has no memory, so it can be begun afresh whenever the clock is read.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.ground import Ground
from dmove.models.fitted import walking
from dmove.models.fitted.terms import Terms
from dmove.models.fitted.walking import Event, Moment, Party, Study, Walked, Walker, as_columns, uniforms
from dmove.tracks.clock import OF_THE_DAY

from .crossings import DIRECTIONS, NO_MOVE, points_of
from .move_rows import COSINES
from .terms import PERSISTENCE, move_scope

DAILY_TICK, DATE_TICK = 900, 6 * 3600  # The longest time for which one reading of the clock holds.
READINGS = 4  # The fewest, from one date of a layer to the next.
FASTEST = 30  # As a multiple of the mean rate of the study's fastest animal.
COMPARED_MOVES = 4  # In a step that is compared with real ones. A shorter step would show only the cells' size.
AROUND = np.vstack([DIRECTIONS, (0, 0)])
TOO_FAST = Event(
    walking.STEPS,
    f"ended where the rate of moving had to be limited, to {FASTEST} times that of the study's fastest animal.",
    0.01,
)
STUCK = Event(walking.STEPS, "ended in a cell that had no way out at that time.", 0.01)
BESIDE = {
    why: event._replace(text=event.text.replace("were turned back by", "ended beside"))
    for why, event in walking.TURNED_BACK.items()
}


@dataclass(frozen=True)
class CellWalker(Walker):
    usual: float  # Moves per hour, of the median animal.
    fastest: float

    @classmethod
    def of(cls, terms: Terms, max_gap: float, moves: Sequence[float], study: Study) -> Self:
        if study.candidates is not None:
            raise InputError("A CTDS path has no candidate steps. Leave out --candidates.")
        if study.interval is not None and study.interval < 1:
            raise InputError("--interval must be a second or more.")
        gaps = [each[(each > 0) & (each <= max_gap)] for each in (np.diff(own[:, 0]) for own in study.fixes)]
        usual = max(1.0, units.seconds(units.duration_text(float(np.median(np.concatenate(gaps)))), ""))
        rates = [max(count, 1) / (own.sum() / 3600) for count, own in zip(moves, gaps, strict=True) if len(own)]
        return cls(
            terms, interval := study.interval or usual, interval / 4, float(np.median(rates)), FASTEST * max(rates)
        )

    def beside(
        self, fixes: Sequence[np.ndarray], cells: Geometry, rng: np.random.Generator
    ) -> tuple[Walker, Sequence[np.ndarray]]:
        """The model knows only an animal's cell, so a real fix too becomes a random point in its own."""
        interval = self.interval * math.ceil(COMPARED_MOVES * 3600 / self.usual / self.interval)
        blurred = [own.copy() for own in fixes]
        for own in blurred:
            own[:, 1:] = points_of(np.column_stack(cells.cell_of(*own[:, 1:].T)) + rng.random((len(own), 2)), cells)
        return replace(self, interval=interval, tolerance=interval / 8), blurred

    def can_start(self, ground: Ground, moment: Moment, place: np.ndarray) -> np.ndarray:
        cell = np.column_stack(ground.geometry.cell_of(*place.T))
        inside = ground.holds(*cell.T)
        rates = self._rates(ground, moment, np.where(inside[:, None], cell, 0), np.full(len(cell), NO_MOVE))[0]
        return inside & rates.any(axis=1)

    def _rates(
        self, ground: Ground, now: Moment, cell: np.ndarray, entered: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Per hour, as paths by ways out; and why a way is closed."""
        row, column = np.moveaxis(cell[:, None] + AROUND, -1, 0)
        dates, shared = as_columns(now.dates), as_columns(now.values)
        layers = ground.sample(ground.layers, row, column, dates)
        closed, shared[PERSISTENCE] = self.closed(ground, row, column, layers), COSINES[entered]
        if self.terms.formula.classes:
            every = layers | shared | {PERSISTENCE: 0.0}
            closed[(closed == walking.OPEN) & self.terms.unknown_classes(move_scope(every, every))] = walking.UNKNOWN
        here, there = ({name: each[:, part] for name, each in layers.items()} for part in (slice(4, 5), slice(4)))
        rows = self.terms.matrix(move_scope(here | shared, there | shared), (len(cell), 4))
        with np.errstate(invalid="ignore"):
            log_rates = (now.coefficients[:, None] @ rows.transpose(1, 0, 2))[:, 0]
        closed = np.where(closed[:, 4:], closed[:, 4:], closed[:, :4])
        closed[(closed == walking.OPEN) & ~np.isfinite(log_rates)] = walking.UNKNOWN
        return np.where(closed, 0, np.exp(log_rates.clip(-200, 200))), closed

    def walk(self, ground: Ground, party: Party, steps: int) -> Walked:
        """Each round takes every path to its own next event: a move, or the end of a tick."""
        walked, who = Walked.begun(party, steps), np.arange(len(party.keys))
        changes = bool(party.running or ground.timelines)
        longest = DAILY_TICK if set(party.running) & set(OF_THE_DAY) else DATE_TICK if changes else self.interval
        longest = min([longest, *(np.median(np.diff(each.dates)) / READINGS for each in ground.timelines.values())])
        ticks = math.ceil(self.interval / longest)  # In a step.
        hours = self.interval / ticks / 3600
        cell, entered = np.column_stack(ground.geometry.cell_of(*party.start[:, 1:].T)), np.full(len(who), NO_MOVE)
        tick, left, is_due = np.zeros(len(who), np.int64), np.full(len(who), hours), np.zeros(len(who), dtype=bool)

        def moment(which: np.ndarray) -> Moment:
            time = party.start[who[which], 0] + (tick[which] + 0.5) * hours * 3600
            return party.moment(self.terms, ground, who[which], time, points_of(cell[which] + 0.5, ground.geometry))

        now, event = moment(who), 0
        going = walked.going_on(now)
        while going.any():
            if not going.all():
                who, cell, entered, tick, left = (each[going] for each in (who, cell, entered, tick, left))
                now = _of_some(now, going)
            event += 2
            rates, closed = self._rates(ground, now, cell, entered)
            totals, chances = rates.cumsum(axis=1), uniforms(party.keys[who], event)
            with np.errstate(divide="ignore"):
                stay = -np.log(chances[:, 0]) / np.minimum(totals[:, -1], self.fastest)
            is_due, moves = stay >= left, stay < left
            way = (totals[:, :3] <= chances[:, 1:] * totals[:, -1:]).sum(axis=1)
            cell += DIRECTIONS[way] * moves[:, None]
            entered, left, tick = np.where(moves, way, entered), np.where(moves, left - stay, hours), tick + is_due
            if len(seen := np.flatnonzero(is_due & (tick % ticks == 0))):
                within = uniforms(party.keys[who[seen]], 2 * tick[seen] + 1)
                walked.points[who[seen], tick[seen] // ticks] = points_of(cell[seen] + within, ground.geometry)
                total = totals[seen, -1]
                walked.tally.update({TOO_FAST: int((total > self.fastest).sum()), STUCK: int((total == 0).sum())})
                if closed[seen].any():
                    walked.tally.update(
                        {each: int((closed[seen] == why).any(axis=1).sum()) for why, each in BESIDE.items()}
                    )
            going = tick < steps * ticks
            if changes and len(due := np.flatnonzero(is_due & going)):
                later = moment(due)
                going[due], now.coefficients[due] = walked.going_on(later), later.coefficients
                for own, new in [(now.values, later.values), (now.dates, later.dates)]:
                    for name in own:
                        own[name][due] = new[name]
        return walked


def _of_some(moment: Moment, which: np.ndarray) -> Moment:
    values, dates = ({name: each[which] for name, each in own.items()} for own in (moment.values, moment.dates))
    return Moment(values, dates, moment.coefficients[which], {})
