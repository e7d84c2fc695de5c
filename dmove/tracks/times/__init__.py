"""Times as exports write them, turned into UTC. The order of day and month is deduced, and never guessed."""

from .parsed import STAMP, UnreadableTimesError
from .reading import read_times

__all__ = ["STAMP", "UnreadableTimesError", "read_times"]
