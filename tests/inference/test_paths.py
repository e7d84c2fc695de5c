import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
from helpers import LIMIT, run, table
from scipy import stats
from walks import START

import dmove
from dmove.geography.geometry import Geometry
from dmove.inference.paths.prior import PathPosterior, Penalty
from dmove.tracks.location_errors import NOMINAL_SD, ground_to_map, nominal_errors


def test_the_banded_posterior_is_the_dense_one():
    rng = np.random.default_rng(0)
    lengths, knot_of_fix, points = rng.uniform(0.2, 3, 7), np.array([0, 1, 1, 3, 4, 6, 7]), rng.normal(size=(7, 2))
    precision = np.array([rng.uniform(1, 2, 7), rng.uniform(-0.5, 0.5, 7), rng.uniform(1, 2, 7)])
    picks = np.kron(np.eye(8)[knot_of_fix], np.eye(2))
    error = sum(
        np.kron(np.diag(each), unit)
        for each, unit in zip(precision, ([[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]), strict=True)
    )
    marginals = []
    for tau in (0.3, 4):
        penalty = Penalty.of(lengths, np.full(7, 2.0), tau)
        steps = np.diff(np.eye(8), axis=0)
        innovations = np.vstack(
            [np.eye(8)[0] / 1e3, penalty.own[:, None] * steps - penalty.previous[:, None] * np.roll(steps, 1, axis=0)]
        )
        prior = np.kron(innovations.T @ innovations, np.eye(2))
        posterior = PathPosterior.of(penalty, knot_of_fix, precision, points)
        assert posterior.mean().ravel() == pytest.approx(
            np.linalg.solve(prior + picks.T @ error @ picks, picks.T @ error @ points.ravel()), abs=1e-4
        )
        dense = stats.multivariate_normal(cov=picks @ np.linalg.inv(prior) @ picks.T + np.linalg.inv(error)).logpdf(
            points.ravel()
        )
        marginals.append(posterior.log_marginal - dense)
    assert marginals[0] == pytest.approx(marginals[1], abs=1e-3)


def brownian(rng, count=600):
    hours = np.cumsum(rng.exponential(1, count)).round(2) + np.arange(count) / 100
    points = 500_000 + np.cumsum(
        rng.standard_normal((count, 2)) * 600 * np.sqrt(np.diff(hours, prepend=0))[:, None], axis=0
    )
    return pd.DataFrame(
        {
            "animal": "A",
            "time": START + pd.to_timedelta(hours, unit="h").round("s"),
            "x": points[:, 0],
            "y": points[:, 1],
        }
    )


def draws_at(fixes, truth, draws=200):
    return dmove.paths(fixes, truth[["animal", "time"]], draws=draws)[["x", "y"]].to_numpy().reshape(draws, -1, 2)


def in_region(drawn, truth):
    """Whether the truth lies in the ellipse that holds 95% of the draws, which are heavy-tailed."""
    offsets = np.concatenate([[truth[["x", "y"]].to_numpy()], drawn]) - drawn.mean(axis=0)
    precision = np.linalg.inv(np.einsum("dni,dnj->nij", offsets, offsets))
    distances = np.einsum("dni,nij,dnj->dn", offsets, precision, offsets)
    return distances[0] < np.quantile(distances[1:], 0.95, axis=0)


def with_every_kind_of_error(rng):
    """The share of a track's truth that lies in the 95% regions, and the error of its mean path over the fixes'."""
    truth = brownian(rng, 1500)
    classes = rng.choice([*"321ABG"], 1500)
    first, second = rng.standard_normal((2, 1500)) / np.sqrt(rng.chisquare(3, 1500) / 3)
    errors = np.column_stack([first, rng.choice([-1, 1], 1500) * (0.8 * first + 0.6 * second)]) * [
        NOMINAL_SD[c] for c in classes
    ]
    fixes, kind = truth.assign(lc=classes), rng.integers(5, size=1500)
    errors[kind == 0] = (np.outer(first, [1, 1]) * 3000 / 2 + np.outer(second, [1, -1]) * 500 / 2)[kind == 0]
    fixes.loc[kind == 0, ["smaj", "smin", "eor", "lc"]] = 3000, 500, 45, "A"
    errors[kind == 1] = 300 * rng.standard_normal((1500, 2))[kind == 1]
    fixes.loc[kind == 1, "sd"] = 300
    fixes[["x", "y"]] += errors
    judged = truth[5:-5:5]  # Far enough apart to be nearly independent.
    drawn = draws_at(fixes, judged)
    error = np.abs(drawn.mean(axis=0) - judged[["x", "y"]].to_numpy()).mean()
    return in_region(drawn, judged).mean(), error / np.abs(errors).mean()


@pytest.mark.slow
def test_regions_are_honest_with_every_kind_of_error_in_one_track():
    covered, error = np.transpose([with_every_kind_of_error(np.random.default_rng(seed)) for seed in range(1, 9)])
    assert abs(covered.mean() - 0.95) < LIMIT * np.sqrt(0.95 * 0.05 / (8 * 298))
    assert error.max() < 0.3


def test_a_long_track_with_errors_far_beyond_its_steps_finds_its_diffusion():
    """The first guess at the diffusion is hundreds of times too large. In a long gap the draws show the one in use."""
    rng = np.random.default_rng(0)
    truth = brownian(rng, 8000)
    fixes = truth.drop(index=range(3000, 4000)).assign(sd=10_000)
    fixes[["x", "y"]] += 10_000 * rng.standard_normal((7000, 2))
    judged = truth[3100:3900:50]
    hours = judged["time"].diff().dt.total_seconds().to_numpy()[1:, None] / 3600
    for seed in range(3):
        drawn = dmove.paths(fixes, judged[["animal", "time"]], draws=20, seed=seed)[["x", "y"]].to_numpy()
        scores = np.diff(drawn.reshape(20, -1, 2), axis=1) / (600 * np.sqrt(hours))
        # Such fixes hold about 400 independent steps in two axes, and the draws 600 more.
        assert abs(np.log(np.square(scores).mean())) < LIMIT * np.sqrt(2 / 400 + 2 / 600)


def test_a_gap_has_a_bridges_uncertainty_and_no_pull_to_the_centre():
    truth = brownian(np.random.default_rng(2))
    truth[["x", "y"]] += np.arange(600)[:, None] * 150.0
    before, middle, after = truth.iloc[[499, 530, 560]].itertuples()
    drawn = draws_at(truth.drop(index=range(500, 560)), truth.loc[[530]], 600)[:, 0]
    hours = [(each.time - before.time).total_seconds() / 3600 for each in (middle, after)]
    sd = 600 * np.sqrt(hours[0] * (1 - hours[0] / hours[1]))
    assert 0.7 * sd < drawn.std(axis=0).mean() < 1.6 * sd
    # The draws of a chain are correlated, and count here as a third as many.
    assert (
        abs(drawn[:, 0].mean() - np.interp(hours[0], [0, hours[1]], [before.x, after.x]))
        < LIMIT * sd / np.sqrt(200) + 600
    )


@pytest.mark.parametrize("quality", ["G", "3"])
def test_gross_outliers_do_not_drag_the_path(quality):
    truth = brownian(np.random.default_rng(3), 300)
    fixes, wild = truth.assign(lc=quality), [0, 50, 120, 121, 299]
    fixes.loc[wild, "x"] += [400_000, -80_000, 200_000, 201_000, 90_000]
    drawn = draws_at(fixes, truth, 50)
    assert np.abs(drawn.mean(axis=0) - truth[["x", "y"]].to_numpy()).max() < 3000


def test_the_error_model_is_chosen_fix_by_fix():
    rows = pd.DataFrame(
        [
            ("Argos", "2", 1000, 200, 90, None),
            ("Argos", "A", 900, 0, 10, None),
            ("Argos", "", None, None, None, None),
            ("FastGPS", "7", None, None, None, None),
            ("Argos", "B", 900, 300, 10, 40),
        ],
        columns=[
            "Type",
            "Quality",
            "Error Semi-major axis",
            "Error Semi-minor axis",
            "Error Ellipse orientation",
            "sd",
        ],
    ).assign(id="A", lon=1.0, lat=np.arange(5.0))
    classes, origin, covariance = nominal_errors(dmove.read_tracks(rows).fixes)
    assert list(zip(classes, origin, strict=True)) == [
        ("2", "ellipse"),
        ("A", "class"),
        ("?", "class"),
        ("G", "class"),
        ("B", "sd"),
    ]
    expected = [(1000**2 / 2, 200**2 / 2), (1244**2, 762**2), (7214**2, 4596**2), (25**2, 25**2), (1600, 1600)]
    assert covariance == pytest.approx(np.array([np.diag(each) for each in expected]), abs=1e-6)
    assert "class" not in dmove.read_tracks(rows[["id", "lon", "lat"]].assign(quality=[1, 2, 3, 3, 3])).fixes


def test_north_is_carried_through_the_projection():
    polar = pyproj.CRS("+proj=stere +lat_0=90 +lon_0=0 +datum=WGS84")
    # At 90 degrees east on this map, north points along -x and east along +y.
    matrix = ground_to_map(np.array([200_000.0]), np.array([0.0]), Geometry(polar.to_wkt(), 0, 0, 1, 1, 1, 1))[0]
    assert matrix == pytest.approx(np.array([[0, -1], [1, 0]]), abs=1e-3)


def test_the_command_writes_draws_in_the_tracks_coordinates(tmp_path):
    time = START + pd.to_timedelta(np.arange(40), unit="h")
    lon = 179.8 + 0.01 * np.arange(40)
    pd.DataFrame({"id": "007", "time": time, "lon": (lon + 180) % 360 - 180, "lat": 52.0}).to_csv(
        tmp_path / "t.csv", index=False
    )
    (tmp_path / "at.csv").write_text("animal,time\n007,2020-01-02T06:30:00Z\n007,2020-01-01T11:00:00+01:00\n")
    command = ["paths", tmp_path / "t.csv", "--at", tmp_path / "at.csv", "--draws", "3", "--out", tmp_path / "out.csv"]
    run(*command)
    found = table((tmp_path / "out.csv").read_text())
    assert list(found.columns) == ["animal", "time", "draw", "x", "y"]
    assert found[["animal", "time", "draw"]].to_numpy().tolist()[:3] == [
        ["007", "2020-01-02T06:30:00Z", 0],
        ["007", "2020-01-01T10:00:00Z", 0],
        ["007", "2020-01-02T06:30:00Z", 1],
    ]
    assert found["x"].to_numpy() == pytest.approx([-179.895, 179.9] * 3, abs=0.005)
    run(*command[:-1], tmp_path / "t.csv", error="output-exists")
    (tmp_path / "at.csv").write_text("animal,time\n7,2020-01-02 06:30\n")
    message = run(*command, error="unknown-animal").said["unknown-animal"]
    assert "row 2" in message
    assert "'7'" in message


def test_a_seals_argos_path_against_its_own_gps(shared):
    judge = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "seal_paths.py"))["judge"]
    rows = pd.read_csv(shared / "data/exports/wildlife_computers_locations_fastgps.csv", dtype=str)
    joined, ours, covered, *_ = judge(rows).values()
    assert ours <= 0.8 * joined
    assert 0.85 <= covered <= 0.99
