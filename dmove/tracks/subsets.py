"""--where: keep the fixes for which a condition is true."""

import ast
from dataclasses import replace

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing, template_of
from dmove.common.notices import warn
from dmove.formulas import expressions
from dmove.formulas.expressions import Scope
from dmove.formulas.transforms import STATEFUL_TRANSFORMS
from dmove.tables.table import as_text

from .clock import Clock
from .tracks import FAILS_WHERE, Tracks, dropped_text
from .variables import from_clock, option_with_variables, values_at_fixes, variable_names, with_values

ANIMAL = "animal"  # In a condition this is the animal's id, unless a column has that name.


def apply_where(tracks: Tracks, may_wait: bool = False) -> Tracks:
    """Return the fixes that meet the conditions that are still waiting, with the tracks cut at the others.

    With `may_wait`, conditions on the clock go on waiting while the tracks have no CRS.
    """
    still_waiting = []
    for text in tracks.waiting:
        condition, names = _parse_condition(text, tracks)
        if may_wait and tracks.crs is None and from_clock(tracks, names):
            still_waiting.append(text)
            continue
        variables = [name for name in names if name in variable_names(tracks)]
        tracks = with_values(tracks, variables, cuts=True)
        if not tracks.fixes.empty:
            is_met = _evaluate(text, condition, names, tracks)
            tracks = tracks.without(~is_met, FAILS_WHERE, cuts=True)
        if tracks.fixes.empty:
            raise InputError(
                f"{_option(text)} leaves no fix ({dropped_text(tracks.dropped.values())}). Loosen the condition.",
                code="no-fixes-left",
            )
    return replace(tracks, waiting=tuple(still_waiting))


def _option(text: str) -> str:
    return option_with_variables("--where", text)


def _parse_condition(text: str, tracks: Tracks) -> tuple[ast.expr, list[str]]:
    """Return a condition's syntax tree and the names of its variables."""
    try:
        condition = expressions.parse(text)
        names = list(dict.fromkeys(expressions.variables(condition, text, (), top=False)))
    except InputError as error:
        raise InputError(
            f"--where cannot be read. {template_of(error)} To test for a value, write season == 'winter'.",
            code="unreadable-condition",
        ) from error
    for name in names:
        _require_variable(name, tracks)

    # A function that learns from the data, such as a scaling, has no meaning for one fix.
    identifiers = {node.id for node in ast.walk(condition) if isinstance(node, ast.Name)}
    functions = identifiers - set(names)
    if not names or not functions.isdisjoint(STATEFUL_TRANSFORMS):
        raise InputError(
            f"--where is {text!r}. Compare a variable with a value, as in \"season == 'winter'\".",
            code="not-a-condition",
        )
    return condition, names


def _require_variable(name: str, tracks: Tracks) -> None:
    allowed = [*variable_names(tracks), ANIMAL]
    if name in allowed:
        return
    if name == "time" or any(name in source.time for source in tracks.sources):
        hint = "For times, give --from and --until."
    else:
        hint = f"{choices_hint(name, allowed)} Put text in quotes, and a name with spaces or punctuation in backticks."
    raise InputError(
        f"--where names {name!r}, which is neither a column of the tracks nor a variable from the clock. {hint}",
        code="unknown-variable",
    )


def _evaluate(text: str, condition: ast.expr, names: list[str], tracks: Tracks) -> np.ndarray:
    """Return whether each fix meets the condition."""
    equalities = expressions.equalities(condition, ())
    text_tests = [(name, value) for _, name, value in equalities if isinstance(value, str)]
    values = _variable_values(tracks, names, compared_with_text={name for name, _ in text_tests})
    for name, value in text_tests:
        if _is_text(values[name]):
            _check_value_occurs(name, value, values[name], tracks)
    if any(map(_orders_text, ast.walk(condition))):
        raise InputError(
            f"{_option(text)} compares text with < or >. Use == or in; for times, give --from and --until.",
            code="condition-orders-text",
        )

    try:
        result = np.asarray(expressions.evaluate(condition, Scope(values), {}), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{_option(text)} mixes text and numbers. {_advice_on_quotes(values)}", code="text-mixed-with-numbers"
        ) from error
    if not np.isin(result, (0, 1)).all():
        raise InputError(
            f"{_option(text)} is a number, and not true or false. Compare it with a value.", code="not-a-condition"
        )
    return result > 0


def _variable_values(tracks: Tracks, names: list[str], compared_with_text: set[str]) -> dict[str, np.ndarray]:
    """Return the values of a condition's variables.

    A column that is compared with text stays text, as in id == '007'. One of "true" and "false" becomes Boolean.
    """
    variables = variable_names(tracks)
    text_cols = {name for name in compared_with_text if name in tracks.others}
    values = values_at_fixes(tracks, [name for name in names if name in variables and name not in text_cols])
    for name, column in values.items():
        if _is_text(column) and set(np.char.lower(np.unique(column))) <= {"true", "false"}:
            values[name] = np.char.lower(column) == "true"
    for name in text_cols:
        values[name] = as_text(tracks.others[name]).to_numpy().astype(str)
    if ANIMAL in names and ANIMAL not in variables:
        values[ANIMAL] = tracks.fixes[ANIMAL].to_numpy().astype(str)
    return values


def _is_text(values: np.ndarray) -> bool:
    return values.dtype.kind == "U"


def _orders_text(node: ast.AST) -> bool:
    """Return whether a node is a comparison such as state > 'a'."""
    if not isinstance(node, ast.Compare) or isinstance(node.ops[0], ast.Eq | ast.NotEq):
        return False
    sides = [node.left, *node.comparators]
    return any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides)


def _advice_on_quotes(values: dict[str, np.ndarray]) -> str:
    examples = [f"{name} (such as {str(column[0])!r})" for name, column in values.items() if _is_text(column)]
    if not examples:
        return "Leave out the quotes."
    return f"These hold text, whose values go in quotes: {listing(examples)}."


def _check_value_occurs(name: str, value: str, column: np.ndarray, tracks: Tracks) -> None:
    """Speak of a value that may be misspelt, since it would silently match nothing."""
    if from_clock(tracks, [name]):
        levels = Clock(tracks.options.seasons).levels(name)
        if value not in levels:
            raise InputError(
                f"--where compares {name} with {value!r}. {choices_hint(value, levels)}", code="unknown-clock-value"
            )
    elif not (column == value).any():
        warn(
            f"--where compares {name} with {value!r}, which no fix has. {choices_hint(value, np.unique(column))}",
            code="value-never-occurs",
        )
