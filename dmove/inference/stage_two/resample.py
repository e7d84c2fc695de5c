"""The paper's second stage: each unit's stage-one draws are its proposals, and the data do not appear."""

from collections.abc import Iterator, Mapping

import numpy as np

from dmove.inference.arrays import Floats, Ints, batch_length
from dmove.inference.stage_one.animal import StageOne

from .hierarchy import Hierarchy
from .population import Population, draw_normal

# Each unit makes several proposals in a sweep, since they cost little beside the population's update, and an unusual
# unit accepts few.
PROPOSALS_PER_SWEEP = 5


class Resampler:
    """Accept a draw b* in place of b with probability min(1, r):

    r = N(b* | mu, Sigma) q(b) / (N(b | mu, Sigma) q(b*)),   where q is the unit's working prior.
    """

    route = "resample"
    warm_up: tuple[int, ...] = (150,)

    def __init__(self, model: Hierarchy, chains: int, rng: np.random.Generator) -> None:
        self._model, self._rng = model, rng
        self.pools = list(model.units)
        self._sizes = np.array([len(unit.draws) for unit in self.pools])
        self._starts = np.cumsum(self._sizes) - self._sizes
        # One row for each draw of each unit: its terms as typed, then log q. Keeping them together makes a random row
        # quick to fetch.
        self._table = np.zeros((self._sizes.sum(), len(model.terms) + 1))
        self._incomplete = np.flatnonzero(~model.informed.all(axis=1))
        self._places = self._starts + rng.integers(self._sizes, size=(chains, len(self._sizes)))
        self._rows = np.empty((*self._places.shape, len(model.terms) + 1))
        self._numbers = np.arange(1, PROPOSALS_PER_SWEEP + 1)[:, None, None] * self._places.size
        self._everyone = np.arange(self._places.size).reshape(self._places.shape)
        self.use_pools(dict(enumerate(self.pools)))
        self.population = Population(model, self.beta @ model.to_standard.T, rng)
        self._accepted, self._proposed = np.zeros(self._places.shape), 0

    def use_pools(self, pools: Mapping[int, StageOne]) -> None:
        """Give some units other draws, as many as before. Their chains jump to these, and need warming up."""
        for index, unit in pools.items():
            self.pools[index] = unit
            own = self._table[self._starts[index] :][: self._sizes[index]]
            own[:, self._model.columns[index]], own[:, -1] = unit.draws * unit.informed, unit.log_prior
            self._rows[:, index] = self._table[self._places[:, index]]
        self._proposals = self._proposing()

    @property
    def beta(self) -> Floats:
        return self._rows[..., :-1]

    @property
    def chosen(self) -> Ints:
        """Which of its pool's draws each beta is."""
        return self._places - self._starts

    @property
    def acceptance(self) -> Floats:
        """Each unit's rate since the last call of `adapt`."""
        return self._accepted.mean(axis=0) / self._proposed

    def adapt(self, recent_beta: Floats) -> None:
        self._accepted, self._proposed = np.zeros(self._places.shape), 0

    def sweep(self) -> None:
        model = self._model
        means = self.population.means @ model.to_typed.T
        precision = model.to_standard.T @ self.population.precision[:, 0] @ model.to_standard
        self._propose(means, precision)
        if len(self._incomplete):
            self._draw_uninformed(means, precision)
        self.population.update(self.beta @ model.to_standard.T)

    def _proposing(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        """For each sweep: the indexes of the proposed draws, their rows of the table, and -2 log u for each decision.

        The first proposal's slot is for the caller to fill with the current state.
        """
        shape = (batch_length(self._rows.size * PROPOSALS_PER_SWEEP), 1 + PROPOSALS_PER_SWEEP, *self._places.shape)
        while True:
            places = self._starts + (self._rng.random(shape) * self._sizes).astype(np.int64)
            allowances = 2 * self._rng.standard_exponential((shape[0], PROPOSALS_PER_SWEEP, *shape[2:]))
            yield from zip(places, self._table.take(places, axis=0), allowances, strict=True)

    def _propose(self, means: Floats, precision: Floats) -> None:
        """Make a sweep's proposals for every unit and chain.

        A draw's "depth" is -2 log(N(b) / q(b)), and a proposal is accepted if its depth is under the current one less 2
        log u.
        """
        places, rows, bars = next(self._proposals)
        places[0], rows[0] = self._places, self._rows
        if len(self._incomplete):
            np.copyto(rows[..., :-1], self.beta, where=~self._model.informed)
        # NumPy is slow along a short last axis, so the terms go before the units.
        deviations = np.subtract(rows[..., :-1].mT, means.mT, order="C")
        depths = np.einsum("pcta,pcta->pca", precision @ deviations, deviations) + 2 * rows[..., -1]
        np.subtract(depths[1:], bars, out=bars)
        depth, accepted = depths[0], np.empty(bars.shape, dtype=bool)
        for accept, bar, proposed in zip(accepted, bars, depths[1:], strict=True):
            np.putmask(depth, np.less(bar, depth, out=accept), proposed)
        last = (accepted * self._numbers).max(axis=0) + self._everyone
        self._places, self._rows = places.take(last), rows.reshape(places.size, -1).take(last, axis=0)
        self._accepted += accepted[0]
        self._proposed += 1

    def _draw_uninformed(self, means: Floats, precision: Floats) -> None:
        """Terms of which a unit says nothing follow the population, given the unit's other terms."""
        known = self._model.informed[self._incomplete]
        beta, means = self.beta[:, self._incomplete], means[:, self._incomplete]
        pull = -((beta - means) * known) @ precision
        block = np.where(known[:, :, None] | known[:, None, :], np.eye(known.shape[1]), precision[:, None])
        noise = self._rng.standard_normal(pull.shape)
        self.beta[:, self._incomplete] = np.where(known, beta, means + draw_normal(block, pull, noise))
