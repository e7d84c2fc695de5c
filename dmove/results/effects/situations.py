"""The times, places and kinds of animal for which a result differs, and the coefficients that hold for each.

Most results are functions of a linear combination d'b, where b are the coefficients and d is a difference between two
rows of the design matrix. A *modifier* of a result is something else on which it depends:

- a variable that interacts with the result's own variable, and so changes d;
- a trait of `--by`, or the group of `--nest`, which changes b.

A *situation* s gives the modifiers values, and has the result d(s)'b(s). A *series* is a set of situations that are
shown together. The *contrast* of situation s with situation r is

    d(s)'b(s) - d(r)'b(r),

taken draw by draw, so that it allows for the correlation of the two. Two intervals that overlap do not tell whether
the results differ.
"""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmove.common.errors import listing
from dmove.formulas.columns import Level
from dmove.models.fitted.effects import Effect
from dmove.models.fitted.terms import Conditions
from dmove.runs.finished import FinishedRun
from dmove.runs.identifiability import HELD_BY_PRIOR

from .coefficients import mean_at_traits, population_mean
from .variables import Variable, Variables, trait_variables

MAX_COMBINATIONS = 6  # Modifiers are shown in all their combinations up to this many, and else one at a time.
MAX_MODIFIER_VALUES = 20
# A flagged estimate has cancelled out of a sum whose SD is under this share of the SD that it alone would give it.
MAX_CANCELLED_SHARE = 0.5
MIN_CONTRAST_SD = 1e-9  # A contrast that varies less is zero by the form of the model, apart from rounding.

# It takes the values of the other variables, and returns d. The terms are on the first axis, and the others are free.
DesignDifference = Callable[[Conditions], np.ndarray]


def thinned(rows: np.ndarray, max_rows: int) -> np.ndarray:
    """Return every nth row, with the least n that leaves at most `max_rows`."""
    stride = 1 + (len(rows) - 1) // max_rows
    return rows[::stride]


@dataclass(frozen=True)
class Situation:
    """Values for the modifiers of a result. The default is the population mean under typical conditions."""

    parts: Mapping[str, str] = field(default_factory=dict)  # Words for each modifier's value, such as "tod = night".
    held: Conditions = field(default_factory=dict)  # The values of the formula's variables.
    traits: Conditions = field(default_factory=dict)  # The values of the traits of `--by`.
    group: int | None = None  # The index of a group of `--nest`.

    @property
    def label(self) -> str:
        """The situation in words, such as "tod = night, sex = f"."""
        return ", ".join(self.parts.values())


class SituationContrast(NamedTuple):
    """The contrast of one value of a modifier with its first value."""

    value: str  # Such as "tod = night".
    context: str | None  # The values of the other modifiers, or None if the contrast is the same for all of them.
    draws: np.ndarray


class Series(NamedTuple):
    """Situations to be shown together."""

    situations: list[Situation]
    fixed_text: str = ""  # The values of the modifiers that the series does not vary, such as "season = winter".

    @property
    def fixed_sentence(self) -> str:
        """A sentence that gives `fixed_text`, with a space before it. It is empty if nothing is fixed."""
        return f" This is for {self.fixed_text}." if self.fixed_text else ""

    def contrasts(self, modifier: str, results: Sequence[np.ndarray], flags: Sequence[str]) -> list[SituationContrast]:
        """Return the contrasts of each value of one modifier with its first, with the other modifiers the same.

        `results` has the draws of the result in each situation, on the scale of logs. Situations that have one of the
        `flags` are left out. If no situation is flagged and the other modifiers make no difference to a contrast, it
        is given once.
        """
        is_only_modifier = len(self.situations[0].parts) == 1
        contrasts = []
        for value, by_context in self._paired_differences(modifier, results, flags).items():
            first, *others = by_context.values()
            is_general = not any(flags) and all(np.allclose(draws, first, equal_nan=True) for draws in others)
            if is_general or is_only_modifier:
                contrasts.append(SituationContrast(value, None, first))
            else:
                contrasts += [SituationContrast(value, context, draws) for context, draws in by_context.items()]
        return contrasts

    def _paired_differences(
        self, modifier: str, results: Sequence[np.ndarray], flags: Sequence[str]
    ) -> dict[str, dict[str, np.ndarray]]:
        """Return the draws of the contrasts, by the modifier's value and then by the other modifiers' values."""
        base_value = self.situations[0].parts[modifier]
        differences: dict[str, dict[str, np.ndarray]] = {}
        for r, s in itertools.combinations(range(len(self.situations)), 2):
            base = self.situations[r].parts
            compared = self.situations[s].parts
            context = [text for name, text in base.items() if name != modifier]
            is_pair = base[modifier] == base_value and set(context) < set(compared.values())
            if not is_pair or flags[r] or flags[s]:
                continue
            draws = results[s] - results[r]
            if np.nanstd(draws) > MIN_CONTRAST_SD:
                by_context = differences.setdefault(compared[modifier], {})
                by_context[", ".join(context)] = draws
        return differences


class _FlaggedEstimate(NamedTuple):
    """An estimate that the data do not settle: a term's mean, or a trait's effect on a term."""

    term_index: int
    flag: str
    sd: float  # Its posterior SD, or zero if it cannot cancel out of a sum.
    is_trait_effect: bool


class Situations:
    """Finds the situations in which a run's results differ, and the coefficients in each. It reads the draws once."""

    def __init__(self, run: FinishedRun) -> None:
        self.run = run
        self.traits = trait_variables(run)
        self._draws = run.draws("mu", "beta", "effect", "beta_group")

    @cached_property
    def variables(self) -> Variables:
        """The variables of the run's formula."""
        return Variables(self.run)

    @cached_property
    def _variable_names(self) -> Collection[str]:
        return self.run.habitat_model("This").terms.settable

    def coefficients(self, situation: Situation) -> np.ndarray:
        """Return b(s) as draws by terms: the population's mean, a group's, or the only animal's coefficients."""
        if situation.group is not None:
            by_chain = self._draws["beta_group"][:, :, situation.group]
        elif situation.traits:
            by_chain = mean_at_traits(self.run, self._draws, situation.traits)
        else:
            by_chain = population_mean(self._draws)
        return np.concatenate(by_chain)

    def animal_means(self, max_animals: int) -> np.ndarray:
        """Return the posterior means of some animals, as animals by terms. It has no rows if the run has one animal."""
        means = self._draws["beta"].mean(axis=(0, 1))
        if max_animals == 0 or len(means) == 1:
            return means[:0]
        return thinned(means, max_animals)

    def design_difference(self, effect: Effect, values: np.ndarray, reference: Level) -> DesignDifference:
        """Return the function that gives d, as terms by values, for a variable's `values` against its `reference`."""

        def difference(held: Conditions) -> np.ndarray:
            at_values = {**held, effect.variable: values}
            at_reference = {**held, effect.variable: reference}
            return effect.change(at_values, at_reference, values.shape)

        return difference

    def flag(self, difference: np.ndarray, situation: Situation) -> str:
        """Return the flag of the first flagged estimate on which d'b rests, or "" if it rests on none.

        `difference` is d, with the terms on its first axis. If a class was used only by day, its term and its
        interaction are both unbounded, but their sum may be known. So a flagged estimate b_j counts only where

            SD(d'b) >= MAX_CANCELLED_SHARE |d_j| SD(b_j),

        which means that it has not cancelled out. One that is held by the prior always counts.
        """
        difference = difference.reshape(len(difference), -1)
        difference = np.nan_to_num(difference, posinf=0, neginf=0)
        involved = [estimate for estimate in self._flagged_estimates if difference[estimate.term_index].any()]
        if not situation.traits:
            involved = [estimate for estimate in involved if not estimate.is_trait_effect]
        if not involved:
            return ""

        result_sd = (self.coefficients(situation) @ difference).std(axis=0)
        for estimate in involved:
            weight = np.abs(difference[estimate.term_index])
            remains = (weight > 0) & (result_sd >= MAX_CANCELLED_SHARE * estimate.sd * weight)
            if estimate.flag == HELD_BY_PRIOR or remains.any():
                return estimate.flag
        return ""

    def term_flag(self, term_index: int, situation: Situation) -> str:
        """Return the flag of one term's coefficient in a situation, or ""."""
        difference = np.zeros(len(self.run.verdict.order))
        difference[term_index] = 1
        return self.flag(difference, situation)

    def flagged_classes(self, situation: Situation) -> dict[str, str]:
        """Return the flag of each term that has classes and is flagged in a situation."""
        flags = {}
        for index, column in enumerate(self.run.habitat_model("A map").terms.columns):
            flag = self.term_flag(index, situation) if column.has_classes else ""
            if flag:
                flags[column.name] = flag
        return flags

    @cached_property
    def _flagged_estimates(self) -> list[_FlaggedEstimate]:
        """All flagged estimates, in the order of the terms."""
        term_flags = self.run.flags()
        term_sds = self.coefficients(Situation()).std(axis=0)
        predictors = self.run.members.predictors
        flagged_effects = self.run.summary().query("parameter == 'effect' and flag != ''").set_index("term")

        estimates = []
        for index, term in enumerate(self.run.verdict.order):
            if term in term_flags:
                estimates.append(_FlaggedEstimate(index, term_flags[term], term_sds[index], is_trait_effect=False))
            for predictor, values in zip(predictors.names, predictors.values.T, strict=True):
                effect_name = f"{term}:{predictor}"
                if effect_name not in flagged_effects.index:
                    continue
                row = flagged_effects.loc[effect_name]
                # A slope that the data do not settle leaves no value of its trait settled, unlike one class of several.
                is_indicator = np.isin(values, (0, 1)).all()
                sd = float(row["sd"]) if is_indicator else 0.0
                estimates.append(_FlaggedEstimate(index, str(row["flag"]), sd, is_trait_effect=True))
        return estimates

    def modifiers(self, difference: DesignDifference, excluded: Collection[str]) -> list[str]:
        """Return a result's modifiers: the variables that change its d, and then the traits that change its b.

        `excluded` names the result's own variables. Each of the others is tried at the values at which it is shown.
        """
        candidates = [name for name in self._variable_names if name not in excluded]
        tried_values = {name: list(self._shown_values(name).values()) for name in candidates}

        # A product of three variables shows only if the third is not at its base, so both ends are tried.
        at_first = {name: values[0] for name, values in tried_values.items()}
        at_last = {name: values[-1] for name, values in tried_values.items()}
        backgrounds = [(held, difference(held)) for held in (at_first, at_last)]

        def modifies(name: str) -> bool:
            for held, unchanged in backgrounds:
                for value in tried_values[name]:
                    changed = difference(held | {name: value})
                    if not np.allclose(changed, unchanged, rtol=1e-7, atol=1e-12, equal_nan=True):
                        return True
            return False

        modifiers = [name for name in candidates if modifies(name)]

        # Traits act on every term that is not fixed.
        verdict = self.run.verdict
        is_varying = [term not in verdict.fixed for term in verdict.order]
        if any(unchanged[is_varying].any() for _, unchanged in backgrounds):
            modifiers += [name for name in self.traits if name not in modifiers]
        return modifiers

    def series(self, modifiers: Sequence[str], by: Collection[str] | None = None) -> list[Series]:
        """Return the series that vary the modifiers named in `by`, or by default all of them.

        If `by` names the trait of `--nest`, the last series has its groups.
        """
        varied = [name for name in modifiers if by is None or name in by]
        combinations = math.prod(len(self._modifier(name).context_values) for name in varied)
        if combinations <= MAX_COMBINATIONS:
            all_series = [self._all_combinations(varied, modifiers)]
        else:
            all_series = [self._all_combinations([name], modifiers) for name in varied]

        nest = self.run.plan.pooling.nest
        if not nest or by is None or nest not in by:
            return all_series
        groups = self._group_series(nest, modifiers)
        return [*all_series, groups] if varied else [groups]

    def _group_series(self, nest: str, modifiers: Sequence[str]) -> Series:
        """Return a series of the groups of `--nest`, with the formula's modifiers at their references."""
        (at_references,), fixed_text = self._all_combinations([], modifiers)
        situations = []
        for index, group in enumerate(self.run.members.groups):
            situations.append(Situation({nest: f"{nest} = {group}"}, at_references.held, group=index))
        return Series(situations, fixed_text)

    def _all_combinations(self, varied: Sequence[str], modifiers: Sequence[str]) -> Series:
        """Return a series with every combination of the values of the `varied` modifiers.

        The other modifiers are at their references, or if they are traits as the animals have them.
        """
        fixed = [self.variables[name] for name in modifiers if name not in varied and name in self._variable_names]
        references = {variable.name: variable.reference for variable in fixed}
        fixed_text = listing([variable.at(variable.reference) for variable in fixed], 20)

        options = [self._shown_values(name).items() for name in varied]
        situations = []
        for combination in itertools.product(*options):
            parts = {}
            held = dict(references)
            traits = {}
            for name, (text, value) in zip(varied, combination, strict=True):
                parts[name] = text
                if name in self._variable_names:
                    held[name] = value
                if name in self.traits:
                    traits[name] = value
            situations.append(Situation(parts, held, traits))
        return Series(situations, fixed_text)

    def _modifier(self, name: str) -> Variable:
        return self.variables[name] if name in self._variable_names else self.traits[name]

    def _shown_values(self, name: str) -> dict[str, Level]:
        """Return the values at which a modifier is shown, by their descriptions."""
        values = self._modifier(name).context_values
        return dict(itertools.islice(values.items(), MAX_MODIFIER_VALUES))
