"""From a formula's text to its terms. formulaic does the parsing, except of a plain sum."""

import ast
import re
from typing import Any, NamedTuple

from dmove.common.errors import InputError

EXAMPLE = "Write it like 'elev + I(elev**2) + C(cover)'."
# Such as: cover in (41, 42)
MEMBERSHIP_TEST = re.compile(r"""(?:`[^`]+`|\b[\w.]+) (?:not )?in ?[(\[](?:"[^"]*"|'[^']*'|[^()\[\]"'])*[)\]]""")
# Something quoted, or a bracket. An opening one comes with the last letter of its function's name, if it has one.
QUOTE_OR_BRACKET = re.compile(r"""`[^`]*`?|"[^"]*"|'[^']*'|\w?\(|[){}]""")


class TypedFactor(NamedTuple):
    """A factor as the user typed it."""

    text: str
    is_name: bool  # It is a variable's bare name, and no expression.


SplitTerms = list[list[TypedFactor]]  # The factors of each term.


def split_terms(text: str) -> SplitTerms:
    """Return the factors of each term of a formula, once its operators * / : and - have been expanded."""
    if not isinstance(text, str) or not text.strip(" ~"):
        raise InputError(f"The formula is {text!r}. {EXAMPLE}", code="empty-formula")
    source = " ".join(text.split()).removeprefix("~")
    if "~" in source or "|" in _outside_brackets(source):
        raise InputError(
            f"The formula {text!r} needs no response and no random effects: all terms vary by animal. {EXAMPLE}",
            code="response-in-formula",
        )

    # To formulaic, `in` nests terms. So each test of membership is hidden from it behind a name.
    placeholders: dict[str, str] = {}

    def hide(test: re.Match[str]) -> str:
        if _is_in_call(source, test.start()):
            return test[0]
        return placeholders.setdefault(test[0], f"_in_{len(placeholders)}_")

    hidden = MEMBERSHIP_TEST.sub(hide, source)
    tests = {name: TypedFactor(test, False) for test, name in placeholders.items()}
    terms = []
    for term in _plain_sum(hidden) or _expanded(hidden, text):
        terms.append([tests.get(factor.text, factor) for factor in term])
    return terms


def _outside_brackets(text: str) -> str:
    letters = []
    depth = 0
    for letter in text:
        if letter in "({":
            depth += 1
        elif letter in ")}":
            depth -= 1
        if depth == 0:
            letters.append(letter)
    return "".join(letters)


def _is_in_call(source: str, position: int) -> bool:
    """Return whether a position is inside a function's brackets or backticks. Other brackets only group terms."""
    are_calls: list[bool] = []  # One for each bracket that is still open.
    for token in QUOTE_OR_BRACKET.findall(source[:position]):
        if token in ")}":
            are_calls = are_calls[:-1]
        elif token.endswith(("(", "{")) and token[0] != "`":
            are_calls.append(token != "(")
    is_in_backticks = source.count("`", 0, position) % 2 == 1
    return any(are_calls) or is_in_backticks


def _plain_sum(source: str) -> SplitTerms | None:
    """Return the terms of a formula that only adds up different names and calls, or None for any other.

    Most formulas are such sums. Importing formulaic, which imports much of SciPy, takes as long as fitting a small
    study, so they do without it. A test holds this to the answers that formulaic gives.
    """
    if not re.fullmatch(r"[\w +\-*/().,=<>]*", source, re.ASCII):
        return None
    source = source.strip()
    try:
        node = ast.parse(source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        return None

    summands: list[ast.expr] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        summands.insert(0, node.right)
        node = node.left
    summands.insert(0, node)
    if len(set(map(ast.dump, summands))) < len(summands):
        return None

    terms = []
    for summand in summands:
        text = source[summand.col_offset : summand.end_col_offset]
        is_name = isinstance(summand, ast.Name)
        is_call = isinstance(summand, ast.Call) and isinstance(summand.func, ast.Name) and re.match(r"\w+\(", text)
        if not (is_name or is_call):
            return None
        terms.append([TypedFactor(text, is_name)])
    return terms


def _expanded(source: str, text: str) -> SplitTerms:
    """Return the terms that formulaic finds in `source`. `text` is the formula as typed, for the errors."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        parsed_terms = DefaultFormulaParser(include_intercept=False).get_terms(source).root
    except (FormulaicError, SyntaxError, KeyError, AttributeError, ValueError, RecursionError) as error:
        hint = " Random effects are not written: all terms vary by animal." if "|" in source else ""
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"The formula {text!r} cannot be read: {cause}.{hint} {EXAMPLE}", code="unreadable-formula"
        ) from error

    terms = []
    for term in parsed_terms:
        has_number = any(factor.eval_method.value == "literal" for factor in term.factors)
        if not has_number:
            terms.append([_as_typed(factor, source) for factor in term.factors])
        elif str(term) != "1":
            raise InputError(
                f"The term {term} has a bare number. Put arithmetic inside I(), as in I(2 * elev).", code="bare-number"
            )
    return terms


def _as_typed(factor: Any, source: str) -> TypedFactor:
    """Return one of formulaic's factors as it stands in the source, since formulaic rewrites 1e3 as 1000.0."""
    if factor.eval_method.value == "lookup":
        return TypedFactor(str(factor.expr), True)
    text = source[factor.token.source_start : factor.token.source_end + 1]
    if text.startswith("{"):
        text = f"I({factor.expr})"
    return TypedFactor(text, False)
