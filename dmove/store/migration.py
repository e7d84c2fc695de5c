"""Bring the records of formats 1 and 4 up to date as they are read. The store itself is never rewritten."""

import re
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from dmove.common.notices import Notice, Severity

EARLIER_RELEASE = "earlier-release"  # The code of every message that was stored as bare text.

# Those formats kept a warning as bare text, so its severity has to be told from its wording.
_SEVERITY_BY_WORDING = {
    r"Very few .*: ": Severity.LIMITING,
    r"Fewer than (5 moves were seen for|3 animals inform|3 groups inform) ": Severity.LIMITING,
    r"No animal used .*\. The data give only an upper bound": Severity.LIMITING,
    r"No move was seen out of ": Severity.LIMITING,
    r"No animal's data say anything of ": Severity.LIMITING,
    r"Only a lower bound is known for ": Severity.LIMITING,
    r"The data barely inform ": Severity.LIMITING,
    r"The prior holds back ": Severity.LIMITING,
    r"Too few animals have several periods ": Severity.LIMITING,
    r".* is not UTF-8, and was read as ": Severity.MINOR,
    r"The legend of .* has no name for ": Severity.MINOR,
    r"Many steps are lost to missed fixes": Severity.MINOR,
    r"The controls add noise of ": Severity.MINOR,
}
# The warnings that were stored with an animal, and the code that each has when an animal is fitted today.
CODE_BY_ANIMAL_WORDING = {
    r"The fit of \{\} did not settle ": "hidden-path-unsettled",
    r"In the fit of \{\}, many cells are crossed faster ": "rates-capped",
    r"The barriers leave no way ": "track-cut-at-barrier",
    r"Over \d+% of the fixes of \{\} were taken for outliers": "many-outliers",
    r"Over a tenth of the time outside gaps is left out": "time-on-unusable-cells",
    r"Fewer than 5 moves were seen for ": "few-moves",
    r"Too few paths were imputed for ": "few-imputations",
    r"The controls add noise of ": "noisy-controls",
    r"A class occurs in used rows and in no available row ": "class-only-used",
}


def with_notices(record: dict[str, Any]) -> dict[str, Any]:
    """Return a stored record in which each warning and each problem is a notice, and none is bare text."""
    migrated = dict(record)
    for name in ("warnings", "problems"):
        messages = record.get(name)
        if isinstance(messages, list):
            migrated[name] = [_as_notice(message, is_problem=name == "problems") for message in messages]
    return migrated


def _as_notice(message: Any, is_problem: bool) -> Any:
    """Return the stored form of a notice, for a message that is bare text or is in that form already."""
    if not isinstance(message, str):
        return message
    severity = Severity.PROBLEM if is_problem else _severity_of(message)
    return asdict(Notice(EARLIER_RELEASE, severity, message))


def _severity_of(message: str) -> Severity:
    for wording, severity in _SEVERITY_BY_WORDING.items():
        if re.match(wording, message, re.DOTALL):
            return severity
    return Severity.SERIOUS


def in_present_form(notice: Notice, present: Iterable[Notice]) -> Notice:
    """Return the one of `present` that says what an old animal's warning says, or else that warning itself."""
    if notice.code != EARLIER_RELEASE:
        return notice
    codes = [code for wording, code in CODE_BY_ANIMAL_WORDING.items() if re.match(wording, notice.template)]
    for candidate in present:
        if candidate.code in codes:
            return candidate
    return notice
