"""What a large study does to save memory changes no result. Each test lowers a limit, and shows that it was met."""

import numpy as np
import pandas as pd
import pytest
from dated import choose, nearest_week, weekly, write_weekly
from helpers import CRS, draws_of, warning_of, write_raster
from walks import START, field, ssf_walk

import dmove
from dmove.inference.stage_one.strata import StrataLikelihood
from dmove.landscape import domain
from dmove.landscape.building.placing import place_tracks
from dmove.landscape.reading.grid import Grid
from dmove.models.rsf import likelihood as rsf_likelihood
from dmove.models.ssf import choice_sets as ssf_choice_sets
from dmove.models.ssf import likelihood as ssf_likelihood
from dmove.models.ssf import walker
from dmove.models.table import likelihood as table_likelihood


@pytest.fixture
def steps(tmp_path):
    """One animal's fixes and their raster. Some controls leave it."""
    rng = np.random.default_rng(0)
    z = np.tanh(field(60, 1, rng))
    return ssf_walk("A", z, 200, rng, 2, 0.2, 0.5, 1), write_raster(tmp_path / "z.tif", z)


@pytest.fixture
def seasonal(tmp_path):
    """One animal's fixes, and a layer that changes every week."""
    rng = np.random.default_rng(0)
    time = pd.date_range(START, periods=120, freq="5h")
    ndvi = weekly(5, 12, rng)
    ndvi[2, :3] = np.nan  # A cloud.
    fixes = choose("A", time, np.nan_to_num(ndvi[nearest_week(time)], nan=-np.inf), rng)
    return fixes, {"ndvi": write_weekly(tmp_path / "ndvi", ndvi)}


def count_calls(monkeypatch, owner, name):
    """Return a list that gets an item for each call of a method."""
    calls = []
    method = getattr(owner, name)

    def counted(*arguments, **options):
        calls.append(name)
        return method(*arguments, **options)

    monkeypatch.setattr(owner, name, counted)
    return calls


def only_animal(model, fixes, rasters, folder):
    """Return the choice sets and the design of a study's only animal."""
    grid = Grid(dmove.ingest(rasters, folder / "grid"))
    tracks = place_tracks(dmove.read_tracks(fixes, crs=CRS), grid.geometry)
    (job,) = model.prepare(tracks, grid, None).jobs.values()
    choice_sets = job.data.choice_sets(grid)
    return choice_sets, job.design(choice_sets)


def test_steps_whose_design_matrix_is_not_kept_give_the_same_draws(fit, steps, monkeypatch):
    model = dmove.SSF("z + along(z) + log_step:start(z) + z:tod")
    passes = count_calls(monkeypatch, ssf_choice_sets.StepStrata, "blocks")
    kept = fit(*steps, model)
    passes_when_kept = len(passes)
    monkeypatch.setattr(ssf_choice_sets, "MAX_CACHE_BYTES", 0)
    streamed = fit(*steps, model)
    assert len(passes) > 3 * passes_when_kept
    assert np.array_equal(draws_of(streamed), draws_of(kept))
    pd.testing.assert_frame_equal(streamed.animals(), kept.animals())


def test_steps_in_many_blocks_have_the_same_choice_sets(steps, tmp_path, monkeypatch):
    choice_sets, design = only_animal(dmove.SSF("z + log_step:start(z) + z:tod"), *steps, tmp_path)
    (whole,) = choice_sets.blocks()
    monkeypatch.setattr(ssf_likelihood, "MAX_BLOCK_ROWS", 1000)
    blocks = [design.strata(block) for block in choice_sets.blocks()]
    assert len(blocks) > 10
    assert np.isneginf(whole.log_weight).any()
    np.testing.assert_allclose(np.vstack([block.values for block in blocks]), design.strata(whole).values)
    np.testing.assert_allclose(np.vstack([block.log_weight for block in blocks]), whole.log_weight)


def test_paths_whose_candidates_come_in_parts_are_the_same(fit, steps, client, monkeypatch):
    result = fit(*steps, dmove.SSF("z + along(z)"))
    calls = count_calls(monkeypatch, walker.StepWalker, "_candidates")

    def simulate():
        with warning_of("steps-at-edge"):  # The raster is small, so that some candidates are closed.
            return result.simulate(paths=12, steps=5, candidates=64, client=client)

    together = simulate()
    calls_together = len(calls)
    monkeypatch.setattr(walker, "MAX_CANDIDATES_AT_ONCE", 100)
    in_parts = simulate()
    assert len(calls) > 3 * calls_together
    pd.testing.assert_frame_equal(in_parts, together)


def test_a_time_varying_domain_that_is_not_kept_gives_the_same_draws(fit, seasonal, monkeypatch):
    model = dmove.RSF("ndvi + ndvi:tod", domain="raster")
    reads = count_calls(monkeypatch, Grid, "stack")
    kept = fit(*seasonal, model)
    reads_when_kept = len(reads)
    monkeypatch.setattr(domain, "CACHE_BYTES", 0)
    streamed = fit(*seasonal, model)
    assert len(reads) > 3 * reads_when_kept
    assert np.array_equal(draws_of(streamed), draws_of(kept))
    pd.testing.assert_frame_equal(streamed.animals(), kept.animals())


@pytest.mark.parametrize("is_static", [True, False])
def test_a_domain_in_many_parts_has_the_same_normalising_constants(seasonal, tmp_path, monkeypatch, is_static):
    fixes, rasters = seasonal
    if is_static:
        rasters = {"ndvi": write_raster(tmp_path / "static.tif", field(12, 1, np.random.default_rng(1)))}
    choice_sets, design = only_animal(dmove.RSF("ndvi", domain="raster"), fixes, rasters, tmp_path)

    def constants():
        """Return M_g(1) for each stratum g, and the number of parts."""
        parts = list(choice_sets.available())
        sums = [part.weight @ np.exp(design.rows(part).values[0]) for part in parts]
        return np.bincount([part.stratum for part in parts], sums), len(parts)

    whole, stratum_count = constants()
    monkeypatch.setattr(rsf_likelihood, "SLICE_ROWS", 25)
    in_parts, part_count = constants()
    assert part_count > 4 * stratum_count
    np.testing.assert_allclose(in_parts, whole)


def table_choice_sets(**options):
    """Return the choice sets and the design of 40 strata of unequal size, two of which make a pair."""
    rng = np.random.default_rng(0)
    stratum = np.repeat(np.arange(40), rng.integers(2, 7, 40))
    rows = pd.DataFrame({"id": "A", "step_id_": stratum, "pair": stratum // 2, "x": rng.normal(size=len(stratum))})
    rows["case_"] = ~rows.duplicated("step_id_")
    model = dmove.Table("x + I(x > 0)", **options)
    (job,) = model.prepare(model.read(rows, None), None, None).jobs.values()
    choice_sets = job.data.choice_sets(None)
    return choice_sets, job.design(choice_sets)


@pytest.mark.parametrize(("column", "warns"), [("step_id_", []), ("pair", ["several-uses-in-stratum"])])
def test_a_table_in_many_blocks_has_the_same_likelihood(monkeypatch, column, warns):
    def log_likelihood():
        """Return log L at two points, and the number of blocks."""
        with warning_of(*warns):
            choice_sets, design = table_choice_sets(stratum_col=column)
        blocks = choice_sets.conditional_logit(design).blocks
        return StrataLikelihood(blocks)(np.array([[0.5, -1], [-2, 0.3]])), len(list(blocks()))

    whole, block_count = log_likelihood()
    assert block_count == 1
    monkeypatch.setattr(table_likelihood, "MAX_BLOCK_ROWS", 30)
    in_blocks, block_count = log_likelihood()
    assert block_count > 5
    np.testing.assert_allclose(in_blocks, whole)


def test_a_table_without_strata_has_the_same_rows_in_many_parts(monkeypatch):
    choice_set, design = table_choice_sets(stratum_col="")
    (whole,) = map(design.rows, choice_set.available())
    monkeypatch.setattr(table_likelihood, "SLICE_ROWS", 20)
    parts = [design.rows(part).values for part in choice_set.completed(design).available()]
    assert len(parts) > 5
    assert np.array_equal(np.hstack(parts), whole.values)
