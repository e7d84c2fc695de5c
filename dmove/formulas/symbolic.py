"""A formula's columns as polynomials, worked out from their expressions and not from their values.

Arithmetic and logic are multiplied out, and constants are taken out of logs, powers and exponentials. Any other
function becomes an atom. So equal polynomials mean equal functions, though an identity such as sin^2 + cos^2 = 1 is
not seen. A column that is too large or too extreme to be multiplied out is one atom, which is known by its name.
"""

import ast
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmove.common.term_records import canonical_name

from . import expressions
from .columns import Column, DesignInfo, Factor, Level
from .expressions import FUNCTIONS, OPERATORS, Scope
from .formula import Formula
from .polynomials import Atom, Polynomial, number_text
from .transforms import BASES

MAX_EXPANDED_POWER = 30  # As high as poly() goes.
LOG_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
ZERO = Polynomial.constant(0.0)
ONE = Polynomial.constant(1.0)


@dataclass(frozen=True)
class Expander:
    """Writes the expressions and the columns of one formula as polynomials.

    Attributes:
        formula: The formula, which says what the model's own functions are.
        design_info: What its transforms have learned, and its legends.
        finite_values: All values that some variables can have. Any function f of such a variable x is written with
            their indicators, as f(v_0) + the sum over i > 0 of (f(v_i) - f(v_0)) [x == v_i].
        read_at: The model's function within which variables are being read, such as "start", if any.
    """

    formula: Formula
    design_info: DesignInfo
    finite_values: Mapping[str, Sequence[float]] = field(default_factory=dict)
    read_at: str = ""

    def column(self, column: Column) -> Polynomial:
        """Return a column of the design matrix as a polynomial."""
        try:
            product = ONE
            for factor, part in zip(column.factors, column.parts, strict=True):
                product *= self._factor(factor, part)
            product.affine_form()  # Callers need this form, which must be within the limits too.
        except ArithmeticError:
            checksum = hashlib.sha256(repr((column.name, column.parts)).encode()).hexdigest()[:16]
            return Polynomial.of_atom(Atom(f"unexpanded<{checksum}>", column.variables))
        return product

    def factor(self, factor: Factor, part: Level | None) -> Polynomial:
        """Return a factor, one class of it, or one column of its basis, as a polynomial."""
        return self.column(Column.of((factor,), (part,), 0, self.design_info))

    def _factor(self, factor: Factor, part: Level | None) -> Polynomial:
        if part is None:
            return self.expression(factor.node)
        if not factor.is_class:
            assert isinstance(factor.node, ast.Call) and expressions.called(factor.node) in BASES
            return self._basis_column(factor.node, int(part))
        for merged_values in self.design_info.legend_of(factor).values():
            if part in merged_values:
                return self._is_among(factor.node, merged_values)
        return self._is_among(factor.node, [part])

    def expression(self, node: ast.expr) -> Polynomial:
        """Return an expression, which must not be a basis, as a polynomial.

        Raises:
            ArithmeticError: if it is too large or too extreme to be multiplied out.
        """
        tabulated = self._tabulated(node)
        if tabulated is not None:
            return tabulated
        match node:
            case ast.Name(id="pi"):
                return Polynomial.constant(math.pi)
            case ast.Name():
                return Polynomial.of_atom(self._atom(node.id))
            case ast.Constant(value=int() | float() as number) if math.isfinite(number):
                return Polynomial.constant(float(number))
            case ast.UnaryOp():
                return _unary_operation(node.op, self.expression(node.operand))
            case ast.BinOp():
                return _binary_operation(node.op, self.expression(node.left), self.expression(node.right))
            case ast.Compare():
                return self._comparison(node)
            case ast.Call():
                return self._call(node)
        return Polynomial.of_atom(Atom(ast.unparse(node)))

    def _atom(self, variable: str) -> Atom:
        text = f"{self.read_at}({canonical_name(variable)})" if self.read_at else variable
        return Atom(text, (variable,))

    def _tabulated(self, node: ast.expr) -> Polynomial | None:
        """Return a function of one variable with finite values by their indicators, or None for anything else."""
        names = [name for name in self.formula.variables if expressions.reads(node, [name])]
        if len(names) != 1 or names[0] not in self.finite_values:
            return None
        called = set(map(expressions.called, ast.walk(node)))
        if any(function.name in called for function in self.formula.functions):
            return None
        (variable,) = names
        values = self.finite_values[variable]
        results = expressions.evaluate(node, Scope({variable: np.array(values)}), self.design_info.states)
        if not np.isfinite(results).all():
            return None
        return _by_indicators(self._atom(variable), values, results)

    def _is_among(self, node: ast.expr, values: Sequence[Level]) -> Polynomial:
        """Return the indicator that an expression has one of some values."""
        if isinstance(node, ast.Name) and node.id in self.finite_values:
            possible = self.finite_values[node.id]
            return _by_indicators(self._atom(node.id), possible, np.isin(possible, values))
        quantity = self.expression(node)
        return sum((_equals(quantity, value) for value in values), ZERO)

    def _comparison(self, node: ast.Compare) -> Polynomial:
        operator = node.ops[0]
        sides = [node.left, node.comparators[0]]
        if isinstance(operator, ast.Eq | ast.NotEq):
            is_equal = self._equality(node)
            return is_equal if isinstance(operator, ast.Eq) else 1 - is_equal
        if isinstance(operator, ast.Lt | ast.LtE):
            sides.reverse()
        larger, smaller = map(self.expression, sides)
        return _exceeds_zero(larger - smaller, or_equals=isinstance(operator, ast.GtE | ast.LtE))

    def _equality(self, node: ast.Compare) -> Polynomial:
        """Return the indicator that both sides of a comparison are equal."""
        named_class = self.design_info.states.get(ast.unparse(node))
        if named_class:
            return self._is_among(expressions.compared_side(node), named_class["values"])
        left = node.left
        right = node.comparators[0]
        for side, other_side in [(left, right), (right, left)]:
            if isinstance(other_side, ast.Constant) and isinstance(other_side.value, int | float | str):
                return self._is_among(side, [other_side.value])
        return _equals(self.expression(left) - self.expression(right), 0.0)

    def _call(self, node: ast.Call) -> Polynomial:
        name = expressions.called(node) or ""
        if name in FUNCTIONS:
            return _function(name, [self.expression(argument) for argument in node.args])

        argument = node.args[0]
        for function in self.formula.functions:
            if function.name == name:
                elsewhere = replace(self, read_at=name).expression(argument)
                return elsewhere if function.keeps_values else elsewhere - self.expression(argument)

        # What is left is scale() or center(). Their options may be numbers, lists of one number, or None.
        state = self.design_info.states[ast.unparse(node)]
        centre = float(np.ravel(state["center"] or 0.0)[0])
        scale = float(np.ravel(state["scale"] or 1.0)[0])
        return (self.expression(argument) - centre) / scale

    def _basis_column(self, node: ast.Call, number: int) -> Polynomial:
        argument = self.expression(node.args[0])
        state = self.design_info.states[ast.unparse(node)]
        if expressions.called(node) == "poly":
            return _orthogonal_polynomial(argument, number, state)

        # A spline is the same in other units if its knots are, and for cr() the constraint that centres it.
        core, scale, shift = argument.affine_form()
        knots = [number_text((knot - shift) / scale) for knot in state["knots"]]
        constraints = [number_text(value) for value in np.ravel(state.get("constraints") or [])]
        # The second and third arguments are df and knots, which the knots themselves stand for.
        positional = [ast.unparse(option) for option in node.args[3:]]
        keywords = [ast.unparse(keyword) for keyword in node.keywords if keyword.arg not in ("df", "knots")]
        details = ", ".join([f"column {number}", *knots, *constraints, *positional, *sorted(keywords)])
        return Polynomial.opaque(f"{expressions.called(node)}<{details}>", core)


def _by_indicators(variable: Atom, values: Sequence[float], results: np.ndarray) -> Polynomial:
    """Return the function that has these results at all values that a variable can have."""
    first, *others = results.astype(float).tolist()
    polynomial = Polynomial.constant(first)
    for value, result in zip(values[1:], others, strict=True):
        indicator = Polynomial.of_atom(variable._replace(test="==", value=value))
        polynomial += indicator * (result - first)
    return polynomial


def _orthogonal_polynomial(x: Polynomial, degree: int, state: Mapping[str, Any]) -> Polynomial:
    """Return the column of poly(x) with this degree.

    formulaic's columns are P_k / sqrt(n_k), where P_0 = 1 and P_{k+1} = (x - a_k) P_k - (n_k / n_{k-1}) P_{k-1}. It
    learns the centres a_k and the squared norms n_k, unless the powers are raw.
    """
    if "alpha" not in state:
        return _power(x, degree)
    centres = state["alpha"]
    norms = [state["norms2"][str(k)] for k in range(degree + 1)]
    previous = ZERO
    current = ONE
    for k in range(degree):
        following = (x - centres[str(k)]) * current
        if k > 0:
            following -= previous * (norms[k] / norms[k - 1])
        previous = current
        current = following
    return current / math.sqrt(norms[degree])


def _unary_operation(operator: ast.unaryop, operand: Polynomial) -> Polynomial:
    if isinstance(operator, ast.Not):
        return _equals(operand, 0.0)
    return operand * -1.0 if isinstance(operator, ast.USub) else operand


def _binary_operation(operator: ast.operator, left: Polynomial, right: Polynomial) -> Polynomial:
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult():
            return left * right
        case ast.Div() if right.is_constant and right.constant_part:
            return left / right.constant_part
        case ast.Div():
            return left * _power(right, -1.0)
        case ast.Pow() if right.is_constant:
            return _power(left, right.constant_part)
        case ast.BitAnd():
            return (1 - _equals(left, 0.0)) * (1 - _equals(right, 0.0))
        case ast.BitOr():
            return 1 - _equals(left, 0.0) * _equals(right, 0.0)
    function = OPERATORS[type(operator)]
    return _constant_or_atom(function.__name__, function, [left, right])


def _function(name: str, arguments: list[Polynomial]) -> Polynomial:
    """Return one of `FUNCTIONS`, with its argument's units and zero taken outside it where that is possible."""
    x = arguments[0]
    if name == "I":
        return x
    if x.is_constant:
        return _constant_or_atom(name, FUNCTIONS[name][0], arguments)

    size, unit_x = _split_off_size(x)
    match name:
        case "radians":
            return x * (math.pi / 180)
        case "sqrt":
            return _power(x, 0.5)
        case "abs":
            return Polynomial.opaque("abs", unit_x) * size
        case "log1p":
            return _function("log", [x + 1.0])
        case "log" | "log2" | "log10":
            return (Polynomial.opaque("log", unit_x) + math.log(size)) / math.log(LOG_BASES[name])
        case "exp":
            return Polynomial.opaque("exp", x - x.constant_part) * _nonzero(math.exp(x.constant_part))
    return Polynomial.opaque(name, *arguments)


def _power(base: Polynomial, exponent: float) -> Polynomial:
    if exponent in range(MAX_EXPANDED_POWER + 1):
        return math.prod([base] * int(exponent), start=ONE)
    size, unit_base = _split_off_size(base)
    return _constant_or_atom("power", np.power, [unit_base, Polynomial.constant(exponent)]) * _nonzero(size**exponent)


def _nonzero(factor: float) -> Polynomial:
    """Return a factor that cannot be zero. If it has underflowed, this raises, where a product would just vanish."""
    return Polynomial({(): factor})


def _split_off_size(polynomial: Polynomial) -> tuple[float, Polynomial]:
    """Return c > 0 and the polynomial over c, whose first coefficient is 1 or -1."""
    size = abs(polynomial.affine_form().scale)
    return size, polynomial / size


def _constant_or_atom(name: str, function: Callable[..., Any], arguments: list[Polynomial]) -> Polynomial:
    """Return a function's value if its arguments are constants and it is finite, and else the call as an atom."""
    if all(argument.is_constant for argument in arguments):
        with np.errstate(all="ignore"):
            value = float(function(*[argument.constant_part for argument in arguments]))
        if math.isfinite(value):
            return Polynomial.constant(value)
    return Polynomial.opaque(name, *arguments)


def _equals(quantity: Polynomial, value: Level) -> Polynomial:
    """Return the indicator that a quantity has a value."""
    if isinstance(value, str):
        return quantity.tested("==", value)
    if quantity.is_constant:
        return ONE if quantity.constant_part == value else ZERO
    is_zero_or_one = all(atom.test for atom in quantity.atoms) and quantity * quantity == quantity
    if is_zero_or_one:
        return {1.0: quantity, 0.0: 1 - quantity}.get(value, ZERO)
    return _test_of_core(quantity - value, "==")


def _exceeds_zero(quantity: Polynomial, or_equals: bool) -> Polynomial:
    """Return the indicator that a quantity is over zero, or else that it is at least zero."""
    if quantity.is_constant:
        holds = quantity.constant_part >= 0 if or_equals else quantity.constant_part > 0
        return ONE if holds else ZERO
    if quantity.affine_form().scale < 0:  # As -x > 0 is the opposite of x >= 0.
        return 1 - _exceeds_zero(quantity * -1.0, not or_equals)
    return _test_of_core(quantity, ">=" if or_equals else ">")


def _test_of_core(quantity: Polynomial, test: str) -> Polynomial:
    """Return a test of `quantity` against zero as the same test of its core against a number."""
    core, scale, shift = quantity.affine_form()
    value = -shift / scale
    if abs(scale) != 1 or not value.is_integer():
        value = float(f"{value:.15g}")  # So that x/10 > 0.3 is x > 3.
    return core.tested(test, value)
