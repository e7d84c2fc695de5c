"""The forms of addresses, and patterns of files."""

import zipfile

import fsspec
import numpy as np
import pytest
import xarray as xr
from helpers import CELL, CRS, LEFT, TOP, draws_of, run, write_raster

import dmove
from dmove.store import inputs
from dmove.store.addresses import GdalName, is_remote, redacted


@pytest.mark.parametrize(
    ("address", "expected"),
    [
        ("abfs://box@account.dfs.core.windows.net/grid", "abfs://box@account.dfs.core.windows.net/grid"),
        ("abfs://user:SECRET@account/grid?sig=SECRET", "abfs://account/grid"),
        ("https://SECRET@host/a.tif", "https://host/a.tif"),
        ("s3://key:SEC/RET@bucket/a.tif", "s3://bucket/a.tif"),
        ("http://host:8000/a@2x.tif", "http://host:8000/a@2x.tif"),
        ('NETCDF:"https://host/a.nc?sig=SECRET":sst', 'NETCDF:"https://host/a.nc":sst'),
        ("403 for https://host/a?x=1&sig=SECRET and more", "403 for https://host/a and more"),
        ("Give `--raster z=https://host/a?sig=SECRET`, or not.", "Give `--raster z=https://host/a`, or not."),
        ("Give `--raster z=https://me:SEC`RET@host/a?sig=SEC`RET`.", "Give `--raster z=https://host/a`."),
        ("https://host/a?sig=SECRET`", "https://host/a"),
    ],
)
def test_only_secrets_are_cut_from_an_address(address, expected):
    assert redacted(address) == expected


@pytest.mark.parametrize(
    ("text", "file"),
    [
        (r"NETCDF:C:\data\a.nc:sst", r"C:\data\a.nc"),
        ('HDF5:"a b.h5"://group/sst', "a b.h5"),
        ("GTIFF_DIR:2:a.tif", "a.tif"),
        ("/vsizip/{a.bin}/b.tif", "a.bin"),
        ("/vsizip//vsis3/bucket/a.zip/b.tif", "s3://bucket/a.zip"),
        (r"C:\data\a.tif", r"C:\data\a.tif"),
        ("RSF:2021.zarr", "RSF:2021.zarr"),
    ],
)
def test_the_file_within_a_name_of_gdal(text, file):
    assert GdalName.of(text).file == file
    assert not is_remote(text)


@pytest.mark.parametrize(
    ("source", "suffix"),
    [
        ("NETCDF:a.nc:cover", "41,42"),
        ("NETCDF:a.nc:cover", None),
        ("/vsizip/a.zip/roads.shp", "type=primary"),
        ("https://host/zones.gpkg?sig=x&se=2030-01-01T00:00:00Z", "zone"),
        ("https://host/zones.gpkg?se=2030-01-01T00:00:00Z", None),
    ],
)
def test_a_suffix_is_told_from_other_colons(source, suffix):
    assert inputs.split_suffix(f"{source}:{suffix}" if suffix else source) == (source, suffix)


@pytest.mark.parametrize("root", ["", "memory://"])
def test_a_pattern_skips_hidden_files_and_takes_a_folder_with_brackets_as_it_is(tmp_path, root):
    files = fsspec.filesystem("memory" if root else "file")
    folder = f"{tmp_path}/Study [2021]"
    files.makedirs(folder)
    for name in ("a1.csv", "a2.csv", "._a1.csv", "~$a1.csv", "b[1].csv"):
        files.pipe_file(f"{folder}/{name}", b"x")

    def matches(pattern):
        return [path.rsplit("/", 1)[1] for path in inputs.expand_pattern(f"{root}{folder}/{pattern}")]

    assert matches("*.csv") == ["a1.csv", "a2.csv", "b[1].csv"]
    assert matches("*[1].csv") == ["b[1].csv"]
    assert matches("a[23]*") == ["a2.csv"]
    assert matches("._*") == ["._a1.csv"]


def test_parts_of_files_by_the_names_that_gdal_gives_them(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    elev = study.layers["elev"].astype("float32")
    centres = CELL * (np.arange(15) + 0.5)
    layers = {"elev": (("y", "x"), elev), "deep": (("depth", "y", "x"), np.ones((2, 15, 15)))}
    xr.Dataset(layers, {"y": TOP - centres, "x": LEFT + centres}, {"crs": CRS}).to_netcdf("all.nc")
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.write(write_raster("one.tif", elev), "maps/elev.tif")
    run(*study.command())
    names = ["NETCDF:all.nc:elev", 'NETCDF:"all.nc":elev', "/vsizip/all.zip/maps/elev.tif", "elev=GTIFF_DIR:1:one.tif"]
    for number, name in enumerate(names):
        run("fit", "rsf", study.tracks, "--raster", name, "--formula", "elev", "--domain", "raster", "--out", number)
        assert np.array_equal(draws_of(dmove.open(str(number))), draws_of(dmove.open(study.out)))
    monkeypatch.chdir(study.folder.parent)
    run("predict", study.folder / "2", "--out", study.folder / "map.tif")
    wrong = ["ingest", "--out", study.folder / "grid", "--raster"]
    assert "Did you mean 'elev'" in run(*wrong, f"NETCDF:{study.folder}/all.nc:elv", error="unknown-layer").stderr
    assert "absent.zip" in run(*wrong, "/vsizip/absent.zip/elev.tif", error="missing-raster").stderr
