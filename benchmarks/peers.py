"""The same hierarchy by NUTS. Prints the seconds of the fit, with compilation, then the least effective size.

python peers.py numpyro|nutpie DESIGN.npz
"""

import sys
import time

import numpy as np

CHAINS, WARM_UP, DRAWS = 2, 500, 700


def by_numpyro(available, used_sum, count):
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    import jax
    from numpyro import distributions

    animals, _, terms = available.shape

    def model():
        mu = numpyro.sample("mu", distributions.Normal(0, 10).expand([terms]))
        sigma = numpyro.sample("sigma", distributions.FoldedDistribution(distributions.StudentT(2.0)).expand([terms]))
        # Every animal is well sampled, so the centred form mixes best.
        beta = numpyro.sample("beta", distributions.Normal(mu, sigma).expand([animals, terms]))
        log_mass = jax.nn.logsumexp(jax.numpy.einsum("jct,jt->jc", available, beta), axis=1)
        numpyro.factor("fixes", (used_sum * beta).sum() - count @ log_mass)

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=WARM_UP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False
    )
    sampler.run(jax.random.PRNGKey(0))
    return {name: np.asarray(draws) for name, draws in sampler.get_samples(group_by_chain=True).items()}


def by_nutpie(available, used_sum, count):
    import nutpie
    import pymc

    animals, _, terms = available.shape
    with pymc.Model() as model:
        mu, sigma = pymc.Normal("mu", 0, 10, shape=terms), pymc.HalfStudentT("sigma", nu=2, sigma=1, shape=terms)
        beta = pymc.Normal("beta", mu, sigma, shape=(animals, terms))
        log_mass = pymc.math.logsumexp((available * beta[:, None]).sum(axis=2), axis=1)
        pymc.Potential("fixes", (used_sum * beta).sum() - (count * log_mass.ravel()).sum())
    trace = nutpie.sample(
        nutpie.compile_pymc_model(model), draws=DRAWS, tune=WARM_UP, chains=CHAINS, seed=0, progress_bar=False
    )
    return {name: trace.posterior[name].to_numpy() for name in ("mu", "sigma", "beta")}


if __name__ == "__main__":
    from numpyro.diagnostics import effective_sample_size

    design = np.load(sys.argv[2])
    if sys.argv[1] == "nutpie":
        import nutpie  # noqa: F401  (Imports are not timed.)
        import pymc  # noqa: F401
    start = time.perf_counter()
    posterior = {"numpyro": by_numpyro, "nutpie": by_nutpie}[sys.argv[1]](**design)
    print(time.perf_counter() - start, min(effective_sample_size(draws).min() for draws in posterior.values()))
