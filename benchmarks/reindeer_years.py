"""The reindeer's years within animals, by dmove and by one joint NUTS fit that shares no code with it.

    python benchmarks/reindeer_years.py [--fixed] [--dmove COMMAND] [--data FOLDER] [--cache FILE.npz]

It needs NumPyro. NUTS sums over every cell of every domain. With --fixed, cabins have one coefficient for all.
"""

import argparse
import io
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import rasterio
from numpyro import distributions

LAYERS, BUFFER = ("roads", "cabins"), 2000
CHAINS, WARM_UP, DRAWS = 2, 500, 1500
MOST_ERRORS = 4.5


def years_of(data):
    """For each animal-year: its animal, and the distances in km at its fixes and in its box."""
    layers = []
    for name in LAYERS:
        with rasterio.open(data / f"dist_{name}.tif") as raster:
            layers.append(raster.read(1, masked=True).astype(float).filled(np.nan) / 1000)
            t = raster.transform
    layers = np.array(layers)
    usable = np.isfinite(layers).all(axis=0)
    x, y = t.c + t.a * (np.arange(usable.shape[1]) + 0.5), t.f + t.e * (np.arange(usable.shape[0]) + 0.5)
    for (animal, _), own in pd.read_csv(data / "tracks.csv").groupby(["original_animal_id", "animal_year_id"]):
        row, column = (np.floor(each).astype(int) for each in ((own["y"] - t.f) / t.e, (own["x"] - t.c) / t.a))
        kept = usable[row, column]
        own, row, column = own[kept], row[kept], column[kept]
        in_x, in_y = ((v >= own[n].min() - BUFFER) & (v <= own[n].max() + BUFFER) for n, v in (("x", x), ("y", y)))
        yield animal, layers[:, row, column].T, layers[:, usable & in_y[:, None] & in_x].T


def half_t_covariance(name, terms):
    """Huang and Wand (2013), with nu = 2 and A = 1, by Bartlett's decomposition."""
    a = numpyro.sample(f"{name}_a", distributions.InverseGamma(0.5, 1.0).expand([terms]))
    squares = numpyro.sample(f"{name}_chi", distributions.Chi2(1.0 + terms - jnp.arange(terms)))
    root = jnp.diag(jnp.sqrt(squares))
    if terms == 2:
        root = root.at[1, 0].set(numpyro.sample(f"{name}_normal", distributions.Normal()))
    return numpyro.deterministic(name, jnp.linalg.inv(root @ root.T) * 4 / jnp.sqrt(jnp.outer(a, a)))


def by_nuts(data, varying):
    animals, used, available = zip(*years_of(data), strict=True)
    member = (np.array(animals)[:, None] == np.unique(animals)).astype(float)
    years, same = len(animals), member @ member.T

    def model():
        mu = numpyro.sample("mu", distributions.Normal(0, 10).expand([2]))
        between, within = half_t_covariance("between", varying), half_t_covariance("within", varying)
        # The animals' own coefficients are integrated out, and drawn afterwards.
        covariance = jnp.kron(same, between) + jnp.kron(jnp.eye(years), within)
        own = numpyro.sample("own", distributions.MultivariateNormal(jnp.tile(mu[:varying], years), covariance))
        b = jnp.hstack([own.reshape(years, varying), jnp.tile(mu[varying:], (years, 1))])
        for year, (fixes, cells) in enumerate(zip(used, available, strict=True)):
            log_mass = jax.nn.logsumexp(cells[:, 0] * b[year, 0] + cells[:, 1] * b[year, 1])
            numpyro.factor(f"year {year}", fixes.sum(axis=0) @ b[year] - len(fixes) * log_mass)

    start = numpyro.infer.init_to_value(values={"mu": jnp.zeros(2), "own": jnp.zeros(years * varying)})
    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, target_accept_prob=0.9, init_strategy=start),
        num_warmup=WARM_UP,
        num_samples=DRAWS,
        num_chains=CHAINS,
        chain_method="sequential",
        progress_bar=False,
    )
    sampler.run(jax.random.PRNGKey(0), extra_fields=["diverging"])
    print(f"NUTS: {sampler.get_extra_fields()['diverging'].sum()} divergences", file=sys.stderr)
    draws = {name: np.asarray(each) for name, each in sampler.get_samples(group_by_chain=True).items()}
    own, mu = draws["own"].reshape(CHAINS, DRAWS, years, varying), draws["mu"][:, :, None, :varying, None]
    between, within = (np.linalg.inv(draws[name])[:, :, None] for name in ("between", "within"))
    variance = np.linalg.inv(between + member.sum(axis=0)[:, None, None] * within)
    noise = np.random.default_rng(0).standard_normal((*variance.shape[:-1], 1))
    beta = variance @ (between @ mu + within @ (member.T @ own)[..., None]) + np.linalg.cholesky(variance) @ noise
    sigma, sigma_within = (np.sqrt(draws[name].diagonal(axis1=2, axis2=3)) for name in ("between", "within"))
    return {"mu": draws["mu"], "sigma": sigma, "sigma_within": sigma_within, "beta": beta, "beta_period": own}


def by_dmove(command, data, *more):
    with tempfile.TemporaryDirectory() as folder:
        fit = [command, "fit", "rsf", data / "tracks.csv", "--id-col", "original_animal_id", "--out", f"{folder}/run"]
        fit += [f"--raster={name}={data}/dist_{name}.tif" for name in LAYERS]
        fit += ["--formula", " + ".join(f"I({name}/1000)" for name in LAYERS), "--split", "animal_year_id"]
        fit += ["--domain", "bbox", "--buffer", str(BUFFER), "--no-standardize", "--dependence", "none", *more]
        subprocess.run(fit, check=True, capture_output=True)
        summary = subprocess.run(
            [command, "summary", f"{folder}/run", "--format", "csv"], check=True, capture_output=True
        )
    return pd.read_csv(io.BytesIO(summary.stdout))


def judge(summary, reference):
    """The share of NUTS draws below each of dmove's quantiles, against its level, in Monte Carlo errors of both."""
    rows, levels = [], np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    for name, draws in reference.items():
        own, draws = summary[summary["parameter"] == name], draws.reshape(CHAINS, DRAWS, -1)
        quantiles = own[["q2.5", "q25", "q50", "q75", "q97.5"]].to_numpy()
        size = numpyro.diagnostics.effective_sample_size(
            draws.reshape(-1, len(own)).argsort(0).argsort(0).reshape(draws.shape)
        )
        variance = np.outer(1 / own["ess_bulk"].to_numpy() + 1 / size, levels * (1 - levels))
        errors = ((draws[..., None] <= quantiles).mean(axis=(0, 1)) - levels) / np.sqrt(variance)
        shifts = (quantiles[:, 2] - np.median(draws, axis=(0, 1))) / draws.std(axis=(0, 1))
        rows.append((name, len(own), size.min(), np.abs(errors).max(), np.abs(shifts).max()))
    return pd.DataFrame(rows, columns=["parameter", "values", "NUTS ESS", "worst error", "median's shift in SDs"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fixed", action="store_true")
    parser.add_argument("--dmove", default="dmove")
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data/reindeer")
    parser.add_argument("--cache", type=Path, help="Keep the NUTS draws in this file, and reuse them.")
    options = parser.parse_args()
    numpyro.enable_x64()
    if options.cache and options.cache.exists():
        reference = dict(np.load(options.cache))
    else:
        reference = by_nuts(options.data, 1 if options.fixed else 2)
        if options.cache:
            np.savez(options.cache, **reference)
    worst = 0
    for more in (
        [["--fixed", "I(cabins/1000)"]] if options.fixed else [["--stage-two", r] for r in ("resample", "joint")]
    ):
        table = judge(by_dmove(options.dmove, options.data, *more), reference)
        print(" ".join(more), table.to_string(index=False, float_format="{:.2f}".format), sep="\n")
        worst = max(worst, table["worst error"].max())
    return int(worst > MOST_ERRORS)


if __name__ == "__main__":
    sys.exit(main())
