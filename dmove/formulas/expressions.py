"""The arithmetic inside a formula's terms: parsing it, checking it, and evaluating it.

Formulas come from stored runs too, so they are never run as Python: only what is listed here can happen.
"""

import ast
import copy
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError, choices_hint
from dmove.common.text import counted

from .transforms import BASES, STATEFUL_TRANSFORMS, apply_transform

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_ONE_ARGUMENT = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan", "tanh", "radians", "floor")
# Each function with its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "I": (np.positive, 1),
    **{name: (getattr(np, name), 1) for name in _ONE_ARGUMENT},
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
    "clip": (np.clip, 3),
}
MAX_BASIS_COLUMNS = 30

# The functions that derive a layer. See derivations.py.
FOCAL = "focal"
ALONG = "along"
CROSSES = "crosses"
DERIVING = ("slope", "northness", "eastness", "tri", FOCAL, ALONG, CROSSES)

R_OPERATORS_IN_PYTHON = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
# A name in backticks, quoted text (which is to be left alone), or one of R's operators.
_R_TOKEN = re.compile(r"""`([^`]+)`|"[^"]*"|'[^']*'|\^|&&?|\|\|?|!(?!=)""")

EvaluateIn = Callable[["Scope"], np.ndarray]  # It evaluates a function's argument in a scope.


@dataclass(frozen=True)
class Scope:
    """What names mean. A model's own function, such as grad, evaluates its argument in scopes of its choice."""

    values: Mapping[str, Any]
    functions: Mapping[str, Callable[[EvaluateIn], np.ndarray]] = field(default_factory=dict)


def parse(text: str, derive_outermost: bool = True) -> ast.expr:
    """Return the syntax tree of an expression.

    As in R, `^` is a power, and `&` and `|` bind less tightly than comparisons. Backticks quote any name. A call that
    derives a layer becomes a name, unless it is outermost and `derive_outermost` is false.
    """
    quoted_names: dict[str, str] = {}  # By the placeholders that stand for them.

    def as_python(token: re.Match[str]) -> str:
        if token[1] is None:
            return R_OPERATORS_IN_PYTHON.get(token[0], token[0])
        placeholder = f"_quoted_{len(quoted_names)}"
        quoted_names[placeholder] = token[1]
        return placeholder

    try:
        source = _R_TOKEN.sub(as_python, text).strip()
        root = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"The term {text!r} cannot be read. Check its brackets and operators.", code="unreadable-term"
        ) from error
    kept_call = None if derive_outermost else root
    return _Simplifier(text, quoted_names, kept_call).visit(root)


@dataclass
class _Simplifier(ast.NodeTransformer):
    """Rewrites a tree with the few kinds of node that `evaluate` knows."""

    text: str
    quoted_names: Mapping[str, str]
    kept_call: ast.expr | None  # It stays a call, even if it derives a layer.

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Return the name that a placeholder stands for."""
        return ast.Name(self.quoted_names.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        """Return np.log as the name log, and R's dist.road as one name."""
        return ast.Name(re.sub(r"^(np|numpy)\.", "", ast.unparse(node)))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Return a call that derives a layer as the name of that layer."""
        if called(node) not in DERIVING or node is self.kept_call:
            return self.generic_visit(node)

        def in_backticks(placeholder: re.Match[str]) -> str:
            return f"`{self.quoted_names.get(placeholder[0])}`"

        return ast.Name(re.sub(r"\b_quoted_\d+\b", in_backticks, ast.unparse(node)))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        """Return `and` as &, and `or` as |, which work on arrays."""
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined(map(self.visit, node.values), operator)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Return a comparison as simple ones, each of two sides."""
        if len(node.ops) > 1:
            return self._unchained(node)
        if isinstance(node.ops[0], ast.In | ast.NotIn):
            return self._as_equalities(node)
        return self.generic_visit(node)

    def _unchained(self, node: ast.Compare) -> ast.AST:
        """Return 6 <= hour < 18 as (6 <= hour) & (hour < 18)."""
        comparisons: list[ast.expr] = []
        left = node.left
        for operator, right in zip(node.ops, node.comparators, strict=True):
            comparisons.append(ast.Compare(left, [operator], [copy.deepcopy(right)]))
            left = right
        return self.visit(ast.BoolOp(ast.And(), comparisons))

    def _as_equalities(self, node: ast.Compare) -> ast.expr:
        """Return x in (a, b) as (x == a) | (x == b), and x not in (a, b) as (x != a) & (x != b)."""
        left = self.visit(node.left)
        right = node.comparators[0]
        members = right.elts if isinstance(right, ast.Tuple | ast.List | ast.Set) else [right]
        are_plain = (isinstance(literal(member, self.text), int | float | str) for member in members)
        if not members or not all(are_plain):
            raise InputError(
                f"The term {self.text} cannot be read. Write it like cover in (41, 42).", code="unreadable-term"
            )
        if isinstance(node.ops[0], ast.In):
            return _joined([ast.Compare(left, [ast.Eq()], [member]) for member in members], ast.BitOr())
        return _joined([ast.Compare(left, [ast.NotEq()], [member]) for member in members], ast.BitAnd())


def _joined(operands: Iterable[ast.expr], operator: ast.operator) -> ast.expr:
    result, *others = operands
    for operand in others:
        result = ast.BinOp(result, operator, operand)
    return result


def called(node: ast.AST) -> str | None:
    """Return the name of the function that a node calls, or None if it is no such call."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def literal(node: ast.expr, term: str) -> Any:
    """Return the value of a constant. `term` is for the error."""
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"In the term {term}, {ast.unparse(node)} must be a number or quoted text.", code="argument-not-constant"
        ) from error


def variables(node: ast.expr, term: str, model_functions: tuple[str, ...], top: bool = True) -> Iterator[str]:
    """Yield the names that an expression reads, and refuse anything in it that is not allowed.

    `term` is for the errors. `top` says that the expression is a whole factor, which alone may be a basis.
    """
    if isinstance(node, ast.Name):
        if node.id != "pi":
            yield node.id
        return
    for operand in _checked_operands(node, term, model_functions, top):
        yield from variables(operand, term, model_functions, top=False)


def _checked_operands(node: ast.expr, term: str, model_functions: tuple[str, ...], top: bool) -> list[ast.expr]:
    match node:
        case ast.Constant(value=int() | float() | str()):
            return []
        case ast.BinOp() if type(node.op) in OPERATORS:
            return [node.left, node.right]
        case ast.UnaryOp() if type(node.op) in OPERATORS:
            return [node.operand]
        case ast.Compare(ops=[operator]) if type(operator) in OPERATORS:
            return [node.left, *node.comparators]
        case ast.Call(func=ast.Name(id=name)):
            return _checked_arguments(node, name, term, model_functions, top)
    raise InputError(
        f"In the term {term}, {ast.unparse(node)} is not allowed. Use arithmetic and functions.",
        code="syntax-not-allowed",
    )


def _checked_arguments(
    call: ast.Call, name: str, term: str, model_functions: tuple[str, ...], top: bool
) -> list[ast.expr]:
    """Return the arguments of a call that are expressions, as opposed to options."""
    # An outermost C() has been taken off already.
    if name == "C" or (name in BASES and not top):
        raise InputError(
            f"In the term {term}, {name}() is inside another function. Put it outermost.", code="misplaced-function"
        )
    if name in STATEFUL_TRANSFORMS and call.args:
        _check_transform_options(call, name, term)
        return call.args[:1]

    allowed = [*FUNCTIONS, *STATEFUL_TRANSFORMS, *DERIVING, *model_functions, "C"]
    if name not in allowed:
        is_r_factor = name in ("factor", "as.factor")
        hint = "Classes are written C(layer)." if is_r_factor else choices_hint(name, allowed)
        raise InputError(f"The term {term} uses the unknown function {name}. {hint}", code="unknown-function")
    count = FUNCTIONS[name][1] if name in FUNCTIONS else 1
    if len(call.args) != count or call.keywords:
        raise InputError(f"In the term {term}, {name}() takes {counted(count, 'argument')}.", code="wrong-arguments")
    if name in model_functions and name in map(called, ast.walk(call.args[0])):
        raise InputError(
            f"In the term {term}, {name}() cannot be inside {name}(). Use it once.", code="misplaced-function"
        )
    return call.args


def _check_transform_options(call: ast.Call, name: str, term: str) -> None:
    options = call.args[1:] + [keyword.value for keyword in call.keywords]
    sizes = call.args[1:2] + [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
    for option in options:
        value = literal(option, term)
        if name in BASES and option in sizes and value not in range(1, MAX_BASIS_COLUMNS + 1):
            raise InputError(f"The term {term} must have 1 to {MAX_BASIS_COLUMNS} columns.", code="bad-basis-size")


def evaluate(node: ast.expr, scope: Scope, states: dict[str, Any]) -> Any:
    """Return an expression's values as an array, or for a basis as a dict of arrays.

    `states` is that of the design info. A transform whose state is not in it learns its state now.
    """

    def apply(function: Callable[..., Any], *operands: ast.expr) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = [evaluate(operand, scope, states) for operand in operands]
            result = np.asarray(function(*values))
        if result.dtype.kind == "U":  # NumPy's + joins texts.
            raise TypeError("The operands are text.")
        return result.astype(float, copy=False)

    if isinstance(node, ast.Name):
        values = np.asarray(np.pi if node.id == "pi" else scope.values[node.id])
        is_text = values.dtype.kind == "U"
        return values if is_text else values.astype(float, copy=False)
    if isinstance(node, ast.Constant):
        return np.asarray(node.value, dtype=str if isinstance(node.value, str) else float)
    if isinstance(node, ast.BinOp):
        return apply(OPERATORS[type(node.op)], node.left, node.right)
    if isinstance(node, ast.UnaryOp):
        return apply(OPERATORS[type(node.op)], node.operand)
    if isinstance(node, ast.Compare):
        named_class = states.get(ast.unparse(node))
        if not named_class:
            return apply(OPERATORS[type(node.ops[0])], node.left, *node.comparators)
        is_negated = isinstance(node.ops[0], ast.NotEq)
        is_in_class = partial(np.isin, test_elements=named_class["values"], invert=is_negated)
        return apply(is_in_class, compared_side(node))

    assert isinstance(node, ast.Call)
    name = called(node) or ""
    if name in FUNCTIONS:
        return apply(FUNCTIONS[name][0], *node.args)
    argument, *options = node.args
    if name not in STATEFUL_TRANSFORMS:
        return scope.functions[name](lambda other_scope: evaluate(argument, other_scope, states))
    term = ast.unparse(node)
    values = evaluate(argument, scope, states)
    keywords = {str(keyword.arg): literal(keyword.value, term) for keyword in node.keywords}
    arguments = [literal(option, term) for option in options]
    return apply_transform(name, values, arguments, keywords, term, states)


def compared_side(node: ast.Compare) -> ast.expr:
    """Return the side of a comparison with a constant that is not the constant."""
    return node.comparators[0] if isinstance(node.left, ast.Constant) else node.left


def share_beyond_knots(node: ast.expr, scope: Scope, states: dict[str, Any]) -> float:
    """Return the share of a spline's arguments that lie outside its knots, or zero if the expression is no spline."""
    if not isinstance(node, ast.Call):
        return 0.0
    state = states.get(ast.unparse(node), {})
    if "lower_bound" not in state:
        return 0.0
    values = evaluate(node.args[0], scope, states)
    is_beyond = (values < state["lower_bound"]) | (values > state["upper_bound"])
    return float(np.mean(is_beyond))


class Equality(NamedTuple):
    """A variable that is compared with one value, by == or !=."""

    key: str  # Under which the design info's states hold the values that a class's name stands for.
    variable: str
    value: float | str


def equalities(node: ast.expr, model_functions: Collection[str]) -> Iterator[Equality]:
    """Yield each comparison of a variable with one value. One of `model_functions` may stand around the variable."""
    for part in ast.walk(node):
        if not (isinstance(part, ast.Compare) and isinstance(part.ops[0], ast.Eq | ast.NotEq)):
            continue
        for side, other_side in itertools.permutations([part.left, part.comparators[0]]):
            variable = plain_variable(side, model_functions)
            if variable is None:
                continue
            try:
                constant = ast.literal_eval(other_side)
                value = constant if isinstance(constant, str) else float(constant)
            except (ValueError, TypeError):
                continue
            yield Equality(ast.unparse(part), variable, value)


def plain_variable(node: ast.expr, model_functions: Collection[str]) -> str | None:
    """Return the variable whose own values an expression has, if any. `model_functions` keep their argument's."""
    if isinstance(node, ast.Call) and called(node) in model_functions and node.args:
        node = node.args[0]
    return node.id if isinstance(node, ast.Name) else None


def is_indicator(node: ast.expr, model_functions: Collection[str], zero_or_one: Collection[str]) -> bool:
    """Return whether an expression is 0 or 1, or is the change in one that is. `zero_or_one` are such variables."""

    def holds_for(operand: ast.expr) -> bool:
        return is_indicator(operand, model_functions, zero_or_one)

    match node:
        case ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(op=ast.Not()):
            return True
        case ast.BinOp(left=ast.Constant(value=1), op=ast.Sub()):
            return holds_for(node.right)
        case ast.BinOp(op=ast.Mult()):
            operands = [side for side in (node.left, node.right) if getattr(side, "value", None) != 1]
            return all(map(holds_for, operands))
        case ast.BinOp(op=ast.Add()):
            return _adds_distinct_classes(node) and holds_for(node.left) and holds_for(node.right)
        case ast.Call(args=[argument]):
            return called(node) in ("I", *model_functions) and holds_for(argument)
    return isinstance(node, ast.Name) and node.id in zero_or_one


def _adds_distinct_classes(node: ast.BinOp) -> bool:
    """Return whether a sum is like (cover == 41) + (cover == 42), in which at most one test is true."""
    test_count = 0
    summand_count = 1
    classes: set[tuple[str, float | str]] = set()
    for part in ast.walk(node):
        if isinstance(part, ast.Compare) and isinstance(part.ops[0], ast.Eq):
            test_count += 1
            classes.update((test.variable, test.value) for test in equalities(part, ()))
        elif isinstance(part, ast.BinOp) and isinstance(part.op, ast.Add):
            summand_count += 1
    tested_variables = {variable for variable, _ in classes}
    return len(classes) == test_count == summand_count and len(tested_variables) == 1


def reads(node: ast.AST, names: Collection[str], outside: Collection[str] = ()) -> bool:
    """Return whether an expression reads any of `names`, other than inside the functions `outside`."""
    if isinstance(node, ast.Name):
        return node.id in names
    if called(node) in outside:
        return False
    return any(reads(operand, names, outside) for operand in _operands(node))


def parts_without(node: ast.expr, names: Collection[str]) -> Iterator[ast.expr]:
    """Yield the largest parts of an expression that read none of `names`."""
    if not reads(node, names):
        yield node
        return
    for operand in _operands(node):
        yield from parts_without(operand, names)


def _operands(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
