"""One animal's sampler and compact likelihood, against quadrature over every row."""

import arviz_stats.base
import numpy as np
import pytest
from helpers import LIMIT, quantile_errors
from scipy import signal, special

from dmove.inference.diagnostics import diagnose
from dmove.inference.likelihood import Rows, log_mass
from dmove.inference.stage_one import smc
from dmove.inference.stage_one.animal import fit_animal
from dmove.inference.stage_one.compact import Design


def design_of(rows, used, indicator=None, poisson=False):
    blocks = [Rows(part, np.ones(part.shape[1])) for part in np.array_split(rows, 3, axis=1)]
    indicator = np.zeros(len(rows), dtype=bool) if indicator is None else np.array(indicator)
    names = tuple(f"x{n}" for n in range(len(rows)))
    return Design(names, indicator, lambda: Rows(rows[:, used], np.ones(len(used))), lambda: blocks, poisson)


def full_log_likelihood(rows, used, draws):
    return draws @ rows[:, used].sum(axis=1) - len(used) * np.array([special.logsumexp(b @ rows) for b in draws])


@pytest.mark.parametrize("count", [4, 40, 4000])
def test_draws_match_quadrature_over_all_rows(count):
    rng = np.random.default_rng(count)
    rows = 2000 + 300 * rng.gamma(2, size=(1, 20_000))
    used = rng.choice(rows.shape[1], count, p=special.softmax(-0.002 * rows[0]))
    one = fit_animal(design_of(rows, used), 4000, rng)
    line = (one.draws.mean() + one.draws.std() * np.linspace(-12, 12, 1501))[:, None]
    log_likelihood, log_prior = full_log_likelihood(rows, used, line), one.working_prior(line)

    def error(power):
        return np.abs(
            quantile_errors(one.draws, one.effective_size, line, special.softmax(power * log_likelihood + log_prior))
        ).max()

    assert error(1) < LIMIT
    assert error(1.6) > LIMIT


def test_many_one_sided_terms_and_the_evidence():
    """Twelve classes that were never used: each has the density N(b | 0, 10^2) exp(-50 e^b)."""

    def one_term(b, rate=50):
        return -0.5 * (b / 10) ** 2 - rate * np.exp(np.minimum(b, 100))

    start = smc.StudentT(np.full(12, -6.6), 3.6 * np.eye(12))
    sample = smc.sample(lambda b: one_term(b).sum(axis=1), start, 4000, np.random.default_rng(0))
    line, step = np.linspace(-70, 5, 20_001, retstep=True)

    def error(rate):
        weights = special.softmax(one_term(line, rate))
        return np.abs([quantile_errors(each, sample.effective_size, line, weights) for each in sample.draws.T]).max()

    assert sample.effective_size > 3000
    assert error(50) < LIMIT < error(20)
    # Each of about five stages keeps half of the draws, and so adds a variance of 1 / 4000.
    assert abs(sample.log_evidence - 12 * (special.logsumexp(one_term(line)) + np.log(step))) < LIMIT * np.sqrt(
        5 / 4000
    )


def hard_rows(rng, size=150_000):
    """Heavy tails, a square, a rare class and an unused one."""
    distance, elevation = rng.lognormal(0, 1, size), rng.standard_normal(size)
    classes = np.zeros((2, size))
    classes[0, :30], classes[1, 30:2000] = 1, 1
    rows = np.vstack([distance, elevation, elevation**2, classes])
    used = rng.choice(size, 200, p=special.softmax(np.array([-0.5, 1, -0.3, 5, -50]) @ rows))
    return rows, used, [False] * 3 + [True] * 2


def den_rows(rng, size=300_000):
    """The animal keeps to a few dozen cells, which an even sample would miss."""
    rows = np.vstack([np.hypot(*rng.uniform(-300, 300, (2, size))), rng.standard_normal(size)])
    return rows, rng.choice(size, 300, p=special.softmax(np.array([-0.7, 0.5]) @ rows)), None


@pytest.mark.parametrize("make", [hard_rows, den_rows])
def test_the_compact_likelihood_is_as_accurate_as_it_says(make):
    rng = np.random.default_rng(1)
    rows, used, indicator = make(rng)
    one = fit_animal(design_of(rows, used, indicator), 4000, rng)
    likelihood, draws = one.components[0].likelihood, one.draws[:100]
    error = np.std(likelihood(draws) - full_log_likelihood(rows, used, draws))
    assert len(likelihood.log_weight) <= 17_000
    assert one.likelihood_error < 0.02
    assert error < 0.05


@pytest.mark.parametrize("strata", [1, 7])
@pytest.mark.parametrize(("uses", "reach", "digits"), [(10, 0.1, 1e-5), (10, 30, 1e-3), (1e6, 300, 1e-10)])
def test_log_mass_is_right_where_some_draws_overflow(strata, uses, reach, digits):
    rng = np.random.default_rng(4)
    draws, nodes, log_weight = rng.normal(0, reach, (300, 2)), rng.normal(size=(2, 700)), rng.normal(size=700)
    exact = special.logsumexp((draws @ nodes + log_weight).reshape(300, strata, -1), axis=2)
    assert log_mass(draws, nodes, log_weight, strata, uses) == pytest.approx(exact, abs=digits)


def test_classes_alone_collapse_exactly():
    rng = np.random.default_rng(2)
    rows = (rng.integers(4, size=50_000) == np.arange(1, 4)[:, None]).astype(float)
    used = np.arange(80)
    one = fit_animal(design_of(rows, used, [True] * 3), 100, rng)
    likelihood = one.components[0].likelihood
    assert len(likelihood.log_weight) == 4
    assert likelihood(one.draws) == pytest.approx(full_log_likelihood(rows, used, one.draws))


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.6, 0.98])
def test_diagnostics_are_those_of_arviz(correlation):
    rng = np.random.default_rng(3)
    draws = signal.lfilter([1], [1, -correlation], rng.standard_normal((4, 501, 3)), axis=1)
    draws[0, :, 1] += 1
    draws[:, :, 2] = draws[:, :, 2].round()
    size, r_hat = diagnose(draws)
    axes = {"chain_axis": 0, "draw_axis": 1}
    assert size == pytest.approx(arviz_stats.base.array_stats.ess(draws, **axes), rel=0.02)
    assert r_hat == pytest.approx(arviz_stats.base.array_stats.rhat(draws, **axes), rel=1e-4)
