"""In how many animals a finding is clear by their own data.

Pooled estimates cannot tell that: an animal with two fixes gets the population's estimate, and seems to confirm it. So
the linear combination d'b of a finding is taken from the draws of stage one, after the sandwich adjustment. It is
clear in an animal if its 95% interval leaves out zero. The periods u of one animal are averaged draw by draw, each
weighted by its precision:

    sum_u w_u d'b_u / sum_u w_u,    w_u = 1 / Var(d'b_u).
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dmove.common.text import plural
from dmove.inference.posterior import WorkingPrior
from dmove.models.fitted.terms import Conditions
from dmove.models.preparing.checks import MIN_FIXES_WITHOUT_WARNING
from dmove.results.names import unit_parameter
from dmove.runs.finished import FinishedRun

DRAWS_PER_UNIT = 1000
MAX_PRIOR_SD_SHARE = 0.5  # A unit says nothing of d'b if its SD is still this share of that under the working prior.


class AnimalCounts(NamedTuple):
    """The numbers of animals by what their own data say of d'b."""

    above: int  # It is clearly over zero.
    below: int  # It is clearly under zero.
    judged: int  # They have enough data of their own, whether or not it is clear.
    unjudged: int

    def sentence(self, pooled_estimate: float, above_words: str, below_words: str) -> str:
        """Return a sentence on how many animals agree with the sign of the pooled estimate, and how many oppose it."""
        if not self.judged:
            return "No animal has enough data of its own to confirm that."
        is_above = pooled_estimate > 0
        finding = above_words if is_above else below_words
        agreeing = self.above if is_above else self.below
        opposing = self.below if is_above else self.above
        text = (
            f"By each animal's own data, {finding} is clear in {agreeing} of {self.judged} "
            f"{plural(self.judged, 'animal')}, and the opposite in {opposing}."
        )
        if self.unjudged:
            text += f" Too few data leave {self.unjudged} more uncounted."
        return text

    def cell(self, above_words: str, below_words: str) -> str:
        """Return the counts for a table, such as "selected in 4 and avoided in 1 of 6"."""
        if not self.judged:
            return "too few data"
        parts = []
        if self.above:
            parts.append(f"{above_words} in {self.above}")
        if self.below:
            parts.append(f"{below_words} in {self.below}")
        counts = " and ".join(parts) or "clear in 0"
        return f"{counts} of {self.judged}"


class _UnitDraws(NamedTuple):
    """One unit's stage one."""

    term_indices: list[int]  # Where its terms stand among the study's.
    draws: np.ndarray  # draws by its own terms
    is_bounded: np.ndarray  # Whether its data bound each of the study's terms on both sides.
    prior: WorkingPrior | None

    def informative_draws(self, difference: np.ndarray) -> np.ndarray | None:
        """Return the draws of d'b, or None if the unit's data say too little of it."""
        if not self.is_bounded[difference != 0].all():
            return None
        weights = difference[self.term_indices]
        draws = self.draws @ weights
        prior_sd: Any = np.inf
        if self.prior:
            # The prior's precision matrix is R'R, so the SD of d'b is the length of the solution of R'z = d.
            prior_sd = np.linalg.norm(np.linalg.solve(self.prior.root.T, weights))
        return draws if 0 < draws.std() < MAX_PRIOR_SD_SHARE * prior_sd else None


class OwnData:
    """Holds some draws from the stage one of each unit that has enough data, and counts animals by them."""

    def __init__(self, run: FinishedRun) -> None:
        self._run = run
        self._units: dict[str, _UnitDraws] = {}
        terms = list(run.verdict.order)
        flagged = _flagged_coefficients(run)
        for unit in run.unit_ids:
            if _has_few_data(run.verdict.animals[unit]):
                continue
            stage_one = run.animal_alone(unit)
            animal = run.plan.animal_of(unit)
            period = run.plan.periods[unit].name if run.plan.periods else ""
            term_indices = [terms.index(term) for term in stage_one.terms]
            is_unflagged = [(animal, period, term) not in flagged for term in stage_one.terms]
            is_bounded = np.zeros(len(terms), bool)
            is_bounded[term_indices] = stage_one.informed & is_unflagged
            kept = np.linspace(0, len(stage_one.draws) - 1, DRAWS_PER_UNIT).astype(int)
            self._units[unit] = _UnitDraws(term_indices, stage_one.draws[kept], is_bounded, stage_one.working_prior)

    def count(self, difference: np.ndarray, traits: Conditions) -> AnimalCounts:
        """Return the counts for d'b, where `difference` is d, among the units that have the given traits."""
        animals = set()
        draws_by_animal: dict[str, list[np.ndarray]] = {}
        for unit in self._units_with(traits):
            animal = self._run.plan.animal_of(unit)
            animals.add(animal)
            if unit not in self._units:
                continue
            draws = self._units[unit].informative_draws(difference)
            if draws is not None:
                draws_by_animal.setdefault(animal, []).append(draws)

        above = 0
        below = 0
        for period_draws in draws_by_animal.values():
            precisions = 1 / np.var(period_draws, axis=1)
            averaged = np.average(period_draws, axis=0, weights=precisions)
            low, high = np.percentile(averaged, [2.5, 97.5])
            if low > 0:
                above += 1
            elif high < 0:
                below += 1
        judged = len(draws_by_animal)
        return AnimalCounts(above, below, judged, len(animals) - judged)

    def _units_with(self, traits: Conditions) -> list[str]:
        design = self._run.members.design
        if design is None:
            return self._run.unit_ids
        units = []
        for index, unit in enumerate(self._run.unit_ids):
            if all(design.values[name][index] == value for name, value in traits.items()):
                units.append(unit)
        return units


def _flagged_coefficients(run: FinishedRun) -> set[tuple[str, str, str]]:
    """Return the animal, period and term of each flagged coefficient of a unit. Without periods, the period is ""."""
    summary = run.summary()
    rows = summary[(summary["parameter"] == unit_parameter(run)) & (summary["flag"] != "")]
    periods = rows.get("period", [""] * len(rows))
    return set(zip(rows["animal"], periods, rows["term"], strict=True))


def _has_few_data(facts: Mapping[str, Any]) -> bool:
    """Return whether a unit has too few fixes, steps or moves, of those counts that its model records."""
    counts = [float(facts[name] or 0) for name in ("fixes", "steps", "moves") if name in facts]
    return any(count < MIN_FIXES_WITHOUT_WARNING for count in counts)
