"""Term records in a run's store, and what results take from them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import rows_of, select, warning_of, write_raster
from walks import ctds_walk, field, observe, ssf_walk

import dmove
from dmove.common.term_records import TermRecord, TermRole
from dmove.results.effects.variables import Variables
from dmove.runs.finished import FinishedRun

QUICK = {"draws": 10, "max_sweeps": 10, "warns": ["not-converged"]}


def test_records_are_stored_as_the_formula_gives_them(fit, study):
    model = dmove.RSF("I(elev/100 + 2) + C(cover, base=10) + I(elev >= 1)", domain="raster", intercept="pooled")
    run = fit(study.tracks, study.raster, model, out=study.out, **QUICK)._run
    assert "term_records" in json.dumps(json.loads(Path(study.out, "summary/zarr.json").read_text()))
    assert run.verdict.term_records == run.model.term_records
    assert list(run.term_records) == list(run.verdict.order)
    intercept, elev, cover, _, _ = run.term_records.values()
    assert intercept.role is TermRole.INTERCEPT
    assert (elev.canonical, elev.scale, elev.shift) == ("elev", 0.01, 2)
    assert (cover.parent, cover.factors[0].level, cover.role) == ("cover", 20, TermRole.HABITAT)


@pytest.mark.parametrize("archive", ["format-1", "format-1-with-inputs", "format-4", "format-4-dated"])
def test_a_run_of_an_earlier_format_gets_them_from_its_formula(tmp_path, archive):
    shutil.unpack_archive(Path(__file__).parent / f"stores/{archive}.zip", tmp_path)
    addresses = [summary.parent for summary in tmp_path.glob("*.zarr/summary")]
    assert addresses
    for run in map(FinishedRun.open, addresses):
        assert not run.verdict.term_records
        assert [record.name for record in run.term_records.values()] == list(run.verdict.order)
        assert all(record.role is not TermRole.UNKNOWN and record.canonical for record in run.term_records.values())
        stage_one = run.animal_fit(run.unit_ids[0]).stage_one
        assert stage_one.factors == tuple(run.term_records[term].factors for term in stage_one.terms)


def test_draws_from_another_sampler_get_bare_records(client):
    rng = np.random.default_rng(0)
    draws = {f"A{n}": dmove.Draws({"a:b": rng.normal(n, 0.2, 4000)}, "flat") for n in range(3)}
    with warning_of("not-converged"):
        pooled = dmove.pool(draws, client=client, draws=10, max_sweeps=10)
    assert pooled._run.verdict.term_records == {"a:b": TermRecord("a:b")}


def test_the_roles_of_the_terms_of_movement_models(fit, tmp_path):
    rng = np.random.default_rng(0)
    z = field(200, 3, rng)
    raster = write_raster(tmp_path / "z.tif", z)

    def roles(tracks, model):
        records = fit(tracks, raster, model, **QUICK)._run.term_records
        return {name: record.role.value for name, record in records.items()}

    steps = ssf_walk("A", z, 100, rng, 2, 0.1, 0.2, 0.5)
    assert roles(steps, dmove.SSF("z + z:log_step + start(z):log_step", controls=20, dependence="none")) == {
        "z": "habitat",
        "z:log_step": "habitat modifier",
        "start(z):log_step": "movement modifier",
        **dict.fromkeys(["step", "log_step", "cos_turn"], "movement"),
    }
    fixes = observe("A", *ctds_walk(z, 100, rng), np.arange(0, 40.0), rng)
    assert roles(fixes, dmove.CTDS("grad(z) + persistence", path="linear")) == {
        "Intercept": "intercept",
        "grad(z)": "habitat",
        "persistence": "movement",
    }


@pytest.fixture
def without_class_10(study, tmp_path):
    """Return the tracks and the raster of animals that never use class 10."""
    rng = np.random.default_rng(0)
    cover = study.layers["cover"]
    tracks = pd.concat([select(f"A{n}", -99.0 * (cover == 10), 100, rng) for n in range(2)])
    # One animal must use the base class, or the formula would be refused.
    tracks = pd.concat([tracks, select("A2", 0.0 * cover, 100, rng)])
    return tracks, write_raster(tmp_path / "layers.tif", {"cover": cover, "wet": study.layers["elev"] > 0})


@pytest.mark.parametrize("formula", ["C(cover, base=10)", "C(cover, base=10) * wet"])
def test_an_unused_base_is_flagged_whatever_the_classes_are_called(fit, without_class_10, formula):
    legend = {"cover": {10: "water", 20: "wood [old]", 30: "urban: dense"}}
    model = dmove.RSF(formula, domain="raster", dependence="none")
    options = QUICK | {"warns": ["few-animals", "not-converged"]}
    flags = rows_of(fit(*without_class_10, model, legend=legend, **options), "beta")["flag"]
    for term in ("cover[wood [old]]", "cover[urban: dense]"):
        assert list(flags[term]) == ["base class never used", "base class never used", ""]


def test_a_class_named_other_is_not_all_other_values(fit, study):
    def cover_in(formula):
        legend = {"cover": {10: "other", 20: "wood", 30: "marsh"}}
        model = dmove.RSF(formula, domain="raster", dependence="none")
        result = fit(study.tracks, study.raster, model, legend=legend, **QUICK)
        return Variables(result._run)["cover"]

    as_base = cover_in("C(cover, base='other')")
    assert (as_base.text(as_base.reference), as_base.reference_is_rest) == ("other", False)
    picked_out = cover_in("I(cover == 'other')")
    assert (picked_out.classes, picked_out.reference_is_rest) == (["all the rest", "other"], True)


@pytest.mark.parametrize("formula", ["I(elev/10 > -0.1) + I(elev >= 1)", "C(floor(clip(elev, -2, 2)/2 + 0.5))"])
def test_cuts_are_known_whether_or_not_the_formula_states_them(fit, study, formula):
    result = fit(study.tracks, study.raster, dmove.RSF(formula, domain="raster", dependence="none"), **QUICK)
    assert Variables(result._run)["elev"].classes == ["under -1", "-1 to 1", "over 1"]
