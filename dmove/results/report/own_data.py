"""In how many animals a finding is clear by their own data.

Pooled estimates cannot tell that: an animal with two fixes gets the population's estimate, and seems to confirm it.
"""

from typing import NamedTuple

import numpy as np

from dmove.inference.posterior import WorkingPrior
from dmove.models.fitted.terms import Conditions
from dmove.models.preparing.checks import FEW_FIXES
from dmove.runs.finished import FinishedRun

MOST_DRAWS = 1000
MOSTLY_PRIOR = 0.5  # A unit says nothing of a sum of terms whose SD is still this share of its prior's.


class Count(NamedTuple):
    above: int  # The animals in which a sum of terms is clearly over zero.
    below: int
    judged: int  # Those that have enough data of their own.
    others: int

    def sentence(self, direction: float, names: tuple[str, str]) -> str:
        """`names` are those of a sum over zero, and of one under it."""
        if not self.judged:
            return "No animal has enough data of its own to confirm that."
        same, opposite = (self.above, self.below) if direction > 0 else (self.below, self.above)
        text = f"By each animal's own data, {names[0 if direction > 0 else 1]} is clear in {same} of {self.judged}"
        rest = f" Too few data leave {self.others} more uncounted." if self.others else ""
        return f"{text} animal{'s' * (self.judged > 1)}, and the opposite in {opposite}.{rest}"

    def brief(self, above: str, below: str) -> str:
        found = [f"{word} in {count}" for word, count in [(above, self.above), (below, self.below)] if count]
        return f"{' and '.join(found) or 'clear in 0'} of {self.judged}" if self.judged else "too few data"


class _Unit(NamedTuple):
    animal: str
    places: list[int]  # Of its terms among the study's.
    draws: np.ndarray
    known: np.ndarray  # Which of the study's terms its data bound on both sides.
    prior: WorkingPrior | None


class OwnData:
    def __init__(self, run: FinishedRun) -> None:
        self._run, self._units, terms = run, dict[int, _Unit](), list(run.verdict.order)
        rows = run.summary().query("flag != '' and parameter == @kind", local_dict={"kind": _own_rows(run)})
        flagged = set(zip(rows["animal"], rows.get("period", [""] * len(rows)), rows["term"], strict=True))
        for number, unit in enumerate(run.unit_ids):
            one, facts, animal = run.animal_alone(unit), run.verdict.animals[unit], run.plan.animal_of(unit)
            if any(float(facts.get(name) or 0) < FEW_FIXES for name in ("fixes", "steps", "moves") if name in facts):
                continue
            places, known = [terms.index(term) for term in one.terms], np.zeros(len(terms), bool)
            period = run.plan.periods[unit].name if run.plan.periods else ""
            known[places] = one.informed & [(animal, period, term) not in flagged for term in one.terms]
            draws = one.draws[np.linspace(0, len(one.draws) - 1, MOST_DRAWS).astype(int)]
            self._units[number] = _Unit(animal, places, draws, known, one.working_prior)

    def count(self, change: np.ndarray, traits: Conditions) -> Count:
        """Of the sum change'b, among the units that have the `traits`. Periods are weighted by their precision."""
        run, design = self._run, self._run.members.design
        having = [
            n
            for n in range(len(run.unit_ids))
            if not design or all(design.values[t][n] == v for t, v in traits.items())
        ]
        by_animal: dict[str, list[np.ndarray]] = {}
        for unit in (self._units[n] for n in having if n in self._units):
            own = unit.draws @ change[unit.places]
            prior_sd = np.linalg.norm(np.linalg.solve(unit.prior.root.T, change[unit.places])) if unit.prior else np.inf
            if unit.known[change != 0].all() and 0 < own.std() < MOSTLY_PRIOR * prior_sd:
                by_animal.setdefault(unit.animal, []).append(own)
        joined = (np.average(each, axis=0, weights=1 / np.var(each, axis=1)) for each in by_animal.values())
        low, high = np.reshape([np.percentile(each, [2.5, 97.5]) for each in joined], (-1, 2)).T
        animals = len({run.plan.animal_of(run.unit_ids[n]) for n in having})
        return Count(int((low > 0).sum()), int((high < 0).sum()), len(low), animals - len(low))


def _own_rows(run: FinishedRun) -> str:
    return "beta_period" if run.plan.periods else "beta"
