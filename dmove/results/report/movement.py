"""Findings on how movement differs with the time, the place and the kind of animal."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dmove.models.fitted.estimates import Estimate, Finding, Row
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.results.effects.kernels import Kernel, kernel_partners, kernels_in
from dmove.results.effects.situations import Series, Situations

from .differences import differences

DRAWS = 1000
MEASURES: list[tuple[str, str, str, Callable[[Kernel], np.ndarray]]] = [
    ("step length", "the mean step in metres", "", lambda kernel: 1000 * kernel.mean_step),
    (
        "turns",
        "the percentage of steps that turn by under 90°",
        " Under 50 means a tendency to turn back.",
        lambda kernel: 100 * kernel.forward_share,
    ),
]


def movement_findings(situations: Situations) -> Iterator[Finding]:
    model = situations.run.model
    if "kernel" in model.plots():
        for (topic, what, hint, measure), partners in zip(MEASURES, kernel_partners(situations), strict=True):
            for series in situations.series(partners):
                kernels, flags = zip(*kernels_in(situations, series, DRAWS), strict=True)
                lead = f"If all habitat were alike, {what} would be"
                yield _finding(topic, lead, hint, series, list(map(measure, kernels)), flags)
    if isinstance(model, HabitatReader) and (stay := model.typical_stay()) is not None:
        for series in situations.series(list(situations.traits)):
            hours = [stay.hours * np.exp(situations.coefficients(each) @ stay.terms) for each in series.situations]
            unsettled = [situations.flag(stay.terms, each) for each in series.situations]
            yield _finding(
                "stays", "In a typical cell at a typical time, a stay in hours is", "", series, hours, unsettled
            )


def _finding(
    topic: str, lead: str, hint: str, series: Series, values: Sequence[np.ndarray], flags: Sequence[str]
) -> Finding:
    estimates, ending = list(map(Estimate.of_draws, values, flags)), hint + series.sentence
    if all(flags):
        return Finding(topic, "prior", f"The data cannot settle this ({flags[0]}).")
    if len(values) == 1:
        return Finding(topic, "clear", f"{lead} {estimates[0].interval()}.{ending}")
    rows = [
        Row(where.label, "prior", f"no finding ({each.flag})")
        if each.flag
        else Row(where.label, "clear", "", each.cell())
        for where, each in zip(series.situations, estimates, strict=True)
    ]
    logs = np.log(np.where(np.isinf(values), np.nan, values))
    return Finding(topic, "clear", f"{lead} as follows.{ending}", rows, differences(series, list(logs), flags, "it"))
