"""Movement models know no home range, and a map of use misleads if its animals roam much further than real ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dmove.common import units
from dmove.common.notices import warn
from dmove.geography.geometry import Geometry
from dmove.models.fitted.walking import Walker, regular_pairs

FEWEST_PATHS = 10
SPANS = 4  # A real track says how far its animal gets in this share of its steps.
TOO_FAR = 2.0


@dataclass(frozen=True)
class Roaming:
    steps: int
    real: float  # The median distance after that many, in km, of the median animal or period.

    @classmethod
    def of(cls, fixes: Sequence[np.ndarray], walker: Walker, steps: int, cells: Geometry) -> Self | None:
        steps = min(steps, int(np.median([np.ptp(own[:, 0]) for own in fixes]) / walker.interval / SPANS))
        medians = []
        for own in fixes if steps else ():
            first, last = regular_pairs(own[:, 0], steps * walker.interval, walker.tolerance * np.sqrt(steps))
            medians += [np.median(np.hypot(*(own[last, 1:] - own[first, 1:]).T))] if len(first) else []
        return cls(steps, float(np.median(medians)) * cells.unit_metres / 1000) if medians else None

    def distances(self, points: np.ndarray, cells: Geometry) -> np.ndarray:
        found = np.hypot(*(points[:, self.steps] - points[:, 0]).T) * cells.unit_metres / 1000
        return found[~np.isnan(found)]

    def judge(self, distances: np.ndarray, interval: float) -> None:
        if len(distances) >= FEWEST_PATHS and (simulated := np.median(distances)) > TOO_FAR * self.real:
            warn(
                f"After {units.duration_text(self.steps * interval)}, simulated animals are typically {simulated:.3g} "
                f"km from their start, and real ones {self.real:.3g} km. The model knows no home range, so read the "
                "result as where roaming animals could go. Fewer --steps or a smaller --area lessen this, but no "
                "option gives them a home."
            )
