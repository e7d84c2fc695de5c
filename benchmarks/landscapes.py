"""What a raster's size costs a run, from a disk and from S3; and how long distances take.

python benchmarks/landscapes.py [scaling] [distances] [--side 24000]

S3 is moto's server on this machine, behind a relay that counts bytes. Bytes from a disk are counted on Linux only.
"""

import argparse
import logging
import os
import shutil
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

import fsspec
import geopandas
import numpy as np
import pandas as pd
import psutil
import rasterio
import rasterio.shutil
import shapely
import xarray as xr
import zarr
from affine import Affine
from scipy.ndimage import gaussian_filter

import dmove

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from services import Gateway, Processes, free_port, is_listening, wait_for

CELL, LEFT, TOP, CRS, SMALL, ROUNDS = 30.0, 200_000.0, 5_400_000.0, "EPSG:32633", 1200, 3
PATTERN = (1000 + 4000 * gaussian_filter(np.random.default_rng(0).normal(size=(2048, 2048)), 6)).astype("int16")


def write_rasters(folder, side):
    """One pattern, repeated, as a cloud-optimised GeoTIFF and as a sharded Zarr."""
    profile = {"height": side, "width": side, "count": 1, "dtype": "int16", "crs": CRS, "tiled": True, "BIGTIFF": "YES"}
    centres = CELL * (np.arange(side) + 0.5)
    group = xr.Dataset(coords={"y": TOP - centres, "x": LEFT + centres}, attrs={"crs": CRS})
    group.to_zarr(folder / "z.zarr", consolidated=False)
    layout = {"shape": (side, side), "chunks": (256, 256), "shards": (2048, 2048), "dimension_names": ["y", "x"]}
    array = zarr.create_array(folder / "z.zarr/z", dtype="int16", **layout)
    with rasterio.open(folder / "plain.tif", "w", transform=Affine(CELL, 0, LEFT, 0, -CELL, TOP), **profile) as plain:
        for top in range(0, side, 2048):
            for left in range(0, side, 2048):
                block = PATTERN[: side - top, : side - left]
                plain.write(block, 1, window=rasterio.windows.Window(left, top, *block.shape[::-1]))
                array[top : top + 2048, left : left + 2048] = block
    options = {"BLOCKSIZE": 256, "COMPRESS": "ZSTD", "LEVEL": 1, "OVERVIEWS": "NONE", "BIGTIFF": "YES"}
    rasterio.shutil.copy(folder / "plain.tif", folder / "z.tif", driver="COG", **options)
    (folder / "plain.tif").unlink()


def animals(side):
    """Eight, each with 300 fixes within 200 by 200 cells, spread along the raster's diagonal."""
    rng, corners = np.random.default_rng(1), np.linspace(20, side - 220, 8)
    cells = [(number, *(corner + rng.uniform(0, 200, (2, 300)))) for number, corner in enumerate(corners)]
    return pd.concat(pd.DataFrame({"id": f"A{n}", "x": LEFT + CELL * x, "y": TOP - CELL * y}) for n, x, y in cells)


def size_of(path):
    files = [each for each in [path, *path.rglob("*")] if each.is_file()]
    return sum(each.stat().st_size for each in files), len(files)


def timed_fit(tracks, raster, out, bytes_so_far):
    shutil.rmtree(out, ignore_errors=True)
    before, start = bytes_so_far(), time.perf_counter()
    dmove.fit(tracks, {"z": raster}, dmove.RSF("z"), out=out)
    return time.perf_counter() - start, bytes_so_far() - before


def scaling(folder, side):
    servers, port = Processes(folder / "s3"), free_port()
    os.environ.update(AWS_ACCESS_KEY_ID="none", AWS_SECRET_ACCESS_KEY="none", AWS_EC2_METADATA_DISABLED="true")
    servers.start("s3_server", "-H", "127.0.0.1", "-p", port, PYTHONPATH=str(Path(__file__).resolve().parent))
    try:
        wait_for(lambda: is_listening(port))
        relay = Gateway(port)
        os.environ.update(AWS_ENDPOINT_URL=f"http://127.0.0.1:{relay.port}", AWS_DEFAULT_REGION="us-east-1")
        (s3 := fsspec.filesystem("s3")).mkdir("bucket")
        for each in (SMALL, side):
            (folder / str(each)).mkdir()
            write_rasters(folder / str(each), each)
            s3.put(str(folder / str(each)), f"bucket/{each}", recursive=True)
        places = {
            "disk": (str(folder), lambda: getattr(psutil.Process().io_counters(), "read_chars", np.nan)),
            "S3": ("s3://bucket", lambda: relay.fetched.total()),
        }
        studies = [
            ("small", SMALL, SMALL),
            ("large, animals in a corner", side, SMALL),
            ("large, far apart", side, side),
        ]
        print(f"{'':<42}{'raster MB':>10}{'seconds':>9}{'read MB':>9}{'run MB':>8}{'objects':>9}")
        for place, (root, count) in places.items():
            for name in ("z.tif", "z.zarr"):
                for title, own, spread in studies:
                    arguments = animals(spread), f"{root}/{own}/{name}", folder / "run", count
                    seconds, read = map(
                        statistics.median, zip(*(timed_fit(*arguments) for _ in range(ROUNDS)), strict=True)
                    )
                    stored, objects = size_of(folder / "run")
                    raster = size_of(folder / str(own) / name)[0]
                    row = f"{raster / 1e6:10.1f}{seconds:9.2f}{read / 1e6:9.1f}{stored / 1e6:8.1f}{objects:9}"
                    print(f"{f'{place}, {name}, {title}':<42}{row}", flush=True)
    finally:
        servers.close()


def distances(folder):
    """A county of 52 by 52 km in 3 million cells, with winding roads that have a point every 20 m."""
    rng, side = np.random.default_rng(2), 1732
    centres = CELL * (np.arange(side) + 0.5)
    raster = xr.DataArray(
        np.zeros((side, side), "float32"), {"y": TOP - centres, "x": LEFT + centres}, attrs={"crs": CRS}
    )
    for count, share in [(20_000, 1.0), (2000, 0.4)]:
        headings = rng.uniform(0, 7, (count, 1)) + np.cumsum(rng.normal(0, 0.15, (count, 25)), axis=1)
        starts = np.array([LEFT, TOP]) + rng.uniform(0, share * side * CELL, (count, 1, 2)) * [1, -1]
        lines = shapely.linestrings(starts + 20 * np.cumsum(np.dstack([np.cos(headings), np.sin(headings)]), axis=1))
        geopandas.GeoSeries(lines, crs=CRS).to_file(path := folder / f"roads-{count}.gpkg")
        start, cpu = time.perf_counter(), time.process_time()
        dmove.ingest({"z": raster, "road": path}, folder / "grid", overwrite=True)
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        print(f"{count:,} roads over {share**2:.0%} of the county: {seconds:.1f} s, {cpu:.1f} s of processor time")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["scaling", "distances"])
    parser.add_argument("--side", type=int, default=20 * SMALL)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dmove.DmoveWarning)
    logging.getLogger("dmove").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        if "scaling" in options.parts:
            scaling(Path(scratch), options.side)
        if "distances" in options.parts:
            distances(Path(scratch))
