"""Count what befell simulated paths, and tell the user of whatever was common enough to matter."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from dmove.common.errors import listing
from dmove.common.notices import note, warn
from dmove.models.fitted.walking import PATHS, STEPS, Event, Tally

MIN_REPORTED_SHARE = 0.002  # What befalls a smaller share of the steps is not worth a line.
MAX_FLAGGED_SHARE = 0.05  # If more of the steps end where a flagged term applies, that is a warning.
MAX_LISTED_TERMS = 3

ANIMAL_REDRAWN = Event(
    PATHS,
    "had their animal drawn again, since its step lengths had no proper gamma distribution.",
    0.05,
    code="animals-redrawn",
)
START_REDRAWN = Event(
    PATHS,
    "had their start drawn again, since it was not on a usable cell at a known time.",
    1,
    code="starts-redrawn",
)
OUTSIDE_FITTED_RANGE = Event(STEPS, "ended in conditions outside the fitted range.", 0.05, code="extrapolation")


@dataclass
class LandscapeTally:
    """What befell the paths on one landscape.

    Attributes:
        events: How often each event happened. It also holds the walker's own counts of its accuracy.
        steps: The number of steps that were taken.
        flagged_steps: How many of them ended where any flagged term applies.
        flagged_steps_by_term: The same for each term.
    """

    events: Tally = field(default_factory=Counter)
    steps: int = 0
    flagged_steps: int = 0
    flagged_steps_by_term: Counter[str] = field(default_factory=Counter)

    def add(self, other: "LandscapeTally") -> None:
        """Add the counts of another batch of paths."""
        self.events.update(other.events)
        self.steps += other.steps
        self.flagged_steps += other.flagged_steps
        self.flagged_steps_by_term.update(other.flagged_steps_by_term)

    def event_counts(self) -> dict[Event, int]:
        """Return the count of each event that happened, with one more event for the flagged terms."""
        counts = {event: count for event, count in self.events.items() if isinstance(event, Event) and count > 0}
        if self.flagged_steps:
            terms = [term for term, count in self.flagged_steps_by_term.most_common() if count]
            text = (
                f"ended where a term applies that the summary flags ({listing(terms, MAX_LISTED_TERMS)}), so use there "
                "rests on the prior more than on the data. Merge rare classes, or leave such terms out."
            )
            counts[Event(STEPS, text, MAX_FLAGGED_SHARE, code="steps-on-flagged-terms")] = self.flagged_steps
        return counts


def report_events(tallies: Sequence[LandscapeTally], paths: int) -> None:
    """Give a note or a warning for each event. Of the baseline, which is second, only what is new is said."""
    already_said = set()
    for tally, where in zip(tallies, ("", "On the baseline, "), strict=False):
        for event, count in sorted(tally.event_counts().items()):
            if event.of == PATHS:
                share = count / paths
                amount = f"{count:,} of {paths:,}"
            else:
                share = count / max(tally.steps, 1)
                if share < MIN_REPORTED_SHARE:
                    continue
                amount = f"{100 * share:.2g}% of" if share < 0.995 else "All"

            is_warning = share > event.max_share_without_warning
            if (event, is_warning) in already_said:
                continue
            already_said.add((event, is_warning))
            message = f"{where}{amount} {event.of} {event.text}"
            if is_warning:
                warn(message, code=event.code)
            else:
                note(message, code=event.code)
