"""A first idea of where the animal was and of its errors, from the spline paths, which know nothing of habitat."""

from dataclasses import dataclass

import numpy as np

from dmove.inference.arrays import Bools, Floats
from dmove.inference.paths.errors import Fixes
from dmove.inference.paths.source import SplinePaths

from .density import DEGREES, LOG_SCALES, Observations

DRAWS = 12
# A walk on a grid follows real animals less well than the spline does, and would blame its misfit on the errors.
MOST_EXTRA_LOG_SCALE = 0.3


@dataclass(frozen=True)
class Sketch:
    """At each fix, in the fixes' own units."""

    mean: Floats
    sd: Floats  # Along its longer axis, roughly.
    outlying: Bools
    errors: Floats  # The mean log s, log nu and rho, by kind.
    limits: tuple[Floats, Floats]  # The least and most that each of those may be.

    @classmethod
    def of(cls, spline: SplinePaths) -> "Sketch":
        errors = spline.sampler.errors
        drawn = ((path, errors.outlying, errors.values) for path in spline.draws(spline.fixes.time, DRAWS))
        paths, outlying, values = map(np.array, zip(*drawn, strict=True))
        sd = paths.std(axis=0, ddof=1).max(axis=1)
        return cls(paths.mean(axis=0), sd, outlying.max(axis=0), values.mean(axis=0), errors.limits)

    def observations(self, fixes: Fixes, to_cells: Floats, points: Floats, on_barrier: Bools) -> Observations:
        """`to_cells` is the matrix that turns an error into rows and columns, and `points` are the fixes in those."""
        (log_scale, log_degrees, rho), (low, high) = self.errors, self.limits
        root = (to_cells @ fixes.error_root)[:, None]
        tilt = (rho[fixes.kind, None] * [1, -1])[..., None, None]
        log_prior = np.zeros((len(rho), len(LOG_SCALES), len(DEGREES)))
        for kind, own in enumerate(log_prior):
            own -= np.square(LOG_SCALES[:, None] / fixes.scale_doubt[kind]) / 2
            own[low[0, kind] - 1e-9 > LOG_SCALES] = -np.inf
            own[max(log_scale[kind], 0) + MOST_EXTRA_LOG_SCALE < LOG_SCALES] = -np.inf
            # Normal errors need more degrees of freedom than the spline allows any fix.
            most = high[1, kind] if low[0, kind] == 0 else np.inf
            own[:, (np.log(DEGREES) < low[1, kind] - 1e-9) | (np.log(DEGREES) > most + 1e-9)] = -np.inf
        return Observations(
            points,
            root @ (np.eye(2) + tilt * (1 - np.eye(2))) @ root.mT,
            fixes.kind,
            ~(fixes.is_argos[fixes.kind] | self.outlying | on_barrier),
            log_prior,
            np.column_stack([log_scale, np.exp(log_degrees)]),
        )
