"""Step selection, against simulated truths and exact likelihoods."""

import numpy as np
import pandas as pd
import pytest
from helpers import LIMIT, draws_of, refused, rows_of, run, worst_error, write_raster
from scipy import stats
from walks import field, ssf_walk

import dmove
from dmove.formulas.expressions import Scope
from dmove.inference.stage_one.few_strata import JUDGED_DRAWS, fit_strata
from dmove.inference.stage_one.strata import Strata, StrataLikelihood, find_peak
from dmove.models.selection.choice_sets import ChoiceSets
from dmove.models.ssf.likelihood import ControlDensity
from dmove.models.ssf.timing import Times, Timing, usual_interval


@pytest.fixture
def habitat(tmp_path):
    values = np.tanh(field(500, 1.5, np.random.default_rng(0))).astype("float32")
    return values, write_raster(tmp_path / "z.tif", values)


def errors(rows, truth):
    """Return the estimates' distances from the truth, in posterior SDs."""
    return ((rows["mean"] - pd.Series(truth)) / rows["sd"]).dropna().to_numpy()


def test_steps_are_regular_in_bursts_and_finer_tracks_are_resampled():
    hours = np.array([0, 1, 2.1, 3, 4, 5, 6.05, 8, 14, 15, 17, 19.1, 21])
    triples, bursts = Timing.of([2], 0.2).triples(Times(hours, 0 * hours))
    assert hours[triples].tolist() == [[0, 2.1, 4], [2.1, 4, 6.05], [4, 6.05, 8], [15, 17, 19.1], [17, 19.1, 21]]
    assert bursts == 2
    assert usual_interval(np.array([14350.0, 14420, 14460, 28800, 60, 28790])) == 4 * 3600


@pytest.mark.parametrize("row_count", [5, 64])
def test_each_row_of_a_choice_set_gives_the_same_set(row_count):
    """That is why the conditional likelihood is exact however few the controls are."""
    rng = np.random.default_rng(0)
    length = rng.gamma(2, 0.2, 100)
    turn = rng.vonmises(0, 1, 100)
    density = ControlDensity.fitted_to(length, turn)
    first = np.array(density.lattice(length, turn, row_count))
    for row in (1, row_count - 2):
        through_row = density.lattice(np.exp(first[0, :, row]), first[1, :, row], row_count)
        np.testing.assert_allclose(through_row, np.roll(first, -row, axis=2), atol=1e-8)


def test_the_controls_weights_integrate_a_known_density_to_one():
    rng = np.random.default_rng(0)
    length = rng.gamma(2, 0.2, 100)
    turn = rng.vonmises(0, 1, 100)
    rows = ControlDensity.fitted_to(length, turn).lattice(length, turn, 1024)
    density = stats.gamma.pdf(np.exp(rows.log_length), 3, scale=0.1) * stats.vonmises.pdf(rows.turn, 2)
    np.testing.assert_allclose((density * np.exp(rows.log_weight)).mean(axis=1), 1, atol=0.005)


def test_only_a_step_has_a_bearing():
    x = np.array([[2.0, 1.0]])
    y = np.array([[1.0, 3.0]])
    steps = ChoiceSets(Scope({}), np.zeros((1, 2)), x, y, start=np.array([[1.0, 1.0]]))
    assert steps.bearing.tolist() == [[0, np.pi / 2]]
    assert ChoiceSets(Scope({}), np.zeros((1, 2)), x, y).bearing is None


def test_kernels_come_back_though_animals_differ_greatly(fit, habitat):
    rng = np.random.default_rng(1)
    kernels = {"slow": (0.7, 0.03, 0.0), "usual": (1.5, 0.2, 1.0), "fast": (3.0, 0.9, 3.0), "other": (1.0, 0.5, 0.4)}
    tracks = pd.concat([ssf_walk(animal, habitat[0], 800, rng, *kernel, 0.8) for animal, kernel in kernels.items()])
    result = fit(tracks, habitat[1], dmove.SSF("z"), warns=["mostly-prior"])
    summary = result.summary().set_index(["parameter", "animal", "term"]).sort_index()
    z_scores = []
    for animal, (shape, scale, concentration) in kernels.items():
        natural = {"z": 0.8, "step": -1 / scale, "log_step": shape - 1, "cos_turn": concentration}
        usual = {
            "mean step (km)": shape * scale,
            "gamma shape": shape,
            "gamma scale (km)": scale,
            "turn concentration": concentration,
        }
        z_scores += [*errors(summary.loc["beta", animal], natural), *errors(summary.loc["kernel", animal], usual)]
    assert not result.problems
    assert len(z_scores) == 32
    assert np.abs(z_scores).max() < LIMIT
    assert summary.loc[("mu", "", "z"), "q2.5"] > 0.3
    assert len(summary.loc["kernel", ""]) == 4
    assert (result.animals()["control_noise"] <= 0.15).all()


def test_few_controls_cost_precision_and_bring_no_bias(fit, habitat):
    tracks = ssf_walk("A", habitat[0], 6000, np.random.default_rng(2), 1.5, 0.2, 1.0, 1.2)
    few = fit(tracks, habitat[1], dmove.SSF("z", controls=4), draws=200, warns=["noisy-controls"])
    many = fit(tracks, habitat[1], dmove.SSF("z", controls=255), draws=200)
    truth = {"z": 1.2, "step": -5, "log_step": 0.5, "cos_turn": 1}
    for result in (few, many):
        assert np.abs(errors(rows_of(result, "beta"), truth)).max() < LIMIT
    shift = (rows_of(few, "beta")["mean"] - rows_of(many, "beta")["mean"]) / rows_of(few, "beta")["sd"]
    assert many.animals()["control_noise"].item() < 0.1
    assert shift.abs().max() < LIMIT * few.animals()["control_noise"].item()


def test_habitat_at_the_start_and_a_column_of_the_track_interact(fit, habitat):
    def is_night(number):
        return number % 12 >= 6

    tracks = ssf_walk(
        "A", habitat[0], 3000, np.random.default_rng(3), lambda z: 2 + z, 0.1, 0.5, lambda n: 1.5 * is_night(n) - 0.5
    )
    tracks["tod"] = np.where(is_night(np.arange(3001)), "night", "day")
    result = fit(tracks, habitat[1], dmove.SSF("z + z:C(tod, base='day') + log_step:start(z)"))
    truth = {"z": -0.5, "z:tod[night]": 1.5, "log_step:start(z)": 1, "step": -10, "log_step": 1, "cos_turn": 0.5}
    beta = rows_of(result, "beta")
    assert set(beta.index) == set(truth)
    assert np.abs(errors(beta, truth)).max() < LIMIT
    assert (beta["mean"].abs() / beta["sd"]).min() > LIMIT


def test_compact_strata_match_all_of_them_with_rare_and_unused_classes():
    rng = np.random.default_rng(4)
    values = rng.standard_normal((1500, 5, 32))
    chance = np.array([0.5, 0.005, 0.05])[:, None] > rng.random((3, 1500))
    values[:, 2:] = chance.T[..., None] & (rng.random((1500, 3, 32)) < 0.3)
    picked = (np.array([0.5, -1, 0.7, 1, -99]) @ values + rng.gumbel(size=(1500, 32))).argmax(axis=1)
    first_rows = values[:, :, 0].copy()
    values[:, :, 0] = values[np.arange(1500), :, picked]
    values[np.arange(1500), :, picked] = first_rows
    blocks = [Strata(part, np.zeros((len(part), 32))) for part in np.array_split(values, 3)]
    peak = find_peak(lambda: blocks, np.arange(5) >= 2, np.zeros(5))
    stage_one = fit_strata(tuple("abcde"), lambda: blocks, peak, 2000, rng)
    likelihood = stage_one.components[0].likelihood
    draws = stage_one.draws[:100]
    assert len(likelihood.log_weight) < values[:, 0].size / 10
    assert np.std(likelihood(draws) - StrataLikelihood(lambda: blocks)(draws)) < 0.05
    assert np.quantile(stage_one.draws[:, 4], 0.1) < -12  # The one-sided term reaches far out.


@pytest.mark.parametrize("steps", [25, 60, 200])
def test_short_tracks_with_many_terms_are_accurate_too(steps):
    rng = np.random.default_rng(steps)
    values = np.concatenate(
        [rng.lognormal(0, 1, (steps, 3, 64)), rng.geometric(0.45, (steps, 1, 64)) == np.arange(2, 9)[:, None]], axis=1
    )
    log_weight = np.where(rng.random((steps, 64)) < 0.1, -np.inf, 0)
    log_weight[:, 0] = 0
    blocks = [Strata(values, log_weight)]
    peak = find_peak(lambda: blocks, np.arange(10) >= 3, np.zeros(10))
    stage_one = fit_strata(tuple("abcdefghij"), lambda: blocks, peak, 1000, rng)
    errors = stage_one.components[0].likelihood(stage_one.draws[:200]) - StrataLikelihood(lambda: blocks)(
        stage_one.draws[:200]
    )
    assert errors.std() < 0.05
    assert stage_one.likelihood_error == pytest.approx(errors[:JUDGED_DRAWS].std(), abs=1e-4)


def test_both_routes_agree_on_strata_with_a_rare_class(fit, habitat, tmp_path):
    rng = np.random.default_rng(5)
    tracks = pd.concat([ssf_walk(animal, habitat[0], 150, rng, 1 + n, 0.3, n, 0.5) for n, animal in enumerate("ABC")])
    cover = write_raster(tmp_path / "cover.tif", habitat[0] < -0.93)
    model = dmove.SSF("C(cover, base=0)")
    prior = dmove.Prior.paper()
    resampled, joint = (
        fit(tracks, cover, model, prior=prior, stage_two=route, draws=1500) for route in ("resample", "joint")
    )
    reference = {name: draws_of(joint, name).reshape(6000, -1) for name in ("mu", "sigma", "beta")}
    assert worst_error(resampled, reference, reference_size=joint.summary()["ess_bulk"].min()) < LIMIT


@pytest.mark.parametrize(
    ("formula", "more", "code", "fact"),
    [
        ("start(z)", [], "term-cancels", "start(z)"),
        ("z + dop", [], "term-cancels", "log_step:dop"),
        ("z:sex", [], "variable-never-changes", "--by sex"),
        ("z + I(2 * step)", [], "term-not-estimable", "I(2 * step), step are collinear"),
        ("z", ["--interval", "3h"], "animals-refused", "its usual interval is 2h"),
        ("z", ["--tolerance", "2h"], "tolerance-too-wide", "2h"),
        ("zz", [], "unknown-variable", "'zz'"),
    ],
)
def test_bad_input_is_explained(habitat, tmp_path, formula, more, code, fact):
    tracks = ssf_walk("A", habitat[0], 50, np.random.default_rng(0), 1, 0.2, 0, 0)
    tracks.assign(dop=np.arange(51), sex="f").to_csv(tmp_path / "t.csv", index=False)
    arguments = [tmp_path / "t.csv", "--raster", habitat[1], "--formula", formula, "--out", tmp_path / "run", *more]
    assert fact in run("fit", "ssf", *arguments, error=code).said[code]


@pytest.mark.parametrize("controls", ["many", 2, 7.5, float("nan")])
def test_the_controls_must_be_a_whole_number(controls):
    with refused("number-out-of-range", repr(controls), "from 3 to 10000"):
        dmove.SSF("z", controls=controls)


def test_a_whole_number_of_controls_may_be_a_float(fit, habitat):
    tracks = ssf_walk("A", habitat[0], 50, np.random.default_rng(0), 1, 0.2, 0, 0)
    assert fit(tracks, habitat[1], dmove.SSF("z", controls=31.0)).animals()["controls"].item() == 31


def test_the_red_deer_gives_amts_published_coefficient(shared, tmp_path):
    files = [shared / "data/red_deer/tracks.csv", "--raster", f"forest={shared}/data/red_deer/forest.tif"]
    result = run("fit", "ssf", *files, "--formula", "C(forest, base=1)", "--out", tmp_path / "run")
    assert "steps of 6h" in result.stdout
    assert abs(rows_of(dmove.open(tmp_path / "run"), "beta").loc["forest[2]", "mean"] + 0.5145) < 0.109 / 2
