"""--where: keep the fixes for which a condition is true."""

import ast
from dataclasses import replace

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing, template_of
from dmove.common.notices import warn
from dmove.formulas import expressions
from dmove.formulas.expressions import LEARNING, Scope
from dmove.tables.table import as_text

from .clock import Clock
from .tracks import NOT_WHERE, Tracks, dropped_text
from .variables import fix_values, from_clock, variable_names, with_values

ANIMAL = "animal"


def apply_where(tracks: Tracks, may_wait: bool = False) -> Tracks:
    """Apply the conditions that are still waiting. With `may_wait`, those on the clock go on waiting for a CRS."""
    waiting = []
    for text in tracks.waiting:
        node, names = _parsed(text, tracks)
        if may_wait and tracks.crs is None and from_clock(tracks, names):
            waiting.append(text)
            continue
        tracks = with_values(tracks, [name for name in names if name in variable_names(tracks)], cuts=True)
        if not tracks.fixes.empty:
            tracks = tracks.without(~_is_true(text, node, names, tracks), NOT_WHERE, cuts=True)
        if tracks.fixes.empty:
            raise InputError(f"--where {text!r} leaves no fix ({dropped_text(tracks.dropped.values())}). Widen it.")
    return replace(tracks, waiting=tuple(waiting))


def _parsed(text: str, tracks: Tracks) -> tuple[ast.expr, list[str]]:
    known = [*variable_names(tracks), ANIMAL]
    try:
        node = expressions.parse(text)
        names = list(dict.fromkeys(expressions.variables(node, text, (), top=False)))
    except InputError as error:
        raise InputError(
            f"--where cannot be read. {template_of(error)} To test for a value, write season == 'winter'."
        ) from error
    for name in (each for each in names if each not in known):
        hint = (
            "For times, give --from and --until."
            if name in ("time", *(column for each in tracks.sources for column in each.time))
            else f"{choices_hint(name, known)} Text goes in quotes, and an odd name in backticks."
        )
        raise InputError(f"--where names {name!r}, which is no column of the tracks and not from the clock. {hint}")
    if not names or any(
        isinstance(each, ast.Name) and each.id in LEARNING.keys() - set(names) for each in ast.walk(node)
    ):
        raise InputError(f"--where is {text!r}. Compare a variable with a value, as in \"season == 'winter'\".")
    return node, names


def _is_true(text: str, node: ast.expr, names: list[str], tracks: Tracks) -> np.ndarray:
    known, tests = variable_names(tracks), list(expressions.equalities(node, ()))
    texts = {name for _, name, value in tests if isinstance(value, str) and name in tracks.others}  # As in id == '007'.
    values = fix_values(tracks, [name for name in names if name in known and name not in texts])[1]
    for name, own in values.items():
        if own.dtype.kind == "U" and set(np.char.lower(np.unique(own))) <= {"true", "false"}:
            values[name] = np.char.lower(own) == "true"
    values |= {name: as_text(tracks.others[name]).to_numpy().astype(str) for name in texts}
    if ANIMAL in names and ANIMAL not in known:
        values[ANIMAL] = tracks.fixes[ANIMAL].to_numpy().astype(str)
    for _, name, value in tests:
        if isinstance(value, str) and values[name].dtype.kind == "U":
            _check_occurs(name, value, values[name], tracks)
    for each in ast.walk(node):
        is_order = isinstance(each, ast.Compare) and not isinstance(each.ops[0], ast.Eq | ast.NotEq)
        if is_order and any(isinstance(getattr(side, "value", 0), str) for side in ast.iter_child_nodes(each)):
            raise InputError(f"--where {text!r} puts text in order. Use == or in; for times, --from and --until.")
    try:
        result = np.asarray(expressions.evaluate(node, Scope(values), {}), dtype=float)
    except (TypeError, ValueError) as error:
        worded = [f"{name} (such as {str(each[0])!r})" for name, each in values.items() if each.dtype.kind == "U"]
        which = f"These hold text, whose values go in quotes: {listing(worded)}." if worded else "Leave out the quotes."
        raise InputError(f"--where {text!r} mixes text and numbers. {which}") from error
    if not np.isin(result, (0, 1)).all():
        raise InputError(f"--where {text!r} is a number, and not true or false. Compare it with a value.")
    return result > 0


def _check_occurs(name: str, value: str, values: np.ndarray, tracks: Tracks) -> None:
    """A misspelt value would silently match nothing."""
    if from_clock(tracks, [name]):
        if value not in (levels := Clock(tracks.options.seasons).levels(name)):
            raise InputError(f"--where compares {name} with {value!r}. {choices_hint(value, levels)}")
    elif not (values == value).any():
        warn(f"--where compares {name} with {value!r}, which no fix has. {choices_hint(value, np.unique(values))}")
