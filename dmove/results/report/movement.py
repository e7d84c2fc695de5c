"""Findings on how movement differs with the time, the place and the kind of animal."""

from collections.abc import Iterator, Sequence

import numpy as np

from dmove.models.fitted.estimates import Estimate, Finding, FindingRow
from dmove.models.fitted.habitat_reader import HabitatReader, Stay
from dmove.results.effects.kernels import kernel_modifiers, series_kernels
from dmove.results.effects.situations import Series, Situations

from .wording import contrast_sentences

MAX_DRAWS = 1000


def movement_findings(situations: Situations) -> Iterator[Finding]:
    """Yield the findings on steps and turns if the model has a movement kernel, and on stays if it has those."""
    model = situations.run.model
    if "kernel" in model.plots():
        yield from _kernel_findings(situations)
    stay = model.typical_stay() if isinstance(model, HabitatReader) else None
    if stay is not None:
        yield from _stay_findings(situations, stay)


def _kernel_findings(situations: Situations) -> Iterator[Finding]:
    """Yield the mean step and the share of forward turns, as `effects/kernels.py` defines them."""
    length_modifiers, turn_modifiers = kernel_modifiers(situations)
    for series in situations.series(length_modifiers):
        kernels, flags = series_kernels(situations, series, MAX_DRAWS)
        metres = [1000 * kernel.mean_step for kernel in kernels]
        lead = "If all habitat were alike, the mean step in metres would be"
        yield _finding("step length", lead, series, metres, flags)
    for series in situations.series(turn_modifiers):
        kernels, flags = series_kernels(situations, series, MAX_DRAWS)
        percentages = [100 * kernel.forward_share for kernel in kernels]
        lead = "If all habitat were alike, the percentage of steps that turn by under 90° would be"
        yield _finding("turns", lead, series, percentages, flags, hint=" Under 50 means a tendency to turn back.")


def _stay_findings(situations: Situations, stay: Stay) -> Iterator[Finding]:
    """Yield the typical stay, h exp(x'b), where the model gives the hours h and the terms x."""
    lead = "In a typical cell at a typical time, a stay in hours is"
    for series in situations.series(list(situations.traits)):
        hours = []
        flags = []
        for situation in series.situations:
            log_factor = situations.coefficients(situation) @ stay.terms
            hours.append(stay.hours * np.exp(log_factor))
            flags.append(situations.flag(stay.terms, situation))
        yield _finding("stays", lead, series, hours, flags)


def _finding(
    topic: str, lead: str, series: Series, draws: Sequence[np.ndarray], flags: Sequence[str], hint: str = ""
) -> Finding:
    """Return the finding for a positive quantity, from its draws and its flag in each situation of a series."""
    if all(flags):
        return Finding(topic, "prior", f"The data cannot settle this ({flags[0]}).")
    estimates = list(map(Estimate.from_draws, draws, flags))
    ending = hint + series.fixed_sentence
    if len(estimates) == 1:
        return Finding(topic, "clear", f"{lead} {estimates[0].interval()}.{ending}")

    rows = []
    for situation, estimate in zip(series.situations, estimates, strict=True):
        if estimate.flag:
            rows.append(FindingRow(situation.label, "prior", f"no finding ({estimate.flag})"))
        else:
            rows.append(FindingRow(situation.label, "clear", "", estimate.cell()))
    # An infinite draw has no ratio to another, so it is left out of the contrasts.
    logs = np.log(np.where(np.isinf(draws), np.nan, draws))
    contrasts = contrast_sentences(series, list(logs), flags, "it")
    return Finding(topic, "clear", f"{lead} as follows.{ending}", rows, contrasts)
