"""Tables of used and available rows, against likelihoods that are written out here."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import LIMIT, draws_of, refused, rows_of, run, said, table, worst_error
from scipy import special

import dmove
from dmove.tables import large

KINDS = np.array(["bog", "heath", "wood"])


def steps(animals=1, strata=60, seed=0):
    """Return steps as amt writes them, with strata of unequal size whose numbers start again in each animal."""
    rng = np.random.default_rng(seed)
    parts = []
    for animal in range(animals):
        stratum = np.repeat(np.arange(1, strata + 1), rng.integers(2, 9, strata))
        rows = pd.DataFrame({"id": f"00{animal}", "step_id_": stratum, "elev": rng.normal(stratum % 5, 1)})
        rows = rows.assign(kind=rng.choice(KINDS, len(rows)), tod=np.where(stratum % 2, "day", "night"))
        utility = rng.normal(0.8, 0.3) * rows["elev"] + (rows["kind"] == "wood") + rng.gumbel(size=len(rows))
        parts.append(rows.assign(case_=utility == utility.groupby(stratum).transform("max")))
    return pd.concat(parts, ignore_index=True)


def error(result, rows, strata, against=None, sets_of=itertools.combinations):
    """Return one animal's worst error against its likelihood, which under so wide a prior is its posterior."""
    flat = np.concatenate(draws_of(result)[:, :, 0])
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((20_000, 2))
    b = flat.mean(axis=0) + 2 * flat.std(axis=0) * noise
    scores = b @ np.array([rows["elev"], rows["kind"] == "wood"])
    used = rows["case_"].to_numpy()
    if strata:
        sets = (list(sets_of(stratum, used[stratum].sum())) for stratum in rows.groupby(strata).indices.values())
        logs = sum(-special.logsumexp(scores[:, subsets].sum(axis=2), axis=1) for subsets in sets)
    else:
        logs = -used.sum() * special.logsumexp(scores[:, ~used if against is None else against], axis=1)
    logs += scores[:, used].sum(axis=1) + np.square(noise).sum(axis=1) / 2
    return worst_error(result, {"beta": b}, np.exp(logs - logs.max()))


def test_strata_make_a_conditional_logit_and_without_them_the_available_rows_alone_count(fit):
    rows = steps(strata=150)
    formula = "elev + I(kind == 'wood')"
    conditional, together = (fit(rows, None, dmove.Table(formula, stratum_col=column)) for column in (None, ""))
    assert error(conditional, rows, "step_id_") < LIMIT < error(conditional, rows, None)
    assert error(together, rows, None) < LIMIT < error(together, rows, None, against=slice(None))


def test_several_used_rows_in_a_stratum_are_one_choice_among_sets(fit):
    rows = steps(strata=60).eval("pair = step_id_ // 2")
    model = dmove.Table("elev + I(kind == 'wood')", stratum_col="pair")
    result = fit(rows, None, model, warns=["several-uses-in-stratum"])
    assert " 29 " in said(result)["several-uses-in-stratum"]
    breslow = error(result, rows, "pair", sets_of=lambda stratum, count: itertools.product(stratum, repeat=count))
    assert error(result, rows, "pair") < LIMIT < breslow


def test_the_command_reads_what_r_writes_and_the_order_of_rows_changes_nothing(tmp_path, fit):
    rows = steps(4)
    rows.loc[rows.index[rows["case_"]][0], "elev"] = np.nan
    written = rows.assign(case_=rows["case_"].map({True: "TRUE", False: "FALSE"}))
    written.sample(frac=1, random_state=0).to_csv(tmp_path / "steps.csv", na_rep="NA", index=False)
    formula = "elev + C(kind, base='bog') + elev:tod"
    out = tmp_path / "run"
    command = ["fit", "table", tmp_path / "steps.csv", "--formula", formula, "--out", out, "--fixed", "elev:tod + kind"]
    done = run(*command)
    assert "1 no elev" in done.said["study-size"]
    assert "in a stratum with no used row" in done.said["study-size"]
    assert "taken as independent" in done.stdout
    summary = table(run("summary", out, "--format", "csv").stdout)
    assert list(summary.query("parameter == 'mu'")["term"]) == ["elev", "kind[heath]", "kind[wood]", "elev:tod[day]"]
    assert list(summary.query("parameter == 'beta'")["animal"]) == ["000", "001", "002", "003"]
    same = fit(rows, None, dmove.Table(formula), fixed=["elev:tod + kind"])
    assert np.array_equal(draws_of(same), draws_of(dmove.open(out)))
    assert "4 of 4" in run(*command).said["animals-reused"]
    run("predict", out, "--out", tmp_path / "map.tif", error="nothing-to-map")
    run("report", out, "--out", tmp_path / "report.html")
    assert "conditional logit" in (tmp_path / "report.html").read_text()
    ratio = same.relative_selection({"kind": "wood"}, {"kind": "bog"})["log_mean"][0]
    assert ratio == pytest.approx(rows_of(same, "mu").at["kind[wood]", "mean"])


@pytest.mark.slow
@pytest.mark.parametrize("strata", ["step_id_", ""])
def test_tables_are_split_validated_and_compared_in_other_processes(tmp_path, strata):
    rows = steps(4, strata=200).eval("year = step_id_ > 100")
    rows.to_csv(tmp_path / "steps.csv", index=False)
    rows.assign(elev=rows["elev"].sample(frac=1, random_state=0).to_numpy()).to_csv(tmp_path / "other.csv", index=False)
    for name, file, formula in [
        ("small", "steps", "elev"),
        ("large", "steps", "elev + kind"),
        ("other", "other", "elev"),
    ]:
        options = ["--formula", formula, "--stratum-col", strata, "--split", "year", "--out", tmp_path / name]
        if name == "large":
            options += ["--scheduler", "processes"]
        run("fit", "table", tmp_path / f"{file}.csv", *options)
    options = ["--format", "csv", "--scheduler", "processes"]
    done = run("compare", tmp_path / "small", tmp_path / "large", *options, warns=["comparison-assumes-independence"])
    comparison = table(done.stdout)
    assert comparison["run"][0].endswith("large") and comparison["difference"][1] < -2 * comparison["se"][1]
    # Each animal is predicted better than by chance, and not perfectly.
    sizes = rows.groupby(["id", strata or "year"])["case_"].agg(["sum", "size"])
    assert -sizes["sum"] @ np.log(sizes["size"] - (0 if strata else sizes["sum"])) < comparison["elpd"][0] < 0
    refusal = run("compare", tmp_path / "small", tmp_path / "other", error="runs-differ")
    assert "the column elev" in refusal.said["runs-differ"]
    assert table(run("validate", tmp_path / "large", "--format", "csv").stdout)["boyce"].min() > 0.5


def test_a_large_file_is_read_as_a_small_one_and_each_task_gets_only_its_rows(tmp_path, monkeypatch, fit):
    rows = steps(3)
    rows.loc[5, "elev"] = np.nan
    rows.to_csv(path := tmp_path / "steps.csv", index=False, na_rep="NA")
    model = dmove.Table("elev + kind")
    options = {"draws": 10, "max_sweeps": 10, "warns": ["not-converged"]}
    small = fit(path, None, model, **options)
    monkeypatch.setattr(large, "LARGE_BYTES", 4096)
    monkeypatch.setattr(large, "read_table", None)
    assert np.array_equal(draws_of(fit(path, None, model, **options)), draws_of(small))
    jobs = model.prepare(model.read(rows.dropna(), None), None, None).jobs
    assert {animal: len(job.data.is_used) for animal, job in jobs.items()} == dict(
        small.animals().set_index("animal").eval("fixes + available")
    )


def test_a_class_that_was_used_and_never_available_stays_bounded(fit):
    rows = steps(strata=100).drop(columns="step_id_")
    rows.loc[rows.index[rows["case_"]][:3], "kind"] = "cliff"
    result = fit(rows, None, dmove.Table("kind"), warns=["class-only-used"])
    assert 0 < rows_of(result, "beta").at["kind[cliff]", "mean"] < 3


@pytest.mark.parametrize(
    ("change", "model", "code", "fact"),
    [
        (lambda rows: rows.rename(columns={"case_": "y"}), {}, "no-used-column", "`used_col`"),
        (lambda rows: rows.assign(case_=rows["step_id_"]), {}, "unreadable-use", "the table, row "),
        (lambda rows: rows.assign(case_=True), {}, "used-or-available-missing", "case_"),
        (lambda rows: rows.assign(id="one"), {}, "step-with-several-ends", "`stratum_col='year+step_id_'`"),
        (
            lambda rows: rows.assign(elev=rows["elev"].astype(str).mask(rows.index == 7, "high")),
            {},
            "text-among-numbers",
            "row 7: elev is 'high'",
        ),
        (
            lambda rows: rows.assign(elev=rows["elev"] + 50 * rows["case_"]),
            {"stratum_col": ""},
            "animals-failed",
            "beyond all of its available rows in elev",
        ),
        (lambda rows: rows, {"formula": "elev + tod"}, "term-cancels", "tod"),
        (
            lambda rows: rows.assign(sex=rows["id"] > "000"),
            {"formula": "elev + elev:sex"},
            "variable-never-changes",
            "`by='sex'`",
        ),
        (lambda rows: rows, {"formula": "log(kind)"}, "text-in-arithmetic", "log(kind)"),
        (lambda rows: rows, {"formula": "slope(elev)"}, "term-needs-raster", "slope(elev)"),
        (lambda rows: rows, {"formula": "elve"}, "unknown-variable", "column 'elve'"),
    ],
)
def test_bad_tables_are_explained(fit, change, model, code, fact):
    with refused(code, fact):
        fit(change(steps(2)), None, dmove.Table(**{"formula": "elev"} | model))


def test_a_period_that_is_given_as_the_stratum_is_refused(fit):
    with refused("stratum-too-large", "`split`"):
        fit(steps(2).assign(year=1), None, dmove.Table("elev", stratum_col="year"))


def test_only_a_constant_term_gets_the_advice_for_one(fit):
    rows = steps(2)
    with refused("term-not-estimable", "I(elev > 100)", "`by`"):
        fit(rows, None, dmove.Table("elev + I(elev > 100)"))
    with refused("term-not-estimable", "elev, constant") as collinear:
        fit(rows.assign(constant=2 * rows["elev"]), None, dmove.Table("elev + constant"))
    assert "`by`" not in str(collinear.value)


def test_what_may_be_misread_is_warned_of(fit):
    rows = steps(2).rename(columns={"step_id_": "StepID"})
    rows = rows.assign(code=rows["kind"].map(dict(zip(KINDS, (41, 42, 90), strict=True))))
    rows.loc[~rows["case_"] & (rows.index % 40 == 0), "elev"] = -9999
    facts = {"strata-not-used": "'StepID'", "classes-as-numbers": "C(code)", "undeclared-nodata": "-9999"}
    result = fit(rows, None, dmove.Table("elev + code"), draws=100, warns=[*facts, "few-animals", "not-converged"])
    for code, fact in facts.items():
        assert fact in said(result)[code]


def test_classes_interact_with_what_a_stratum_shares_and_used_rows_are_not_available(fit):
    rows = steps(4)
    rows = rows[(rows["id"] != "000") | (rows["kind"] != "bog")]
    model = dmove.Table("elev + C(kind, base='heath') * tod")
    result = fit(rows, None, model, by="available(elev)", draws=100, warns=["not-converged"])
    assert len(rows_of(result, "mu")) == 5
    whole = rows[rows.groupby(["id", "step_id_"])["case_"].transform("any")]
    expected = whole[~whole["case_"]].groupby("id")["elev"].mean().to_dict()
    assert result._run.members.availability["available(elev)"].available == pytest.approx(expected)
    with refused("term-not-finite", "available(kind == 'bog')"):
        dmove.pool(result, by="log(available(kind == 'bog'))")


def test_an_animal_may_meet_only_the_base_class_in_its_strata(fit):
    rows = steps(3)
    rows.loc[rows["id"] == "000", "kind"] = "bog"
    result = fit(rows, None, dmove.Table("C(kind, base='bog')"), draws=100, warns=["few-animals", "not-converged"])
    beta = result.summary().query("parameter == 'beta'")
    assert beta.query("animal == '000'")["flag"].tolist() == ["not available"] * 2


def test_the_goats_give_the_published_estimates(shared, fit):
    """Muff, Signer and Fieberg (2020). Their priors differ, and ten animals leave the SDs some room."""
    model = dmove.Table("I(ELEVATION / 381.79) + I(TASP / 0.62577)", used_col="STATUS")
    mu = rows_of(fit(shared / "data/goats/table.csv", None, model, prior=dmove.Prior(covariance="diagonal")), "mu")
    assert (np.abs(mu["mean"] - [0.117, 0.649]) < 0.1 * np.array([0.310, 0.127])).all()
    assert mu["sd"].to_numpy() == pytest.approx([0.310, 0.127], rel=0.25)
