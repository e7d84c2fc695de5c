"""What `dmove paths` asks of one animal, whichever model draws its paths."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from dmove.inference.arrays import Bools, Floats

from .errors import Fixes
from .sampler import PathSampler


class PathSource(Protocol):
    @property
    def fixes(self) -> Fixes: ...

    @property
    def outlying(self) -> Bools:
        """The fixes that the paths ignore. It is known once they have been drawn."""

    @property
    def is_widened(self) -> bool:
        """Whether the draws are made wider than the fixes alone suggest, because Argos errors are shared."""

    def covers(self, times: Floats) -> Bools:
        """The times for which there is a path."""

    def draws(self, times: Floats, count: int) -> Iterator[Floats]:
        """One path after another, as x and y at each of the times."""


class SplinePaths:
    def __init__(self, fixes: Fixes, rng: np.random.Generator) -> None:
        self.fixes, self.sampler = fixes, PathSampler(fixes, rng)
        self._votes = np.zeros(len(fixes.time))

    @property
    def outlying(self) -> Bools:
        return self._votes > 0

    @property
    def is_widened(self) -> bool:
        return self.sampler.correlated_errors

    def covers(self, times: Floats) -> Bools:
        return ~self.fixes.are_cut(times)

    def draws(self, times: Floats, count: int) -> Iterator[Floats]:
        for _ in range(count):
            self.sampler.advance()
            self._votes += self.sampler.errors.outlying - 0.5
            yield self.sampler.draw(times)
