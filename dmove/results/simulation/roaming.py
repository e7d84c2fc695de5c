"""Movement models know no home range, and a map of use misleads if its animals roam much further than real ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dmove.common import units
from dmove.common.notices import warn
from dmove.geography.geometry import Geometry
from dmove.models.fitted.walking import Walker, regular_pairs

MIN_PATHS = 10  # With fewer, the simulated median is not judged.
MIN_LAGS_PER_TRACK = 4  # A real track tells how far its animal gets only in times that fit into it this often.
MAX_DISTANCE_RATIO = 2.0  # Of simulated to real animals, without a warning.


@dataclass(frozen=True)
class DisplacementCheck:
    """A comparison of how far simulated and real animals get from where they were.

    Attributes:
        steps: The number of steps after which they are compared.
        real_km: The median distance after that time, for the median real animal or period.
    """

    steps: int
    real_km: float

    @classmethod
    def of(cls, fixes: Sequence[np.ndarray], walker: Walker, steps: int, cells: Geometry) -> Self | None:
        """Return the check for paths of this many steps, or None if the real tracks cannot provide one."""
        median_duration = np.median([np.ptp(track[:, 0]) for track in fixes])
        steps = min(steps, int(median_duration / walker.interval / MIN_LAGS_PER_TRACK))
        if steps == 0:
            return None

        lag = steps * walker.interval
        tolerance = walker.tolerance * np.sqrt(steps)
        medians = []
        for track in fixes:
            first, last = regular_pairs(track[:, 0], lag, tolerance)
            if len(first):
                displacement = track[last, 1:] - track[first, 1:]
                medians.append(np.median(np.hypot(*displacement.T)))
        if not medians:
            return None
        return cls(steps, float(np.median(medians)) * cells.unit_metres / 1000)

    def distances(self, points: np.ndarray, cells: Geometry) -> np.ndarray:
        """Return the km from their starts of the simulated paths, shaped (paths, fixes, 2), that lasted so long."""
        displacement = points[:, self.steps] - points[:, 0]
        km = np.hypot(*displacement.T) * cells.unit_metres / 1000
        return km[~np.isnan(km)]

    def warn_if_too_far(self, distances: np.ndarray, interval: float) -> None:
        """Warn if these simulated distances are far longer than the real ones. A step lasts `interval` seconds."""
        if len(distances) < MIN_PATHS:
            return
        simulated_km = np.median(distances)
        if simulated_km > MAX_DISTANCE_RATIO * self.real_km:
            duration = units.duration_text(self.steps * interval)
            warn(
                f"After {duration}, simulated animals are typically {simulated_km:.3g} km from their start, and real "
                f"ones {self.real_km:.3g} km. The model knows no home range, so read the result as where roaming "
                "animals could go. Fewer --steps or a smaller --area lessen this, but no option gives them a home.",
                code="paths-roam-too-far",
            )
