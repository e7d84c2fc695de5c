"""The phrases and sentences of the findings, from estimates that have already been computed."""

from collections.abc import Mapping, Sequence

import numpy as np

from dmove.models.fitted.estimates import Estimate, exp_text
from dmove.results.effects.situations import Series
from dmove.results.effects.variables import Variable

from .comparisons import TurningPoint, ValueComparison


def comparison_topic(comparison: ValueComparison) -> str:
    """Return a comparison's heading. It names the compared value if the variable has several comparisons."""
    effect = comparison.effect
    variable = comparison.variable
    topic = variable.name
    if effect.values:
        return topic
    if comparison.is_curved or variable.classes is not None:
        topic += f": {variable.text(comparison.value)}"
    if effect.is_of_a_move:
        topic += ", direction"
    return topic


def comparison_phrases(comparison: ValueComparison, animal_count: int) -> dict[str, str]:
    """Return the phrases that fill the fields of a model's `Words`, all but the ratio."""
    phrases = {"who": "Animals", "s": ""} if animal_count > 1 else {"who": "The animal", "s": "s"}
    # A model that sets the compared values also names them in its words.
    if not comparison.effect.values:
        phrases |= _value_phrases(comparison)
    return phrases


def _value_phrases(comparison: ValueComparison) -> dict[str, str]:
    """Return words for "what" is selected or avoided, and for the "one" value that is set against the "other"."""
    variable = comparison.variable
    noun = comparison.effect.words.noun
    value = variable.text(comparison.value)
    reference = variable.text(comparison.reference)
    if variable.classes is not None:
        preferred = value
    elif comparison.is_curved:
        preferred = f"{value} rather than {reference}"
    else:
        preferred = "higher"

    if noun == "time":
        when = f"when {variable.phrase} is"
        other = "at other times" if variable.reference_is_rest else f"when it is {reference}"
        return {"what": f"{when} {preferred}", "one": f"{when} {value}", "other": other}

    if variable.classes is None or variable.is_banded:
        where = f"where {variable.phrase} is"
        return {
            "what": f"{noun}s {where} {preferred}",
            "one": f"one where it is {value}",
            "other": f"a {noun} {where} {reference}",
        }

    other = f"the other classes of {variable.name}" if variable.reference_is_rest else f"class {reference}"
    is_numeric_code = value.lstrip("-")[:1].isdigit()
    if is_numeric_code:
        return {"what": f"class {value} of {variable.name}", "one": f"a {noun} of class {value}", "other": other}
    return {"what": value, "one": f"a {noun} of {value}", "other": other}


def contrast_sentences(series: Series, log_results: Sequence[np.ndarray], flags: Sequence[str], subject: str) -> str:
    """Return sentences on whether a result, which `subject` names, differs between the situations of a series.

    Of several contrasts for one modifier, only the clear ones are quoted. `Series.contrasts` defines them.
    """
    sentences = []
    for modifier, base in series.situations[0].parts.items():
        contrasts = series.contrasts(modifier, log_results, flags)
        estimates = [Estimate.from_draws(contrast.draws) for contrast in contrasts]
        for contrast, estimate in zip(contrasts, estimates, strict=True):
            if not estimate.sign and len(contrasts) > 1:
                continue
            relation = estimate.by_sign("clearly higher than", "clearly lower than", "not clearly different from that")
            context = "" if contrast.context is None else f" (both with {contrast.context})"
            sentences.append(
                f"With {contrast.value}, {subject} is {relation} with {base}{context}: {estimate.ratio()} as large."
            )
        if len(contrasts) > 1 and not any(estimate.sign for estimate in estimates):
            sentences.append(f"No comparison with {base} shows a clear difference.")
    return " ".join(sentences)


def turning_point_sentence(variable: Variable, point: TurningPoint) -> str:
    """Return a sentence on where a response curve is highest or lowest."""

    def text(value: float) -> str:
        return variable.text(variable.rounded(value))

    lead = f"With {point.situation_label}, the" if point.situation_label else "The"
    interval = f"95% interval {text(point.low)} to {text(point.high)}"
    return f"{lead} curve is {point.extreme} where {variable.phrase} is {text(point.median)} ({interval})."


def ratio_variation_sentence(sds: Mapping[str, Estimate], weight: float) -> str:
    """Return a sentence on how much the ratio exp(d b) of one term varies at each level of the hierarchy.

    `sds` has the SD of b by the words for its level, and `weight` is |d|. The factor is exp(|d| SD).
    """
    parts = []
    for level, sd in sds.items():
        if sd.flag:
            parts.append(f"{level} by an unknown factor ({sd.flag})")
        else:
            parts.append(f"{level} by a factor of {exp_text(sd.median * weight)}")
    return f"The ratio typically varies {', and '.join(parts)}."


def coefficient_variation_sentence(sds: Mapping[str, Estimate]) -> str:
    """Return a sentence with a coefficient's SD at each level of the hierarchy."""
    parts = []
    for level, sd in sds.items():
        amount = f"an unknown amount ({sd.flag})" if sd.flag else sd.interval()
        parts.append(f"{level} by {amount}")
    return f"It varies {'; and '.join(parts)}."


def unsettled_sentence(estimate: Estimate) -> str:
    """Return what is said in place of a flagged estimate."""
    return f"The data cannot settle this ({estimate.flag}). Do not quote the estimate."


def join_sentences(*sentences: str) -> str:
    """Return the sentences that are not empty as one text."""
    return " ".join(sentence for sentence in sentences if sentence)
