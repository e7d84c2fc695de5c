"""Stage two on draws from elsewhere, on a user's own function, and on an earlier run."""

import json
import shutil

import exact
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import LIMIT, draws_of, refused, run, said, snapshot, table, warning_of, worst_error
from scipy import stats

import dmove
from dmove.models.foreign import draw_files
from dmove.runs.finished import FinishedRun

# Each animal has a normal likelihood, and was fitted under its own normal working prior.
ESTIMATES = np.array([[0.9, -0.2], [-0.4, 0.5], [0.3, 1.1], [1.4, 0.4]])
ERROR = np.array([[0.5, 0.15], [0.15, 0.4]])
WORKING = [(0, 10), (1.5, 1.2), (-1, 1.5), (0, 0.9)]
PRIOR = dmove.Prior(mu_sd=1, sigma_scale=1)


def stage_one(animal, size=20_000):
    mean, sd = WORKING[animal]
    covariance = np.linalg.inv(np.linalg.inv(ERROR) + np.eye(2) / sd**2)
    centre = covariance @ (np.linalg.solve(ERROR, ESTIMATES[animal]) + mean / sd**2)
    return np.random.default_rng(animal).multivariate_normal(centre, covariance, size)


@pytest.fixture(scope="module")
def reference():
    draws = exact.reported(exact.from_prior(600_000, 4, 2, np.random.default_rng(9), half_t=1))
    log_likelihood = stats.multivariate_normal(cov=ERROR).logpdf(draws["beta"] - ESTIMATES).sum(axis=1)
    return draws, exact.weights(log_likelihood)


def test_different_working_priors_cancel(client, reference):
    def pooled(priors):
        draws = {f"A{n}": dmove.Draws(stage_one(n), prior, terms=["a", "b"]) for n, prior in enumerate(priors)}
        return dmove.pool(draws, prior=PRIOR, client=client)

    in_four_forms = [
        "normal(0, 10)",
        stats.norm(1.5, 1.2),
        {"a": "normal(-1, 1.5)", "b": stats.norm(-1, 1.5)},
        lambda b: -0.5 * (b**2).sum(axis=1) / 0.81,
    ]
    assert worst_error(pooled(in_four_forms), *reference) < LIMIT
    assert worst_error(pooled(["flat"] * 4), *reference) > LIMIT


@pytest.mark.slow
def test_slow_chains_are_not_mistaken_for_depleted_pools(client):
    """These need thousands of sweeps, and about one in three starts with a long stay where Sigma is near singular."""
    draws = {n: dmove.Draws(stage_one(n), "normal({}, {})".format(*WORKING[n])) for n in range(4)}
    with warning_of(maybe=["not-converged", "depleted-draws"]):
        fits = [dmove.pool(draws, prior=PRIOR, client=client, seed=seed) for seed in range(1, 6)]
    assert all(not fit.problems or FinishedRun.open(fit.address).verdict.sweeps >= 16_000 for fit in fits)
    assert sum(not fit.problems for fit in fits) >= 3


def test_auxiliary_parameters_travel_with_their_draw(client):
    def with_sum(n):
        a, b = stage_one(n).T
        return dmove.Draws({"a": a, "b": b, "sum": a + b}, "normal({}, {})".format(*WORKING[n]), terms=["a", "b"])

    fit = dmove.pool({n: with_sum(n) for n in range(4)}, prior=PRIOR, client=client)
    assert draws_of(fit, "auxiliary")[..., 0] == pytest.approx(draws_of(fit).sum(axis=-1))


@pytest.mark.slow
def test_reported_sizes_allow_for_the_finite_pool(client):
    """Runs on fresh pools must differ no more than their effective sizes say, however long the chains are."""
    scores = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        draws = {n: dmove.Draws(rng.normal(estimate, 1, 150), "flat") for n, estimate in enumerate([-1.0, 0, 2])}
        with warning_of(maybe=["depleted-draws", "not-converged"]) as messages:
            fit = dmove.pool(draws, prior=dmove.Prior(mu_sd=3, wishart_scale=2), client=client)
        assert messages
        scores.append(fit.summary().query("parameter == 'beta'")[["mean", "sd", "ess_bulk"]].to_numpy().T)
    mean, sd, size = np.moveaxis(scores, 1, 0)
    ratio = (mean.var(axis=0, ddof=1) / (sd**2 / size).mean(axis=0)).mean()
    low, high = stats.chi2(33).ppf([0.0005, 0.9995]) / 33
    assert low < ratio < high
    assert ratio * 4000 / size.mean() > high  # The chains' length alone would not do.


def write_stan(path, values, chain):
    rows = pd.DataFrame(
        {"lp__": 0.0, "accept_stat__": 1.0, "beta.1": values[:, 0], "beta.2": values[:, 1], "tau": values[:, 0] ** 2}
    )
    header, *lines = rows.to_csv(index=False).splitlines()
    settings = (
        f"# method = sample (Default)\n#   num_warmup = 3\n#   save_warmup = true\n#   thin = 1\n# id = {chain}\n"
    )
    path.write_text(
        settings + "\n".join([header, *["0,1,99,99,99"] * 3, "# Adaptation terminated", *lines, "#  Elapsed"])
    )


def test_every_format_gives_the_same_draws(tmp_path):
    chains = [stage_one(n, 8000).reshape(2, -1, 2) for n in range(4)]
    priors = [f"--working-prior=A{n}=normal({mean}, {sd})" for n, (mean, sd) in enumerate(WORKING)]
    (tmp_path / "priors.csv").write_text(
        "animal,mean,sd\n" + "".join(f"A{n},{m},{s}\n" for n, (m, s) in enumerate(WORKING))
    )
    stan = []
    coda = []
    for n, values in enumerate(chains):
        np.save(tmp_path / f"A{n}.npy", values)
        posterior = xr.Dataset({"beta": (("chain", "draw", "k"), values)}, {"k": [1, 2]})
        posterior.to_netcdf(tmp_path / f"A{n}.nc", group="posterior", engine="h5netcdf")
        for chain, draws in enumerate(values, 1):
            write_stan(tmp_path / f"{n}-{chain}.csv", draws, chain)
            stan.append(f"A{n}={tmp_path}/{n}-{chain}.csv")
            coda.append(
                pd.DataFrame(draws, columns=["beta[1]", "beta[2]"]).assign(deviance=1.0, chain=chain, animal=f"A{n}")
            )
    pd.concat(coda).to_csv(tmp_path / "coda.csv")
    named = ["--terms", "a=beta[1],b=beta[2]"]
    ways = [
        [*stan, *priors, "--terms", "a=beta.1,b=beta.2"],
        [tmp_path / "coda.csv", "--working-prior", tmp_path / "priors.csv", *named],
        [*sorted(tmp_path.glob("*.nc")), *priors, *named],
        [*sorted(tmp_path.glob("*.npy")), *priors, "--terms", "a,b"],
    ]
    fits = []
    for number, arguments in enumerate(ways):
        run("pool", *arguments, "--prior", "paper", "--out", tmp_path / f"{number}.zarr")
        fits.append(dmove.open(tmp_path / f"{number}.zarr"))
        assert draws_of(fits[-1]) == pytest.approx(draws_of(fits[0]))
    assert set(fits[0].summary().query("parameter == 'auxiliary'")["term"]) == {"tau"}
    run("pool", *tmp_path.glob("0-*.csv"), *priors[:1], "--out", tmp_path / "x", error="chains-as-animals")


@pytest.mark.slow
def test_stan_files_with_a_column_for_each_observation(tmp_path):
    """Their header is longer than the csv module's limit for a field, and a few rows fill a megabyte."""
    values = stage_one(0, 40)
    extra = 15_000
    write_stan(tmp_path / "narrow.csv", values, 1)
    header, *lines = (tmp_path / "narrow.csv").read_text().partition("lp__")[2].splitlines()
    header = "".join(["lp__", header, *(f",log_lik.{number}" for number in range(1, extra + 1))])
    rows = [line if line.startswith("#") else line + ",-1.234567" * extra for line in lines[3:]]
    (tmp_path / "wide.csv").write_text("\n".join([header, *rows]))
    table = draw_files.load(tmp_path / "wide.csv").content.rows
    assert (table.shape, table.columns[-1]) == ((40, 5 + extra), f"log_lik.{extra}")
    assert table["beta.2"].astype(float).tolist() == values[:, 1].tolist()


def test_depleted_foreign_draws_exit_3_with_advice(tmp_path):
    for n in range(10):
        np.save(tmp_path / f"A{n}.npy", np.random.default_rng(n).normal(0, 3, (1000, 5)))
    failing = {"status": 3, "warns": ["depleted-draws", "not-converged"]}
    files = sorted(tmp_path.glob("*.npy"))
    result = run("pool", *files, "--working-prior", "normal(0, 10)", "--out", tmp_path / "run", **failing)
    assert "more stage-one draws" in result.said["depleted-draws"]
    assert len(table(run("summary", tmp_path / "run", "--format", "csv", **failing).stdout)) > 50


def test_unconverged_foreign_chains_are_a_problem(client):
    apart = stage_one(0).reshape(2, -1, 2) + np.array([0, 2])[:, None, None]
    with warning_of("few-animals", "stage-one-not-converged", "depleted-draws", "not-converged"):
        fit = dmove.pool({"A": dmove.Draws(apart, "flat"), "B": dmove.Draws(stage_one(1), "flat")}, client=client)
    message = said(fit)["stage-one-not-converged"]
    assert "for A" in message
    assert message in fit.problems


@pytest.mark.parametrize(
    ("draws", "code", "fact"),
    [
        (dmove.Draws(stage_one(0), "normal(0, 0.01)"), "working-prior-mismatch", "is the SD"),
        (dmove.Draws(stage_one(0), "gaussian"), "unknown-working-prior", "'gaussian'"),
        (dmove.Draws(stage_one(0), stats.uniform(0, 1)), "working-prior-mismatch", "finite log density"),
        (dmove.Draws(stage_one(0).T, "flat"), "bad-draws-shape", "(draw, term)"),
        (dmove.Draws(np.full((100, 1), np.nan), "flat"), "draws-not-finite", ""),
        (dmove.Draws({"a": stage_one(0)[:, 0]}, "flat", terms=["b"]), "unknown-draws-variable", "'b'"),
        (stage_one(0), "not-draws", "dmove.Draws"),
    ],
)
def test_bad_draws_are_explained(draws, code, fact):
    with refused(code, "Animal A: ", fact):
        dmove.pool({"A": draws})


@pytest.mark.parametrize("suffix", ["npy", "nc", "csv"])
def test_the_command_reads_each_file_of_draws_once(tmp_path, monkeypatch, suffix):
    paths = [tmp_path / f"A{n}.{suffix}" for n in range(3)]
    for n, path in enumerate(paths):
        values = stage_one(n, 4000)[:, 0]
        if suffix == "npy":
            np.save(path, values)
        elif suffix == "nc":
            posterior = xr.Dataset({"a": (("chain", "draw"), values[None])})
            posterior.to_netcdf(path, group="posterior", engine="h5netcdf")
        else:
            pd.DataFrame({"a": values}).to_csv(path, index=False)
    loaded = []
    load = draw_files.load

    def counting_load(address):
        loaded.append(address)
        return load(address)

    monkeypatch.setattr(draw_files, "load", counting_load)
    options = ["--working-prior", "flat", "--draws", 20, "--out", tmp_path / "run"]
    run("pool", *paths, *options, status=3, warns=["not-converged"])
    assert loaded == [str(path) for path in paths]


def test_the_working_prior_is_never_assumed(tmp_path):
    np.save(tmp_path / "A.npy", stage_one(0))
    result = run("pool", tmp_path / "A.npy", "--out", tmp_path / "run", error="no-working-prior")
    assert "--working-prior" in result.said["no-working-prior"]


def test_a_users_function_runs_like_a_built_in_model(fit, study):
    def by_quadrature(animal):
        line = np.linspace(-3, 4, 3001)
        available = animal.window("5km")["elev"].to_numpy().ravel()
        log_density = line * animal.fixes["elev"].sum() - len(animal.fixes) * np.log(
            np.exp(np.outer(line, available)).sum(axis=1)
        )
        weights = exact.weights(log_density)
        return dmove.Draws({"elev": animal.rng.choice(line, 8000, p=weights / weights.sum())}, "flat")

    custom = fit(study.tracks, study.raster, dmove.Custom(by_quadrature, covariates=["elev"]))
    built_in = fit(study.tracks, study.raster, dmove.RSF("elev", domain="raster"), prior=dmove.Prior(standardize=False))
    reference = {name: draws_of(built_in, name).reshape(4000, -1) for name in ("mu", "sigma", "beta")}
    assert worst_error(custom, reference, reference_size=built_in.summary()["ess_bulk"].min()) < LIMIT


def test_pooling_a_run_again_equals_fitting_it_that_way(study, tmp_path):
    (tmp_path / "animals.csv").write_text("id;age\n" + "".join(f"A{n};{n},5\n" for n in range(6)))
    changes = ["--prior", "paper", "--exclude", "A3", "--by", "age", "--animals", tmp_path / "animals.csv"]
    run(*study.command("--no-standardize", "--seed", "3"))
    shutil.rmtree(f"{study.out}/grids")
    before = snapshot(study.out)
    run("pool", study.out, *changes, "--out", tmp_path / "again.zarr")
    assert snapshot(study.out) == before

    run(*study.command("--no-standardize", "--seed", "3", *changes, "--overwrite"))
    assert np.array_equal(draws_of(dmove.open(tmp_path / "again.zarr")), draws_of(dmove.open(study.out)))
    record = json.loads(run("summary", tmp_path / "again.zarr", "--format", "json").stdout)["record"]
    assert record["inputs"]["track_options"]["exclude"] == ["A3"]
