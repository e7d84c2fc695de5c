"""What a run keeps of a resource selection function."""

from dataclasses import dataclass

from dmove.models.selection.dependence import DependenceSettings


@dataclass(frozen=True)
class RsfSettings(DependenceSettings):
    domain: str  # A built-in name, a file's address, or a fingerprint of the polygons.
    buffer: float  # metres
    intercept: str
