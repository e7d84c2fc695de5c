"""The paper's second stage: each animal's stage-one draws are its proposals, and the data do not appear."""

import numpy as np

from .arrays import Floats
from .hierarchy import Hierarchy
from .population import Population, draw_normal

# Proposals are cheap beside the population's step, and an unusual animal accepts few.
PROPOSALS_PER_SWEEP = 5


class Resampler:
    """Accept a draw b* in place of b with probability min(1, r):

    r = N(b* | mu, Sigma) q(b) / (N(b | mu, Sigma) q(b*)),   where q is the animal's working prior.
    """

    route = "resample"
    warm_up: tuple[int, ...] = (150,)

    def __init__(self, model: Hierarchy, chains: int, rng: np.random.Generator) -> None:
        self._model, self._rng = model, rng
        self._sizes = np.array([len(animal.draws) for animal in model.animals])
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._pool = np.zeros((self._sizes.sum(), len(model.terms)))
        for start, columns, animal in zip(self._starts, model.columns, model.animals, strict=True):
            self._pool[start : start + len(animal.draws), columns] = animal.draws * animal.informed
        self._log_prior = np.concatenate([animal.log_prior for animal in model.animals])
        self._incomplete = np.flatnonzero(~model.informed.all(axis=1))

        self.chosen = rng.integers(self._sizes, size=(chains, len(self._sizes)))
        self.beta = self._pool[self._starts + self.chosen]
        self.population = Population(model.prior, model.design, self.beta @ model.to_standard.T, rng)
        self._accepted, self._proposed = np.zeros(self.chosen.shape), 0
        self._numbers, self._everyone = (
            np.arange(1, PROPOSALS_PER_SWEEP + 1)[:, None, None],
            np.indices(self.chosen.shape),
        )

    @property
    def acceptance(self) -> Floats:
        """Each animal's rate since the last call of `adapt`."""
        return self._accepted.mean(axis=0) / self._proposed

    def adapt(self, recent_beta: Floats) -> None:
        self._accepted, self._proposed = np.zeros(self.chosen.shape), 0

    def sweep(self) -> None:
        model = self._model
        means = self.population.means() @ model.to_typed.T
        precision = model.to_standard.T @ self.population.precision @ model.to_standard
        self._propose(means, precision)
        if len(self._incomplete):
            self._draw_uninformed(means, precision)
        self.population.update(self.beta @ model.to_standard.T, self._rng)

    def _propose(self, means: Floats, precision: Floats) -> None:
        """A run of proposals for every animal and chain. Their heights N(b) / q(b) are found all at once."""
        shape = (PROPOSALS_PER_SWEEP, *self.chosen.shape)
        candidates = np.concatenate([[self.chosen], (self._rng.random(shape) * self._sizes).astype(np.int64)])
        places = self._starts + candidates
        draws = self._pool.take(places, axis=0)
        if len(self._incomplete):
            draws = np.where(self._model.informed, draws, self.beta)
        deviations = draws - means
        heights = -0.5 * np.einsum("...k,...k", deviations @ precision, deviations) - self._log_prior.take(places)
        bars, height = heights[1:] + self._rng.standard_exponential(shape), heights[0]
        accepted = np.empty(shape, dtype=bool)
        for accept, bar, proposed in zip(accepted, bars, heights[1:], strict=True):
            height = np.where(np.greater(bar, height, out=accept), proposed, height)
        last = (accepted * self._numbers).max(axis=0)
        self.chosen, self.beta = candidates[last, *self._everyone], draws[last, *self._everyone]
        self._accepted += accepted[0]
        self._proposed += 1

    def _draw_uninformed(self, means: Floats, precision: Floats) -> None:
        """Terms of which an animal says nothing follow the population, given the animal's other terms."""
        known = self._model.informed[self._incomplete]
        beta, means = self.beta[:, self._incomplete], means[:, self._incomplete]
        pull = -((beta - means) * known) @ precision
        block = np.where(known[:, :, None] | known[:, None, :], np.eye(known.shape[1]), precision[:, None])
        self.beta[:, self._incomplete] = np.where(known, beta, means + draw_normal(block, pull, self._rng))
