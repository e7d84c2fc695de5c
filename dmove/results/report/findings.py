"""The results in plain words.

A variable of the formula gets findings on ratios exp(d'b), where d is the difference between the design matrix's rows
at two of its values and b are the coefficients. A finding is "clear" if the 95% interval of d'b leaves out zero, and
"unclear" if it does not. Its state is "prior" if it rests on an estimate that the data do not settle.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from dmove.models.fitted.effects import Effect, Words
from dmove.models.fitted.estimates import Estimate, Finding, FindingRow
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.results.effects.situations import Situation, Situations
from dmove.results.effects.variables import Variable

from . import wording
from .comparisons import ValueComparison, can_turn, compared_values, turning_points
from .movement import movement_findings
from .own_data import AnimalCounts, OwnData

# The SD at each level of the hierarchy, with the words for that level.
SD_LEVELS = {"sigma_group": "between groups", "sigma": "between animals", "sigma_within": "between an animal's periods"}


def findings(situations: Situations) -> list[Finding]:
    """Return all findings of a run: on its variables, on the remaining terms and their traits, and on movement."""
    run = situations.run
    model = run.model
    writer = _FindingWriter(situations)
    results = []
    if isinstance(model, HabitatReader):
        for effect in model.effects():
            results += _with_unsettled_last(effect.variable, writer.effect_findings(effect))

    # Terms that no comparison has touched, as are all of another sampler's, are given by their coefficients.
    remaining = [term for term in run.verdict.order if term not in writer.compared_terms and model.has_finding(term)]
    results += [writer.term_finding(term) for term in remaining]
    results += writer.trait_findings(remaining)
    results += movement_findings(situations)
    return results


def _with_unsettled_last(variable: str, variable_findings: Iterable[Finding]) -> list[Finding]:
    """Return one variable's findings, with the classes of which nothing can be said at the end.

    Those that have the same reason become one finding.
    """
    ordered = []
    topics_by_reason: dict[str, list[str]] = {}
    for finding in variable_findings:
        if finding.state == "prior":
            topics_by_reason.setdefault(finding.text, []).append(finding.term)
        else:
            ordered.append(finding)

    for reason, topics in topics_by_reason.items():
        # A topic reads "variable: class", and occurs once for each series.
        class_names = [topic.removeprefix(variable).removeprefix(": ") for topic in topics]
        classes = list(dict.fromkeys(class_names))
        if len(classes) == 1:
            ordered.append(Finding(topics[0], "prior", reason))
        else:
            topic = f"{variable}: the rest" if ordered else variable
            ordered.append(Finding(topic, "prior", f"{'; '.join(classes)}. The same holds for each. {reason}"))
    return ordered


class _FindingWriter:
    """Computes the estimates that findings quote, and records in `compared_terms` which terms they have covered."""

    def __init__(self, situations: Situations) -> None:
        self._situations = situations
        self._run = situations.run
        self._summary = self._run.summary()
        self._terms = np.array(list(self._run.verdict.order))
        self.compared_terms: set[str] = set()

    @cached_property
    def _own_data(self) -> OwnData:
        """This reads every unit's stage one, so it is made only if animals are counted."""
        return OwnData(self._run)

    def effect_findings(self, effect: Effect) -> Iterator[Finding]:
        """Yield the comparisons of one variable's values, and where its response turns, for each series."""
        situations = self._situations
        name = effect.variable
        if effect.values:
            variable = Variable(name, name, effect.values, effect.values[0])
            values = np.array(effect.values)
        else:
            variable = situations.variables[name]
            values = variable.curve_values
        difference = situations.design_difference(effect, values, variable.reference)
        has_curve = variable.classes is None and not effect.is_of_a_move

        modifiers = situations.modifiers(difference, [name])
        for series in situations.series(modifiers):
            # This is situations by terms by values.
            differences = np.array([difference(situation.held) for situation in series.situations])
            if not differences.any():
                continue
            is_curved = has_curve and any(map(can_turn, differences))
            for reference, value in compared_values(situations, effect, variable, differences, is_curved):
                comparison = ValueComparison(effect, variable, series, reference, value, is_curved)
                finding = self._comparison_finding(comparison)
                if finding is not None:
                    yield finding
            if is_curved:
                points = turning_points(situations, variable, series, differences)
                sentences = [wording.turning_point_sentence(variable, point) for point in points]
                if sentences:
                    yield Finding(variable.name, "clear", " ".join(sentences))

    def _comparison_finding(self, comparison: ValueComparison) -> Finding | None:
        """Return the finding on one comparison, or None if it changes no term or makes one undefined."""
        situations = self._situations
        series = comparison.series
        difference = situations.design_difference(comparison.effect, np.array([comparison.value]), comparison.reference)
        differences = [difference(situation.held)[:, 0] for situation in series.situations]
        if not np.any(differences) or not np.isfinite(differences).all():
            return None
        self.compared_terms.update(self._terms[np.any(differences, axis=0)].tolist())

        log_ratios = []
        flags = []
        for situation, weights in zip(series.situations, differences, strict=True):
            log_ratios.append(situations.coefficients(situation) @ weights)
            flags.append(situations.flag(weights, situation))
        estimates = list(map(Estimate.from_draws, log_ratios, flags))

        topic = wording.comparison_topic(comparison)
        if flags[0] and len(set(flags)) == 1:
            least_clear = min(estimates, key=lambda estimate: abs(estimate.sign))
            return self._flagged_finding(topic, least_clear)

        words = comparison.effect.words
        phrases = wording.comparison_phrases(comparison, len(self._run.animal_ids))
        variation = self._ratio_variation(differences)
        if len(estimates) == 1:
            text = self._ratio_text(words, phrases, estimates[0], differences[0])
            return Finding(topic, estimates[0].state, wording.join_sentences(text, variation))

        rows = []
        for situation, estimate, weights in zip(series.situations, estimates, differences, strict=True):
            rows.append(self._ratio_row(words, situation, estimate, weights))
        text = words.sentence.format(ratio="this many times", **phrases) + series.fixed_sentence
        contrasts = wording.contrast_sentences(series, log_ratios, flags, "the ratio")
        return Finding(topic, "clear", text, rows, wording.join_sentences(contrasts, variation))

    def _ratio_text(self, words: Words, phrases: dict[str, str], estimate: Estimate, difference: np.ndarray) -> str:
        """Return the sentences on a ratio that has one situation: its direction, its size, and the animals' counts."""
        fields = phrases | {"ratio": estimate.ratio()}
        lead = estimate.by_sign(*words.leads)
        sentences = [lead.format(**fields), words.sentence.format(**fields)]
        counts = self._animal_counts(difference, Situation())
        if counts is not None:
            sentences.append(counts.sentence(estimate.median, "a ratio over 1", "a ratio under 1"))
        return " ".join(sentences)

    def _ratio_row(self, words: Words, situation: Situation, estimate: Estimate, difference: np.ndarray) -> FindingRow:
        """Return the table's row for a ratio in one of several situations."""
        verdict = estimate.by_sign(*words.verdicts)
        if estimate.flag:
            # That a class was never used still gives the sign, if there was enough of it.
            has_sign = estimate.flag == self._run.model.unused.flag and estimate.sign
            if not has_sign:
                verdict = "no finding"
            return FindingRow(situation.label, estimate.state, f"{verdict} ({estimate.flag})")
        counts = self._animal_counts(difference, situation)
        above_words, below_words, _ = words.verdicts
        animals = "" if counts is None else counts.cell(above_words, below_words)
        return FindingRow(situation.label, estimate.state, verdict, estimate.ratio_cell(), animals)

    def _animal_counts(self, difference: np.ndarray, situation: Situation) -> AnimalCounts | None:
        """Return in how many animals d'b is clear by their own data.

        There is no count for one animal, for fixed terms, or at a value of a numeric trait, which no animal need have.
        """
        is_fixed = set(self._terms[difference != 0]) <= set(self._run.verdict.fixed)
        has_numeric_trait = any(self._situations.traits[name].classes is None for name in situation.traits)
        if len(self._run.animal_ids) == 1 or is_fixed or has_numeric_trait:
            return None
        return self._own_data.count(difference, situation.traits)

    def _ratio_variation(self, differences: Sequence[np.ndarray]) -> str:
        """Return how much a ratio varies at each level of the hierarchy, or "".

        That is said only of a ratio that rests on one term, with the same d in all situations, at several levels.
        """
        distinct = np.unique(np.array(differences), axis=0)
        if np.count_nonzero(distinct) != 1:
            return ""
        (term,) = self._terms[distinct.any(axis=0)]
        sds = self._level_sds(term)
        if len(sds) <= 1 or all(sd.flag for sd in sds.values()):
            return ""
        return wording.ratio_variation_sentence(sds, np.abs(distinct).max())

    def _level_sds(self, term: str) -> dict[str, Estimate]:
        """Return a term's SD at each level that the hierarchy has, by the words for that level."""
        sds = {}
        for parameter, level in SD_LEVELS.items():
            for estimate in self._summary_estimates(parameter, [term]):
                sds[level] = estimate
        return sds

    def _summary_estimates(self, parameter: str, terms: Sequence[str]) -> list[Estimate]:
        summary = self._summary
        is_wanted = (summary["parameter"] == parameter) & summary["term"].isin(terms)
        return Estimate.from_summary_rows(summary[is_wanted])

    def term_finding(self, term: str) -> Finding:
        """Return the finding that quotes a term's coefficient."""
        parameter = "mu" if len(self._run.animal_ids) > 1 else "beta"
        (estimate,) = self._summary_estimates(parameter, [term])
        if estimate.flag:
            return self._flagged_finding(term, estimate)
        sentences = [f"Its coefficient is {estimate.interval()}."]
        difference = (self._terms == term).astype(float)
        counts = self._animal_counts(difference, Situation())
        if counts is not None:
            sentences.append(counts.sentence(estimate.median, "a value over 0", "a value under 0"))
        sds = self._level_sds(term)
        if len(sds) > 1:
            sentences.append(wording.coefficient_variation_sentence(sds))
        return Finding(term, estimate.state, " ".join(sentences))

    def trait_findings(self, terms: Sequence[str]) -> list[Finding]:
        """Return a finding for the effect of each predictor of `--by` on each of some terms."""
        predictors = self._run.members.predictors
        is_slope = {}  # By the name of the effect.
        for term in terms:
            for predictor, is_numeric in zip(predictors.names, predictors.numeric, strict=True):
                is_slope[f"{term}:{predictor}"] = is_numeric
        estimates = self._summary_estimates("effect", list(is_slope))
        return [_trait_finding(estimate, is_slope[estimate.term]) for estimate in estimates]

    def _flagged_finding(self, topic: str, estimate: Estimate) -> Finding:
        unused = self._run.model.unused
        if estimate.flag == unused.flag:
            return Finding(topic, "prior", unused.finding(estimate))
        return Finding(topic, "prior", wording.unsettled_sentence(estimate))


def _trait_finding(estimate: Estimate, is_slope: bool) -> Finding:
    """Return the finding on one predictor's effect, which is a slope or else the contrast of a class with its base."""
    if estimate.flag:
        return Finding(estimate.term, "prior", wording.unsettled_sentence(estimate))
    verb = estimate.by_sign("raises", "lowers", "has no clear effect on")
    unit = "per unit" if is_slope else "against the base class"
    return Finding(estimate.term, estimate.state, f"This trait {verb} the coefficient: {estimate.interval()} {unit}.")
