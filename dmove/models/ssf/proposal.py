"""The density g from which the candidates for a simulated step are drawn.

It is a truncated logistic in log length times a wrapped Cauchy in the turn, which have heavier tails than the
movement kernel. They are the envelopes of Cheng (1977) for a gamma, and of Best and Fisher (1979) for a von Mises.
From two uniform numbers u_1 and u_2:

    log l = centre + width logit(q),    q = low + span u_1
    tan(v / 2) = turn_scale c,          c = tan(pi u_2 + phase)

where l is the length in km and v the turn. Then, up to a factor that is the same for all candidates of one step,

    1 / g(l, v) = l (1 + c^2) cos^2(v / 2) / (q (1 - q)).
"""

from typing import NamedTuple, Self

import numpy as np

from .variables import StepMovement

MIN_LENGTH_FACTOR = 1e-6  # The shortest candidate, as a share of the mean step.
FLAT_WIDTH = 100.0  # A logistic of this width is even in log length.


class CandidateSteps(NamedTuple):
    """Draws from g. Arrays are (paths, candidates).

    Attributes:
        displacement: As x + iy, in the grid's units.
        movement: Their movement variables.
        log_inverse_density: log (1 / g).
    """

    displacement: np.ndarray
    movement: StepMovement
    log_inverse_density: np.ndarray


class StepProposal(NamedTuple):
    """The parameters of g for each of some paths, named as in the equations above. Arrays are (paths, 1).

    `is_proper` is false where the kernel should be a gamma, and its coefficients make none.
    """

    centre: np.ndarray
    width: np.ndarray
    low: np.ndarray
    span: np.ndarray
    turn_scale: np.ndarray
    phase: np.ndarray
    is_proper: np.ndarray

    @classmethod
    def envelope(
        cls,
        coefficients: np.ndarray,
        heading: np.ndarray,
        has_gamma_kernel: bool,
        mean_length: float,
        max_length: float,
    ) -> Self:
        """Return the proposal for each path's kernel.

        Args:
            coefficients: Those of step, log_step and cos_turn, (3, paths, 1).
            heading: The direction of each path's last step, as a complex number of length one.
            has_gamma_kernel: Whether the formula leaves the lengths a gamma distribution.
            mean_length: In km. An exponential of this mean stands in for a kernel that is no gamma.
            max_length: The longest candidate, in km.
        """
        b_step, b_log_step, concentration = coefficients
        is_gamma = (b_step < 0) & (b_log_step > -1) & has_gamma_kernel
        is_improper = ~is_gamma & has_gamma_kernel
        shape = np.where(is_gamma, 1 + b_log_step, 1)
        rate = np.where(is_gamma, -b_step, 1)
        log_shortest, log_longest = np.log([MIN_LENGTH_FACTOR * mean_length, max_length])
        centre = np.log(np.where(is_gamma, shape / rate, mean_length)).clip(log_shortest, log_longest)
        width = 1 / np.sqrt(np.where(shape > 1, 2 * shape - 1, shape**2))
        width[is_improper] = FLAT_WIDTH  # Such a kernel piles up at the shortest or the longest step.
        low = _logistic_cdf(log_shortest, centre, width)
        high = _logistic_cdf(log_longest, centre, width)

        tau = 1 + np.sqrt(1 + 4 * concentration**2)
        rho = 2 * concentration / (tau + np.sqrt(2 * tau))
        turn_scale = (1 - rho) / (1 + rho)
        # The turn's quantiles are counted from due east, and not from the heading. Then a path that was turned aside on
        # one of two landscapes soon runs beside its twin again, and their difference has less noise.
        half_bearing = np.angle(heading) / 2
        phase = np.arctan2(-np.sin(half_bearing), turn_scale * np.cos(half_bearing))
        return cls(centre, width, low, high - low, turn_scale, phase, ~is_improper)

    def take(self, paths: np.ndarray) -> "StepProposal":
        """Return the proposal of some of the paths."""
        return StepProposal(*(parameter[paths] for parameter in self))

    def draw(self, u: np.ndarray, heading: np.ndarray, unit_metres: float) -> CandidateSteps:
        """Return the candidates that some uniform numbers give. `u` is (paths, candidates, 2)."""
        q = self.low + self.span * u[..., 0]
        log_length = self.centre + self.width * np.log(q / (1 - q))
        length = np.exp(log_length)
        # The tangent of half the turn gives its cosine and its sine without more trigonometry, which is slow.
        c = np.tan(np.pi * u[..., 1] + self.phase)
        tan_half_turn = self.turn_scale * c
        cos_squared = 1 / (1 + tan_half_turn * tan_half_turn)
        cos_turn = 2 * cos_squared - 1
        log_inverse_density = np.log(length * (1 + c * c) * cos_squared / (q * (1 - q)))

        distance = length * (1000 / unit_metres)
        displacement = np.empty(distance.shape, complex)
        displacement.real = distance * cos_turn
        displacement.imag = 2 * distance * tan_half_turn * cos_squared
        displacement *= heading
        movement = StepMovement(length, log_length, cos_turn, displacement.real, displacement.imag)
        return CandidateSteps(displacement, movement, log_inverse_density)


def _logistic_cdf(value: float, centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    # SciPy's expit rounds differently, which would change the paths that a seed gives.
    return 1 / (1 + np.exp(((centre - value) / width).clip(-700, 700)))
