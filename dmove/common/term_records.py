"""What each coefficient of a run stands for.

A record is made from the formula and stored with the run, so that nothing has to be told from a term's name or values.
It is plain data, which the samplers and the results can both read.
"""

from dataclasses import dataclass, field
from enum import StrEnum


def canonical_name(variable: str) -> str:
    """Return a variable as canonical forms spell it. A name such as a*b gets backticks, not to pass for arithmetic."""
    return variable if variable.isidentifier() else f"`{variable}`"


class TermRole(StrEnum):
    """What a coefficient describes."""

    INTERCEPT = "intercept"
    HABITAT = "habitat"  # Layers alone, as in elev or elev:cover[41].
    MOVEMENT = "movement"  # The model's own variables alone, as in log_step or persistence.
    HABITAT_MODIFIER = "habitat modifier"  # How something else changes the response to habitat, as in elev:tod[night].
    MOVEMENT_MODIFIER = "movement modifier"  # How something else changes movement, as in log_step:tod[night].
    UNKNOWN = "unknown"  # Another sampler fitted it.


@dataclass(frozen=True)
class FactorRecord:
    """One factor of a term, such as cover[forest] in elev:cover[forest].

    Attributes:
        label: The factor as it is written in the term's name, without its class, such as "cover".
        name: The same with its class or its column of a basis, such as "cover[forest]".
        level: The value of the class that it indicates, or None if it is no class.
    """

    label: str
    name: str
    level: float | str | None = None


TermFactors = tuple[FactorRecord, ...]


@dataclass(frozen=True)
class TermRecord:
    """One coefficient of a run.

    The term's value is `scale` * f + `shift`, where f is the function that `canonical` spells out. So elev,
    I(elev/100) and scale(elev) all have the canonical form "elev".

    Attributes:
        name: As the summary has it, such as "elev:cover[forest]".
        role: What it describes.
        variables: The layers and other variables that it reads.
        factors: Those of which it is the product. The intercept has none.
        parent: The formula's term that gives rise to it, such as "elev:cover".
        canonical: One spelling for all terms that differ only in their units and zero. It is empty if unknown.
        complement: If it indicates one of only two classes, the canonical form of the other's indicator.
        cuts: For each variable that it only compares with numbers, as I(elev > 500) does, the values just above
            which it changes.
    """

    name: str
    role: TermRole = TermRole.UNKNOWN
    variables: tuple[str, ...] = ()
    factors: TermFactors = ()
    parent: str = ""
    canonical: str = ""
    scale: float = 1.0
    shift: float = 0.0
    complement: str | None = None
    cuts: dict[str, list[float]] = field(default_factory=dict)

    @property
    def is_interaction(self) -> bool:
        """Whether it is a product of several factors."""
        return len(self.factors) > 1

    def is_affine_in(self, variable: str) -> bool:
        """Return whether the term is this one variable, perhaps in other units or with another zero."""
        return self.variables == (variable,) and self.canonical == canonical_name(variable)

    def is_equivalent_to(self, other: "TermRecord") -> bool:
        """Return whether each of two terms is a multiple of the other plus a constant, according to their formulas."""
        if self.name == other.name:
            return True
        # The form "0" is a constant's, and also that of a difference so small that it was taken for rounding.
        if self.canonical in ("", "0") or other.canonical in ("", "0"):
            return False
        return self.canonical in (other.canonical, other.complement) or self.complement == other.canonical
