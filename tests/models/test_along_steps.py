"""What steps meet on their way: along() and crosses()."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from helpers import CELL, CRS, LEFT, LIMIT, TOP, draws_of, rows_of, run, write_raster
from walks import START

import dmove
from dmove.landscape.reading.grid import Grid
from dmove.models.ssf.variables import mean_along

VALUES = np.random.default_rng(0).uniform(-1, 1, (200, 200)).astype("float32")
EAST = LEFT + np.arange(0, 20_000, 700) + 33
FENCES = geopandas.GeoSeries([shapely.LineString([(x, TOP), (x, TOP - 20_000)]) for x in EAST], crs=CRS)


def test_a_mean_along_a_step_weights_each_cell_by_the_length_in_it(tmp_path):
    values = VALUES[:12, :12].copy()
    values[4:6, 3:8] = np.nan
    grid = Grid(dmove.ingest(write_raster(tmp_path / "z.tif", values), tmp_path / "grid"))
    special = [
        [0.5, 0.5, 9.5, 9.5],
        [9.5, 0.5, 0.5, 9.5],
        [1, 1, 7, 4],
        [7, 4, 1, 1],
        [2.5, 1, 2.5, 9],
        [0.2, 0.2, 0.7, 0.3],
    ]
    ends = np.vstack([special, np.random.default_rng(1).uniform(0, 12, (200, 4))]).reshape(-1, 2, 2)
    column, row = np.meshgrid(np.arange(12), np.arange(12))
    cells = shapely.box(column, row, column + 1, row + 1)[~np.isnan(values)]
    lengths = shapely.length(shapely.intersection(shapely.linestrings(ends)[:, None], cells))
    on_map = ends * [CELL, -CELL] + [LEFT, TOP]
    means = mean_along(grid, ["z"], on_map[:, 0], on_map[:, 1])["z"]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(means, lengths @ values[~np.isnan(values)] / lengths.sum(axis=1), atol=1e-7)


def walk(steps, crossing, along, rng):
    """Simulate by rejection, with each step's mean taken from many points."""
    points = [np.array([LEFT + 1e4, TOP - 1e4])]
    shares = (np.arange(300)[:, None] + 0.5) / 300
    while len(points) <= steps:
        here = points[-1]
        bearing = rng.uniform(0, 2 * np.pi)
        end = here + rng.gamma(2, 130) * np.array([np.cos(bearing), np.sin(bearing)])
        column, row = ((here + shares * (end - here) - [LEFT, TOP]) // [CELL, -CELL]).astype(int).T
        if min(column.min(), row.min()) >= 0 and max(column.max(), row.max()) < 200:
            crosses = np.searchsorted(EAST, here[0]) != np.searchsorted(EAST, end[0])
            if rng.random() < np.exp(crossing * crosses + along * (VALUES[row, column].mean() - 1)):
                points.append(end)
    time = START + pd.to_timedelta(np.arange(steps + 1), unit="h")
    return pd.DataFrame(points, columns=["x", "y"]).assign(id="A", time=time)


def test_both_are_recovered_and_mapped(fit, client, tmp_path):
    rasters = {"z": write_raster(tmp_path / "z.tif", VALUES), "fences": dmove.Distance(FENCES)}
    tracks = walk(1000, -1.0, 1.5, np.random.default_rng(2))
    model = dmove.SSF("crosses(fences) + along(z) + z", controls=31)
    result = fit(tracks, rasters, model)
    beta = rows_of(result, "beta")
    for term, truth in {"crosses(fences)": -1.0, "along(z)": 1.5, "z": 0.0}.items():
        assert abs(beta.loc[term, "mean"] - truth) < LIMIT * beta.loc[term, "sd"] < 0.9
    assert np.array_equal(draws_of(fit(tracks, dmove.ingest(rasters, tmp_path / "grid"), model)), draws_of(result))

    with rasterio.open(result.predict(tmp_path / "map.tif", client=client)) as written:
        assert "crosses(fences) = 0" in written.tags()["TIFFTAG_IMAGEDESCRIPTION"]
        slope = np.polyfit(VALUES.ravel(), np.log(written.read(4)).ravel(), 1)[0]
    assert slope == pytest.approx(beta.loc[["along(z)", "z"], "mean"].sum(), abs=0.05)
    ratio = result.relative_selection({"crosses(fences)": 1}, {"crosses(fences)": 0})
    assert ratio["log_mean"].iloc[-1] == pytest.approx(beta.loc["crosses(fences)", "mean"])


@pytest.mark.parametrize(
    ("formula", "code", "fact"),
    [
        ("crosses(z)", "crossing-needs-features", "--distance z=FILE"),
        ("z:start(along(z))", "bad-start-term", "z:start(along(z))"),
        ("focal(along(z), 300)", "misplaced-function", "focal(along(z), 300)"),
    ],
)
def test_bad_terms_are_explained(tmp_path, formula, code, fact):
    walk(20, 0, 0, np.random.default_rng(0)).to_csv(tmp_path / "t.csv", index=False)
    files = [tmp_path / "t.csv", "--raster", write_raster(tmp_path / "z.tif", VALUES), "--out", tmp_path / "run"]
    assert fact in run("fit", "ssf", *files, "--formula", formula, error=code).said[code]


@pytest.mark.slow
def test_the_pronghorn_give_the_independent_fence_coefficients(shared, tmp_path):
    """Alone, each animal's estimate is the conditional logit's, within the noise of that one's 150 random controls."""
    data = shared / "data/pronghorn"
    files = [data / "tracks.csv", "--distance", f"fences={data}/fences.gpkg", "--out", tmp_path / "run"]
    run("fit", "ssf", *files, "--formula", "crosses(fences)", "--dependence", "none")
    result = dmove.open(tmp_path / "run")
    expected = {
        "102_2014": (-0.48, 0.06),
        "103_2014": (-0.63, 0.06),
        "416_2014": (-0.07, 0.1),
        "419_2014": (-0.31, 0.09),
    }
    for animal, (mean, error) in expected.items():
        alone = result._run.animal_fit(animal).stage_one.draws[:, 0]
        assert (alone.mean(), alone.std()) == (pytest.approx(mean, abs=error / 2), pytest.approx(error, abs=0.01))
    run("predict", tmp_path / "run", "--out", tmp_path / "map.tif", error="nothing-to-map")
    assert (result.validate()["boyce"].notna()).all()
