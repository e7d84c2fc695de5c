import exact
import numpy as np
import pytest
from helpers import LIMIT, quantile_errors
from scipy import linalg, sparse, special

from dmove import Prior
from dmove.inference.hidden import density
from dmove.inference.hidden.chain import CellChain, Ways
from dmove.inference.hidden.corridors import Corridors
from dmove.inference.hidden.stretches import Stretched, Stretches
from dmove.inference.posterior import Mode, Posterior, WorkingPrior
from dmove.inference.stage_one.animal import Moments, assemble, fit_part
from dmove.inference.stage_one.stand_in import stand_in
from dmove.inference.stage_two.hierarchy import Hierarchy, Predictors
from dmove.inference.stage_two.sampling import Sampling, pool_animals

SIDE, STEPS = 5, [(-1, 0), (0, 1), (1, 0), (0, -1)]
HOURS = np.array([-1, 0.7, 0, 3.0, 12.0, -1, 0.05, 1.5])  # Two pieces, and two fixes at one time.
B = np.array([-0.5, 0.6, 0.8, 0.5])
STEADY = Stretches(np.arange(len(HOURS)), HOURS, np.zeros(len(HOURS), dtype=int))
# The same legs, on three occasions that change at some fixes and between others.
CHANGING = Stretches(
    np.array([0, 1, 2, 3, 3, 4, 4, 4, 5, 6, 7, 7]),
    np.array([-1, 0.7, 0, 1, 2, 5, 6.99, 0.01, -1, 0.05, 0.5, 1]),
    np.array([0, 0, 1, 1, 2, 2, 0, 1, 2, 2, 1, 0]),
)
BY_OCCASION = np.array([[1, 1, 1, 1], [3, -1, 1, 0], [0, 0.5, -1, 2]])  # What each multiplies the terms by.


class Small:
    """A grid with two barriers, on which every cell is in every corridor, and the same chain as a dense matrix."""

    def __init__(self, headings, top_rate=1e9, stretches=STEADY):
        rng = np.random.default_rng(0)
        self.z = {(r, c): rng.normal() for r in range(SIDE) for c in range(SIDE) if (r, c) not in [(1, 1), (2, 3)]}
        self.headings, self.places = headings, list(self.z)
        self.density = rng.random((len(HOURS), len(self.places))) ** 8
        values, neighbours = np.zeros((4, len(self.places), headings, 4)), np.full((len(self.places), 4), -1)
        for cell, heading, way, there, terms in self.moves():
            values[:, cell, heading, way], neighbours[cell, way] = terms, there[0] * SIDE + there[1]
        everywhere = sparse.csr_array(np.ones((2 * len(HOURS), len(self.places)), dtype=bool))
        corridors = Corridors(np.array(self.places) @ [SIDE, 1], everywhere).joined(HOURS >= 0)
        self.stretches, stretched = stretches, Stretched.of(corridors, stretches, SIDE**2)
        occasion, cell = np.divmod(stretched.cells, SIDE**2)
        own = np.searchsorted(corridors.cells, cell)
        neighbours = np.where(neighbours[own] < 0, -1, neighbours[own] + SIDE**2 * occasion[:, None])
        values = values[:, own] * BY_OCCASION[occasion].T[..., None, None]
        ways = Ways(tuple("abcd"), np.zeros(4, dtype=bool), neighbours, values, np.ones(len(own), dtype=bool))
        self.chain = CellChain(stretched, ways, self.density.ravel(), top_rate)

    def moves(self):
        for cell, here in enumerate(self.places):
            for heading in range(self.headings):
                for way, step in enumerate(STEPS):
                    if (there := (here[0] + step[0], here[1] + step[1])) in self.z:
                        cosine = np.dot(STEPS[heading], step) * (self.headings > 1)
                        yield cell, heading, way, there, [1, self.z[here], self.z[there] - self.z[here], cosine]

    def generator(self, b):
        rates = np.zeros((len(self.places), self.headings) * 2)
        for cell, heading, way, there, terms in self.moves():
            rates[cell, heading, self.places.index(there), way % self.headings] = np.exp(b @ terms)
        rates = rates.reshape(len(self.places) * self.headings, -1)
        return rates - np.diag(rates.sum(axis=1))

    def dense(self, b):
        forward, rates = np.ones(1), [self.generator(b * each) for each in BY_OCCASION]
        for leg, hours, occasion, is_seen in zip(*self.stretches, self.stretches.end_at_fixes, strict=True):
            before = forward @ linalg.expm(rates[occasion] * hours) if hours >= 0 else forward.sum()
            forward = before * np.repeat(self.density[leg], self.headings) if is_seen else before
        return np.log(forward.sum())


@pytest.fixture(params=[(1, False), (4, False), (4, True)], ids=["cells", "headings", "little memory"])
def headings(request, monkeypatch):
    if request.param[1]:
        monkeypatch.setattr("dmove.inference.hidden.chain.MOST_HISTORY", 0)
    return request.param[0]


@pytest.mark.parametrize("stretches", [STEADY, CHANGING], ids=["steady", "changing"])
def test_the_likelihood_is_that_of_a_dense_matrix_exponential(headings, stretches):
    small, draws = Small(headings, stretches=stretches), B + np.random.default_rng(1).normal(0, 0.5, (11, 4))
    known = np.array([small.dense(b) for b in draws])
    assert np.ptp(known) > 0.5
    assert small.chain(draws) == pytest.approx(known, abs=1e-5)
    slopes = [(small.dense(B + step) - small.dense(B - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert small.chain.with_gradients(B[None])[1][0] == pytest.approx(slopes, abs=1e-4)


def test_the_gradient_allows_for_rates_that_are_held_under_the_top():
    free, held = Small(4).chain, Small(4, top_rate=2.0).chain
    logs = held(np.vstack([B + 1e-5 * np.eye(4), B - 1e-5 * np.eye(4)]))
    gradient = held.with_gradients(B[None])[1][0]
    assert gradient == pytest.approx((logs[:4] - logs[4:]) / 2e-5, abs=1e-4)
    assert np.abs(gradient - free.with_gradients(B[None])[1][0]).max() > 0.05


@pytest.mark.parametrize("stretches", [STEADY, CHANGING], ids=["steady", "changing"])
def test_drawn_paths_have_the_expected_moves_and_hours_in_each_cell(headings, stretches):
    chain, count = Small(headings, stretches=stretches).chain, 4000
    cells, clock = chain.corridors.cells, np.cumsum(HOURS.clip(0))
    moves, hours = np.zeros((2, count, len(cells)))
    for number, path in enumerate(chain.paths(np.tile(B, (count, 1)), np.random.default_rng(0))):
        place, is_move = np.searchsorted(cells, path.cell), path.share[1:] < 1
        assert set(np.abs(np.diff(path.cell))[is_move]) <= {1, SIDE}
        assert np.array_equal(cells[place], path.cell)
        entered = clock[path.leg] - (1 - path.share) * HOURS[path.leg]
        np.add.at(moves[number], place[:-1][is_move], 1)
        np.add.at(hours[number], place, np.diff(entered, append=clock[-1]))
    smoothed = chain.smoothed(B[None])
    for drawn, expected in [(moves, smoothed.moves), (hours, smoothed.hours / 4)]:
        by_copy = expected[:, 0].reshape(len(chain.cells), -1).sum(axis=1)
        misses = drawn.mean(axis=0) - np.bincount(np.searchsorted(cells, chain.cells % SIDE**2), by_copy)
        assert np.abs(misses / drawn.std(axis=0)).max() * np.sqrt(count) < LIMIT


@pytest.mark.parametrize(("sd", "rho"), [((0.05, 0.05), 0), ((0.4, 0.2), 0.7), ((2.0, 1.0), 0.7)])
def test_a_fix_has_the_density_of_a_t_error_from_anywhere_in_the_cell(sd, rho):
    rng, size, point = np.random.default_rng(0), 400_000, np.array([0.1, 0.6])
    arms = np.array([np.outer(sd, sd) * [[1, tilt], [tilt, 1]] for tilt in (rho, -rho)])
    errors = np.vstack([rng.multivariate_normal([0, 0], arm, size // 2) for arm in arms])
    origin = np.floor(point - errors / np.sqrt(rng.chisquare(3, (size, 1)) / 3))
    cells = np.mgrid[-4:5, -4:5].reshape(2, -1).T
    known = np.array([(origin == cell).all(axis=1).mean() for cell in cells])

    belief = np.outer(np.isclose(density.LOG_SCALES, 0), density.DEGREES == 3)[None] * 1.0
    seen = density.Observations(point[None], arms[None], np.zeros(1, int), np.zeros(1, bool), belief, np.ones((1, 2)))
    found = density.Densities(seen, np.zeros(len(cells), int), cells, False).under(density.ErrorModel(belief))
    # The ladder of scales and the normal for y given x are approximations, so they get 5% beside the counts' own error.
    assert (np.abs(found - known) < LIMIT * np.sqrt((known + 1 / size) / size) + 0.05 * known).all()


def banana(b, centre):
    """A bent ridge, as between the intercept and persistence under location error. It is not log-concave."""
    along = b[:, 1] - centre[1]
    across = (b[:, 0] - centre[0] + 0.8 * along**2) / 0.15
    slopes = np.column_stack([-across / 0.15, -across / 0.15 * 1.6 * along - along / 0.16])
    return -(across**2) / 2 - along**2 / 0.32, slopes


def stood_in_for(exact, start, rng):
    focus, diffuse = (WorkingPrior(np.zeros(2), np.eye(2) / sd) for sd in (1, 10))
    found = stand_in(exact, lambda b: exact(b)[0], focus, diffuse, Mode(start, np.diag([0.15, 0.4])), rng)
    part = fit_part(found.likelihood, diffuse, Posterior(found.likelihood, diffuse).mode(start), 10_000, rng)
    moments = Moments(100, *[np.array([1.0, 0]), np.array([0, 1.0])] * 2, np.array([True, False]))
    return assemble(("Intercept", "x"), moments, diffuse, [part], found.error), found.walls


@pytest.mark.slow
def test_both_routes_pool_likelihoods_that_are_not_concave():
    rng, centres = np.random.default_rng(0), np.array([[0.3, 0.2], [-0.2, 0.6], [0.1, -0.3]])
    animals = [stood_in_for(lambda b, own=own: banana(b, own), own, rng)[0] for own in centres]
    assert max(animal.likelihood_error for animal in animals) < 0.05
    prior = Prior(mu_sd=1, sigma_scale=0.5, standardize=False)
    model = Hierarchy(animals, ["Intercept", "x"], prior, Predictors(np.zeros((3, 0))))
    known = exact.reported(exact.from_prior(2_000_000, 3, 2, rng, half_t=0.5))

    def error(result, log_likelihood):
        weights = special.softmax(sum(log_likelihood(known["beta"][:, n], own) for n, own in enumerate(centres)))
        kept = weights > 1e-10
        return max(
            np.abs(quantile_errors(own, size, values, weights[kept], 1 / np.square(weights).sum())).max()
            for name in ("mu", "beta")
            for own, size, values in zip(
                result.quantities[name].draws.reshape(4000, -1).T,
                result.effective_size(name).ravel(),
                known[name][kept].reshape(kept.sum(), -1).T,
                strict=True,
            )
        )

    for result in (pool_animals(model, Sampling(route=route), rng) for route in ("resample", "joint")):
        assert result.converged
        assert error(result, lambda b, own: banana(b, own)[0]) < LIMIT
        assert error(result, lambda b, own: -np.square((b - own) / [0.15, 0.4]).sum(axis=1) / 2) > LIMIT


def test_a_term_with_a_plateau_is_known_to_be_unbounded():
    def plateau(b):
        """As for a class that is crossed but holds no fix: any short stay will do."""
        rest = 3 * np.exp(-b[:, 1])
        return -np.square(b[:, 0] / 0.15) / 2 - rest, np.column_stack([-b[:, 0] / 0.15**2, rest])

    one, walls = stood_in_for(plateau, np.array([0.0, 1.0]), np.random.default_rng(0))
    assert one.likelihood_error < 0.05
    assert list(walls.are_reached(one.draws)) == [False, True]
