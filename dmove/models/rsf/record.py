"""What a run keeps of a resource selection function."""

from dataclasses import dataclass

from dmove.models.record import FormulaSettings


@dataclass(frozen=True)
class RsfSettings(FormulaSettings):
    domain: str  # A built-in name, a file's address, or a fingerprint of the polygons.
    buffer: float  # metres
    intercept: str
