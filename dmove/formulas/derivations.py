"""Layers that a formula makes from others, such as slope(elev).

To a model such a layer is a variable like any other. Its name is the text of its call, which says how to make it.
"""

import ast
from collections.abc import Collection
from dataclasses import dataclass

from dmove.common import units
from dmove.common.errors import InputError

from . import expressions
from .expressions import ALONG, CROSSES, DERIVING, FOCAL, LEARNING

EXAMPLES = {FOCAL: "focal(cover == 42, 500)", CROSSES: "crosses(fences)"}


@dataclass(frozen=True)
class Derivation:
    function: str
    argument: ast.expr
    inputs: tuple[str, ...]  # The layers that the argument names, which may be derived too.
    radius: float = 0.0  # metres

    @property
    def is_of_a_step(self) -> bool:
        return self.function in (ALONG, CROSSES)

    @property
    def class_inputs(self) -> list[str]:
        return [each.variable for each in expressions.equalities(self.argument, ())]


def derivation(name: str) -> Derivation | None:
    """How the variable with this name is made, or None if it is not derived."""
    function, bracket, _ = name.partition("(")
    if not (bracket and function in DERIVING and name.endswith(")")):
        return None
    call = expressions.parse(name, derive_outermost=False)
    if not isinstance(call, ast.Call):
        return None
    example = EXAMPLES.get(function, f"{function}(elev)")
    if len(call.args) != 1 + (function == FOCAL) or call.keywords:
        raise InputError(f"The term {name} cannot be read. Write it like {example}.")
    argument = call.args[0]
    for inner in (expressions.called(each) for each in ast.walk(argument) if isinstance(each, ast.Call)):
        if inner in (*LEARNING, "C"):
            raise InputError(f"In the term {name}, {inner}() cannot be inside {function}(). Put it outside.")
    inputs = tuple(dict.fromkeys(expressions.variables(argument, name, ())))
    if not inputs or (function == CROSSES and not isinstance(argument, ast.Name)):
        raise InputError(f"The term {name} must name a layer, as {example} does.")
    if any(inner.is_of_a_step for inner in map(derivation, inputs) if inner):
        raise InputError(f"In the term {name}, along() and crosses() cannot be inside {function}(). Put them outside.")
    radius = 0.0
    if function == FOCAL:
        radius = units.metres(expressions.literal(call.args[1], name), f"The radius in {name}")
    return Derivation(function, argument, inputs, radius)


def roots(name: str, known: Collection[str] = ()) -> list[str]:
    """The given layers from which a variable comes. One of the `known` layers is itself, whatever its name."""
    made = None if name in known else derivation(name)
    return list(dict.fromkeys(root for each in made.inputs for root in roots(each, known))) if made else [name]
