"""Columns in which a file itself says that a row is not a fix of the living animal."""

import re
from collections.abc import Iterator

import pandas as pd

from dmove.common.notices import warn
from dmove.tables.table import Table, as_labels, as_text, sample

from . import columns
from .tracks import NOT_DEPLOYED

TRUE = {"true", "t", "1", "yes", "y", "ja", "j", "oui", "si", "sí", "sim", "wahr", "vrai", "verdadero", "x", "1.0"}
FALSE = {"false", "f", "0", "no", "n", "nein", "nei", "nej", "nee", "non", "não", "falsch", "faux", "falso", "0.0"}
AVAILABLE = "available point"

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


def _flags(rows: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    """The key and the labels of each column that has only a few. Numbers other than 0 and 1 are no flags."""
    for name in rows:
        is_measured = sample(rows[name], 100).str.fullmatch(r"(?![01](\.0)?$)-?[\d.,]+").any()
        if not is_measured and (labels := as_labels(rows[name])) is not None:
            yield columns.key(name), labels


def _says(labels: pd.Series, pattern: str) -> pd.Series:
    return labels.isin([each for each in labels.cat.categories if re.fullmatch(pattern, each)])


def _varies(marked: pd.Series, animal: pd.Series) -> bool:
    """Within some animal. What is the same in all of an animal's rows is a trait, such as its fate or treatment."""
    return bool(marked.any() and set(animal[marked].unique()) & set(animal[~marked].unique()))


def marked_rows(table: Table, others: pd.DataFrame, animal: pd.Series) -> dict[str, pd.Series]:
    """For each reason to drop rows, those that the file marks. `others` are the columns with no other meaning."""
    off, available = (pd.Series(False, others.index) for _ in range(2))
    for key, labels in _flags(others):
        yes, no = labels.isin(TRUE), labels.isin(FALSE)
        undeployed = _says(labels, SAYS_OFF if re.search("deploy|status|state|phase", key) else f"(?!test)({SAYS_OFF})")
        undeployed |= yes if re.fullmatch(OFF_ANIMAL, key) else no if re.fullmatch(ON_ANIMAL, key) else False
        if len(undeployed) and undeployed.all():
            warn(f"{table.name}: {labels.name!r} says that the tag was never deployed. All its fixes are used anyway.")
        else:
            off |= undeployed
        is_binary, unused = (yes | no | (labels == "")).all(), _says(labels, SAYS_AVAILABLE)
        if is_binary and re.fullmatch(f"{IS_USED}|{IS_AVAILABLE}", key):
            unused = no if re.fullmatch(IS_USED, key) else yes
        elif not (unused.any() and (unused | _says(labels, SAYS_USED) | (labels == "")).all()):
            if is_binary and re.fullmatch(MAYBE_USED, key) and no.sum() >= yes.sum() and _varies(yes, animal):
                warn(
                    f"{table.name}: if {labels.name!r} tells used from available points, give only the used ones. All "
                    "rows are taken as fixes, and dmove finds what is available itself."
                )
            continue
        # Available points may be shared, and then have no animal or one of their own.
        if _varies(unused, animal) or (unused.mean() >= 0.5 and not unused.all() and animal[unused].nunique() == 1):
            available |= unused
    return {"marked as an outlier": _hidden(table), NOT_DEPLOYED: off, AVAILABLE: available}


def _hidden(table: Table) -> pd.Series:
    """Movebank's rule: `visible` alone decides; without it, any outlier mark that is not overruled."""
    keys = columns.by_key(table.rows.columns)

    def says(key: str, words: set[str]) -> pd.Series:
        return as_text(table.rows[keys[key]]).str.lower().isin(words)

    if "visible" in keys:
        return says("visible", FALSE)
    hidden = pd.Series(False, table.rows.index)
    for key in keys:
        if key.endswith("markedoutlier"):
            hidden |= says(key, TRUE)
    return hidden & ~says("manuallymarkedvalid", TRUE) if "manuallymarkedvalid" in keys else hidden


def mortality(others: pd.DataFrame) -> Iterator[pd.Series]:
    """For each column that says so of any row, the rows in which the animal is said to be dead."""
    for key, labels in _flags(others):
        dead = _says(labels, SAYS_DEAD)
        if re.fullmatch(f"{IS_DEAD}|{IS_ALIVE}", key):
            dead |= labels.isin(TRUE if re.fullmatch(IS_DEAD, key) else FALSE)
        if dead.any():
            yield dead
