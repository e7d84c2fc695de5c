"""The results in plain words. They compare values of a layer, so they hold however the formula transforms it."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from dmove.formulas.columns import Level
from dmove.models.fitted.effects import Effect, Words
from dmove.models.fitted.estimates import Estimate, Finding, Row, exp_text
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.results.effects.situations import Series, Situation, Situations
from dmove.results.effects.variables import OTHER, Variable

from .differences import differences
from .movement import movement_findings
from .own_data import OwnData

SPREADS = {"sigma_group": "between groups", "sigma": "between animals", "sigma_within": "between an animal's periods"}
RATIOS, SIGNS = ("a ratio over 1", "a ratio under 1"), ("a value over 0", "a value under 0")


def findings(situations: Situations) -> list[Finding]:
    run, teller = situations.run, _Teller(situations)
    model, summary, found = run.model, run.summary(), list[Finding]()
    if isinstance(model, HabitatReader):
        found += [each for effect in model.effects() for each in _joined(list(teller.of_effect(effect)))]
    # Terms that no comparison has touched, as are all of another sampler's, are given by their coefficients.
    rest = [term for term in run.verdict.order if term not in teller.told and model.has_finding(term)]
    found += map(teller.of_term, rest)
    effects = [f"{term}:{name}" for term in rest for name in run.members.predictors.names]
    found += map(
        _of_trait, Estimate.each_of(summary[(summary["parameter"] == "effect") & summary["term"].isin(effects)])
    )
    return found + list(movement_findings(situations))


def _joined(found: list[Finding]) -> list[Finding]:
    """Of one variable. Its classes of which nothing can be said come last, and together if the reason is the same."""
    topics: dict[str, list[str]] = {}
    for each in (each for each in found if each.state == "prior"):
        topics.setdefault(each.text, []).append(each.term)
    joined = [each for each in found if each.state != "prior"]
    for text, own in topics.items():
        variable, classes = own[0].partition(": ")[0], list(dict.fromkeys(each.partition(": ")[2] for each in own))
        if len(classes) == 1:
            joined.append(Finding(own[0], "prior", text))
        else:
            topic = f"{variable}: the rest" if joined else variable
            joined.append(Finding(topic, "prior", f"{'; '.join(classes)}. The same holds for each. {text}"))
    return joined


class _Teller:
    def __init__(self, situations: Situations) -> None:
        self._situations, self._run = situations, situations.run
        self._terms, self.told = np.array(list(self._run.verdict.order)), set[str]()

    @cached_property
    def _own_data(self) -> OwnData:
        return OwnData(self._run)

    def of_effect(self, effect: Effect) -> Iterator[Finding]:
        situations = self._situations
        name = effect.variable
        variable = (
            Variable(name, name, effect.values, effect.values[0]) if effect.values else situations.variables[name]
        )
        values = np.array(effect.values) if effect.values else variable.along_a_curve
        whole = situations.change_of(effect, values, variable.reference)
        for series in situations.series(situations.partners(whole, [name])):
            changes = np.array([whole(each.held) for each in series.situations])
            if not changes.any():
                continue
            is_curved = variable.classes is None and not effect.is_of_a_move and any(map(_is_curved, changes))
            for other, one in self._pairs(effect, variable, changes, is_curved):
                yield from self._comparison(effect, variable, series, one, other, is_curved)
            if is_curved and (peaks := list(self._peaks(variable, series, changes))):
                yield Finding(variable.name, "clear", " ".join(peaks))

    def _pairs(self, effect: Effect, variable: Variable, changes: np.ndarray, is_curved: bool) -> list[Sequence[Level]]:
        """Each is a reference, and the value that is compared with it."""
        if effect.values:
            return [effect.values]
        if variable.classes is not None or is_curved:
            return [(variable.reference, each) for each in variable.values if each != variable.reference]
        if not effect.is_of_a_move:
            return [(variable.values[0], variable.values[-1])]
        # A gain that changes the first of its terms by about one SD of the moves that were made.
        start, term = float(variable.reference), int(np.argmax(changes.any(axis=(0, 2))))
        gains = (variable.span[1] - variable.span[0]) * np.geomspace(1e-5, 1, 200)
        held = self._situations.change_of(effect, start + gains, start)
        size = np.abs(held({})[term]) if held({})[term].any() else gains
        gain = gains[np.nanargmin(np.abs(size - self._run.verdict.used_sd[self._terms[term]]))]
        return [(start, start + float(f"{gain:.1g}"))]

    def _comparison(
        self, effect: Effect, variable: Variable, series: Series, one: Level, other: Level, is_curved: bool
    ) -> Iterator[Finding]:
        words, change_under = effect.words, self._situations.change_of(effect, np.array([one]), other)
        changes = [change_under(each.held)[:, 0] for each in series.situations]
        if not np.any(changes) or not np.isfinite(changes).all():
            return
        self.told.update(self._terms[np.any(changes, axis=0)].tolist())
        fields = {} if effect.values else _phrases(variable, words.noun, one, other, is_curved)
        fields |= {"who": "Animals", "s": ""} if len(self._run.animal_ids) > 1 else {"who": "The animal", "s": "s"}
        is_one_of_several = (is_curved or variable.classes is not None) and not effect.values
        topic = f"{variable.name}: {variable.text(one)}" if is_one_of_several else variable.name
        topic += ", direction" * (effect.is_of_a_move and not effect.values)
        logs = [self._situations.coefficients(s) @ d for s, d in zip(series.situations, changes, strict=True)]
        flags = list(map(self._situations.flag, changes, series.situations))
        estimates = list(map(Estimate.of_draws, logs, flags))
        if flags[0] and len(set(flags)) == 1:
            yield self._flagged(topic, min(estimates, key=lambda each: abs(each.sign)))
        elif len(estimates) == 1:
            (estimate,), (change,) = estimates, changes
            parts = [estimate.by_sign(*words.leads), words.sentence, *self._counted(change, estimate, Situation())]
            lead, sentence = (each.format(ratio=estimate.ratio(), **fields) for each in parts[:2])
            yield Finding(topic, estimate.state, " ".join([lead, sentence, *parts[2:], *self._spreads(change)]))
        else:
            rows = [
                Row(situation.label, each.state, f"{self._bound(each, words)} ({each.flag})")
                if each.flag
                else Row(
                    situation.label,
                    each.state,
                    each.by_sign(*words.verdicts),
                    each.ratio_cell(),
                    *self._counted(change, each, situation, words.verdicts),
                )
                for situation, each, change in zip(series.situations, estimates, changes, strict=True)
            ]
            text = words.sentence.format(ratio="this many times", **fields) + series.sentence
            after = [differences(series, logs, flags, "the ratio"), *self._spreads(np.array(changes))]
            yield Finding(topic, "clear", text, rows, " ".join(filter(None, after)))

    def _bound(self, estimate: Estimate, words: Words) -> str:
        """What a flagged estimate still says. That a class was never used gives the sign, if there was enough of it."""
        is_told = estimate.flag == self._run.model.unused.flag and estimate.sign
        return estimate.by_sign(*words.verdicts) if is_told else "no finding"

    def _counted(
        self,
        change: np.ndarray,
        estimate: Estimate,
        situation: Situation,
        verdicts: Sequence[str] = (),
        names: tuple[str, str] = RATIOS,
    ) -> list[str]:
        """Nothing for one animal, for a fixed term, or at a value of a trait that no animal need have."""
        is_fixed = set(self._terms[change != 0]) <= set(self._run.verdict.fixed)
        is_between = any(self._situations.traits[name].classes is None for name in situation.traits)
        if len(self._run.animal_ids) == 1 or is_fixed or is_between:
            return []
        count = self._own_data.count(change, situation.traits)
        return [count.brief(*verdicts[:2]) if verdicts else count.sentence(estimate.median, names)]

    def _spreads(self, change: np.ndarray) -> Iterator[str]:
        """How much a ratio of one term varies at each level, if there are several. It is exp(SD * change)."""
        changes = np.unique(np.atleast_2d(change), axis=0)
        if np.count_nonzero(changes) == 1 and len(rows := self._spread_rows(self._terms[changes.any(axis=0)][0])) > 1:
            size = np.abs(changes).max()
            parts = (
                f"{where} by "
                + (f"an unknown factor ({each.flag})" if each.flag else f"a factor of {exp_text(each.median * size)}")
                for where, each in rows.items()
            )
            if not all(each.flag for each in rows.values()):
                yield f"The ratio typically varies {', and '.join(parts)}."

    def _spread_rows(self, term: str) -> dict[str, Estimate]:
        own = self._summary[self._summary["term"] == term]
        return {where: e for name, where in SPREADS.items() for e in Estimate.each_of(own[own["parameter"] == name])}

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return self._run.summary()

    def _peaks(self, variable: Variable, series: Series, changes: np.ndarray) -> Iterator[str]:
        values = variable.along_a_curve
        for situation, change in zip(series.situations, changes, strict=True):
            curves = self._situations.coefficients(situation) @ change
            for word, place in [("highest", curves.argmax(axis=1)), ("lowest", curves.argmin(axis=1))]:
                ends = np.percentile(place, [2.5, 50, 97.5]).astype(int)
                is_placed = ends[0] > 0 and ends[2] < len(values) - 1 and np.ptp(ends) < len(values) / 2
                if is_placed and not self._situations.flag(change, situation):
                    low, middle, high = (variable.text(variable.rounded(each)) for each in values[ends])
                    lead = f"With {situation.label}, the" if situation.parts else "The"
                    yield f"{lead} curve is {word} where {variable.phrase} is {middle} (95% interval {low} to {high})."

    def of_term(self, term: str) -> Finding:
        kind, change = "mu" if len(self._run.animal_ids) > 1 else "beta", 1.0 * (self._terms == term)
        (estimate,) = Estimate.each_of(
            self._summary.query("parameter == @kind and term == @term", local_dict={"kind": kind, "term": term})
        )
        if estimate.flag:
            return self._flagged(term, estimate)
        parts = [
            f"Its coefficient is {estimate.interval()}.",
            *self._counted(change, estimate, Situation(), names=SIGNS),
        ]
        if len(spreads := self._spread_rows(term)) > 1:
            sizes = (
                f"{where} by {f'an unknown amount ({e.flag})' if e.flag else e.interval()}"
                for where, e in spreads.items()
            )
            parts.append(f"It varies {'; and '.join(sizes)}.")
        return Finding(term, estimate.state, " ".join(parts))

    def _flagged(self, topic: str, estimate: Estimate) -> Finding:
        unused = self._run.model.unused
        return Finding(
            topic, "prior", unused.finding(estimate) if estimate.flag == unused.flag else _unsettled(estimate)
        )


def _unsettled(estimate: Estimate) -> str:
    return f"The data cannot settle this ({estimate.flag}). Do not quote the estimate."


def _is_curved(change: np.ndarray) -> bool:
    """Whether a response can turn: it has several shapes to mix, or one that turns. `change` is terms by values."""
    rows = change[change.any(axis=1) & np.isfinite(change).all(axis=1)]
    rows = rows / np.abs(rows).max(axis=1, keepdims=True, initial=0)
    rises = np.diff(rows[:1])
    return len(rows) > 0 and bool(np.linalg.matrix_rank(rows, 1e-6) > 1 or rises.min() < -1e-9 < 1e-9 < rises.max())


def _phrases(variable: Variable, noun: str, one: Level, other: Level, is_curved: bool) -> dict[str, str]:
    this, that = variable.text(one), variable.text(other)
    where, higher = f"where {variable.phrase} is", f"{this} rather than {that}" if is_curved else "higher"
    if noun == "time":
        when = f"when {variable.phrase} is"
        what = f"{when} {higher if variable.classes is None else this}"
        return {
            "what": what,
            "one": f"{when} {this}",
            "other": "at other times" if that == OTHER else f"when it is {that}",
        }
    if variable.classes is None or variable.classes[0].startswith("under "):
        what = f"{noun}s {where} {higher if variable.classes is None else this}"
        return {"what": what, "one": f"one where it is {this}", "other": f"a {noun} {where} {that}"}
    is_code = this.lstrip("-")[:1].isdigit()
    what = f"class {this} of {variable.name}" if is_code else this
    base = f"the other classes of {variable.name}" if that == OTHER else f"class {that}"
    return {"what": what, "one": f"a {noun} of {'class ' * is_code}{this}", "other": base}


def _of_trait(estimate: Estimate) -> Finding:
    if estimate.flag:
        return Finding(estimate.term, "prior", _unsettled(estimate))
    how = estimate.by_sign("raises", "lowers", "has no clear effect on")
    unit = "against the base class" if estimate.term.endswith("]") else "per unit"
    return Finding(estimate.term, estimate.state, f"This trait {how} the coefficient: {estimate.interval()} {unit}.")
