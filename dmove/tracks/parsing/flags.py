"""Columns in which a file itself says that a row is not a fix of the living animal."""

import re
from collections.abc import Iterator

import pandas as pd

from dmove.common.notices import warn
from dmove.tables.table import SourceTable, as_labels, as_text, sample_text
from dmove.tracks import columns
from dmove.tracks.tracks import NOT_DEPLOYED

YES_WORDS = {"true", "t", "1", "yes", "y", "ja", "j", "oui", "si", "sí", "sim", "wahr", "vrai", "verdadero", "x", "1.0"}
NO_WORDS = {"false", "f", "0", "no", "n", "nein", "nei", "nej", "nee", "non", "não", "falsch", "faux", "falso", "0.0"}

# Patterns for columns' names, as `columns.key` gives them.
OFF_ANIMAL = "(is)?((pre|post|before|after|not|un|non)deploy(ed|ment)?|test)(data|fix|flag|location|position)?"
ON_ANIMAL = "(is)?(deployed|(in|on|during)deployment|onanimal|collared)(flag)?"
IS_USED = "(is)?(case|used?|pres(ence|ent)?|observed|real|usedavail(able)?|useavail|pa)"
IS_AVAILABLE = "(is)?(avail(able)?|random|background|pseudoabsence)"
MAYBE_USED = "status|response|resp|outcome|obs|choice|chosen|selected|y"
IS_DEAD = "(is)?(mort(ality)?|dead|death|died|tot|muerto|død)(status|flag|signal|alert|sensor|mode|event|state)?"
IS_ALIVE = "(is)?alive"

# Patterns for cells, in lower case.
SAYS_OFF = r"(pre|post|before|after|not|un|non)[-_ ]?deploy(ed|ment)?( data)?|off[-_ ]animal|test(ing| fix)?"
SAYS_USED = "used?|observed|obs|real|case|presence|present|true|actual|gps|fix"
SAYS_AVAILABLE = "avail(able|ability)?|random|rand|control|background|(pseudo[-_ ]?)?absence|unused"
SAYS_DEAD = (
    r"(mortalit|dead|death|died|deceased|carcass|muert|mortalidad)\w*(?!.*\b(no|off|false)$).*|morte?|tot|død|död"
)
NUMBER_BEYOND_0_AND_1 = r"(?![01](\.0)?$)-?[\d.,]+"


def marked_rows(table: SourceTable, others: pd.DataFrame, animal: pd.Series) -> dict[str, pd.Series]:
    """Return, for each reason to drop rows, which rows the file marks so, in order of precedence.

    `others` are the columns with no other meaning.
    """
    is_undeployed = pd.Series(False, others.index)
    is_available = pd.Series(False, others.index)
    for key, labels in _flag_columns(others):
        is_undeployed |= _undeployed_rows(table, key, labels)
        is_available |= _available_rows(table, key, labels, animal)
    return {
        "marked as an outlier": _outlier_rows(table),
        NOT_DEPLOYED: is_undeployed,
        "available point": is_available,
    }


def mortality_signals(others: pd.DataFrame) -> Iterator[pd.Series]:
    """Yield the rows in which the animal is said to be dead, for each column that says so of any."""
    for key, labels in _flag_columns(others):
        is_dead = _matches(labels, SAYS_DEAD)
        if re.fullmatch(IS_DEAD, key):
            is_dead |= labels.isin(YES_WORDS)
        elif re.fullmatch(IS_ALIVE, key):
            is_dead |= labels.isin(NO_WORDS)
        if is_dead.any():
            yield is_dead


def _flag_columns(rows: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    """Yield the key and the labels of each column that has only a few. Numbers other than 0 and 1 are no flags."""
    for name in rows:
        if sample_text(rows[name], 100).str.fullmatch(NUMBER_BEYOND_0_AND_1).any():
            continue
        labels = as_labels(rows[name])
        if labels is not None:
            yield columns.key(name), labels


def _matches(labels: pd.Series, pattern: str) -> pd.Series:
    matching = [label for label in labels.cat.categories if re.fullmatch(pattern, label)]
    return labels.isin(matching)


def _undeployed_rows(table: SourceTable, key: str, labels: pd.Series) -> pd.Series:
    """Return the rows in which one column says that the tag was not on the animal."""
    # The word "test" counts only in a column about the tag's state.
    is_about_state = re.search("deploy|status|state|phase", key)
    is_undeployed = _matches(labels, SAYS_OFF if is_about_state else f"(?!test)({SAYS_OFF})")
    if re.fullmatch(OFF_ANIMAL, key):
        is_undeployed |= labels.isin(YES_WORDS)
    elif re.fullmatch(ON_ANIMAL, key):
        is_undeployed |= labels.isin(NO_WORDS)

    if len(is_undeployed) and is_undeployed.all():
        warn(
            f"{table.name}: {labels.name!r} says that the tag was never deployed. All its fixes are used anyway.",
            code="never-deployed",
        )
        return pd.Series(False, labels.index)
    return is_undeployed


def _available_rows(table: SourceTable, key: str, labels: pd.Series, animal: pd.Series) -> pd.Series:
    """Return the rows that one column marks as available points, which another program drew, and not as used ones."""
    no_rows = pd.Series(False, labels.index)
    says_yes = labels.isin(YES_WORDS)
    says_no = labels.isin(NO_WORDS)
    is_blank = labels == ""
    is_binary = (says_yes | says_no | is_blank).all()
    says_available = _matches(labels, SAYS_AVAILABLE)

    if is_binary and re.fullmatch(IS_USED, key):
        is_available = says_no
    elif is_binary and re.fullmatch(IS_AVAILABLE, key):
        is_available = says_yes
    elif says_available.any() and (says_available | _matches(labels, SAYS_USED) | is_blank).all():
        is_available = says_available
    else:
        may_be_response = is_binary and re.fullmatch(MAYBE_USED, key) and says_no.sum() >= says_yes.sum()
        if may_be_response and _varies_within_animal(says_yes, animal):
            warn(
                f"{table.name}: if {labels.name!r} tells used from available points, give only the used ones. All "
                "rows are taken as fixes, and dmove finds what is available itself.",
                code="maybe-available-points",
            )
        return no_rows

    if _varies_within_animal(is_available, animal):
        return is_available
    # Available points may be shared, and then have no animal or one of their own.
    are_most_rows = is_available.mean() >= 0.5 and not is_available.all()
    if are_most_rows and animal[is_available].nunique() == 1:
        return is_available
    return no_rows


def _varies_within_animal(is_marked: pd.Series, animal: pd.Series) -> bool:
    """Return whether some animal has both marked and unmarked rows.

    What is the same in all of an animal's rows is a trait, such as its fate or treatment.
    """
    if not is_marked.any():
        return False
    with_marks = set(animal[is_marked].unique())
    return not with_marks.isdisjoint(animal[~is_marked].unique())


def _outlier_rows(table: SourceTable) -> pd.Series:
    """Return the outliers by Movebank's rule: `visible` alone decides; without it, any mark that is not overruled."""
    name_of_key = columns.by_key(table.rows.columns)

    def says(key: str, words: set[str]) -> pd.Series:
        return as_text(table.rows[name_of_key[key]]).str.lower().isin(words)

    if "visible" in name_of_key:
        return says("visible", NO_WORDS)
    is_outlier = pd.Series(False, table.rows.index)
    for key in name_of_key:
        if key.endswith("markedoutlier"):
            is_outlier |= says(key, YES_WORDS)
    if "manuallymarkedvalid" in name_of_key:
        is_outlier &= ~says("manuallymarkedvalid", YES_WORDS)
    return is_outlier
