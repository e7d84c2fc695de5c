"""The likelihood of an integrated step-selection function (Avgar et al. 2016) for one animal, and its control steps.

    t = 1, ..., n   the animal's steps, each with a known start and a known bearing of the step before; so the first
                    step of a burst is not among them, nor is a step of no length or the one after it
    l, v            a step's length in km, and its turn in radians
    x_t(l, v)       the terms of such a step from the start of step t: l, log l, cos v, and the formula's, whose
                    layers are read at its end, or with start() at its start, or with along() and crosses() on its way
    b               the coefficients

**The model.** Given its start, step t has the density, in length and turn,

    f_t(l, v) = exp(x_t(l, v)'b) / Z_t(b)                                                                        (1)

where its end is usable (on the grid, with data in every layer), and 0 elsewhere. Z_t is the integral that makes it a
density, over all turns and over lengths from a hundredth of the animal's shortest step to three times its longest.
With no other terms than l, log l and cos v, f is a gamma density of l, cut to that range, times a von Mises density
of v (see `kernel.py`).

**The controls.** Z_t is never computed. Step t is compared with K - 1 control steps, which follow a known density

    g(l, v) = g_1(log l) g_2(v) / l                                                                              (2)

with distribution functions G_1 and G_2. It is fitted roughly to the animal's own steps, and is then taken as fixed, as
are the range of lengths and K. Unless the user sets K, it grows until the controls' noise is small (`choice_sets.py`).
Row k = 0, ..., K - 1 of the choice set is the step (l_tk, v_tk) on a lattice through the step taken, which is row 0:

    G_1(log l_tk) = G_1(log l_t0) + k / K,      G_2(v_tk) = G_2(v_t0) + k a / K,      both modulo 1              (3)

where a is a whole number that is coprime with K. Each point of such a set gives the same set. So, given the set, the
probability that row k is the one taken is exactly proportional to f_t / g there: for a fixed g, few controls cost
precision and bring no bias.

**The likelihood** is therefore a conditional logit with importance weights. With x_tk = x_t(l_tk, v_tk):

    w_tk = 1 / g(l_tk, v_tk) if the end of row k is usable, and 0 if not                                         (4)

    log L(b) = sum_t [ x_t0'b - log sum_k w_tk exp(x_tk'b) ]                                                     (5)

which leaves out sum_t log w_t0, since that does not depend on b. If steps have several durations, each duration has
its own coefficients of l, log l and cos v. It has its own g and its own range of lengths too, unless the animal has
fewer than ten such steps; those are then taken from all its steps.

Below, `ControlDensity` is (2) and makes (3), and `StepsWithControls.blocks` gives each row's variables and its weight
(4). `StrataLikelihood` in dmove/inference/stage_one/strata.py evaluates (5). Stage one samples from a coreset of the
steps, whose error it measures against (5), and reports.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from dmove.formulas.formula import Formula
from dmove.landscape.reading.grid import Grid
from dmove.models.selection.choice_sets import ChoiceSets

from .steps import StepsTaken, crossing_tests
from .timing import MIN_STEPS_SERVED
from .variables import START, StepLines, StepMovement, on_the_way, step_scope

DENSITY_NODES = 512  # Of g_1, and of g_2.
MAX_LENGTH_FACTOR = 3  # The longest control, as a multiple of the animal's longest step.
DEFENSIVE_SHARE = 0.1  # Of g_1 and of g_2, which is spread evenly whatever the animal's usual steps.
MAX_BLOCK_ROWS = 1 << 15


@dataclass(frozen=True)
class PiecewiseDensity:
    """A density that is flat between nodes, so that it is known exactly, as are its quantiles.

    Attributes:
        nodes: Equally spaced values, from the least to the greatest possible.
        cumulative: The distribution function G at each.
    """

    nodes: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def defensive(cls, nodes: np.ndarray, cumulative: np.ndarray) -> Self:
        """Return a defensive mixture: mostly the given distribution, scaled to the nodes' range, and partly uniform."""
        fitted = (cumulative - cumulative[0]) / (cumulative[-1] - cumulative[0])
        uniform = np.linspace(0, 1, len(nodes))
        return cls(nodes, (1 - DEFENSIVE_SHARE) * fitted + DEFENSIVE_SHARE * uniform)

    def shifted(self, observed: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values whose G is G(observed) + shift, modulo 1, and their log density, (observed, shifts).

        The first shift must be zero.
        """
        quantile = np.interp(observed, self.nodes, self.cumulative)[:, None] + shifts
        quantile -= quantile >= 1
        piece = np.searchsorted(self.cumulative, quantile, "right") - 1
        piece = np.minimum(piece, len(self.nodes) - 2)
        inverse_density = np.diff(self.nodes) / np.diff(self.cumulative)
        values = self.nodes[piece] + (quantile - self.cumulative[piece]) * inverse_density[piece]
        values[:, 0] = observed  # Exactly, without the rounding of G and its inverse.
        return values, -np.log(inverse_density)[piece]


class LatticeSteps(NamedTuple):
    """The rows (3) of some choice sets, as log l, v and log (1 / g), each (steps, K)."""

    log_length: np.ndarray
    turn: np.ndarray
    log_weight: np.ndarray


@dataclass(frozen=True)
class ControlDensity:
    """The density g of (2).

    Attributes:
        log_length: g_1.
        turn: g_2.
        shape: That of a gamma distribution which was fitted to the animal's step lengths.
        scale: Its scale, in km.
        concentration: That of a von Mises distribution which was fitted to the animal's turns.
    """

    log_length: PiecewiseDensity
    turn: PiecewiseDensity
    shape: float
    scale: float
    concentration: float

    @classmethod
    def fitted_to(cls, length: np.ndarray, turn: np.ndarray) -> Self:
        """Return a density that suits steps of these lengths in km, and these turns."""
        # A close approximation to the gamma's maximum likelihood shape (Minka 2002).
        s = max(math.log(length.mean()) - np.log(length).mean(), 1e-3)
        shape = (3 - s + math.sqrt((s - 3) ** 2 + 24 * s)) / (12 * s)
        scale = length.mean() / shape
        # A close approximation to that of the von Mises concentration, from the mean cosine r.
        r = float(np.clip(np.cos(turn).mean(), -0.95, 0.95))
        concentration = r * (2 - r**2) / (1 - r**2)

        shortest = length.min() / 100
        longest = MAX_LENGTH_FACTOR * length.max()
        log_lengths = np.linspace(math.log(shortest), math.log(longest), DENSITY_NODES)
        turns = np.linspace(-np.pi, np.pi, DENSITY_NODES)
        # Controls are spread a little wider than the fitted kernel, which estimates the variances of length and turn
        # better.
        gamma_cdf = special.gammainc(0.8 * shape, np.exp(log_lengths) / (1.5 * scale))
        von_mises_cdf = np.cumsum(np.exp(0.7 * concentration * np.cos(turns)))
        g_1 = PiecewiseDensity.defensive(log_lengths, gamma_cdf)
        g_2 = PiecewiseDensity.defensive(turns, von_mises_cdf)
        return cls(g_1, g_2, shape, scale, concentration)

    def lattice(self, length: np.ndarray, turn: np.ndarray, row_count: int) -> LatticeSteps:
        """Return the K = `row_count` rows (3) through each of some steps taken."""
        k = np.arange(row_count)
        a = _lattice_generator(row_count)
        log_lengths, log_g_1 = self.log_length.shifted(np.log(length), k / row_count)
        turns, log_g_2 = self.turn.shifted(turn, k * a % row_count / row_count)
        log_weight = log_lengths - log_g_1 - log_g_2  # log (1 / g), by (2)
        return LatticeSteps(log_lengths, turns, log_weight)


@functools.cache
def _lattice_generator(row_count: int) -> int:
    """Return the a of (3) whose lattice is the most even.

    That is the one with the least sum, over its points u, of prod_j (1 + 2 pi^2 B_2(u_j)), where B_2(u) is the
    Bernoulli polynomial u^2 - u + 1/6.
    """
    k = np.arange(row_count)
    u = k / row_count
    factor = 1 + 2 * np.pi**2 * (u**2 - u + 1 / 6)

    def unevenness(a: int) -> float:
        return round(float(factor @ factor[k * a % row_count]), 9)  # Rounded, so that ties fall alike everywhere.

    coprimes = [a for a in range(1, row_count) if math.gcd(a, row_count) == 1]
    return min(coprimes, key=unevenness)


@dataclass(frozen=True)
class StepsWithControls:
    """One animal's steps, with all that is needed to make their choice sets on a grid.

    Attributes:
        steps: The steps taken.
        formula: The formula, with the movement terms.
        layers: The names of its layers.
        features: For each crosses() of the formula, the features within the controls' reach.
    """

    steps: StepsTaken
    formula: Formula
    layers: list[str]
    features: Mapping[str, np.ndarray]

    @functools.cached_property
    def densities(self) -> dict[str, ControlDensity]:
        """The density g for each duration of step. One with few steps is fitted to the steps of all durations."""
        steps = self.steps
        densities = {}
        for label in np.unique(steps.duration_class).tolist():
            is_fitted = steps.duration_class == label
            if is_fitted.sum() < MIN_STEPS_SERVED:
                is_fitted[:] = True
            densities[label] = ControlDensity.fitted_to(steps.length[is_fitted], steps.turn[is_fitted])
        return densities

    def blocks(self, grid: Grid, row_count: int, max_steps: int | None = None) -> Iterator[ChoiceSets]:
        """Yield the choice sets, of K = `row_count` rows, of all steps or of an even sample of `max_steps`."""
        stride = 1 if max_steps is None else math.ceil(len(self.steps) / max_steps)
        chosen = np.arange(0, len(self.steps), stride)
        block_count = min(len(chosen), 1 + len(chosen) * row_count // MAX_BLOCK_ROWS)
        for t in np.array_split(chosen, block_count):
            yield self._choice_sets(grid, t, row_count)

    def _lattice(self, t: np.ndarray, row_count: int) -> LatticeSteps:
        """Return the rows (3) of the steps t, each from the density of its own duration."""
        steps = self.steps
        rows = np.empty((3, len(t), row_count))
        for label, density in self.densities.items():
            has_duration = steps.duration_class[t] == label
            these = t[has_duration]
            rows[:, has_duration] = density.lattice(steps.length[these], steps.turn[these], row_count)
        return LatticeSteps(*rows)

    def _choice_sets(self, grid: Grid, t: np.ndarray, row_count: int) -> ChoiceSets:
        """Return the choice sets of the steps t: the variables from which x_tk is made, and log w_tk."""
        steps = self.steps
        geometry = grid.geometry
        start = steps.start[t]
        covariates_at_start = steps.covariates[t, :1]
        covariates_at_end = steps.covariates[t, 1:]  # A step's controls all end at its own time.

        # Where each row ends.
        lattice = self._lattice(t, row_count)
        previous_bearing = steps.previous_bearing[t, None]
        movement = StepMovement.of(lattice.log_length, lattice.turn, previous_bearing, geometry.unit_metres)
        x = start[:, :1] + movement.east
        y = start[:, 1:] + movement.north
        x[:, 0], y[:, 0] = steps.end[t].T  # Exactly, so that rounding cannot move a fix to another cell.

        # The layers at the ends, and the weights (4).
        row, column = geometry.cell_of(x, y)
        dates = {name: np.repeat(date, row_count) for name, date in covariates_at_end.dates.items()}
        cell_layers = [name for name in self.layers if name not in self.features]
        sampled = grid.sample(cell_layers, row.ravel(), column.ravel(), dates)
        at_end = {name: values.reshape(x.shape) for name, values in sampled.items()}
        is_usable = geometry.window.holds(row, column)
        for values in at_end.values():
            is_usable &= ~np.isnan(values)
        log_weight = np.where(is_usable, lattice.log_weight, -np.inf)

        # along() and crosses().
        if any(derivation.describes_step for derivation in self.formula.derived.values()):
            lines = StepLines(start, np.stack([x, y], axis=2), is_usable, covariates_at_end.dates)
            at_end |= on_the_way(self.formula, grid, lines, at_end, crossing_tests(self.features))
        # A row of no weight takes the habitat of the step taken, so that its terms stay finite.
        at_end = {name: np.where(is_usable, values, values[:, :1]) for name, values in at_end.items()}

        # start().
        at_start = {}
        if self.formula.calls(START.name):
            start_row, start_column = geometry.cell_of(*start.T)
            sampled = grid.sample(self.layers, start_row, start_column, covariates_at_start[:, 0].dates)
            at_start = {name: values[:, None] for name, values in sampled.items()}

        variables = step_scope(at_start | covariates_at_start.values, at_end | covariates_at_end.values, movement)
        return ChoiceSets(variables, log_weight, x, y, start)
