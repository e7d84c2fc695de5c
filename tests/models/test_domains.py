"""Domains that hold a share of the fixes, and polygons that animals share by a trait."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import CELL, CRS, LEFT, TOP, fixes_at, refused, run, write_raster
from scipy import spatial, stats

import dmove

RNG = np.random.default_rng(0)
# Two centres of activity, so that the kernel's domain has two parts.
POINTS = np.vstack([RNG.normal([4000, 6000], [500, 300], (300, 2)), RNG.normal([14_000, 13_000], 400, (100, 2))])
TRACKS = pd.DataFrame(POINTS * [1, -1] + [LEFT, TOP], columns=["x", "y"]).assign(id="A")
CENTRES = CELL * (np.dstack(np.meshgrid(np.arange(200), np.arange(200))).reshape(-1, 2) + 0.5)
SHORT = "not-converged"  # Twenty draws show a domain's cells, and cannot converge.


@pytest.fixture
def raster(tmp_path):
    return write_raster(tmp_path / "z.tif", np.random.default_rng(1).normal(size=(200, 200)))


def test_a_share_of_the_convex_polygon_leaves_out_the_farthest_fixes(fit, raster):
    result = fit(TRACKS, raster, dmove.RSF("z", domain="mcp:70"), draws=20, warns=[SHORT])
    central = POINTS[np.argsort(np.hypot(*(POINTS - POINTS.mean(axis=0)).T))[:280]]
    in_hull = spatial.Delaunay(central).find_simplex(CENTRES) >= 0
    cell = (POINTS // CELL @ [1, 200]).astype(int)
    kept = (spatial.Delaunay(central).find_simplex(POINTS, tol=1e-9) >= 0) | in_hull[cell]
    assert result.record["dropped"] == {"A": {"outside the domain": 400 - kept.sum()}}
    assert result.animals()["cells"].item() == len({*np.flatnonzero(in_hull), *cell[kept]})


@pytest.mark.parametrize(("domain", "share"), [("kde", 0.95), ("kde:50", 0.5)])
def test_a_kernel_domain_is_the_smallest_area_with_its_share(fit, raster, tmp_path, domain, share):
    bandwidth = np.sqrt(POINTS.var(axis=0, ddof=1).mean()) * 400 ** (-1 / 6)
    across, down = (stats.norm.pdf(CENTRES[:200, 0], POINTS[:, [axis]], bandwidth) for axis in (0, 1))
    mass = np.sort(down.T @ across, axis=None)[::-1] * CELL**2 / 400
    result = fit(TRACKS, raster, dmove.RSF("z", domain=domain), draws=20, warns=[SHORT])
    assert result.animals()["cells"].item() == pytest.approx(np.searchsorted(np.cumsum(mass), share), rel=0.01)
    assert f"the {100 * share:g}% isopleth" in " ".join(result._run.model.methods())


def test_polygons_are_matched_by_a_trait(fit, study):
    tracks = pd.concat([fixes_at(a, [r, r + 1, r + 2], [r, r + 2, r + 1]) for a, r in [("1", 1), ("2", 10), ("3", 2)]])
    boxes = [shapely.box(LEFT + a, TOP - b, LEFT + b, TOP - a) for a, b in [(900, 1300), (0, 800)]]
    packs = geopandas.GeoDataFrame({"number": [1, 2], "territory": ["South", "North"]}, geometry=boxes, crs=CRS)
    traits = pd.DataFrame({"id": ["1", "2", "3"], "pack": ["North", "South", "North"], "den": [2, 1, 2]})
    packs[["number", "geometry"]].rename(columns={"number": "area"}).to_file(path := study.folder / "packs.gpkg")

    def cells(domain, tracks=tracks, **options):
        model = dmove.RSF("elev", domain=domain)
        result = fit(tracks, study.raster, model, draws=20, warns=["few-fixes", SHORT], **options)
        return list(result.animals()["cells"])

    assert cells(packs, animals=traits) == cells(packs, tracks.merge(traits)) == [64, 16, 64]
    assert cells(f"{path}:den", animals=traits) == [64, 16, 64]
    with refused("animals-without-polygons", "not 3 (East)"):
        cells(packs, animals=traits.assign(pack=["North", "South", "East"]))
    with refused("unknown-trait", "Did you mean 'pack'"):
        cells(f"{path}:pak", animals=traits)


@pytest.mark.parametrize("domain", ["mcp:0.95", "kde:100", "mcp:x"])
def test_a_share_must_be_a_percentage(study, domain):
    run(*study.command("--domain", domain), error="bad-domain-percentage")
