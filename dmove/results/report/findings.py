"""The results in plain words, one sentence or two for each term."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from dmove.formulas.formula import Column, level_text
from dmove.models.terms import Terms
from dmove.results.text import rounded

if TYPE_CHECKING:
    from dmove.api.result import Fit


def _ratio(log: float) -> str:
    value = math.exp(max(-700, min(log, 700)))
    return f"{value:.2f}" if 0.1 <= value < 10 else f"{value:,.0f}" if 10 <= value < 1e5 else f"{value:.2g}"


def _ratios(row: Any, change: float) -> str:
    low, high = sorted([row["q2.5"] * change, row["q97.5"] * change])
    return f"{_ratio(row['q50'] * change)} times (95% interval {_ratio(low)} to {_ratio(high)})"


def _interval(row: Any) -> str:
    middle, low, high = (rounded(row[name], row["sd"]) for name in ("q50", "q2.5", "q97.5"))
    return f"{middle} (95% interval {low} to {high})"


def _sign(row: Any) -> int:
    return 1 if row["q2.5"] > 0 else -1 if row["q97.5"] < 0 else 0


def findings(fit: "Fit", summary: pd.DataFrame) -> list[dict[str, str]]:
    """Each has a `term`, a `text`, and a `state`: clear, unclear or prior."""
    terms = fit._terms("") if "formula" in fit._plan.model else None
    columns = {column.name: column for column in terms.columns} if terms else {}
    beta, mu = (summary[summary["parameter"] == name] for name in ("beta", "mu"))
    found = []
    for row in (mu if len(mu) else beta).to_dict("records"):
        name, sign = row["term"], _sign(row)
        if (
            terms
            and terms.kind != "ctds"
            and not terms.is_habitat[list(columns).index(name)]
            and len(columns[name].factors) < 2
        ):
            continue  # The kernel speaks for the movement terms, and an RSF's intercept means nothing.
        if row["flag"]:
            found.append({"term": name, "state": "prior", "text": _flagged(row)})
            continue
        text = (
            _sentence(row, columns[name], terms, fit._result["used_sd"][name])
            if terms
            else f"Its mean coefficient is {_interval(row)}."
        )
        if len(mu) and name != "Intercept":
            own = beta.loc[beta["term"] == name].apply(_sign, axis=1)
            same = sign or (1 if row["q50"] > 0 else -1)
            text += f" That direction is clear in {(own == same).sum()} of {len(own)} animals, "
            text += f"and the opposite in {(own == -same).sum()}."
        found.append({"term": name, "state": "clear" if sign or name == "Intercept" else "unclear", "text": text})
    for row in summary[summary["parameter"] == "effect"].to_dict("records"):
        how = {1: "raises", -1: "lowers", 0: "has no clear effect on"}[_sign(row)]
        unit = "against the base class" if row["term"].endswith("]") else "per unit"
        text = _flagged(row) if row["flag"] else f"This trait {how} the coefficient: {_interval(row)} {unit}."
        found.append(
            {
                "term": row["term"],
                "state": "prior" if row["flag"] else "clear" if _sign(row) else "unclear",
                "text": text,
            }
        )
    kernel = summary[
        (summary["parameter"] == "kernel") & (summary["flag"] == "") & ((summary["animal"] == "") | (len(mu) == 0))
    ]
    steps = kernel[kernel["term"] == "mean step (km)"].to_dict("records")
    return found + [
        {"term": "movement", "state": "clear", "text": f"Without habitat, a mean step in km is {_interval(row)}."}
        for row in steps
    ]


def _flagged(row: Any) -> str:
    if row["flag"] == "never used":
        avoided = "it is avoided" if row["q97.5"] < 0 else "it was too scarce to tell whether it is avoided"
        return f"No animal used it: {avoided}. The size of the estimate comes from the prior, so do not quote it."
    if row["flag"] == "never left":
        return "No move out of it was seen, so stays have only a lower bound. Do not quote the estimate."
    return f"The data cannot settle this ({row['flag']}). Do not quote the estimate."


def _sentence(row: Any, column: Column, terms: Terms, sd: float) -> str:
    sign, is_movement = _sign(row), terms.kind == "ctds"
    if not column.factors:
        return f"Where every other term is zero, moves to each neighbour are made at {_ratio(row['q50'])} per hour."
    factor, own = column.factors[0], set(column.factors[0].variables)
    gradient = terms.formula.calls("grad", factor)
    shared = any(
        other.term != column.term
        and any(own & set(f.variables) and terms.formula.calls("grad", f) == gradient for f in other.factors)
        for other in terms.columns
    )
    if shared or len(column.factors) > 1 or factor.label in terms.choices.widths:
        how = {1: "clearly positive", -1: "clearly negative", 0: "not clearly different from zero"}[sign]
        return (
            f"Its coefficient is {how}: {_interval(row)}. It acts together with other terms, so read it from the "
            "response curves."
        )
    if factor.label == "persistence" and is_movement:
        lead = {
            1: "Animals tend to keep their direction.",
            -1: "Animals tend to turn back.",
            0: "No clear persistence.",
        }[sign]
        return f"{lead} Going straight on is {_ratios(row, 1)} as likely as turning left."

    change = 1.0 if column.is_indicator else float(f"{sd:.1g}") or 1.0
    which = f"A cell where {column.name} is higher by {change:g} (about one SD)"
    what = "higher values"
    if column.is_indicator:
        which, what = f"Against class {level_text(terms.choices.bases[factor.label])}, such a cell", "this class"
    if gradient:
        lead = {1: "Animals move up this gradient.", -1: "Animals move down this gradient.", 0: "No clear response."}[
            sign
        ]
        return f"{lead} A neighbouring cell that is higher by {change:g} is entered {_ratios(row, change)} as often."
    if is_movement:
        lead = {
            1: f"Animals move on sooner from {what}.",
            -1: f"Animals stay longer in {what}.",
            0: "No clear effect.",
        }[sign]
        return f"{lead} {which} holds them {_ratios(row, -change)} as long."
    lead = {1: f"Animals select {what}.", -1: f"Animals avoid {what}.", 0: "No clear selection."}[sign]
    return f"{lead} {which} is {_ratios(row, change)} as likely to be used."
