"""The arithmetic inside a formula's terms.

Formulas come from stored runs too, so they are never run as Python: only what is listed here can happen.
"""

import ast
import copy
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError, choices_hint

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
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "I": (np.positive, 1),
    **{name: (getattr(np, name), 1) for name in _ONE_ARGUMENT},
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
    "clip": (np.clip, 3),
}
# formulaic's transforms that learn from the study's used rows, with our defaults.
LEARNING: dict[str, dict[str, Any]] = {
    "scale": {},
    "center": {},
    "poly": {},
    "bs": {"extrapolation": "clip"},  # Available cells reach beyond the range of the fixes, which sets the knots.
    "cr": {"constraints": "center"},  # Uncentred, the columns would sum to a constant.
}
BASES = ("poly", "bs", "cr")
MOST_BASIS_COLUMNS = 30
FOCAL, ALONG, CROSSES = "focal", "along", "crosses"
DERIVING = ("slope", "northness", "eastness", "tri", FOCAL, ALONG, CROSSES)  # See derivations.py.
AS_PYTHON = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}

Inner = Callable[["Scope"], np.ndarray]


@dataclass(frozen=True)
class Scope:
    """What names mean. A model's own function, such as grad, evaluates its argument in scopes of its choice."""

    values: Mapping[str, Any]
    functions: Mapping[str, Callable[[Inner], np.ndarray]] = field(default_factory=dict)


def parse(text: str, derive_outermost: bool = True) -> ast.expr:
    """As in R, `^` is a power, and `&` and `|` bind less tightly than comparisons. Backticks quote any name.

    A call that derives a layer becomes a name, and `x in (a, b)` becomes `(x == a) | (x == b)`.
    """
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1] is None:
            return AS_PYTHON.get(match[0], match[0])
        key = f"_quoted_{len(quoted)}"
        quoted[key] = match[1]
        return key

    try:
        tree = ast.parse(
            re.sub(r"""`([^`]+)`|"[^"]*"|'[^']*'|\^|&&?|\|\|?|!(?!=)""", stand_in, text).strip(), mode="eval"
        )
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"The term {text!r} cannot be read. Check its brackets and operators.") from error

    class Names(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return ast.Name(quoted.get(node.id, node.id))

        def visit_Call(self, node: ast.Call) -> ast.AST:
            if called(node) not in DERIVING or (node is tree.body and not derive_outermost):
                return self.generic_visit(node)
            return ast.Name(re.sub(r"\b_quoted_\d+\b", lambda key: f"`{quoted.get(key[0])}`", ast.unparse(node)))

        def visit_Compare(self, node: ast.Compare) -> ast.AST:
            if len(node.ops) > 1:  # As in 6 <= hour < 18.
                sides = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
                return self.visit(
                    ast.BoolOp(ast.And(), [ast.Compare(a, [op], [copy.deepcopy(b)]) for a, op, b in sides])
                )
            if not isinstance(node.ops[0], ast.In | ast.NotIn):
                return self.generic_visit(node)
            (listed,), left, is_in = node.comparators, self.visit(node.left), isinstance(node.ops[0], ast.In)
            values = listed.elts if isinstance(listed, ast.Tuple | ast.List | ast.Set) else [listed]
            if not values or not all(isinstance(literal(each, text), int | float | str) for each in values):
                raise InputError(f"The term {text} cannot be read. Write it like cover in (41, 42).")
            tests: list[ast.expr] = [ast.Compare(left, [ast.Eq() if is_in else ast.NotEq()], [v]) for v in values]
            return functools.reduce(lambda a, b: ast.BinOp(a, ast.BitOr() if is_in else ast.BitAnd(), b), tests)

        def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
            operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
            return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), map(self.visit, node.values))

        def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
            return ast.Name(re.sub(r"^(np|numpy)\.", "", ast.unparse(node)))  # np.log, or R's dist.road

    return Names().visit(tree.body)


def called(node: ast.expr) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


class Equality(NamedTuple):
    """A variable that is compared with one value, by == or !=."""

    key: str  # Under which a transform's states hold the values that a class's name stands for.
    variable: str
    value: float | str


def equalities(node: ast.expr, own_functions: Collection[str]) -> Iterator[Equality]:
    """`own_functions` may stand around the variable."""
    for each in ast.walk(node):
        if isinstance(each, ast.Compare) and isinstance(each.ops[0], ast.Eq | ast.NotEq):
            for side, other in itertools.permutations([each.left, each.comparators[0]]):
                if (variable := plain_variable(side, own_functions)) is not None:
                    with suppress(ValueError, TypeError):
                        value = ast.literal_eval(other)
                        yield Equality(ast.unparse(each), variable, value if isinstance(value, str) else float(value))


def plain_variable(node: ast.expr, own_functions: Collection[str]) -> str | None:
    """The variable whose own values an expression has. `own_functions` are those that keep their argument's."""
    if isinstance(node, ast.Call) and called(node) in own_functions and node.args:
        node = node.args[0]
    return node.id if isinstance(node, ast.Name) else None


def is_indicator(node: ast.expr, own_functions: Collection[str], zero_or_one: Collection[str]) -> bool:
    """Whether an expression says yes or no, or is the change in one that does. `zero_or_one` are such variables."""

    def inner(part: ast.expr) -> bool:
        return is_indicator(part, own_functions, zero_or_one)

    match node:
        case ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(op=ast.Not()):
            return True
        case ast.BinOp(left=ast.Constant(value=1), op=ast.Sub(), right=part):
            return inner(part)
        case ast.BinOp(op=ast.Mult()):
            return all(inner(part) or getattr(part, "value", None) == 1 for part in (node.left, node.right))
        case ast.BinOp(op=ast.Add()):  # As in (cover == 41) + (cover == 42), where at most one is true.
            tests = [
                each for each in ast.walk(node) if isinstance(each, ast.Compare) and isinstance(each.ops[0], ast.Eq)
            ]
            found = {(each.variable, each.value) for test in tests for each in equalities(test, ())}
            sums = sum(isinstance(each, ast.BinOp) and isinstance(each.op, ast.Add) for each in ast.walk(node))
            are_apart = len(found) == len(tests) == sums + 1 and len({variable for variable, _ in found}) == 1
            return are_apart and inner(node.left) and inner(node.right)
        case ast.Call(args=[part]):
            return called(node) in ("I", *own_functions) and inner(part)
    return isinstance(node, ast.Name) and node.id in zero_or_one


def literal(node: ast.expr, term: str) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError) as error:
        raise InputError(f"In the term {term}, {ast.unparse(node)} must be a number or quoted text.") from error


def variables(node: ast.expr, term: str, own_functions: tuple[str, ...], top: bool = True) -> Iterator[str]:
    """The names that an expression reads. Raises for anything that is not allowed."""
    parts: list[ast.expr]
    name = called(node)
    if isinstance(node, ast.Name):
        parts = []
        if node.id != "pi":
            yield node.id
    elif isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
        parts = []
    elif isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
        parts = [node.left, node.right]
    elif isinstance(node, ast.UnaryOp) and type(node.op) in OPERATORS:
        parts = [node.operand]
    elif isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in OPERATORS:
        parts = [node.left, *node.comparators]
    elif isinstance(node, ast.Call) and name is not None:
        parts = _arguments(node, name, term, own_functions, top)
    else:
        raise InputError(f"In the term {term}, {ast.unparse(node)} is not allowed. Use arithmetic and functions.")
    for part in parts:
        yield from variables(part, term, own_functions, top=False)


def _arguments(node: ast.Call, name: str, term: str, own_functions: tuple[str, ...], top: bool) -> list[ast.expr]:
    if name in ("C", *BASES) and not (top and name != "C"):
        raise InputError(f"In the term {term}, {name}() is inside another function. Put it outermost.")
    if name in LEARNING and node.args:
        for option in [*node.args[1:], *(keyword.value for keyword in node.keywords)]:
            value = literal(option, term)
            if name in BASES and option in _sizes(node) and value not in range(1, MOST_BASIS_COLUMNS + 1):
                raise InputError(f"The term {term} must have 1 to {MOST_BASIS_COLUMNS} columns.")
        return node.args[:1]
    known = [*FUNCTIONS, *LEARNING, *DERIVING, *own_functions, "C"]
    if name not in known:
        hint = "Classes are written C(layer)." if name in ("factor", "as.factor") else choices_hint(name, known)
        raise InputError(f"The term {term} uses the unknown function {name}. {hint}")
    count = FUNCTIONS[name][1] if name in FUNCTIONS else 1
    if len(node.args) != count or node.keywords:
        raise InputError(f"In the term {term}, {name}() takes {count} argument{'s' * (count > 1)}.")
    return node.args


def _sizes(node: ast.Call) -> list[ast.expr]:
    return [*node.args[1:2], *(keyword.value for keyword in node.keywords if keyword.arg in ("df", "degree"))]


def evaluate(node: ast.expr, scope: Scope, states: dict[str, Any]) -> Any:
    """An array, or for a basis a dict of them. A transform whose state is not in `states` learns it now."""

    def value(part: ast.expr) -> Any:
        return evaluate(part, scope, states)

    def apply(function: Callable[..., Any], *parts: ast.expr) -> Any:
        with np.errstate(all="ignore"):
            return np.asarray(function(*map(value, parts)), dtype=float)

    if isinstance(node, ast.Name):
        found = np.asarray(np.pi if node.id == "pi" else scope.values[node.id])
        return found if found.dtype.kind == "U" else found.astype(float, copy=False)
    if isinstance(node, ast.Constant):
        return np.asarray(node.value, dtype=str if isinstance(node.value, str) else float)
    if isinstance(node, ast.BinOp):
        return apply(OPERATORS[type(node.op)], node.left, node.right)
    if isinstance(node, ast.UnaryOp):
        return apply(OPERATORS[type(node.op)], node.operand)
    if isinstance(node, ast.Compare) and (named := states.get(ast.unparse(node))):
        variable = node.comparators[0] if isinstance(node.left, ast.Constant) else node.left
        return apply(
            partial(np.isin, test_elements=named["values"], invert=isinstance(node.ops[0], ast.NotEq)), variable
        )
    if isinstance(node, ast.Compare):
        return apply(OPERATORS[type(node.ops[0])], node.left, *node.comparators)
    assert isinstance(node, ast.Call)
    name = called(node) or ""
    if name in FUNCTIONS:
        return apply(FUNCTIONS[name][0], *node.args)
    if name in LEARNING:
        return _learning_transform(node, name, value(node.args[0]), states)
    return scope.functions[name](lambda other: evaluate(node.args[0], other, states))


def _learning_transform(node: ast.Call, name: str, x: np.ndarray, states: dict[str, Any]) -> Any:
    from formulaic.transforms import TRANSFORMS

    term = ast.unparse(node)
    state = _restored(states.get(term, {}))
    options = LEARNING[name] | {str(keyword.arg): literal(keyword.value, term) for keyword in node.keywords}
    finite = np.isfinite(x).ravel()
    try:
        with np.errstate(all="ignore"):
            arguments = [literal(argument, term) for argument in node.args[1:]]
            result = TRANSFORMS[name](x.ravel()[finite], *arguments, **options, _state=state)
    except (ValueError, TypeError, RuntimeError, np.linalg.LinAlgError) as error:
        raise InputError(f"The term {term} cannot be computed ({error}). Check its arguments.") from error
    states.setdefault(term, _plain(state))

    def shaped(column: Any) -> np.ndarray:
        full = np.full(x.size, np.nan)
        full[finite] = column
        return full.reshape(x.shape)

    if name not in BASES:
        return shaped(result)
    columns = np.asarray(result).T if name == "poly" else result.values()
    return {number: shaped(column) for number, column in enumerate(columns, 1)}


def reads(node: ast.AST, names: Collection[str], outside: Collection[str] = ()) -> bool:
    """Whether an expression reads any of `names`, other than inside the functions `outside`."""
    if isinstance(node, ast.Name):
        return node.id in names
    if isinstance(node, ast.Call):
        return called(node) not in outside and any(reads(each, names, outside) for each in node.args)
    return any(reads(child, names, outside) for child in ast.iter_child_nodes(node))


def parts_without(node: ast.expr, names: Collection[str]) -> Iterator[ast.expr]:
    """The largest parts of an expression that read none of `names`."""
    if not reads(node, names):
        yield node
        return
    for child in node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node):
        yield from parts_without(child, names) if isinstance(child, ast.expr) else ()


def share_beyond_knots(node: ast.expr, scope: Scope, states: dict[str, Any]) -> float:
    if not isinstance(node, ast.Call) or "lower_bound" not in (state := states.get(ast.unparse(node), {})):
        return 0.0
    x = evaluate(node.args[0], scope, states)
    return float(np.mean((x < state["lower_bound"]) | (x > state["upper_bound"])))


def _plain(state: Any) -> Any:
    if isinstance(state, dict):
        return {str(key): _plain(value) for key, value in state.items()}
    return np.asarray(state).tolist()


def _restored(state: Any) -> Any:
    if not isinstance(state, dict):
        return np.array(state) if np.ndim(state) == 2 else state
    return {int(key) if key.isdigit() else key: _restored(value) for key, value in state.items()}
