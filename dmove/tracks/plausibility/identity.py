"""Signs that one id stands for two animals."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dmove.common.errors import as_argument, listing
from dmove.common.notices import warn
from dmove.tables.table import as_text, is_missing
from dmove.tracks import columns
from dmove.tracks.location_errors import error_sizes
from dmove.tracks.tracks import Tracks, seconds_of

# An animal has one value of each. "ref" is the Sea Mammal Research Unit's name for a tag on one animal.
LASTING = ("studyname", "studyid", "study", "sex", "animalsex", "species", "individualtaxoncanonicalname", "ref")
UNSTATED = {"u", "unknown", "unk", "undetermined"}
FEWEST_FIXES, MOST_PARTS = 5, 12
LEAST_DISTANCE = 500.0  # Metres, beside ten times the fixes' errors.


def warn_of_shared_ids(tracks: Tracks) -> set[str]:
    """Returns the ids that were named."""
    named: set[str] = set()
    for found, split in _evidence(tracks):
        if found := {animal: text for animal, text in found.items() if animal not in named}:
            id_col = next((each.id for each in tracks.sources if each.id), columns.FILE)
            remedy = (
                f"To tell them apart, give --id-col {as_argument(f'{split}+{id_col}')}."
                if split
                else "Name the column that tells them apart with --id-col, or two as in --id-col site+id."
            )
            cases = listing((f"{animal!r} {text}" for animal, text in found.items()), 4)
            warn(f"One id may stand for two animals, which are then taken as one: {cases}. {remedy}")
            named |= set(found)
    return named


def _evidence(tracks: Tracks) -> Iterator[tuple[dict[str, str], str | None]]:
    """For each kind of evidence: what it says of each id, and the column that would tell the animals apart."""
    keys, spans = columns.by_key(tracks.others.columns), tracks.spans()
    time, points, error = seconds_of(tracks.fixes), tracks.points, error_sizes(tracks.fixes)
    # A date alone does not say that two fixes are of one moment.
    time = np.where(tracks.fixes["has_clock"], time, np.nan)

    def apart(labels: np.ndarray, names: list[str], what: str, in_turn: bool) -> dict[str, str]:
        pairs = {
            a: _distant_parts(labels[own], time[own], points[own], error[own], in_turn) for a, own in spans.items()
        }
        return {
            animal: f"is {what} {names[pair[0]]} and {names[pair[1]]}, {pair[2] / 1000:,.1f} km apart"
            for animal, pair in pairs.items()
            if pair
        }

    yield apart(tracks.fixes["source"].to_numpy(), [each.file for each in tracks.sources], "in", True), columns.FILE
    by_tag = not all(
        each.id is None or columns.names_animals(each.id) or columns.key(each.id) == "id" for each in tracks.sources
    )
    for name in (keys[each] for each in (*LASTING, *(["deploymentid"] * by_tag)) if each in keys):
        yield _with_several(tracks, name), name
    for name in (keys[each] for each in (*columns.OTHER_IDS, "site", "area", "studyarea", "studysite") if each in keys):
        codes, values = pd.factorize(as_text(tracks.others[name]))
        if len(values) <= len(codes) / FEWEST_FIXES:
            yield apart(codes, list(map(repr, values)), f"under {name}", False), name
    yield (
        {
            a: text
            for a, own in spans.items()
            if (text := _in_two_places(tracks, own, time[own], points[own], error[own]))
        },
        None,
    )


def _with_several(tracks: Tracks, name: str) -> dict[str, str]:
    pairs = pd.DataFrame({"animal": tracks.fixes["animal"], "value": tracks.others[name]}).drop_duplicates()
    text = as_text(pairs["value"])
    same = text.str.lower().str[: 1 if "sex" in columns.key(name) else None]
    pairs = pairs.assign(value=text, same=same)[~is_missing(text) & ~text.str.lower().isin(UNSTATED)]
    pairs = pairs.drop_duplicates(["animal", "same"])
    several = pairs[pairs.duplicated("animal", keep=False)].groupby("animal")["value"]
    return {str(animal): f"has the {name} {' and '.join(map(repr, values[:2]))}" for animal, values in several}


def _distant_parts(
    labels: np.ndarray, time: np.ndarray, points: np.ndarray, error: np.ndarray, in_turn: bool
) -> tuple[int, int, float] | None:
    """Two labels whose fixes cannot be of one animal, and their distance. Unless `in_turn`, only if they overlap."""
    if (labels == labels[0]).all():
        return None
    values, counts = np.unique(labels, return_counts=True)
    parts = {int(each): np.flatnonzero(labels == each) for each in values[counts >= FEWEST_FIXES][:MOST_PARTS]}
    for (a, one), (b, other) in itertools.combinations(parts.items(), 2):
        least = LEAST_DISTANCE + 10 * max(np.median(error[one]), np.median(error[other]))
        distance = _distance_at_one_time(one, other, time, points)
        if distance is None and in_turn:
            distance = _distance_of_ranges(points[one], points[other])
        if distance is not None and distance > least:
            return a, b, distance
    return None


def _distance_at_one_time(one: np.ndarray, other: np.ndarray, time: np.ndarray, points: np.ndarray) -> float | None:
    """How far two tracks are apart while both run: None if they never do, and zero if they could be one track."""
    one, other = sorted((part[np.isfinite(time[part])] for part in (one, other)), key=len, reverse=True)
    if len(other) < FEWEST_FIXES:
        return None
    after = np.searchsorted(time[one], time[other]).clip(1, len(one) - 1)
    before, after = one[after - 1], one[after]
    nearest = np.where(time[other] - time[before] < time[after] - time[other], before, after)
    lag, usual = np.abs(time[other] - time[nearest]), np.median(np.diff(time[one]))
    if (close := lag <= usual).sum() < FEWEST_FIXES:
        return None
    distance = np.median(np.linalg.norm(points[other] - points[nearest], axis=1)[close])
    step = np.median(np.linalg.norm(points[after] - points[before], axis=1)[close])
    return float(distance) if distance > 3 * step or np.median(lag[close]) <= usual / 100 else 0.0


def _distance_of_ranges(one: np.ndarray, other: np.ndarray) -> float:
    """How far two sets of fixes are apart, or zero if either comes near the other, as a travelling animal's would."""
    centres = [np.median(each, axis=0) for each in (one, other)]
    distance = float(np.linalg.norm(centres[1] - centres[0]))
    near, far = (each @ (centres[1] - centres[0]) / max(distance, 1e-9) for each in (one, other))
    (low, high), (next_low, next_high) = (np.quantile(each, [0.01, 0.99]) for each in (near, far))
    longest_step = max(np.quantile(np.linalg.norm(np.diff(each, axis=0), axis=1), 0.9) for each in (one, other))
    return distance if next_low - high > max((high - low + next_high - next_low) / 4, 1.5 * longest_step) else 0.0


def _in_two_places(tracks: Tracks, own: slice, time: np.ndarray, points: np.ndarray, error: np.ndarray) -> str | None:
    """With nothing to tell two animals apart, their fixes still clash in time, or come as two runs of rows."""
    distance = np.linalg.norm(np.diff(points, axis=0), axis=1)
    at_once = np.diff(time) == 0
    clashes = at_once & (distance > LEAST_DISTANCE + 10 * np.maximum(error[:-1], error[1:]))
    if clashes.sum() >= max(FEWEST_FIXES, len(time) / 20, at_once.sum() / 2):
        where = tracks.where(tracks.fixes.index[own][np.argmax(clashes)])
        km = np.median(distance[clashes]) / 1000
        return f"is in two places, {km:,.1f} km apart, at {clashes.sum():,} times (first in {where})"
    rows = tracks.fixes["row"].to_numpy()[own]
    in_file = np.lexsort((rows, tracks.fixes["source"].to_numpy()[own]))
    runs = np.empty(len(time), dtype=int)
    runs[in_file] = np.cumsum(np.diff(time[in_file], prepend=-np.inf) < 0)
    if runs.max() < MOST_PARTS and (pair := _distant_parts(runs, time, points, error, False)):
        first, second = (tracks.where(tracks.fixes.index[own][np.argmax(runs == each)]) for each in pair[:2])
        return f"has two tracks at once, {pair[2] / 1000:,.1f} km apart (from {first} and from {second})"
    return None
