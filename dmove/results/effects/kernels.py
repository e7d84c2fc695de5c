"""How animals would move if all habitat were alike: the densities of step lengths and of turns.

The density of a step is proportional to exp(x(length, turn)'b). It is summed on a lattice, so that it holds for any
formula, and not only for a gamma and a von Mises.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.models.fitted.terms import Conditions

from .situations import Series, Situations

LOG_SPACING = 0.1
# Multiples of a typical step, evenly spaced in logs. A gamma of shape 0.3 has a thousandth of its mass below them.
LENGTHS = np.exp(np.arange(-22, 6, LOG_SPACING))
TURNS = np.linspace(-np.pi, np.pi, 48, endpoint=False)
MOST_AT_THE_END = 1e-3  # A density that is this far from dying out at an end of the lattice has no total.
# With few animals, some draws of their mean have steps without limit. Those only widen an interval, up to this share.
MOST_UNLIMITED = 0.2


class Kernel(NamedTuple):
    """Each density has a row for each draw."""

    lengths: np.ndarray  # km
    length_density: np.ndarray  # Per km.
    turn_density: np.ndarray  # Per radian, at TURNS.

    @property
    def _is_unlimited(self) -> np.ndarray:
        """Draws by the short and the long end."""
        return (self.length_density * self.lengths)[:, [0, -1]] * LOG_SPACING > MOST_AT_THE_END

    @property
    def mean_step(self) -> np.ndarray:
        return np.where(self._is_unlimited[:, 1], np.inf, self.length_density @ self.lengths**2 * LOG_SPACING)

    @property
    def forward_share(self) -> np.ndarray:
        """Of turns of under 90 degrees."""
        return self.turn_density @ (np.sign(np.cos(TURNS).round(9)) + 1) * np.pi / len(TURNS)

    @property
    def is_proper(self) -> bool:
        return bool(self._is_unlimited.any(axis=1).mean() <= MOST_UNLIMITED)


def kernel_terms(model: HabitatReader, held: Conditions, every: int = 1) -> np.ndarray:
    """Terms by lengths by turns."""
    assert model.typical_step is not None
    return model.step_terms(held, *np.meshgrid(model.typical_step * LENGTHS[::every], TURNS[::every], indexing="ij"))


def kernel_partners(situations: Situations) -> list[list[str]]:
    """What the lengths depend on, and what the turns do."""
    model = situations.run.habitat_model("A movement kernel")

    def part(held: Conditions, axis: int) -> np.ndarray:
        terms = kernel_terms(model, held, every=20)
        own = np.diff(terms, axis=axis)
        # Where a term joins length and turn, all that changes the one changes the other.
        return own if np.allclose(np.diff(own, axis=3 - axis), 0) else terms

    return [situations.partners(partial(part, axis=axis), model.given_terms) for axis in (1, 2)]


def kernels_in(situations: Situations, series: Series, draws: int) -> list[tuple[Kernel, str]]:
    """For each situation, with the reason if it is no finding."""
    model, found = situations.run.habitat_model("A movement kernel"), []
    for each in series.situations:
        coefficients = situations.coefficients(each)
        own = kernel(model, each.held, coefficients[:: 1 + (len(coefficients) - 1) // draws])
        flag = situations.flag(kernel_terms(model, each.held, every=20), each)
        found.append((own, flag or ("" if own.is_proper else "step lengths have no limit")))
    return found


def kernel(model: HabitatReader, held: Conditions, coefficients: np.ndarray) -> Kernel:
    assert model.typical_step is not None
    lengths = model.typical_step * LENGTHS
    # A point of the lattice stands for a stretch of lengths that is in proportion to its own.
    log_mass = np.tensordot(coefficients, kernel_terms(model, held), 1) + np.log(lengths)[:, None]
    mass = np.exp(log_mass - log_mass.max(axis=(1, 2), keepdims=True, initial=-np.inf))
    mass /= mass.sum(axis=(1, 2), keepdims=True)
    return Kernel(lengths, mass.sum(axis=2) / (lengths * LOG_SPACING), mass.sum(axis=1) * len(TURNS) / (2 * np.pi))
