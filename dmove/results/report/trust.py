"""The report's opening: how far its numbers may be used, given the checks, the warnings and any validation."""

from typing import NamedTuple

import pandas as pd

from dmove.common.errors import listing
from dmove.common.notices import Severity
from dmove.common.option_names import for_command
from dmove.common.text import plural
from dmove.runs.finished import FinishedRun

HEADINGS = {
    Severity.PROBLEM: "The checks that failed:",
    Severity.SERIOUS: "These may make the estimates wrong. Mend each, or make sure that it does not apply:",
    Severity.LIMITING: "These limit what you can quote:",
    Severity.MINOR: "These do not make the estimates wrong:",
}

# These are rules of thumb. For each score: the least and the greatest median over animals that pass, and what a
# failure means.
PASSING_MEDIANS = {
    "boyce": (0.5, 1, "the other animals tell poorly which habitat an animal uses, so maps may mislead"),
    "rank_correlation": (0.5, 1, "the other animals tell poorly where an animal moves fast, so maps may mislead"),
    "calibration": (0.8, 1, "animals often differ from what is predicted, so a term may be missing or misshapen"),
    "step_ratio": (2 / 3, 1.5, "simulated steps are not as long as real ones"),
    "displacement_ratio": (0.5, 2, "simulated animals do not range as real ones do, so long simulations may mislead"),
}
RANK_CORRELATIONS = ("boyce", "rank_correlation")  # For these scores, 0 is no better than chance.
ROUNDING_ERROR = 1e-9


class Trust(NamedTuple):
    """How far a run's results may be used."""

    state: str  # "failed", "doubtful", "caution" or "sound"
    headline: str
    lists: dict[str, list[str]]  # The messages, by the heading that says what they mean for the results.


def assess_trust(run: FinishedRun, failures: list[str]) -> Trust:
    """Return how far the results may be used. `failures` are the messages of `validation_failures`."""
    messages: dict[Severity, list[str]] = {severity: [] for severity in HEADINGS}
    for notice in [*run.verdict.problems, *run.warnings]:
        messages[notice.severity].append(notice.for_command)
    limits = messages[Severity.LIMITING]
    limits += failures
    limits += map(for_command, run.model.limits())
    if len(run.animal_ids) == 1:
        limits.append("There is one animal, so the results say nothing of its population.")

    state, headline = _state_and_headline(run, len(messages[Severity.SERIOUS]), has_limits=bool(limits))
    lists = {HEADINGS[severity]: texts for severity, texts in messages.items() if texts}
    return Trust(state, headline, lists)


def _state_and_headline(run: FinishedRun, serious_count: int, has_limits: bool) -> tuple[str, str]:
    flagged_count = len(run.flags())
    term_count = len(run.verdict.order)
    if run.verdict.problems:
        return "failed", "Do not use these results. The computation failed its checks."
    if flagged_count == term_count:
        return "failed", "Do not use these results. The data settle none of the terms."
    if serious_count:
        return "doubtful", f"Settle {serious_count} {plural(serious_count, 'warning')} before you use these results."
    if flagged_count:
        return "caution", f"These results can be used, apart from {flagged_count} of the {term_count} terms."
    if has_limits:
        return "caution", "These results can be used, within the limits below."
    return "sound", "The computation can be trusted, and no warning casts doubt on the results."


def validation_failures(scores: pd.DataFrame) -> list[str]:
    """Return a message for each score that the median animal fails.

    If the median animal passes a rank correlation, any animals that are predicted no better than by chance are named.
    """
    failures = []
    for name, (low, high, meaning) in PASSING_MEDIANS.items():
        if name not in scores:
            continue
        median = scores[name].astype(float).median()
        if median < low or median > high + ROUNDING_ERROR:
            failures.append(f"Validation: {meaning} (median {name} {median:.2f}).")
        elif name in RANK_CORRELATIONS:
            animals = scores.loc[scores[name] <= 0, "animal"].tolist()
            if animals:
                failures.append(
                    f"Validation: the others predict {listing(animals)} no better than chance ({name} of 0 or less)."
                )
    return failures
