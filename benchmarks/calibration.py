"""Simulation-based calibration (Talts et al. 2018) of `dmove.fit`, from tracks and rasters to the posterior.

Each study is drawn from the prior with which it is then fitted, so the rank of each true value among its posterior
draws must be uniform, and 95% intervals must cover 95% of the time.

    python benchmarks/calibration.py [--studies 1000] [--processes 2] [--nested]

With --nested, each study has periods, groups or fixed terms, in any combination.
"""

import argparse
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import dmove

PRIOR = dmove.Prior(mu_sd=1.0, sigma_scale=0.5, standardize=False)
SIDE = 20
# The last class covers four cells, so that many animals never use it.
CLASS_CELLS = {1: 240, 2: 156, 3: 4}
BINS = 20


def level(count, varies, rng):
    """A level's true SDs, and the deviations of its members. Huang and Wand (2013), in another form than dmove's."""
    size = varies.sum()
    a = stats.invgamma.rvs(0.5, scale=1 / PRIOR.sigma_scale**2, size=size, random_state=rng)
    covariance = np.atleast_2d(stats.invwishart.rvs(1 + size, np.diag(4 / a), random_state=rng))
    deviations = rng.multivariate_normal(np.zeros(size), covariance, count, method="cholesky")
    return np.sqrt(np.diag(covariance)) @ np.eye(len(varies))[varies], deviations @ np.eye(len(varies))[varies]


def mean_over(values, owner):
    return pd.DataFrame(values).groupby(owner).mean().to_numpy()


def simulate(seed, most_animals=30, nested=False):
    """A study, and its true parameters as xarray objects."""
    rng = np.random.default_rng(seed)
    count = round(np.exp(rng.uniform(np.log(3), np.log(most_animals))))
    animals = [f"A{number:02}" for number in range(count)]
    layers = {f"x{number}": rng.standard_normal(SIDE**2) for number in range(rng.integers(1, 3))}
    columns = dict(layers)
    formula = list(layers)
    if rng.random() < 0.5:
        layers["cover"] = rng.permutation(np.repeat(list(CLASS_CELLS), list(CLASS_CELLS.values()))).astype(float)
        columns |= {f"cover[{level}]": layers["cover"] == level for level in (2, 3)}
        formula.append("C(cover, base=1)")
    design, terms = np.array(list(columns.values()), dtype=float), list(columns)

    has_periods, has_groups, has_fixed = (nested * rng.integers(1, 8 if len(terms) > 1 else 4) & [1, 2, 4]) > 0
    varies = rng.permutation(len(terms)) >= has_fixed * rng.integers(1, max(2, len(terms)))
    animal = np.repeat(np.arange(count), np.append(2, rng.integers(1, 4, count - 1)) if has_periods else 1)
    units = pd.DataFrame({"animal": np.array(animals)[animal], "trip": np.arange(len(animal))})
    options = {"fixed": np.array(terms)[~varies].tolist(), "split": "trip" if has_periods else None}

    mu, of_traits = rng.normal(0, PRIOR.mu_sd, len(terms)), np.zeros((len(animal), len(terms)))
    truth = {"mu": (("term",), mu)}
    if count >= 5 and rng.random() < 0.5:
        units["sex"] = rng.permutation(np.resize(["f", "m"], count))[animal]
        units["snow"], options["by"] = rng.normal(0, 1, len(animal)), "sex + snow"
        predictors = np.column_stack([units["sex"] == "m", units["snow"]]).astype(float)
        effect = rng.normal(0, PRIOR.mu_sd, (2, len(terms))) * varies
        of_traits = (predictors - mean_over(predictors, animal).mean(axis=0)) @ effect
        truth["effect"] = (("predictor", "term"), effect)
    sigma, own = level(count, varies, rng)
    if has_groups:
        group = rng.permutation(np.resize(np.arange(rng.integers(2, min(count, 9))), count))
        units["herd"], options["nest"] = group[animal], "herd"
        sigma_group, of_groups = level(group.max() + 1, varies, rng)
        own += of_groups[group]
        beta_group = mu + of_groups + mean_over(mean_over(of_traits, animal), group)
        truth |= {"sigma_group": (("term",), sigma_group), "beta_group": (("nest", "term"), beta_group)}
    beta = mu + own[animal] + of_traits
    truth |= {"sigma": (("term",), sigma), "beta": (("animal", "term"), mean_over(beta, animal))}
    if has_periods:
        sigma_within, of_periods = level(len(animal), varies, rng)
        beta = beta + of_periods
        truth |= {"sigma_within": (("term",), sigma_within), "beta_period": (("period", "term"), beta)}

    typical = rng.uniform(np.log(5), np.log(300))
    sizes = np.clip(np.exp(rng.normal(typical, 0.5, len(animal))), 5, 300).round().astype(int)
    cells = np.concatenate(
        [rng.choice(SIDE**2, n, p=special.softmax(b @ design)) for n, b in zip(sizes, beta, strict=True)]
    )
    x, y = 1000.5 + np.arange(SIDE), 1000.5 + np.arange(SIDE)[::-1]
    tracks = units.iloc[np.repeat(units.index, sizes)].assign(x=x[cells % SIDE], y=y[cells // SIDE])
    rasters = xr.Dataset(
        {name: (("y", "x"), each.reshape(SIDE, SIDE)) for name, each in layers.items()}, {"x": x, "y": y}
    )
    arguments = (tracks, rasters, dmove.RSF(" + ".join(formula), domain="raster"))
    return arguments, options, xr.Dataset(truth, {"term": terms})


def ranks(seed, most_animals=30, prior=PRIOR, nested=False):
    """For one study: the share of draws below each true value. `pick` marks one value of each parameter."""
    arguments, options, truth = simulate(seed, most_animals, nested)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dmove.DmoveWarning)
        fit = dmove.fit(*arguments, **options, prior=prior, seed=seed)
    posterior = fit.to_datatree()["posterior"]
    rng, rows = np.random.default_rng([seed, 1]), []
    for name in truth.data_vars:
        below = (posterior[name] < truth[name]).mean(["chain", "draw"])
        kinds = {name: below.drop_sel(term=options["fixed"])}
        if name == "mu" and options["fixed"]:
            kinds["mu, fixed"] = below.sel(term=options["fixed"])
        for kind, own in kinds.items():
            pick = np.arange(own.size) == rng.integers(own.size)
            rows.append(pd.DataFrame({"parameter": kind, "rank": own.to_numpy().ravel(), "pick": pick}))
    return pd.concat(rows).assign(study=seed, route=fit.route, converged=not fit.problems)


def judge(table):
    """Values of one study are dependent, so errors come from whole studies, and the test takes one value of each."""
    rows = []
    for name, own in table.groupby("parameter", sort=False):
        by_study = own["rank"].between(0.025, 0.975).groupby(own["study"]).mean()
        counts = np.histogram(own.loc[own["pick"], "rank"], BINS, (0, 1))[0]
        rows.append((name, len(by_study), len(own), by_study.mean(), by_study.sem(), stats.chisquare(counts).pvalue))
    return pd.DataFrame(rows, columns=["parameter", "studies", "values", "coverage", "standard error", "uniformity p"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--nested", action="store_true")
    parser.add_argument("--out", help="Also write every rank to this CSV.")
    options = parser.parse_args()
    start, parts = time.perf_counter(), []
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as processes:
        for part in processes.map(partial(ranks, nested=options.nested), range(options.studies)):
            parts.append(part)
            if len(parts) % 50 == 0:
                print(f"{len(parts)} studies, {time.perf_counter() - start:.0f} s", file=sys.stderr)
    table = pd.concat(parts)
    if options.out:
        table.to_csv(options.out, index=False)
    verdict, studies = judge(table), table.groupby("study").first()
    print(verdict.to_string(index=False, float_format="{:.3f}".format))
    print(
        f"Routes: {studies['route'].value_counts().to_dict()}. Not converged: "
        f"{list(studies.index[~studies['converged']])}."
    )
    return int(not (verdict["coverage"].between(0.93, 0.97).all() and (verdict["uniformity p"] > 0.001).all()))


if __name__ == "__main__":
    sys.exit(main())
