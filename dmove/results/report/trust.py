"""The report's opening: how far its numbers may be used, given the checks, the warnings and any validation."""

from typing import NamedTuple

from dmove.common.notices import Severity
from dmove.runs.finished import FinishedRun

HEADINGS = {
    Severity.PROBLEM: "The checks that failed:",
    Severity.SERIOUS: "These may make the estimates wrong. Mend each, or make sure that it does not apply:",
    Severity.LIMITING: "These limit what you can quote:",
    Severity.MINOR: "These do not make the estimates wrong:",
}


class Trust(NamedTuple):
    state: str  # failed, doubtful, caution or sound
    headline: str
    lists: dict[str, list[str]]  # Messages, by what they mean for the results.


def trust(run: FinishedRun, misfits: list[str]) -> Trust:
    """`misfits` are what validation found wanting."""
    lists: dict[Severity, list[str]] = {severity: [] for severity in HEADINGS}
    for notice in [*run.verdict.problems, *run.warnings]:
        lists[notice.severity].append(notice.for_command)
    lists[Severity.LIMITING] += [*misfits, *run.model.limits()]
    if len(run.animal_ids) == 1:
        lists[Severity.LIMITING].append("There is one animal, so the results say nothing of its population.")
    grave, flagged, kept = (
        len(lists[Severity.SERIOUS]),
        list(run.flags()),
        {HEADINGS[severity]: own for severity, own in lists.items() if own},
    )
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
    if lists[Severity.LIMITING]:
        return Trust("caution", "These results can be used, within the limits below.", kept)
    return Trust("sound", "The computation can be trusted, and no warning casts doubt on the results.", kept)
