"""Inputs at http URLs, on a real server that signs, refuses, stumbles or ignores ranges."""

import itertools
import shutil
import traceback
import zipfile

import dask
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
import xarray as xr
from helpers import CELL, CRS, LEFT, TOP, draws_of, refused, run, write_raster
from services import Website

import dmove

SIGNED = "?Expires=1&Signature=SECRET%2Fa%7E"
VALUES = np.random.default_rng(0).normal(size=(300, 300)).astype("float32")


@pytest.fixture
def site(tmp_path):
    centres = CELL * (np.arange(300) + 0.5)
    write_raster(tmp_path / "z.tif", VALUES)
    array = xr.DataArray(VALUES, {"y": TOP - centres, "x": LEFT + centres}, name="z", attrs={"crs": CRS})
    array.to_netcdf(tmp_path / "z.nc")
    array.to_zarr(tmp_path / "z.zarr", zarr_format=2, consolidated=True)
    with Website(tmp_path) as site:
        yield site
        site.shutdown()


def only_signed(request):
    """As a bucket does: the signature holds for files that exist, and only as it was spelt."""
    place, _, query = request.path.partition("?")
    return None if f"?{query}" == SIGNED and (request.server.folder / place[1:]).is_file() else 403


def ingested(site, name):
    dmove.ingest({"z": name if "://" in name else f"{site.url}/{name}"}, site.folder / "grid")
    return xr.open_zarr(site.folder / "grid", consolidated=False)["z"].to_numpy()


@pytest.mark.parametrize("has_ranges", [True, False])
@pytest.mark.parametrize("name", ["z.tif", "z.tif?download=1", "z.nc?download=1", "z.zarr"])
def test_a_raster_at_a_link(site, name, has_ranges):
    site.has_ranges = has_ranges
    assert np.array_equal(ingested(site, name), VALUES)


def test_a_raster_in_an_archive_at_a_link(site):
    with zipfile.ZipFile(site.folder / "z.zip", "w") as archive:
        archive.write(site.folder / "z.tif", "z.tif")
    assert np.array_equal(ingested(site, f"/vsizip//vsicurl/{site.url}/z.zip/z.tif"), VALUES)


def test_the_mask_beside_a_linked_raster_is_heeded(site):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(site.folder / "z.tif", "r+") as raster:
        raster.write_mask(VALUES > 0)
    assert np.array_equal(np.isnan(ingested(site, "z.tif?download=1")), VALUES <= 0)


def test_a_server_that_gives_the_same_file_for_any_name_gives_no_mask(site):
    values = np.arange(300**2).reshape(300, 300) % 7
    for name in ("z.tif", "z.tif.msk"):
        write_raster(site.folder / name, values, dtype="uint8")
        with rasterio.open(site.folder / name, "r+") as raster:
            raster.update_tags(INTERNAL_MASK_FLAGS_1=2)
    assert np.isnan(ingested(site, "z.tif")).any()
    shutil.rmtree(site.folder / "grid")
    assert np.array_equal(ingested(site, "z.tif?id=1"), values)


def test_a_whole_study_from_signed_links_which_are_never_stored(site, study):
    box = shapely.to_wkb([shapely.box(LEFT, TOP - 15 * CELL, LEFT + 15 * CELL, TOP)])
    pyogrio.raw.write(site.folder / "area.shp", box, [], [], geometry_type="Polygon", crs=CRS)
    run(*study.command())
    site.answer = only_signed
    tracks, raster, area = (f"{site.url}/{name}{SIGNED}" for name in ("tracks.csv", "habitat.tif", "area.shp"))
    out = site.folder / "linked"
    options = ["--formula", "elev", "--domain", area, "--scheduler", "threads", "--out", out]
    said = run("fit", "rsf", tracks, "--raster", raster, *options).output
    run(
        "fit", "rsf", study.tracks, "--raster", study.raster, *options[:3], site.folder / "area.shp", "--out", f"{out}2"
    )
    assert np.array_equal(draws_of(dmove.open(out)), draws_of(dmove.open(f"{out}2")))
    assert "SECRET" not in said
    assert not any(b"SECRET" in path.read_bytes() for path in out.rglob("*") if path.is_file())


def test_a_link_is_never_opened_again_without_its_query(site, study):
    """Without it, this server gives another version."""
    run(*study.command()[:3], "--raster", f"{site.url}/habitat.tif?version=1", *study.command()[5:])
    site.asked.clear()
    run("predict", study.out, "--out", site.folder / "map.tif")
    assert site.asked == []


@pytest.mark.parametrize("name", ["z.tif", "z.nc", "z.zarr"])
def test_a_server_that_fails_now_and_then_is_asked_again(site, name):
    count = itertools.count()
    site.answer = lambda request: 503 if next(count) % 4 == 0 else None
    assert np.array_equal(ingested(site, name), VALUES)


@pytest.mark.parametrize("name", ["z.tif", "z.nc"])
@pytest.mark.parametrize(
    ("status", "kind", "code"), [(403, dmove.InputError, "link-refused"), (503, dmove.RunError, "cannot-read")]
)
@pytest.mark.parametrize("from_byte", [0, 100_000])
def test_a_link_that_fails_is_not_called_damage_and_keeps_its_secret(site, capfd, name, status, kind, code, from_byte):
    def answer(request):
        return status if int(request.headers["Range"][6:].split("-")[0]) >= from_byte else only_signed(request)

    site.answer = answer
    with dask.config.set({"dmove.store-patience": "150ms"}), refused(code, f"HTTP {status}", kind=kind) as raised:
        ingested(site, name + SIGNED)
    said = "".join([*traceback.format_exception(raised.value), *capfd.readouterr()])
    assert "SECRET" not in said
    assert "SECRET" not in raised.value.notice.template
    assert "damaged" not in str(raised.value)


def test_what_is_no_file_is_named_for_what_it_is(site):
    (site.folder / "login.html").write_text("<!DOCTYPE html><p>Sign in</p>")
    site.answer = lambda request: 403 if "old" in request.path else None
    for name, as_tracks, as_raster in [
        ("login.html", "link-is-web-page", "link-is-web-page"),
        ("absent", "file-not-found", "missing-raster"),
        (f"old{SIGNED}", "link-refused", "link-refused"),
    ]:
        link = f"{site.url}/{name}"
        said = run("tracks", link, error=as_tracks).said[as_tracks]
        said += run("ingest", "--raster", link, "--out", site.folder / "g", error=as_raster).said[as_raster]
        assert "SECRET" not in said
    run("ingest", "--raster", site.folder / "z.tif", "--out", f"{site.url}/g", error="output-is-web-address")
