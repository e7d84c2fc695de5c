"""The compiled likelihoods against the plain ones, and one animal's chain against quadrature."""

import numba
import numpy as np
import pytest
from helpers import LIMIT, quantile_errors
from scipy import special

from dmove.inference import lanes
from dmove.inference.diagnostics import diagnose
from dmove.inference.likelihood import Component, Likelihood
from dmove.inference.posterior import Posterior, WorkingPrior
from dmove.inference.slices import heights
from dmove.inference.slices.alone import chain_of_draws
from dmove.inference.slices.packing import _masses, pack


@numba.njit
def exp_and_log(values, exps, logs):
    for row in range(len(values)):
        lanes.store(exps, row, lanes.exp(lanes.load(values, row)))
        lanes.store(logs, row, lanes.log(lanes.load(exps, row)))


def test_lanes_have_the_accuracy_that_they_promise():
    values = np.linspace(-699, 699, 80_000).reshape(-1, lanes.LANES)
    exp_and_log(values, exps := np.empty_like(values), logs := np.empty_like(values))
    assert np.abs(exps / np.exp(values) - 1).max() < 1e-11
    assert np.abs(logs - np.log(exps)).max() < 1e-12


@numba.njit
def along_lines(nodes, masses, beta, terms, values):
    """The height at the start, and after each switch in turn has moved to its value."""
    found = [heights.log_likelihood(nodes, masses, 0, beta, 0, True)]
    for place, term in enumerate(terms):
        heights.open_line(nodes, masses, 0, 0, term, beta[0, term], found[-1])
        beta[0, term] = values[place]
        found.append(heights.along_line(nodes, masses, 0, 0, term, values[place]))
        heights.close_line(nodes, masses, 0, 0, term, values[place])
    return found


@pytest.mark.parametrize(
    ("strata", "rows", "poisson"), [(19, 11, False), (1, 300, False), (3, 203, False), (1, 77, True)]
)
def test_heights_and_lines_are_those_of_the_likelihood(strata, rows, poisson):
    """Three classes, a switch that overlaps them and is not one, a class that was never met, and two numbers."""
    rng, count = np.random.default_rng(rows), strata * rows
    cover = rng.choice(4, count, p=[0.6, 0.3, 0.07, 0.03])
    switches = [cover == 1, cover == 2, cover == 3, 2.5 * (rng.random(count) < 0.4), cover == 4]
    nodes = np.array([*switches, 50 * (not poisson) + rng.normal(size=count), rng.gamma(2, size=count)])
    likelihood = Likelihood(
        rng.gamma(3, size=7), tuple(rng.gamma(2, size=strata)), nodes, rng.normal(size=count), poisson
    )
    packed, beta = pack([[Component(likelihood, 0.0, np.zeros(7))]]), rng.normal(0, 0.5, (1, 7))
    assert packed.continuous.tolist() == [5, 6]
    terms, values = np.array([0, 3, 2, 4, 1, 2, 0]), np.array([1.0, -0.7, 14.0, 3.0, -30.0, -2.0, 0.2])
    points = np.repeat(beta, 1 + len(terms), axis=0)
    for place, term in enumerate(terms):
        points[place + 1 :, term] = values[place]
    expected = [likelihood(each[None])[0] for each in points]
    assert along_lines(packed, _masses(packed), beta, terms, values) == pytest.approx(expected, rel=1e-6, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("uses", [(30, 1, 0), (0, 6, 25)])
def test_one_animals_chain_matches_quadrature(uses):
    """A class that was never used has a long flat tail. If it is the base, the others rise together along a ridge."""
    rng = np.random.default_rng(sum(uses))
    cover, x = rng.integers(3, size=(5, 12)), rng.normal(size=(5, 12))
    nodes = np.array([cover == 1, cover == 2, x]).reshape(3, -1)
    likelihood = Likelihood(np.array([*uses[1:], 9.0]), (sum(uses) / 5,) * 5, nodes, np.zeros(60))
    prior = WorkingPrior(np.zeros(3), np.eye(3) / 5)
    draws = chain_of_draws(likelihood, prior, Posterior(likelihood, prior).mode(), rng)(20_000)
    sizes = diagnose(draws[None])[0]
    assert sizes.min() > 2000
    # Points from a wide box, so that no quantile is tied to a line of a grid.
    points = rng.uniform(*np.transpose([(-22, 22), (-22, 22), (-1.5, 2.5)]), (3_000_000, 3))
    log_likelihood = np.concatenate([likelihood(each) for each in np.array_split(points, 100)])

    def error(power):
        weights = special.softmax(power * log_likelihood + prior(points))
        known = 1 / np.square(weights).sum()
        return np.abs([quantile_errors(draws[:, n], sizes[n], points[:, n], weights, known) for n in range(3)]).max()

    assert error(1) < LIMIT < error(1.4)


@pytest.mark.slow
def test_unused_classes_reach_as_far_as_a_vague_prior_lets_them():
    """Most steps are longer than a line's masses can follow. A positive coefficient has next to no likelihood."""
    likelihood = Likelihood(np.zeros(2), (50.0,), np.eye(3)[1:], np.log([0.8, 0.1, 0.1]))
    prior, rng = WorkingPrior(np.zeros(2), np.eye(2) / 1000), np.random.default_rng(0)
    draws = chain_of_draws(likelihood, prior, Posterior(likelihood, prior).mode(), rng)(400_000)
    points = -np.abs(rng.normal(0, 1000, (2_000_000, 2)))
    weights = special.softmax(-50 * np.log1p(np.exp(points).sum(axis=1) / 8))
    found = zip(draws.T, diagnose(draws[None])[0], points.T, strict=True)
    assert np.abs([quantile_errors(*each, weights, len(points)) for each in found]).max() < LIMIT
