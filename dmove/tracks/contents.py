"""Columns of times and of animals whose names dmove does not know, found by what they hold."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from dmove.common.errors import listing
from dmove.common.notices import note, warn
from dmove.tables.table import Table, as_numbers, as_text, is_missing, sample

from . import columns

MONTH = r"(\d\d?|[^\W\d_]{3,9}\.?)"
DATE = re.compile(
    rf"(?<![\d.])(\d{{4}}[-/. ]{MONTH}[-/. ]\d\d?|\d\d?[-/. ]{MONTH}[-/. ](\d\d){{1,2}})(?![\d.])"
    r"|[a-z]{3} \d\d?, \d{4}",
    re.IGNORECASE,
)
PACKED_STAMP = r"(19|20)\d\d[01]\d[0-3]\d[ T_][\d:]+Z?"
CLOCK = r"\d\d?[:h]\d\d(:\d\d([.,]\d+)?)?\s*([ap]m|z|utc|gmt|[+-][\d:]+)?"
TIME_WORDS = re.compile("time|date|datum|dato|fecha|zeit|epoch|unix")
# Times of something other than the fix.
OTHER_EVENTS = re.compile(
    "captur|deploy|releas|birth|death|mortal|download|upload|receiv|transmi|creat|modif|updat|import|export|"
    "sunrise|sunset|dawn|dusk|taken|durat|elaps|tofix|ttf|lag|interval|diff|offset|^dt$"
)
# Groups of one animal's fixes, or of several animals.
NOT_ANIMALS = re.compile(
    "burst|step|strat|trip|segment|bout|cluster|season|year|month|week|day|night|hour|period|phase|^tod$|sex|^age|"
    "species|taxon|study|site|area|zone|region|herd|group|pack|habitat|cover|class|type|state|status|behav|activ|"
    "fix|sat|dop|nav|valid|temp|volt|batt|sensor|observer|qual|mort|case|used|event|record|row|point|object|^fid$"
)


def _holds(column: pd.Series) -> str | None:
    """What nearly all of a column's cells are: "stamp", "date", "clock" or none of these."""
    text = sample(column, 200)
    if text.empty or not len(text := text[text.str.len() < 50]):
        return None
    if np.mean([DATE.search(each) is not None for each in text]) > 0.9:
        if text.str.contains("1899|1900").all():  # A spreadsheet's dummy date.
            return "clock"
        return "stamp" if text.str.extract(r"(\d\d?:\d\d)")[0].nunique() > 1 else "date"
    if text.str.fullmatch(PACKED_STAMP).all():
        return "stamp"
    if text.str.fullmatch(CLOCK, case=False).mean() > 0.9:
        return "clock"
    # Any number could be a time, so its name must say that it is.
    named = columns.stated_zone(str(column.name)) or TIME_WORDS.search(columns.key(str(column.name)))
    numbers = as_numbers(text)[0] if named else pd.Series([np.nan])
    if (numbers.between(25569, 73050) & (numbers % 1 == 0)).all():
        return "date"
    spans = [(25569, 73050), (3e8, 4.1e9), (3e11, 4.1e12), (1.97e13, 2.1e13)]
    return "stamp" if any(numbers.between(*span).all() for span in spans) else None


def time_columns(table: Table, known: tuple[str, ...], taken: Collection[str]) -> tuple[tuple[str, ...], list[str]]:
    """The time columns, where `known` are those found by name; and the candidates, if several fit equally."""
    held = [_holds(table.rows[name]) for name in known]
    is_day = held == ["date"] or (len(known) > 1 and all(columns.time_key(each) in columns.CALENDAR for each in known))
    is_whole = bool(known) and not is_day and held != ["clock"]
    if is_whole and any(columns.stated_zone(table.heading(name)) for name in known):
        return known, []
    found: dict[str | None, list[str]] = {"stamp": [], "date": [], "clock": [], None: []}
    for name in table.rows:
        # Times found by their name give way only to ones that are said to be universal.
        is_wanted = not is_whole or columns.key(name) in columns.UNIVERSAL
        if is_wanted and name not in (*known, *taken) and not OTHER_EVENTS.search(columns.key(name)):
            found[_holds(table.rows[name])].append(name)
    stamps, dates, clocks = (_preferred(found[kind]) for kind in ("stamp", "date", "clock"))
    options: list[tuple[str, ...]]
    if is_whole:
        options = [(each,) for each in stamps[:1]]
    elif is_day:
        options = [(*known, clock) for clock in clocks] or [(each,) for each in stamps]
    elif known:
        options = [(date, *known) for date in dates] or [(each,) for each in stamps]
    else:
        options = [(each,) for each in stamps] or [(date, clock) for date in dates for clock in clocks]
        # One date for many fixes is more likely that of a capture.
        options = options or [
            (each,) for each in dates if 10 * sample(table.rows[each]).nunique() > min(len(table.rows), 300)
        ]
    if len(options) != 1:
        return known, ["+".join(each) for each in options]
    note(f"{table.name}: the times are taken from {'+'.join(options[0])!r}. Name another column with --time-col.")
    return options[0], []


def _preferred(names: list[str]) -> list[str]:
    universal = [name for name in names if columns.stated_zone(name) == "UTC"]
    return universal or [name for name in names if not columns.is_local(name)] or names


def id_column(table: Table, fixes: pd.DataFrame, points: np.ndarray, taken: Collection[str]) -> str | None:
    """The column that tells animals apart. `fixes` are the rows with a position, in the file's order."""
    evidence = {}
    for name in (name for name in table.rows if name not in taken):
        if (
            not NOT_ANIMALS.search(columns.key(name))
            and (labels := _labels(table.rows[name].loc[fixes.index])) is not None
        ):
            evidence[name] = (_evidence(name, labels, fixes, points), labels)
    strongest = max((strength for strength, _ in evidence.values()), default=0)
    if not strongest:
        if (fixes["time"][fixes["has_clock"]].duplicated() & ~fixes.duplicated(["time", "x", "y"])).mean() > 0.3:
            warn(f"{table.name} is read as one animal, but many of its fixes share a time. Give --id-col.")
        return None
    best, *others = (name for name, (strength, _) in evidence.items() if strength == strongest)
    if strongest == 1 or any((evidence[name][1] != evidence[best][1]).any() for name in others):
        warn(
            f"{table.name} is read as one animal, but {listing(map(repr, [best, *others]))} may name several. If so, "
            f"give --id-col {best!r}."
        )
        return None
    said = f"{table.name}: the animals' ids are taken from {best!r}."
    if strongest == 2:
        warn(f"{said} Confirm that with --id-col {best!r}, or give --id-col FILE if the file is of one animal.")
    else:
        note(f"{said} Name another column with --id-col.")
    return str(best)


def _labels(column: pd.Series) -> np.ndarray | None:
    """A code for each row, if the column could be of ids: names or whole numbers, each in several rows."""
    tried = sample(column)
    if tried.empty or tried.str.fullmatch(r"-?\d*[.,]\d+").mean() > 0.5 or _holds(column):
        return None
    text = as_text(column)
    codes, values = pd.factorize(text)
    return codes if 1 < len(values) <= len(codes) / 3 and is_missing(text).mean() < 0.2 else None


def _evidence(name: str, labels: np.ndarray, fixes: pd.DataFrame, points: np.ndarray) -> int:
    """From 0 for none, through 1 for a hint and 2 for likely, to 3 and more for sure."""
    words = columns.words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    named = bool({"id", "name", "nr", "no", "animal", "ind", "indiv"} & set(words)) or re.fullmatch(
        "[a-z]{3,}id", name.lower()
    )
    in_blocks = np.count_nonzero(np.diff(labels)) == labels.max()
    timed = np.flatnonzero(fixes["time"].notna())
    if len(timed) < len(fixes) / 2:
        return (3 if named else 2) if in_blocks else 2 * bool(named)
    time = fixes["time"].to_numpy()
    by_time = timed[np.argsort(time[timed], kind="stable")]
    if np.count_nonzero(np.diff(labels[by_time])) <= labels.max():  # One after another, as periods of one animal are.
        steps, changes = np.linalg.norm(np.diff(points[by_time], axis=0), axis=1), np.diff(labels[by_time]) != 0
        leaps = changes.any() and np.median(steps[changes]) > 3 * np.quantile(steps[~changes], 0.95)
        return 3 if named else 2 * bool(leaps)
    by_label = by_time[np.argsort(labels[by_time], kind="stable")]
    same = np.diff(labels[by_label]) == 0
    steps, own_steps = (np.linalg.norm(np.diff(points[order], axis=0), axis=1) for order in (by_time, by_label))
    clashes, own_clashes = (np.diff(time[order]) == np.timedelta64(0) for order in (by_time, by_label))
    # Animals that are tracked at once are in two places at one time, or make the joined track leap between them.
    resolves = (clashes & (steps > 0)).mean() > 0.1 and (
        own_clashes & same & (own_steps > 0)
    ).sum() < clashes.sum() / 20
    if resolves or np.median(own_steps[same]) < np.median(steps) / 3:
        return 3 + in_blocks + bool(named)
    return 2 + bool(named) if in_blocks else int(bool(named))
