"""The results in plain words, one sentence or two for each term."""

import pandas as pd

from dmove.formulas.columns import INTERCEPT
from dmove.models.estimates import Estimate, Finding
from dmove.models.reader import Reader
from dmove.runs.finished import FinishedRun

SPREADS = {"sigma_group": "between groups", "sigma": "between animals", "sigma_within": "between an animal's periods"}


def findings(run: FinishedRun) -> list[Finding]:
    model, summary = run.model, run.summary()
    beta, mu, effects = (summary[summary["parameter"] == name] for name in ("beta", "mu", "effect"))
    found = [
        _of_term(model, each, beta if len(mu) and each.term not in run.verdict.fixed else None)
        for each in Estimate.each_of(mu if len(mu) else beta)
        if model.has_finding(each.term)
    ]
    found += [_of_effect(model, each) for each in Estimate.each_of(effects)]
    found += _of_spreads(summary)
    return found + model.derived_findings(summary[summary["animal"] == ""] if len(mu) else summary)


def _of_term(model: Reader, estimate: Estimate, beta: pd.DataFrame | None) -> Finding:
    """`beta` has the animals' own rows, if the estimate is the population's."""
    if estimate.flag:
        return _flagged(model, estimate)
    text = model.finding(estimate)
    if estimate.term == INTERCEPT.name:  # Its sign means nothing.
        return Finding(estimate.term, "clear", text)
    if beta is not None:
        signs = [each.sign for each in Estimate.each_of(beta[beta["term"] == estimate.term])]
        same = 1 if estimate.median > 0 else -1
        text += f" That direction is clear in {signs.count(same)} of {len(signs)} animals, "
        text += f"and the opposite in {signs.count(-same)}."
    return Finding(estimate.term, "clear" if estimate.sign else "unclear", text)


def _of_effect(model: Reader, estimate: Estimate) -> Finding:
    if estimate.flag:
        return _flagged(model, estimate)
    how = estimate.by_sign("raises", "lowers", "has no clear effect on")
    unit = "against the base class" if estimate.term.endswith("]") else "per unit"
    text = f"This trait {how} the coefficient: {estimate.interval()} {unit}."
    return Finding(estimate.term, "clear" if estimate.sign else "unclear", text)


def _of_spreads(summary: pd.DataFrame) -> list[Finding]:
    """How much each term varies at each level, if there are several."""
    parts: dict[str, list[str]] = {}
    for parameter, where in SPREADS.items():
        for each in Estimate.each_of(summary[summary["parameter"] == parameter]):
            size = f"an amount that the data cannot settle ({each.flag})" if each.flag else each.interval()
            parts.setdefault(each.term, []).append(f"{where} by {size}")
    return [
        Finding(f"SD of {term}", "clear", f"The coefficient varies {'; and '.join(own)}.")
        for term, own in parts.items()
        if len(own) > 1
    ]


def _flagged(model: Reader, estimate: Estimate) -> Finding:
    if estimate.flag == model.unused.flag:
        return Finding(estimate.term, "prior", model.unused.finding(estimate))
    return Finding(estimate.term, "prior", f"The data cannot settle this ({estimate.flag}). Do not quote the estimate.")
