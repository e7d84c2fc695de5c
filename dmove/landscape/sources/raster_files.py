"""The layers of one raster file, wherever it lies, through xarray or GDAL."""

import re
import warnings
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import rasterio

from dmove.common.errors import InputError
from dmove.store import inputs, storage
from dmove.store.addresses import GdalName, has_query, is_web
from dmove.store.faults import explained, web_page
from dmove.store.ranged_files import RangedFiles

from . import xarray_layers
from .gdal_layers import gdal_layers
from .layers import Layer
from .own_grids import as_ingested

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


def layers_in_file(source: storage.Address, files: ExitStack) -> list[Layer]:
    address = storage.absolute(source)
    name, origin = GdalName.of(address), storage.shown(address)
    if (zarr_format := inputs.zarr_format(address)) is not None:
        dataset = files.enter_context(xarray_layers.open_zarr(address, zarr_format))
        layers = [replace(each, is_zarr=True) for each in xarray_layers.from_object(dataset, origin, _stem(name))]
        return as_ingested(layers, address) if zarr_format == 3 else layers
    if has_query(address) and origin.lower().rstrip("/").endswith(".zarr"):
        raise InputError(f"{origin} is a folder of files, and a link with a query leads to one. Give its store's URL.")
    if not inputs.exists(address):
        raise InputError(f"There is no raster {storage.shown(source)}. Check the path.")
    if not storage.is_remote(name.file):
        return _layers(name, None, files)
    remote = RangedFiles(name.file, files)
    with remote.checked():
        if is_web(name.file) and not remote.isfile(remote.name):
            raise web_page(name.file)
        layers = _layers(name, remote, files)

    def checked(layer: Layer) -> Layer:
        return replace(layer, read=remote.checked()(layer.read), legends=remote.checked()(layer.legends))

    return [each.changed(checked) for each in layers]


def _stem(name: GdalName) -> str:
    """Of the part that is read, if that has a name."""
    part = re.split(r'[:"}]', name.after)[-1]
    return PurePosixPath((part or storage.shown(name.file)).replace("\\", "/")).stem


def _layers(name: GdalName, remote: RangedFiles | None, files: ExitStack) -> list[Layer]:
    origin = storage.shown(name.around(name.file))
    # GDAL would lose the dates of a NetCDF variable, and its CRS if that is only implied by lon and lat.
    variable = re.fullmatch(r'"?:([^/:]+)', name.after) if name.before.startswith("NETCDF:") else None
    if variable or (not name.before and origin.lower().endswith(NETCDF_SUFFIXES)):
        file = files.enter_context(remote.open(remote.name)) if remote else name.file
        dataset = files.enter_context(xarray_layers.open_netcdf(file, origin, variable[1] if variable else None))
        return xarray_layers.from_object(dataset, origin, _stem(name))
    path, options = name.around(name.file), dict[str, Any]()
    if remote and name.before:
        with explained(name.file):
            path = name.around(remote.local_copy(remote.name))
    elif remote:
        path, options = remote.name, {"opener": remote}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # Entering the dataset would tie it to this thread's GDAL environment, and another may close it.
            opened = files.enter_context(closing(rasterio.open(path, **options)))
            _ = opened.mask_flag_enums  # A mask beside a remote file is found only from this thread.
    except rasterio.errors.RasterioIOError as error:
        raise InputError(f"{origin} cannot be read as a raster ({error}). Export it as GeoTIFF.") from error
    return gdal_layers(opened, origin, _stem(name))
