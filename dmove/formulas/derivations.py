"""Layers that a formula makes from others, such as slope(elev).

To a model such a layer is a variable like any other. Its name is the text of its call, which says how to make it.
"""

import ast
from collections.abc import Collection
from dataclasses import dataclass

from dmove.common import units
from dmove.common.errors import InputError

from . import expressions
from .expressions import ALONG, CROSSES, DERIVING, FOCAL
from .transforms import STATEFUL_TRANSFORMS

EXAMPLES = {FOCAL: "focal(cover == 42, 500)", CROSSES: "crosses(fences)"}


@dataclass(frozen=True)
class Derivation:
    """How a derived layer is made."""

    function: str
    argument: ast.expr
    inputs: tuple[str, ...]  # The layers that the argument names, which may be derived too.
    radius: float = 0.0  # In metres, for focal().

    @property
    def describes_step(self) -> bool:
        """Whether it describes the line of a step, and not a cell."""
        return self.function in (ALONG, CROSSES)

    @property
    def class_inputs(self) -> list[str]:
        """The inputs that the argument compares with one value, and so takes as classes."""
        return [equality.variable for equality in expressions.equalities(self.argument, ())]


def derivation(name: str) -> Derivation | None:
    """Return how the variable with this name is made, or None if it is not derived."""
    function, bracket, _ = name.partition("(")
    if not (bracket and function in DERIVING and name.endswith(")")):
        return None
    call = expressions.parse(name, derive_outermost=False)
    if not isinstance(call, ast.Call):
        return None

    example = EXAMPLES.get(function, f"{function}(elev)")
    argument_count = 2 if function == FOCAL else 1
    if len(call.args) != argument_count or call.keywords:
        raise InputError(f"The term {name} cannot be read. Write it like {example}.", code="unreadable-term")
    argument = call.args[0]
    _check_needs_no_design_info(argument, name, function)

    inputs = tuple(dict.fromkeys(expressions.variables(argument, name, ())))
    if not inputs or (function == CROSSES and not isinstance(argument, ast.Name)):
        raise InputError(f"The term {name} must name a layer, as {example} does.", code="term-without-layer")
    for inner in map(derivation, inputs):
        if inner and inner.describes_step:
            raise InputError(
                f"In the term {name}, along() and crosses() cannot be inside {function}(). Put them outside.",
                code="misplaced-function",
            )

    if function != FOCAL:
        return Derivation(function, argument, inputs)
    radius = units.metres(expressions.literal(call.args[1], name), f"The radius in {name}")
    return Derivation(function, argument, inputs, radius)


def _check_needs_no_design_info(argument: ast.expr, name: str, function: str) -> None:
    """Refuse the functions that learn from the fixes, since a layer is derived without them."""
    for node in ast.walk(argument):
        inner = expressions.called(node)
        if inner == "C" or inner in STATEFUL_TRANSFORMS:
            raise InputError(
                f"In the term {name}, {inner}() cannot be inside {function}(). Put it outside.",
                code="misplaced-function",
            )


def roots(name: str, given_layers: Collection[str] = ()) -> list[str]:
    """Return the layers from which a variable is derived. One of `given_layers` is itself, whatever its name."""
    derived = None if name in given_layers else derivation(name)
    if derived is None:
        return [name]
    layers = []
    for input_name in derived.inputs:
        layers += roots(input_name, given_layers)
    return list(dict.fromkeys(layers))
