"""Polynomials in opaque quantities, in which two spellings of one term come out the same.

An *atom* is a quantity that is not looked into, such as elev or log(road), or a test of one, such as [cover == 41],
which is 1 where it holds and 0 elsewhere. symbolic.py turns a formula's columns into sums of products of atoms.

A polynomial that would be huge, or whose coefficients could overflow or vanish, raises `NotExpandableError`. So the
work is bounded whatever the formula, and no part of a term is lost unnoticed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from dmove.common.term_records import canonical_name

CANCELLATION = 1e-9  # A sum is zero if it is less than this share of what was added.
MAX_PRODUCTS = 2000  # Of pairs of monomials, in one multiplication.
MAX_CHARACTERS = 10_000  # In all the atoms of one polynomial.
MAX_COEFFICIENT = 1e150  # Between this and its inverse, the product or ratio of two coefficients is an ordinary float.


class NotExpandableError(ArithmeticError):
    """An expression is beyond the limits of this module, so nothing can be said of it by algebra."""


class Atom(NamedTuple):
    """A quantity, or the indicator of a test of it."""

    quantity: str  # A variable's name, or the text of an expression.
    variables: tuple[str, ...] = ()  # Those that it reads.
    test: str = ""  # "==", ">" or ">=", if it is an indicator.
    value: float | str = 0.0  # With which the test compares the quantity.

    def __str__(self) -> str:
        is_variable = self.variables == (self.quantity,)
        quantity = canonical_name(self.quantity) if is_variable else self.quantity
        if not self.test:
            return quantity
        # More digits than a coefficient has, since a class's code may be long.
        value = repr(self.value) if isinstance(self.value, str) else f"{self.value + 0.0:.16g}"
        return f"[{quantity} {self.test} {value}]"


Monomial = tuple[Atom, ...]  # A product, sorted by text. An atom is repeated for a power, and the empty one is 1.


class AffineForm(NamedTuple):
    """A polynomial as `scale` * `core` + `shift`, where the core has no constant and its first coefficient is 1."""

    core: "Polynomial"
    scale: float
    shift: float


@dataclass(frozen=True)
class Polynomial:
    """A sum of monomials, each with a coefficient that is not zero."""

    coefficients: Mapping[Monomial, float]

    def __post_init__(self) -> None:
        characters = 0
        for monomial, coefficient in self.coefficients.items():
            characters += sum(len(atom.quantity) for atom in monomial)
            if characters > MAX_CHARACTERS or not 1 / MAX_COEFFICIENT < abs(coefficient) < MAX_COEFFICIENT:
                raise NotExpandableError

    @classmethod
    def constant(cls, value: float) -> "Polynomial":
        """Return a number as a polynomial."""
        return cls({(): value} if value else {})

    @classmethod
    def of_atom(cls, atom: Atom) -> "Polynomial":
        """Return one atom as a polynomial."""
        return cls({(atom,): 1.0})

    @classmethod
    def opaque(cls, function: str, *arguments: "Polynomial") -> "Polynomial":
        """Return a function of polynomials as one atom."""
        variables = {name for argument in arguments for name in argument.variables}
        text = f"{function}({', '.join(map(str, arguments))})"
        return cls.of_atom(Atom(text, tuple(sorted(variables))))

    def tested(self, test: str, value: float | str) -> "Polynomial":
        """Return the indicator of a test of this whole polynomial, as one atom."""
        for atom in self.atoms:
            if not atom.test and self == Polynomial.of_atom(atom):
                return Polynomial.of_atom(atom._replace(test=test, value=value))
        return Polynomial.of_atom(Atom(str(self), self.variables, test, value))

    @property
    def atoms(self) -> set[Atom]:
        """All atoms that occur in it."""
        return {atom for monomial in self.coefficients for atom in monomial}

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that it reads, sorted."""
        return tuple(sorted({name for atom in self.atoms for name in atom.variables}))

    @property
    def constant_part(self) -> float:
        """The coefficient of the empty monomial."""
        return self.coefficients.get((), 0.0)

    @property
    def monomials(self) -> list[Monomial]:
        """All but the empty one, sorted by their text."""
        return sorted(filter(None, self.coefficients), key=_monomial_text)

    @property
    def is_constant(self) -> bool:
        """Whether it has no atoms."""
        return not any(self.coefficients)

    def __str__(self) -> str:
        parts = []
        for monomial in self.monomials:
            coefficient = number_text(self.coefficients[monomial])
            prefix = "" if coefficient == "1" else f"{coefficient}*"
            parts.append(prefix + _monomial_text(monomial))
        if self.constant_part or not parts:
            parts.append(number_text(self.constant_part))
        return " + ".join(parts)

    def __add__(self, other: "Polynomial | float") -> "Polynomial":
        total = dict(self.coefficients)
        for monomial, coefficient in _as_polynomial(other).coefficients.items():
            _add_to(total, monomial, coefficient)
        return Polynomial(total)

    def __sub__(self, other: "Polynomial | float") -> "Polynomial":
        return self + other * -1.0

    def __rsub__(self, number: float) -> "Polynomial":
        return self * -1.0 + number

    def __truediv__(self, number: float) -> "Polynomial":
        return Polynomial({monomial: value / number for monomial, value in self.coefficients.items()})

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        other = _as_polynomial(other)
        if len(self.coefficients) * len(other.coefficients) > MAX_PRODUCTS:
            raise NotExpandableError
        product: dict[Monomial, float] = {}
        for left, left_coefficient in self.coefficients.items():
            for right, right_coefficient in other.coefficients.items():
                monomial = _multiply_monomials(left, right)
                if monomial is not None:
                    _add_to(product, monomial, left_coefficient * right_coefficient)
        return Polynomial(product)

    def affine_form(self) -> AffineForm:
        """Return the form whose core it shares with all its multiples plus constants. A constant's core is zero."""
        varying = self - self.constant_part
        scale = 1.0 if self.is_constant else self.coefficients[self.monomials[0]]
        return AffineForm(varying / scale, scale, self.constant_part)


def number_text(value: float) -> str:
    """Return a number with few enough digits that two ways of computing it give the same text."""
    return f"{value + 0.0:.10g}"  # Adding zero turns -0 into 0.


def _as_polynomial(value: Polynomial | float) -> Polynomial:
    return value if isinstance(value, Polynomial) else Polynomial.constant(value)


def _monomial_text(monomial: Monomial) -> str:
    return "*".join(map(str, monomial))


def _add_to(total: dict[Monomial, float], monomial: Monomial, coefficient: float) -> None:
    value = total.pop(monomial, 0.0) + coefficient
    if abs(value) > CANCELLATION * abs(coefficient):
        total[monomial] = value


def _multiply_monomials(left: Monomial, right: Monomial) -> Monomial | None:
    """Return the product, with at most one test of each quantity, or None if its tests cannot all hold."""
    numbers = [atom for atom in left + right if not atom.test]
    tests: dict[tuple[str, tuple[str, ...]], Atom] = {}
    for atom in left + right:
        if atom.test:
            tested = (atom.quantity, atom.variables)
            both = _conjunction(tests.get(tested, atom), atom)
            if both is None:
                return None
            tests[tested] = both
    return tuple(sorted([*numbers, *tests.values()], key=str))


def _conjunction(first: Atom, second: Atom) -> Atom | None:
    """Return the test that holds where two tests of one quantity both do, or None if they never do."""
    if first.test == second.test == "==":
        return first if first.value == second.value else None
    if isinstance(first.value, str) or isinstance(second.value, str):
        return None  # Text is only tested for equality, and never equals a number.

    def strictness(atom: Atom) -> tuple[float | str, int]:
        return atom.value, [">=", "==", ">"].index(atom.test)

    looser, stricter = sorted([first, second], key=strictness)
    # An equality that is the looser has a value which fails the other test.
    return None if looser.test == "==" else stricter


def as_linear_combination(target: Polynomial, terms: Mapping[str, Polynomial]) -> tuple[float, dict[str, float]] | None:
    """Return c and w for which `target` = c + sum over k of w[k] * terms[k], or None if there are none.

    This is Gaussian elimination on the coefficients. Each term gives an equation, terms[k] - t_k = 0, in which t_k is a
    new atom. They are used to remove all other atoms from the target, and what is left is c + sum of w[k] * t_k.
    """
    name_of_tag: dict[Monomial, str] = {(Atom(f"<term {name}>"),): name for name in terms}
    equations: dict[Monomial, Polynomial] = {}  # By the monomial that each removes, whose coefficient in it is 1.

    def eliminate(polynomial: Polynomial) -> Polynomial:
        for pivot, equation in equations.items():
            polynomial -= equation * polynomial.coefficients.get(pivot, 0.0)
        return polynomial

    def untagged(polynomial: Polynomial) -> list[Monomial]:
        return [monomial for monomial in polynomial.monomials if monomial not in name_of_tag]

    for tag, name in name_of_tag.items():
        equation = eliminate(terms[name] - Polynomial({tag: 1.0}))
        if candidates := untagged(equation):
            pivot = max(candidates, key=len)
            equations[pivot] = equation / equation.coefficients[pivot]

    remainder = eliminate(target)
    if untagged(remainder):
        return None
    weights = {}
    for tag, name in name_of_tag.items():
        if tag in remainder.coefficients:
            weights[name] = remainder.coefficients[tag]
    return remainder.constant_part, weights
