"""Simulate four small studies, and fit each as one joint model with NumPyro's NUTS. It uses nothing of dmove.

    pip install numpyro pandas scipy && python tests/references/make.py

That rewrites the CSV files beside this script, which `tests/project/test_nuts.py` holds dmove to. The models are
those of docs/method.md, written out.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import interpolate, ndimage, special

HERE = Path(__file__).parent
SIDE = 40
CELL = 100.0
ANIMALS = 6
LEVELS = [0.1, 0.5, 0.9]
START = pd.Timestamp("2024-01-01")


def landscape(rng):
    """Return a smooth layer and a patchy one of zeros and ones. x runs along columns, and y down rows, from zero."""
    noise = ndimage.gaussian_filter(rng.standard_normal((2, SIDE, SIDE)), (0, 1.5, 1.5), mode="wrap")
    return {"elev": np.round(5 + 2 * noise[0] / noise[0].std(), 1), "forest": (noise[1] > 0).astype(float)}


def fixes(animal, x, y, hours):
    time = START + pd.to_timedelta(np.round(3600 * hours), "s")
    return pd.DataFrame({"id": f"A{animal}", "time": time, "east": x, "south": y})


def resource_selection(layers, rng):
    """Return the tracks, each animal's used rows, and the log-likelihoods without and with an intercept."""
    cells = np.column_stack([layers["elev"].ravel(), layers["forest"].ravel()])
    tracks = []
    used = []
    for animal, beta in enumerate(rng.normal([0.3, -0.8], [0.2, 0.5], (ANIMALS, 2))):
        chosen = rng.choice(len(cells), 15 + 10 * animal, p=special.softmax(cells @ beta))
        row, column = np.divmod(chosen, SIDE)
        tracks.append(fixes(animal, CELL * (column + 0.5), CELL * (row + 0.5), 24.0 * np.arange(len(chosen))))
        used.append(cells[chosen])
    sums = np.array([rows.sum(axis=0) for rows in used])
    counts = np.array([len(rows) for rows in used])
    distinct, repeats = np.unique(cells, axis=0, return_counts=True)

    def conditional(beta):
        log_total = jax.nn.logsumexp(beta @ distinct.T, b=repeats, axis=1)
        return (beta * sums).sum() - counts @ log_total

    def poisson(beta):
        expected = jnp.exp(beta[:, :1] + beta[:, 1:] @ distinct.T) @ repeats
        return counts @ beta[:, 0] + (beta[:, 1:] * sums).sum() - expected.sum()

    return pd.concat(tracks), np.vstack(used), conditional, poisson


def forest_at(forest, position):
    """Return the layer at positions x + iy, and NaN off the map."""
    row = np.floor(position.imag / CELL).astype(int)
    column = np.floor(position.real / CELL).astype(int)
    is_inside = (row >= 0) & (row < SIDE) & (column >= 0) & (column < SIDE)
    return np.where(is_inside, forest[row.clip(0, SIDE - 1), column.clip(0, SIDE - 1)], np.nan)


def interpolation(points, count):
    """Return Chebyshev nodes that span the points, and the matrix that interpolates from the nodes to the points."""
    nodes = points.min() + np.ptp(points) * (1 + np.polynomial.chebyshev.chebpts2(count)) / 2
    return nodes, interpolate.BarycentricInterpolator(nodes, np.eye(count))(points)


def step_selection(layers, rng, steps=80, lattice=400):
    """Return the tracks, the used rows and the log-likelihood, with each step's integral taken by the midpoint rule."""
    forest = layers["forest"]
    tracks = []
    used = []
    quadratures = []
    for animal, beta in enumerate(rng.normal([0.8, -14, 1, 0.5], [0.4, 2, 0.2, 0.2], (ANIMALS, 4))):
        path = [SIDE * CELL * (0.5 + 0.5j), SIDE * CELL * (0.51 + 0.5j)]
        for _ in range(steps):
            heading = np.angle(path[-1] - path[-2]) + rng.vonmises(0, beta[3], 500)
            ends = path[-1] + 1000 * rng.gamma(1 + beta[2], -1 / beta[1], 500) * np.exp(1j * heading)
            path.append(np.round(ends[np.nanargmax(beta[0] * forest_at(forest, ends) + rng.gumbel(size=500))], 1))
        path = np.array(path)
        tracks.append(fixes(animal, path.real, path.imag, np.arange(len(path))))
        legs = np.diff(path)
        km = np.abs(legs[1:]) / 1000
        used.append(np.column_stack([forest_at(forest, path[2:]), km, np.log(km), np.cos(np.diff(np.angle(legs)))]))

        # The midpoint rule runs over a fine lattice in the turn and the square root of the length. The movement kernel
        # is smooth, so it is interpolated from a few nodes, and each node's weight on open ground and in forest is
        # summed once.
        ends = np.sqrt([km.min() / 100, 3 * km.max()])
        fine_root = np.linspace(*ends, 2 * lattice + 1)[1::2]
        fine_turn = np.linspace(-np.pi, np.pi, 2 * lattice + 1)[1::2]
        root, by_root = interpolation(fine_root, 24)
        cosine, by_cosine = interpolation(np.cos(fine_turn), 7)
        offsets = 1000 * fine_root[:, None] ** 2 * np.exp(1j * fine_turn)
        weights = np.empty((2, steps, len(root), len(cosine)))
        for step in range(steps):
            habitat = forest_at(forest, path[step + 1] + offsets * np.exp(1j * np.angle(legs[step])))
            weights[:, step] = [by_root.T @ (habitat == value) @ by_cosine for value in (0, 1)]
        quadratures.append((weights.reshape(2 * steps, -1), root**2, cosine))
    weights, node_km, node_cosine = map(np.array, zip(*quadratures, strict=True))
    sums = np.array(used).sum(axis=1)

    def log_likelihood(beta):
        b = beta.T[..., None]
        # The change of variable from a length to its root adds the half.
        by_length = jnp.exp(b[1] * node_km + (b[2] + 0.5) * np.log(node_km))
        kernel = by_length[:, :, None] * jnp.exp(b[3] * node_cosine)[:, None, :]
        integral = jnp.einsum("asn,an->as", weights, kernel.reshape(ANIMALS, -1))
        total = (beta * sums).sum() - jnp.log(integral[:, :steps] + jnp.exp(b[0]) * integral[:, steps:]).sum()
        # The interpolation fails for kernels far outside the posterior, and would trap a chain during its warm-up.
        is_smooth = (jnp.abs(b[1] + 20) < 25) & (jnp.abs(b[2] - 2) < 2.5) & (jnp.abs(b[3]) < 3)
        return jnp.where(is_smooth.all(), total, -jnp.inf)

    return pd.concat(tracks), np.vstack(used), log_likelihood


def cell_to_cell(layers, rng, moves=60):
    """Return the tracks, the used rows and the log-likelihood of walks with a fix at the centre of each cell."""
    elev = layers["elev"]
    tracks = []
    used = []
    stays = []
    for animal, beta in enumerate(rng.normal([-2.5, 0.2], [0.3, 0.08], (ANIMALS, 2))):
        turns = 1j ** rng.integers(4, size=moves)
        cells = np.round(SIDE // 2 * (1 + 1j) + np.append(0, np.cumsum(turns)))
        row = cells.imag.astype(int)
        column = cells.real.astype(int)
        assert min(row.min(), column.min()) > 0 and max(row.max(), column.max()) < SIDE - 1
        height = elev[row, column]
        gaps = np.ceil(60 * rng.exponential(1 / (4 * np.exp(beta[0] + beta[1] * height[:-1])))) / 60
        tracks.append(fixes(animal, CELL * (column + 0.5), CELL * (row + 0.5), np.append(0, np.cumsum(gaps))))
        # The straight line between two fixes crosses into the next cell at half time.
        stays.append([height, (np.append(gaps, 0) + np.append(0, gaps)) / 2])
        used.append(np.column_stack([np.ones(moves), height[:-1]]))
    height, hours = np.transpose(stays, (1, 0, 2))
    sums = np.array(used).sum(axis=1)

    def log_likelihood(beta):
        return (beta * sums).sum() - (4 * hours * jnp.exp(beta[:, :1] + beta[:, 1:] * height)).sum()

    return pd.concat(tracks), np.vstack(used), log_likelihood


def to_typed(terms, used):
    """Return the matrix that takes coefficients of standardised terms to those of the terms as typed."""
    is_numeric = np.array([term not in ("Intercept", "forest") for term in terms])
    matrix = np.diag(1 / np.where(is_numeric, used.std(axis=0), 1))
    if terms[0] == "Intercept":
        matrix[0] -= is_numeric * used.mean(axis=0) * matrix.diagonal()
    return matrix


def hierarchy(log_likelihood, transform, is_paper):
    """The population, with Sigma an inverse Wishart by Bartlett's decomposition: the paper's, or Huang and Wand's."""
    count = len(transform)
    degrees = max(3, count) if is_paper else count + 1
    diagonal = numpyro.sample("diagonal", dist.Chi2(degrees - jnp.arange(count)))
    below = numpyro.sample("below", dist.Normal().expand([count * (count - 1) // 2]))
    bartlett = jnp.diag(jnp.sqrt(diagonal)).at[np.tril_indices(count, -1)].set(below)
    if is_paper:
        scale = jnp.full(count, degrees)
    else:
        scale = 4 / numpyro.sample("a", dist.InverseGamma(0.5, 1.0).expand([count]))
    root = transform @ (jnp.sqrt(scale)[:, None] * jnp.linalg.inv(bartlett).T)
    mu = numpyro.deterministic("mu", transform @ numpyro.sample("mean", dist.Normal(0, 10).expand([count])))
    beta = mu + numpyro.sample("deviation", dist.Normal().expand([ANIMALS, count])) @ root.T
    numpyro.deterministic("beta", beta)
    numpyro.deterministic("sigma", jnp.linalg.norm(root, axis=1))
    numpyro.factor("fixes", log_likelihood(beta))


def write_posterior(name, terms, used, log_likelihood, is_paper=False, start=None):
    """Write each quantity's quantiles, with the effective size of the share of draws below each."""
    transform = to_typed(terms, used)
    initial = {}
    if start is not None:
        initial = {"mean": np.linalg.solve(transform, start), "deviation": np.zeros((ANIMALS, len(terms)))}
    sampler = NUTS(hierarchy, target_accept_prob=0.97, dense_mass=True, init_strategy=init_to_value(values=initial))
    chains = MCMC(
        sampler, num_warmup=1000, num_samples=2000, num_chains=4, chain_method="sequential", progress_bar=False
    )
    chains.run(jax.random.key(0), log_likelihood, transform, is_paper, extra_fields=["diverging"])
    draws = {key: np.asarray(value) for key, value in chains.get_samples(group_by_chain=True).items()}
    rows = []
    for parameter in ("mu", "sigma", "beta"):
        for index in np.ndindex(draws[parameter].shape[2:]):
            values = draws[parameter][:, :, *index]
            animal = f"A{index[0]}" if parameter == "beta" else ""
            for level, quantile in zip(LEVELS, np.quantile(values, LEVELS), strict=True):
                is_below = (values <= quantile).astype(float)
                assert split_gelman_rubin(is_below) < 1.01, (parameter, index, values.mean(axis=1))
                rows.append(
                    (parameter, animal, terms[index[-1]], level, quantile, int(effective_sample_size(is_below)))
                )
    table = pd.DataFrame(rows, columns=["parameter", "animal", "term", "level", "quantile", "ess"])
    table.to_csv(HERE / f"{name}_posterior.csv", index=False, float_format="%.6g")
    print(
        name, "divergences:", chains.get_extra_fields()["diverging"].sum(), "least ESS:", table["ess"].min(), flush=True
    )


def main():
    numpyro.enable_x64()
    rng = np.random.default_rng(0)
    layers = landscape(rng)
    for name, values in layers.items():
        np.savetxt(HERE / f"{name}.csv", values, "%g", ",")

    tracks, used, conditional, poisson = resource_selection(layers, rng)
    tracks.to_csv(HERE / "rsf_tracks.csv", index=False)
    write_posterior("rsf", ["elev", "forest"], used, conditional)
    with_intercept = np.column_stack([np.ones(len(used)), used])
    write_posterior("rsf_paper", ["Intercept", "elev", "forest"], with_intercept, poisson, is_paper=True)

    tracks, used, log_likelihood = cell_to_cell(layers, rng)
    tracks.to_csv(HERE / "ctds_tracks.csv", index=False)
    write_posterior("ctds", ["Intercept", "elev"], used, log_likelihood)

    tracks, used, log_likelihood = step_selection(layers, rng)
    tracks.to_csv(HERE / "ssf_tracks.csv", index=False)
    write_posterior("ssf", ["forest", "step", "log_step", "cos_turn"], used, log_likelihood, start=[0, -10, 0.5, 0])


if __name__ == "__main__":
    main()
