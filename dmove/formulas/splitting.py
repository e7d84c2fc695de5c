"""From a formula's text to its terms."""

import ast
import itertools
import re
from typing import Any

from dmove.common.errors import InputError

# The factors of each term: their text as typed, and whether that is a bare name.
SplitTerms = list[list[tuple[str, bool]]]
EXAMPLE = "Write it like 'elev + I(elev**2) + C(cover)'."
MEMBERSHIP = re.compile(r"""(?:`[^`]+`|\b[\w.]+) (?:not )?in ?[(\[](?:"[^"]*"|'[^']*'|[^()\[\]"'])*[)\]]""")


def split_terms(text: str) -> SplitTerms:
    if not isinstance(text, str) or not text.strip(" ~"):
        raise InputError(f"The formula is {text!r}. {EXAMPLE}")
    source = " ".join(text.split()).removeprefix("~")
    if "~" in source or "|" in _outside_brackets(source):
        raise InputError(
            f"The formula {text!r} needs no response and no random effects: all terms vary by animal. {EXAMPLE}"
        )
    # To formulaic, `in` nests terms. So each test of membership is hidden from it behind a name.
    tests: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        return match[0] if _is_in_call(source, match.start()) else tests.setdefault(match[0], f"_in_{len(tests)}_")

    hidden = MEMBERSHIP.sub(stand_in, source)
    typed = {name: (test, False) for test, name in tests.items()}
    return [[typed.get(each[0], each) for each in term] for term in _plain_sum(hidden) or _expanded(hidden, text)]


def _is_in_call(source: str, place: int) -> bool:
    """Whether a place is inside a function's brackets or backticks. Other brackets only group terms."""
    opened: list[bool] = []
    for token in re.findall(r"""`[^`]*`?|"[^"]*"|'[^']*'|\w?\(|[){}]""", source[:place]):
        if token in ")}":
            opened = opened[:-1]
        elif token.endswith(("(", "{")) and token[0] != "`":
            opened.append(token != "(")
    return any(opened) or source.count("`", 0, place) % 2 == 1


def _plain_sum(source: str) -> SplitTerms | None:
    """Most formulas only add up names and calls, and loading formulaic takes as long as fitting a small study."""
    if not re.fullmatch(r"[\w +\-*/().,=<>]*", source, re.ASCII):
        return None
    try:
        parts = [ast.parse(source := source.strip(), mode="eval").body]
    except (SyntaxError, RecursionError, MemoryError):
        return None
    while isinstance(first := parts[0], ast.BinOp) and isinstance(first.op, ast.Add):
        parts[:1] = first.left, first.right
    typed = [source[part.col_offset : part.end_col_offset] for part in parts]
    plain = all(
        isinstance(part, ast.Name)
        or (isinstance(part, ast.Call) and re.match(r"\w+\(", each) and isinstance(part.func, ast.Name))
        for part, each in zip(parts, typed, strict=True)
    )
    if not plain or len(set(map(ast.dump, parts))) < len(parts):
        return None
    return [[(each, isinstance(part, ast.Name))] for part, each in zip(parts, typed, strict=True)]


def _expanded(source: str, text: str) -> SplitTerms:
    """Expand * / : and - into terms."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        terms = DefaultFormulaParser(include_intercept=False).get_terms(source).root
    except (FormulaicError, SyntaxError, KeyError, AttributeError, ValueError, RecursionError) as error:
        hint = " Random effects are not written: all terms vary by animal." if "|" in source else ""
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(f"The formula {text!r} cannot be read: {cause}.{hint} {EXAMPLE}") from error
    split = []
    for term in terms:
        kinds = [factor.eval_method.value for factor in term.factors]
        if "literal" in kinds and str(term) != "1":
            raise InputError(f"The term {term} has a bare number. Put arithmetic inside I(), as in I(2 * elev).")
        if "literal" not in kinds:
            split.append([(_as_typed(factor, source), factor.eval_method.value == "lookup") for factor in term.factors])
    return split


def _outside_brackets(text: str) -> str:
    depths = itertools.accumulate((letter in "({") - (letter in ")}") for letter in text)
    return "".join(letter for letter, depth in zip(text, depths, strict=True) if depth == 0)


def _as_typed(factor: Any, source: str) -> str:
    """formulaic rewrites code (1e3 becomes 1000.0), so take it from the source."""
    typed = source[factor.token.source_start : factor.token.source_end + 1]
    if factor.eval_method.value == "lookup":
        return str(factor.expr)
    return f"I({factor.expr})" if typed.startswith("{") else typed
