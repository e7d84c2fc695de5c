"""What a run made of time, in words: its seasons, its variables from the clock, and its layers that change."""

import re
from collections.abc import Iterator

from dmove.runs.plan import Plan

MEANINGS = {
    "tod": "A time counted as night (tod) if the sun's centre was over 0.833 degrees below the horizon at that place.",
    "sun": "The variable sun was the sun's elevation in degrees.",
    "hour": "The variable hour was local mean solar time.",
    "doy|year|season": "Dates were those of local mean solar time.",
}


def time_notes(plan: Plan) -> list[str]:
    """What a reader of the summary must know to tell whether time was read as meant."""
    notes = [each.timeline.text(each.layer) for each in plan.inputs.rasters if each.timeline]
    if seasons := plan.inputs.track_options.seasons:
        starts = ", ".join(each.replace("=", " on ") for each in seasons.split(","))
        notes.append(f"Seasons began as follows (month-day): {starts}. One that spans New Year has the earlier year.")
    return notes


def time_methods(plan: Plan) -> Iterator[str]:
    yield from time_notes(plan)
    used = " ".join(plan.choices.from_clock)
    yield from (text for pattern, text in MEANINGS.items() if re.search(rf"\b({pattern})\b", used))
