"""The same hierarchy by NUTS. Prints the fit's seconds and processor seconds, and the least effective size.

python peers.py numpyro|nutpie rsf|ssf FOLDER
"""

import sys
import time
from pathlib import Path

import numpy as np

CHAINS, WARM_UP, DRAWS = 2, 500, 700
STEPS_IN_BLOCK = 64


def selection(folder):
    """Blocks of one animal's rows, as blocks by strata by rows by terms. Here each animal has one stratum."""
    design = np.load(folder / "design.npz")
    available, count = design["available"][:, None], design["count"][:, None]
    return available, np.zeros(1), count, np.arange(len(count)), design["used_sum"]


def steps(folder):
    """The same for strata of steps. A row's terms are measured from the step taken, which leaves no used sum."""
    table = np.genfromtxt(folder / "rows.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    x = np.column_stack([table[name] for name in table.dtype.names if name.startswith("x")])
    first, stratum = np.flatnonzero(table["used"]), table["stratum"]
    animal = np.unique(table["animal"], return_inverse=True)[1][first]
    starts = np.flatnonzero(np.diff(animal, prepend=-1))
    place = np.arange(len(first)) - np.repeat(starts, np.diff(starts, append=len(first)))
    block, slot, row = (
        np.cumsum(place % STEPS_IN_BLOCK == 0) - 1,
        place % STEPS_IN_BLOCK,
        np.arange(len(x)) - first[stratum],
    )
    shape = (block[-1] + 1, STEPS_IN_BLOCK, row.max() + 1)
    rows, offset, count = np.zeros((*shape, x.shape[1])), np.full(shape, -1e4), np.zeros(shape[:2])
    at = block[stratum], slot[stratum], row
    rows[at], offset[at], count[block, slot] = (
        x - x[first][stratum],
        table["offset"] - table["offset"][first][stratum],
        1,
    )
    return rows, offset, count, animal[slot == 0], np.zeros((len(starts), x.shape[1]))


def by_numpyro(is_centred, rows, offset, count, animal, used_sum):
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    import jax
    from numpyro import distributions

    def model():
        mu = numpyro.sample("mu", distributions.Normal(0, 10).expand(used_sum.shape[1:]))
        sigma = numpyro.sample("sigma", distributions.FoldedDistribution(distributions.StudentT(2.0)).expand(mu.shape))
        if is_centred:
            beta = numpyro.sample("beta", distributions.Normal(mu, sigma).expand(used_sum.shape))
        else:
            scores = numpyro.sample("scores", distributions.Normal().expand(used_sum.shape))
            beta = numpyro.deterministic("beta", mu + sigma * scores)
        log_mass = jax.nn.logsumexp(jax.numpy.einsum("bsrt,bt->bsr", rows, beta[animal]) + offset, axis=2)
        numpyro.factor("fixes", (used_sum * beta).sum() - (count * log_mass).sum())

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=WARM_UP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False
    )
    sampler.run(jax.random.PRNGKey(0))
    return {name: np.asarray(sampler.get_samples(group_by_chain=True)[name]) for name in ("mu", "sigma", "beta")}


def by_nutpie(is_centred, rows, offset, count, animal, used_sum):
    import nutpie
    import pymc

    with pymc.Model() as model:
        terms = used_sum.shape[1]
        mu, sigma = pymc.Normal("mu", 0, 10, shape=terms), pymc.HalfStudentT("sigma", nu=2, sigma=1, shape=terms)
        if is_centred:
            beta = pymc.Normal("beta", mu, sigma, shape=used_sum.shape)
        else:
            beta = pymc.Deterministic("beta", mu + sigma * pymc.Normal("scores", shape=used_sum.shape))
        log_mass = pymc.math.logsumexp(
            (rows * beta[animal][:, None, None]).sum(axis=3) + offset, axis=2, keepdims=False
        )
        pymc.Potential("fixes", (used_sum * beta).sum() - (count * log_mass).sum())
    trace = nutpie.sample(
        nutpie.compile_pymc_model(model), draws=DRAWS, tune=WARM_UP, chains=CHAINS, seed=0, progress_bar=False
    )
    return {name: trace.posterior[name].to_numpy() for name in ("mu", "sigma", "beta")}


if __name__ == "__main__":
    from numpyro.diagnostics import effective_sample_size

    peer, kind, folder = sys.argv[1:]
    design = {"rsf": selection, "ssf": steps}[kind](Path(folder))
    if peer == "nutpie":
        import nutpie  # noqa: F401  (Imports are not timed, and compilation is.)
        import pymc  # noqa: F401
    start = np.array([time.perf_counter(), time.process_time()])
    # The centred form mixes best where every animal is well sampled. Among the steps, most say little of a rare class.
    posterior = {"numpyro": by_numpyro, "nutpie": by_nutpie}[peer](kind == "rsf", *design)
    seconds = np.array([time.perf_counter(), time.process_time()]) - start
    print(*seconds, min(effective_sample_size(draws).min() for draws in posterior.values()))
