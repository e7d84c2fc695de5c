"""Time-varying layers, and likelihoods that are spelt out in full."""

import numpy as np
import pandas as pd
from helpers import CRS, fixes_at, quantile_errors, write_raster
from pyproj import Transformer
from scipy import special, stats
from walks import START, field

from dmove.tracks.clock import Clock


def weekly(weeks, side, rng):
    """Return layers of shape (weeks, side, side), with a part that stays and one that is new each week."""
    lasting = field(side, 3, rng)
    return np.array([0.6 * lasting + 0.8 * field(side, 3, rng) for _ in range(weeks)], dtype="float32").astype(float)


def write_weekly(folder, values, name="ndvi_{:%Y-%m-%d}.tif", first=START):
    """Write each week's layer to a file that is named by its date, and return the pattern of their names."""
    folder.mkdir(exist_ok=True)
    for week, layer in enumerate(values):
        write_raster(folder / name.format(first + pd.Timedelta(weeks=week)), layer)
    return str(folder / "*.tif")


def nearest_week(time):
    """Return the number of the week whose date is nearest to each time; of two equally near, the earlier."""
    return np.ceil(np.asarray((time - START) / pd.Timedelta(weeks=1)) - 0.5).astype(int)


def clock_at(fixes, *names, seasons=None):
    """Return variables of the clock, such as tod, at the fixes."""
    lon, lat = Transformer.from_crs(CRS, 4326, always_xy=True).transform(fixes["x"], fixes["y"])
    seconds = np.asarray((fixes["time"] - pd.Timestamp(0)) / pd.Timedelta(seconds=1))
    return Clock(seasons).read(names, seconds, np.asarray(lon), np.asarray(lat))


def choose(animal, time, log_intensity, rng):
    """Return a fix for each time, drawn from `log_intensity` of shape (times, rows, columns)."""
    cell = (log_intensity + rng.gumbel(size=log_intensity.shape)).reshape(len(time), -1).argmax(axis=1)
    return fixes_at(animal, *np.divmod(cell, log_intensity.shape[2])).assign(time=time)


def choice_likelihood(terms, used, log_weight=0.0):
    """Return the log likelihood of the `used` alternatives, for `terms` of shape (terms, uses, alternatives)."""
    total = terms[:, np.arange(len(used)), used].sum(axis=1)
    return lambda b: b @ total - special.logsumexp(np.tensordot(b, terms, 1) + log_weight, axis=1).sum()


def _only_stage_one(result, names):
    """Return the stage one of a run's only animal, and the index among its terms of each of `names`."""
    stage_one = result._run.animal_fit(result.animals()["animal"].item()).stage_one
    assert sorted(stage_one.terms) == sorted(names)
    return stage_one, [stage_one.terms.index(name) for name in names]


def stage_one_error(result, log_likelihood, names, rng, size=1200):
    """Return the worst error of the only animal's stage-one draws, in Monte Carlo errors, by importance sampling."""
    stage_one, order = _only_stage_one(result, names)
    draws = stage_one.draws
    proposal = stats.multivariate_t(draws.mean(axis=0), 1.2 * np.cov(draws.T), 8, seed=rng)
    points = proposal.rvs(size).reshape(size, -1)
    log_likelihoods = np.array([log_likelihood(b[order]) for b in points])
    weights = special.softmax(log_likelihoods + stage_one.working_prior(points) - proposal.logpdf(points))
    reference_size = 1 / np.square(weights).sum()
    if not reference_size > size / 10:
        return np.inf
    errors = [
        quantile_errors(term_draws, stage_one.effective_size, reference, weights, reference_size)
        for term_draws, reference in zip(draws.T, points.T, strict=True)
    ]
    return np.abs(errors).max()


def compact_error(result, log_likelihood, names):
    """Return the stored log likelihood less the exact one, at some of the only animal's draws."""
    stage_one, order = _only_stage_one(result, names)
    draws = stage_one.draws[:30]
    return stage_one.components[0].likelihood(draws) - [log_likelihood(b[order]) for b in draws]
