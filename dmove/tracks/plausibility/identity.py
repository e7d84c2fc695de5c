"""Signs that one id stands for two animals.

Fixes are *far apart* if their distance is over 500 m + 10 s, where s is the larger of their nominal SDs.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from dmove.common.errors import as_argument, listing
from dmove.common.notices import warn
from dmove.tables.table import as_text, is_missing
from dmove.tracks import columns
from dmove.tracks.location_errors import error_sizes
from dmove.tracks.tracks import Tracks, seconds_of, step_lengths

# An animal has one value of each. "ref" is the Sea Mammal Research Unit's name for a tag on one animal.
LIFELONG_KEYS = ("studyname", "studyid", "study", "sex", "animalsex", "species", "individualtaxoncanonicalname", "ref")
# An animal may have several values of each, but not in two places at once.
GROUPING_KEYS = (*columns.OTHER_IDS, "site", "area", "studyarea", "studysite")
UNSTATED_WORDS = {"u", "unknown", "unk", "undetermined"}

MIN_PART_FIXES = 5
MAX_PARTS = 12  # This many parts of one id's fixes are compared in pairs.
MIN_METRES_APART = 500.0
MIN_SDS_APART = 10

# For each id under suspicion, the evidence in words.
Findings = dict[str, str]


class _FixArrays(NamedTuple):
    """The fixes of one id."""

    span: slice  # Their positions in the tracks.
    time: np.ndarray  # Seconds, with NaN where there is no time of day.
    points: np.ndarray  # Metres.
    error: np.ndarray  # Nominal SDs in metres.


def warn_of_shared_ids(tracks: Tracks) -> set[str]:
    """Warn of each id that may stand for two animals, once, and return those ids."""
    reported: set[str] = set()
    for findings, separating_col in _all_findings(tracks):
        cases = [f"{animal!r} {evidence}" for animal, evidence in findings.items() if animal not in reported]
        if cases:
            warn(
                f"One id may stand for two animals, which are then taken as one: {listing(cases, 4)}. "
                f"{_remedy(tracks, separating_col)}",
                code="shared-id",
            )
            reported.update(findings)
    return reported


def _remedy(tracks: Tracks, separating_col: str | None) -> str:
    if not separating_col:
        return "Name the column that tells them apart with --id-col, or two as in `--id-col site+id`."
    id_cols = [source.id for source in tracks.sources if source.id]
    id_col = id_cols[0] if id_cols else columns.FILE
    joined_id = as_argument(f"{separating_col}+{id_col}")
    return f"To tell them apart, give `--id-col {joined_id}`."


def _all_findings(tracks: Tracks) -> Iterator[tuple[Findings, str | None]]:
    """Yield the findings from each kind of evidence, with the column that would tell the animals apart, if any."""
    fixes_of_id = _fixes_by_id(tracks)
    files = [source.file for source in tracks.sources]
    file_of_fix = tracks.fixes["source"].to_numpy()
    yield _distant_groups(fixes_of_id, file_of_fix, files, "in", may_be_successive=True), columns.FILE

    lifelong_keys = list(LIFELONG_KEYS)
    if any(_may_name_tags(source.id) for source in tracks.sources):
        lifelong_keys.append("deploymentid")
    for name in columns.names_with_keys(tracks.others.columns, lifelong_keys):
        yield _conflicting_values(tracks, name), name

    for name in columns.names_with_keys(tracks.others.columns, GROUPING_KEYS):
        codes, values = pd.factorize(as_text(tracks.others[name]))
        if len(values) <= len(codes) / MIN_PART_FIXES:
            quoted = list(map(repr, values))
            yield _distant_groups(fixes_of_id, codes, quoted, f"under {name}", may_be_successive=False), name

    # With nothing to tell two animals apart, their fixes still clash in time, or come as two runs of rows.
    findings = {}
    for animal, fixes in fixes_of_id.items():
        evidence = _two_places_at_once(tracks, fixes) or _two_runs_at_once(tracks, fixes)
        if evidence:
            findings[animal] = evidence
    yield findings, None


def _fixes_by_id(tracks: Tracks) -> dict[str, _FixArrays]:
    # A date alone does not say that two fixes are of one moment.
    time = np.where(tracks.fixes["has_clock"], seconds_of(tracks.fixes), np.nan)
    error = error_sizes(tracks.fixes)
    return {
        animal: _FixArrays(span, time[span], tracks.points[span], error[span])
        for animal, span in tracks.spans().items()
    }


def _may_name_tags(id_col: str | None) -> bool:
    return id_col is not None and not columns.names_animals(id_col) and columns.key(id_col) != "id"


def _conflicting_values(tracks: Tracks, name: str) -> Findings:
    """Return the ids that have several values of something that lasts for life, such as the sex."""
    pairs = pd.DataFrame({"animal": tracks.fixes["animal"], "value": tracks.others[name]}).drop_duplicates()
    text = as_text(pairs["value"])
    lower_case = text.str.lower()
    is_stated = ~is_missing(text) & ~lower_case.isin(UNSTATED_WORDS)
    # "F" and "female" are one sex.
    meaning = lower_case.str[:1] if "sex" in columns.key(name) else lower_case
    pairs = pairs.assign(value=text, meaning=meaning)[is_stated]
    pairs = pairs.drop_duplicates(["animal", "meaning"])
    conflicts = pairs[pairs.duplicated("animal", keep=False)]

    findings = {}
    for animal, values in conflicts.groupby("animal")["value"]:
        findings[str(animal)] = f"has the {name} {values.iloc[0]!r} and {values.iloc[1]!r}"
    return findings


def _distant_groups(
    fixes_of_id: dict[str, _FixArrays], labels: np.ndarray, names: list[str], relation: str, may_be_successive: bool
) -> Findings:
    """Return the ids with two groups of fixes that are far apart. Each fix's label is an index into `names`."""
    findings = {}
    for animal, fixes in fixes_of_id.items():
        pair = _distant_pair(fixes, labels[fixes.span], may_be_successive)
        if pair:
            first, second, distance = pair
            findings[animal] = f"is {relation} {names[first]} and {names[second]}, {distance / 1000:,.1f} km apart"
    return findings


def _distant_pair(fixes: _FixArrays, labels: np.ndarray, may_be_successive: bool) -> tuple[int, int, float] | None:
    """Return two labels whose fixes cannot be of one animal, and their distance in metres, or None.

    Parts that do not overlap in time are compared only if they `may_be_successive` animals.
    """
    if (labels == labels[0]).all():
        return None
    values, counts = np.unique(labels, return_counts=True)
    compared = values[counts >= MIN_PART_FIXES][:MAX_PARTS]
    parts = {int(label): np.flatnonzero(labels == label) for label in compared}
    for first_label, second_label in itertools.combinations(parts, 2):
        first = parts[first_label]
        second = parts[second_label]
        distance = _simultaneous_distance(fixes, first, second)
        if distance is None and may_be_successive:
            distance = _distance_between_ranges(fixes.points[first], fixes.points[second])
        error = max(np.median(fixes.error[first]), np.median(fixes.error[second]))
        if distance is not None and distance > MIN_METRES_APART + MIN_SDS_APART * error:
            return first_label, second_label, distance
    return None


def _simultaneous_distance(fixes: _FixArrays, first: np.ndarray, second: np.ndarray) -> float | None:
    """Return how far two parts are apart while both run: None if they never do, and 0 if they could be one track.

    Each fix of the smaller part is paired with the larger part's nearest in time, if that is within the larger's
    median interval. The distance is the median over the pairs. It counts if it is over three times the larger part's
    median step at those times, or if the pairs' median lag is within a hundredth of that interval.
    """
    time = fixes.time
    points = fixes.points
    timed_parts = [part[np.isfinite(time[part])] for part in (first, second)]
    larger, smaller = sorted(timed_parts, key=len, reverse=True)
    if len(smaller) < MIN_PART_FIXES:
        return None

    insertion = np.searchsorted(time[larger], time[smaller]).clip(1, len(larger) - 1)
    before = larger[insertion - 1]
    after = larger[insertion]
    before_is_nearer = time[smaller] - time[before] < time[after] - time[smaller]
    nearest = np.where(before_is_nearer, before, after)
    lag = np.abs(time[smaller] - time[nearest])
    usual_interval = np.median(np.diff(time[larger]))
    is_paired = lag <= usual_interval
    if is_paired.sum() < MIN_PART_FIXES:
        return None

    distance = np.median(np.linalg.norm(points[smaller] - points[nearest], axis=1)[is_paired])
    usual_step = np.median(np.linalg.norm(points[after] - points[before], axis=1)[is_paired])
    are_simultaneous = np.median(lag[is_paired]) <= usual_interval / 100
    if distance > 3 * usual_step or are_simultaneous:
        return float(distance)
    return 0.0


def _distance_between_ranges(first: np.ndarray, second: np.ndarray) -> float:
    """Return the distance between the medians of two sets of points, or 0 if they come near, as a traveller's would.

    Both sets are projected on the line through their medians, where each has a range from its 1% to its 99% quantile.
    They are apart if the gap between the ranges is over both a quarter of their summed widths and 1.5 times the
    longer of the two 90% quantiles of step length.
    """
    direction = np.median(second, axis=0) - np.median(first, axis=0)
    distance = float(np.linalg.norm(direction))
    divisor = max(distance, 1e-9)
    first_low, first_high = np.quantile(first @ direction / divisor, [0.01, 0.99])
    second_low, second_high = np.quantile(second @ direction / divisor, [0.01, 0.99])
    gap = second_low - first_high
    summed_widths = first_high - first_low + second_high - second_low
    long_step = max(np.quantile(step_lengths(points), 0.9) for points in (first, second))
    return distance if gap > max(summed_widths / 4, 1.5 * long_step) else 0.0


def _two_places_at_once(tracks: Tracks, fixes: _FixArrays) -> str | None:
    """Return the evidence if fixes at one time are far apart: for 5% of all fixes, and half of those at one time."""
    distance = step_lengths(fixes.points)
    is_at_once = np.diff(fixes.time) == 0
    error = np.maximum(fixes.error[:-1], fixes.error[1:])
    is_clash = is_at_once & (distance > MIN_METRES_APART + MIN_SDS_APART * error)
    clash_count = is_clash.sum()
    if clash_count < max(MIN_PART_FIXES, len(fixes.time) / 20, is_at_once.sum() / 2):
        return None
    km = np.median(distance[is_clash]) / 1000
    where = _where_first(tracks, fixes, is_clash)
    return f"is in two places, {km:,.1f} km apart, at {clash_count:,} times (first in {where})"


def _two_runs_at_once(tracks: Tracks, fixes: _FixArrays) -> str | None:
    """Return the evidence if two runs of rows overlap in time and are far apart. A run ends where time goes back."""
    rows = tracks.fixes["row"].to_numpy()[fixes.span]
    sources = tracks.fixes["source"].to_numpy()[fixes.span]
    file_order = np.lexsort((rows, sources))
    goes_back = np.diff(fixes.time[file_order], prepend=-np.inf) < 0
    run_of_fix = np.empty(len(rows), dtype=int)
    run_of_fix[file_order] = np.cumsum(goes_back)
    if run_of_fix.max() >= MAX_PARTS:
        return None
    pair = _distant_pair(fixes, run_of_fix, may_be_successive=False)
    if pair is None:
        return None
    first_run, second_run, distance = pair
    first = _where_first(tracks, fixes, run_of_fix == first_run)
    second = _where_first(tracks, fixes, run_of_fix == second_run)
    return f"has two tracks at once, {distance / 1000:,.1f} km apart (from {first} and from {second})"


def _where_first(tracks: Tracks, fixes: _FixArrays, is_marked: np.ndarray) -> str:
    return tracks.where(tracks.fixes.index[fixes.span][np.argmax(is_marked)])
