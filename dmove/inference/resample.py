"""The paper's second stage: each animal's stage-one draws are its proposals, and the data do not appear."""

import numpy as np

from .arrays import Floats
from .hierarchy import Hierarchy
from .population import Population, draw_normal

# Proposals are cheap beside the population's step, and an unusual animal accepts few.
PROPOSALS_PER_SWEEP = 3


class Resampler:
    """Accept a draw b* in place of b with probability min(1, r):

    r = N(b* | mu, Sigma) q(b) / (N(b | mu, Sigma) q(b*)),   where q is the animal's working prior.
    """

    route = "resample"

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
        for _ in range(PROPOSALS_PER_SWEEP):
            self._propose(means, precision)
        if len(self._incomplete):
            self._draw_uninformed(means, precision)
        self.population.update(self.beta @ model.to_standard.T, self._rng)

    def _propose(self, means: Floats, precision: Floats) -> None:
        candidate = (self._rng.random(self.chosen.shape) * self._sizes).astype(np.int64)
        proposed = np.where(self._model.informed, self._pool[self._starts + candidate], self.beta)
        # b'Pb - c'Pc = (b - c)'P(b + c)
        log_ratio = 0.5 * (((self.beta - proposed) @ precision) * (self.beta + proposed - 2 * means)).sum(axis=2)
        log_ratio += self._log_prior[self._starts + self.chosen] - self._log_prior[self._starts + candidate]
        accept = -self._rng.standard_exponential(log_ratio.shape) < log_ratio
        self.chosen = np.where(accept, candidate, self.chosen)
        self.beta = np.where(accept[..., None], proposed, self.beta)
        self._accepted += accept
        self._proposed += 1

    def _draw_uninformed(self, means: Floats, precision: Floats) -> None:
        """Terms of which an animal says nothing follow the population, given the animal's other terms."""
        known = self._model.informed[self._incomplete]
        beta, means = self.beta[:, self._incomplete], means[:, self._incomplete]
        pull = -((beta - means) * known) @ precision
        block = np.where(known[:, :, None] | known[:, None, :], np.eye(known.shape[1]), precision[:, None])
        self.beta[:, self._incomplete] = np.where(known, beta, means + draw_normal(block, pull, self._rng))
