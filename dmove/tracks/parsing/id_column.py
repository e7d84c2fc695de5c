"""A column of animals' ids whose name dmove does not know, found by what it holds and by how the fixes move."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyproj

from dmove.common.errors import listing
from dmove.common.notices import note, warn
from dmove.tables.table import SourceTable, as_text, is_missing, sample_text
from dmove.tracks import columns
from dmove.tracks.tracks import metric_points, step_lengths

from .time_columns import kind_of_times

# Keys of columns that group one animal's fixes, or several animals.
NOT_ANIMAL_KEY = re.compile(
    "burst|step|strat|trip|segment|bout|cluster|season|year|month|week|day|night|hour|period|phase|^tod$|sex|^age|"
    "species|taxon|study|site|area|zone|region|herd|group|pack|habitat|cover|class|type|state|status|behav|activ|"
    "fix|sat|dop|nav|valid|temp|volt|batt|sensor|observer|qual|mort|case|used|event|record|row|point|object|^fid$"
)
ID_WORDS = {"id", "name", "nr", "no", "animal", "ind", "indiv"}

# Scores for the evidence that a column tells animals apart. Those above SURE only rank the columns that are sure.
NO_EVIDENCE = 0
HINT = 1
LIKELY = 2
SURE = 3


def find_id_by_contents(
    table: SourceTable, fixes: pd.DataFrame, crs: pyproj.CRS | None, taken: Collection[str]
) -> str | None:
    """Return the column that tells animals apart, or None if the table is to be read as one animal.

    `fixes` are the rows with a position, in the file's order. Columns in `taken` have another meaning.
    """
    points = metric_points(fixes["x"].to_numpy(), fixes["y"].to_numpy(), crs)
    labels = {}
    scores = {}
    for name in table.rows:
        if name in taken or NOT_ANIMAL_KEY.search(columns.key(name)):
            continue
        codes = _id_codes(table.rows[name].loc[fixes.index])
        if codes is not None:
            labels[name] = codes
            scores[name] = _score(name, codes, fixes, points)

    top_score = max(scores.values(), default=NO_EVIDENCE)
    if top_score == NO_EVIDENCE:
        _warn_of_shared_times(table, fixes)
        return None
    best, *rivals = (name for name, score in scores.items() if score == top_score)
    rivals_disagree = any((labels[name] != labels[best]).any() for name in rivals)
    if top_score == HINT or rivals_disagree:
        warn(
            f"{table.name} is read as one animal, but {listing(map(repr, [best, *rivals]))} may name several. If so, "
            f"give `--id-col {best!r}`.",
            code="maybe-several-animals",
        )
        return None

    finding = f"{table.name}: the animals' ids are taken from {best!r}."
    if top_score == LIKELY:
        warn(
            f"{finding} Confirm that with `--id-col {best!r}`, or give `--id-col FILE` if the file is of one animal.",
            code="id-column-guessed",
        )
    else:
        note(f"{finding} Name another column with --id-col.", code="id-column-inferred")
    return str(best)


def _warn_of_shared_times(table: SourceTable, fixes: pd.DataFrame) -> None:
    repeats_time = fixes["time"][fixes["has_clock"]].duplicated()
    is_exact_repeat = fixes.duplicated(["time", "x", "y"])
    if (repeats_time & ~is_exact_repeat).mean() > 0.3:
        warn(
            f"{table.name} is read as one animal, but many of its fixes share a time. Give --id-col.",
            code="maybe-several-animals",
        )


def _id_codes(column: pd.Series) -> np.ndarray | None:
    """Return a code from 0 for each row, if the column could be of ids: names or whole numbers that recur."""
    sample = sample_text(column)
    if sample.empty:
        return None
    are_fractions = sample.str.fullmatch(r"-?\d*[.,]\d+").mean() > 0.5
    if are_fractions or kind_of_times(column):
        return None
    text = as_text(column)
    codes, values = pd.factorize(text)
    if 1 < len(values) <= len(codes) / 3 and is_missing(text).mean() < 0.2:
        return codes
    return None


def _score(name: str, labels: np.ndarray, fixes: pd.DataFrame, points: np.ndarray) -> int:
    """Return the strength of the evidence that `labels` tell animals apart.

    It draws on the column's name, on whether each label's rows are together in the file, and on the movement.
    """
    is_named_as_id = bool(ID_WORDS & columns.camel_case_words(name) or re.fullmatch("[a-z]{3,}id", name.lower()))
    fewest_changes = labels.max()
    is_in_blocks = bool(np.count_nonzero(np.diff(labels)) == fewest_changes)

    timed = np.flatnonzero(fixes["time"].notna())
    if len(timed) < len(fixes) / 2:
        if is_named_as_id and is_in_blocks:
            return SURE
        return LIKELY if is_named_as_id or is_in_blocks else NO_EVIDENCE

    time = fixes["time"].to_numpy()
    by_time = timed[np.argsort(time[timed], kind="stable")]
    label_changes = np.diff(labels[by_time]) != 0
    if np.count_nonzero(label_changes) <= fewest_changes:
        # The labels come one after another, as the periods of one animal would too.
        if is_named_as_id:
            return SURE
        return LIKELY if _leaps_at_changes(points[by_time], label_changes) else NO_EVIDENCE

    if _untangles_tracks(labels, time, points, by_time):
        return SURE + int(is_in_blocks) + int(is_named_as_id)
    if is_in_blocks:
        return SURE if is_named_as_id else LIKELY
    return HINT if is_named_as_id else NO_EVIDENCE


def _leaps_at_changes(points: np.ndarray, label_changes: np.ndarray) -> bool:
    """Return whether the median step between labels is over three times the 95% quantile of those within one."""
    if not label_changes.any():
        return False
    steps = step_lengths(points)
    return bool(np.median(steps[label_changes]) > 3 * np.quantile(steps[~label_changes], 0.95))


def _untangles_tracks(labels: np.ndarray, time: np.ndarray, points: np.ndarray, by_time: np.ndarray) -> bool:
    """Return whether the labels part a tangle of fixes into tracks. `by_time` are the timed fixes, in order.

    Animals that are tracked at once are in two places at one time, or make the joined track leap between them. So
    the labels must remove 95% of such clashes, where over 10% of steps are one, or cut the median step to a third.
    """
    joined_steps = step_lengths(points[by_time])
    joined_at_once = np.diff(time[by_time]) == np.timedelta64(0)

    by_label = by_time[np.argsort(labels[by_time], kind="stable")]
    is_within_label = np.diff(labels[by_label]) == 0
    parted_steps = step_lengths(points[by_label])
    parted_at_once = np.diff(time[by_label]) == np.timedelta64(0)

    joined_clashes = joined_at_once & (joined_steps > 0)
    parted_clashes = parted_at_once & is_within_label & (parted_steps > 0)
    if joined_clashes.mean() > 0.1 and parted_clashes.sum() < joined_at_once.sum() / 20:
        return True
    return bool(np.median(parted_steps[is_within_label]) < np.median(joined_steps) / 3)


def warn_of_placeholder_ids(table: SourceTable, id_col: str | None, animals: pd.Series) -> None:
    """Warn if several tags have an id such as "N/A", and so count as one animal."""
    placeholders = animals[is_missing(animals)]
    if not id_col or placeholders.empty:
        return
    tag_col = columns.find_tag(table, id_col)
    if tag_col and table.rows[tag_col][placeholders.index].nunique() > 1:
        warn(
            f"{table.name}: several tags have the id {placeholders.iloc[0]!r}, and count as one animal. Name them, or "
            f"give `--id-col {tag_col!r}`.",
            code="placeholder-id",
        )
