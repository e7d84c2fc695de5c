"""What a finished run says beside its draws. It is stored as the attributes of the `summary` group."""

from dataclasses import asdict, dataclass, field
from typing import Any

from dmove.common.notices import Notice
from dmove.models.record import Details, Facts, Order
from dmove.models.selection.functional_response import HabitatMeans
from dmove.store.records import typed

from .plan import Plan


@dataclass(frozen=True)
class TermWidening:
    """Factors on the width of intervals, against those for independent fixes."""

    animals: dict[str, float]  # Of each unit's own, before pooling, because its fixes cluster.
    shared: float  # Of mu's, after that, because the animals share one landscape.


@dataclass(frozen=True)
class Verdict:
    """What stage two found."""

    route: str
    route_reason: str
    sweeps: int
    thinning: int
    standardized: bool
    used_sd: dict[str, float]
    order: dict[str, Order]
    animals: dict[str, Facts]  # By unit.
    problems: list[Notice]
    warnings: list[Notice]
    widening: dict[str, TermWidening] | None = None  # None unless the run allowed for dependence; empty if it saw none.
    fixed: list[str] = field(default_factory=list)  # The terms that have one coefficient for all.
    availability: dict[str, HabitatMeans] = field(default_factory=dict)  # For each available() in `--by`.


@dataclass(frozen=True)
class Result:
    plan: Plan
    basis: str  # A fingerprint of all that the draws depend on.
    left_out: dict[str, str]  # The animals that could not be fitted, and why.
    verdict: Verdict
    details: dict[str, Details]

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Result":
        plan = Plan.from_json(stored["plan"])
        kind = plan.reader.record_types().details
        details = {animal: typed(each, kind) for animal, each in stored["details"].items()}
        return cls(plan, stored["basis"], stored["left_out"], typed(stored, Verdict), details)

    def to_json(self) -> dict[str, Any]:
        own = {"plan": self.plan.to_json(), "basis": self.basis, "left_out": self.left_out}
        return own | asdict(self.verdict) | {"details": {animal: asdict(each) for animal, each in self.details.items()}}
