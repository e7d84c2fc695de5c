"""The movement kernel: the densities of step lengths and of turns if all habitat were alike.

A step of length l and turn t has the density

    p(l, t) = exp(x(l, t)'b) / Z,

where x is its row of the design matrix, b the coefficients and Z the normalising constant. Z and the two marginal
densities are sums on a lattice, so that they hold for any formula, and not only for a gamma and a von Mises. The
lattice has lengths l_j that are h apart in logs, and K evenly spaced turns t_k. Since dl = l d(log l), a point of the
lattice has the probability

    m_jk = exp(x(l_j, t_k)'b) l_j / (the sum of the same over all j and k),

and the marginal densities are

    f(l_j) = sum_k m_jk / (l_j h),    g(t_k) = sum_j m_jk K / (2 pi).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.models.fitted.terms import Conditions

from .situations import Series, Situations, thinned

LOG_SPACING = 0.1  # This is h.
# The lengths are these multiples of a typical step. A gamma of shape 0.3 has a thousandth of its mass below them.
RELATIVE_LENGTHS = np.exp(np.arange(-22, 6, LOG_SPACING))
TURNS = np.linspace(-np.pi, np.pi, 48, endpoint=False)  # radians
COARSE_STRIDE = 20  # So few of the lattice's points are enough to see which terms a kernel rests on.

# A density with more probability than this at an end of the lattice has not died out, and has no finite integral.
MAX_END_PROBABILITY = 1e-3
# With few animals, some draws of their mean have such a density. Those only widen an interval, up to this share.
MAX_IMPROPER_SHARE = 0.2

# The axes of the design matrix on the lattice. Axis 0 has the terms.
LENGTH_AXIS = 1
TURN_AXIS = 2


class KernelDensities(NamedTuple):
    """The marginal densities of a movement kernel, for each draw of the coefficients."""

    lengths: np.ndarray  # The l_j, in km.
    length_density: np.ndarray  # f per km, as draws by lengths.
    turn_density: np.ndarray  # g per radian, as draws by TURNS.

    @property
    def mean_step(self) -> np.ndarray:
        """Each draw's mean step in km, sum_j l_j^2 f(l_j) h. It is infinite if long steps do not die out."""
        mean = self.length_density @ self.lengths**2 * LOG_SPACING
        return np.where(self._is_improper_at(-1), np.inf, mean)

    @property
    def forward_share(self) -> np.ndarray:
        """Each draw's probability of a turn of under 90 degrees, by the trapezoid rule."""
        # This is 2 for a turn ahead, 1 at exactly 90 degrees, and 0 for a turn back.
        doubled_weights = np.sign(np.cos(TURNS).round(9)) + 1
        return self.turn_density @ doubled_weights * np.pi / len(TURNS)

    @property
    def is_proper(self) -> bool:
        """Whether the density of lengths dies out at both ends in enough of the draws."""
        is_improper = self._is_improper_at(0) | self._is_improper_at(-1)
        return bool(is_improper.mean() <= MAX_IMPROPER_SHARE)

    def _is_improper_at(self, end: int) -> np.ndarray:
        """Return whether each draw has too much probability at the shortest (0) or the longest (-1) length."""
        probability = self.length_density[:, end] * self.lengths[end] * LOG_SPACING
        return probability > MAX_END_PROBABILITY


def kernel_densities(model: HabitatReader, held: Conditions, coefficients: np.ndarray) -> KernelDensities:
    """Return f and g for each row of `coefficients` (draws by terms), with other variables at their `held` values."""
    assert model.typical_step is not None
    lengths = model.typical_step * RELATIVE_LENGTHS
    design = _lattice_design(model, held)

    # These arrays are draws by lengths by turns. They are large, so they are normalised in place.
    log_mass = np.tensordot(coefficients, design, 1) + np.log(lengths)[:, None]
    largest = log_mass.max(axis=(LENGTH_AXIS, TURN_AXIS), keepdims=True, initial=-np.inf)
    mass = np.exp(log_mass - largest)
    mass /= mass.sum(axis=(LENGTH_AXIS, TURN_AXIS), keepdims=True)

    length_density = mass.sum(axis=TURN_AXIS) / (lengths * LOG_SPACING)
    turn_density = mass.sum(axis=LENGTH_AXIS) * len(TURNS) / (2 * np.pi)
    return KernelDensities(lengths, length_density, turn_density)


def _lattice_design(model: HabitatReader, held: Conditions, stride: int = 1) -> np.ndarray:
    """Return x at every `stride`th length and turn of the lattice, as terms by lengths by turns."""
    assert model.typical_step is not None
    lengths = model.typical_step * RELATIVE_LENGTHS[::stride]
    length, turn = np.meshgrid(lengths, TURNS[::stride], indexing="ij")
    return model.step_terms(held, length, turn)


def series_kernels(situations: Situations, series: Series, max_draws: int) -> tuple[list[KernelDensities], list[str]]:
    """Return the kernel in each situation of a series, and for each the reason why it is no finding, or ""."""
    model = situations.run.habitat_model("A movement kernel")
    kernels = []
    flags = []
    for situation in series.situations:
        coefficients = thinned(situations.coefficients(situation), max_draws)
        kernel = kernel_densities(model, situation.held, coefficients)
        design = _lattice_design(model, situation.held, COARSE_STRIDE)
        flag = situations.flag(design, situation)
        if not flag and not kernel.is_proper:
            flag = "step lengths have no limit"
        kernels.append(kernel)
        flags.append(flag)
    return kernels, flags


def kernel_modifiers(situations: Situations) -> tuple[list[str], list[str]]:
    """Return the variables and traits on which the density of lengths depends, and those for the density of turns."""
    model = situations.run.habitat_model("A movement kernel")
    length_shape = partial(_marginal_shape, model, LENGTH_AXIS, TURN_AXIS)
    turn_shape = partial(_marginal_shape, model, TURN_AXIS, LENGTH_AXIS)
    return situations.modifiers(length_shape, model.given_terms), situations.modifiers(turn_shape, model.given_terms)


def _marginal_shape(model: HabitatReader, axis: int, other_axis: int, held: Conditions) -> np.ndarray:
    """Return the part of x that decides the marginal density along one axis of the lattice.

    If x is a sum of a part in the length and a part in the turn, the two are independent, and only the differences of
    x along that axis matter. Where a term joins length and turn, all that changes the one changes the other.
    """
    design = _lattice_design(model, held, COARSE_STRIDE)
    differences = np.diff(design, axis=axis)
    is_additive = np.allclose(np.diff(differences, axis=other_axis), 0)
    return differences if is_additive else design
