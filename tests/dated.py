"""Layers that change, and likelihoods that are spelt out in full."""

import numpy as np
import pandas as pd
from helpers import CRS, fixes_at, quantile_errors, write_raster
from pyproj import Transformer
from scipy import special, stats
from walks import START, field

from dmove.tracks.clock import Clock


def weekly(weeks, side, rng):
    """A part that stays, and one that is new each week."""
    lasting = field(side, 3, rng)
    return np.array([0.6 * lasting + 0.8 * field(side, 3, rng) for _ in range(weeks)], dtype="float32").astype(float)


def write_weekly(folder, values, name="ndvi_{:%Y-%m-%d}.tif", first=START):
    folder.mkdir(exist_ok=True)
    for week, own in enumerate(values):
        write_raster(folder / name.format(first + pd.Timedelta(weeks=week)), own)
    return str(folder / "*.tif")


def nearest_week(time):
    """Of two that are equally near, the earlier."""
    return np.ceil(np.asarray((time - START) / pd.Timedelta(weeks=1)) - 0.5).astype(int)


def clock_at(fixes, *names, seasons=None):
    lon, lat = Transformer.from_crs(CRS, 4326, always_xy=True).transform(fixes["x"], fixes["y"])
    seconds = np.asarray((fixes["time"] - pd.Timestamp(0)) / pd.Timedelta(seconds=1))
    return Clock(seasons).read(names, seconds, np.asarray(lon), np.asarray(lat))


def choose(animal, time, log_intensity, rng):
    """A fix at each time. `log_intensity` is times by rows by columns."""
    cell = (log_intensity + rng.gumbel(size=log_intensity.shape)).reshape(len(time), -1).argmax(axis=1)
    return fixes_at(animal, *np.divmod(cell, log_intensity.shape[2])).assign(time=time)


def choice_likelihood(terms, used, log_weight=0.0):
    """`terms` is terms by uses by alternatives, and `used` is each use's alternative."""
    total = terms[:, np.arange(len(used)), used].sum(axis=1)
    return lambda b: b @ total - special.logsumexp(np.tensordot(b, terms, 1) + log_weight, axis=1).sum()


def stage_one_error(result, log_likelihood, names, rng, size=1200):
    """The worst error of the only animal's stage-one draws, in Monte Carlo errors, by importance sampling."""
    one = result._run.animal_fit(result.animals()["animal"].item()).stage_one
    assert sorted(one.terms) == sorted(names)
    order = [one.terms.index(name) for name in names]
    proposal = stats.multivariate_t(one.draws.mean(axis=0), 1.2 * np.cov(one.draws.T), 8, seed=rng)
    points = proposal.rvs(size).reshape(size, -1)
    logs = np.array([log_likelihood(b[order]) for b in points]) + one.working_prior(points) - proposal.logpdf(points)
    weights = special.softmax(logs)
    reference = 1 / np.square(weights).sum()
    errors = (
        quantile_errors(d, one.effective_size, p, weights, reference)
        for d, p in zip(one.draws.T, points.T, strict=True)
    )
    return max(np.abs(each).max() for each in errors) if reference > size / 10 else np.inf


def compact_error(result, log_likelihood, names):
    """The stored likelihood less the exact one, at some of the only animal's draws."""
    one = result._run.animal_fit(result.animals()["animal"].item()).stage_one
    assert sorted(one.terms) == sorted(names)
    order, draws = [one.terms.index(name) for name in names], one.draws[:30]
    return one.components[0].likelihood(draws) - [log_likelihood(b[order]) for b in draws]
