"""The report's opening: how far its numbers may be used, given the checks, the warnings and any validation."""

import re
from typing import NamedTuple

from dmove.runs import evidence
from dmove.runs.finished import FinishedRun

# A warning that is in neither list counts as one that may make the estimates wrong.
LIMITING = ("Very few {}: {}", "Fewer than 5 moves were seen for {}")
HARMLESS = (
    "{} is not UTF-8, and was read as {}",
    "The legend of {} has no name for {}",
    "Many steps are lost to missed fixes{}",
    "The controls add noise of {}",
)
GRAVE, LIMITS, SLIGHT = (
    "These may make the estimates wrong. Mend each, or make sure that it does not apply:",
    "These limit what you can quote:",
    "These do not make the estimates wrong:",
)


class Trust(NamedTuple):
    state: str  # failed, doubtful, caution or sound
    headline: str
    lists: dict[str, list[str]]  # Messages, by what they mean for the results.


def trust(run: FinishedRun, misfits: list[str]) -> Trust:
    """`misfits` are what validation found wanting."""
    limiting = (
        *LIMITING,
        run.model.unused.warning,
        *evidence.ADVICE.values(),
        *(text for _, text in evidence.FEW.values()),
    )
    lists: dict[str, list[str]] = {"The checks that failed:": run.verdict.problems, GRAVE: [], LIMITS: [], SLIGHT: []}
    for message in run.warnings:
        lists[LIMITS if _is_one_of(message, limiting) else SLIGHT if _is_one_of(message, HARMLESS) else GRAVE].append(
            message
        )
    lists[LIMITS] += [*misfits, *run.model.limits()]
    if len(run.animal_ids) == 1:
        lists[LIMITS].append("There is one animal, so the results say nothing of its population.")
    grave, flagged, kept = len(lists[GRAVE]), list(run.flags()), {title: own for title, own in lists.items() if own}
    if run.verdict.problems:
        return Trust("failed", "Do not use these results. The computation failed its checks.", kept)
    if len(flagged) == len(run.verdict.order):
        return Trust("failed", "Do not use these results. The data settle none of the terms.", kept)
    if grave:
        return Trust("doubtful", f"Settle {grave} warning{'s' * (grave > 1)} before you use these results.", kept)
    if flagged:
        return Trust(
            "caution",
            f"These results can be used, apart from {len(flagged)} of the {len(run.verdict.order)} terms.",
            kept,
        )
    if lists[LIMITS]:
        return Trust("caution", "These results can be used, within the limits below.", kept)
    return Trust("sound", "The computation can be trusted, and no warning casts doubt on the results.", kept)


def _is_one_of(message: str, templates: tuple[str, ...]) -> bool:
    return any(re.fullmatch(".*".join(map(re.escape, each.split("{}"))), message, re.DOTALL) for each in templates)
