"""Layers from xarray objects, and from the Zarr and NetCDF files that xarray opens."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyproj
from affine import Affine

from dmove.common.errors import InputError, listing
from dmove.geography.crs import LON_LAT, parse_crs
from dmove.geography.geometry import Window
from dmove.store import storage

from .layers import ClassNames, Layer, float_type

X_NAMES, Y_NAMES = ("x", "lon", "longitude", "easting"), ("y", "lat", "latitude", "northing")


def open_if_suited(address: str) -> Any:
    """A lazy Dataset if the address holds Zarr or NetCDF, else None."""
    files, path = storage.filesystem(address)
    is_zarr = any(files.exists(f"{path}/{name}") for name in ("zarr.json", ".zgroup"))
    if not is_zarr and not path.lower().endswith((".nc", ".nc4", ".cdf")):
        return None
    import xarray as xr

    from dmove.store.strict_store import open_strictly

    options: dict[str, Any] = {"chunks": None, "decode_times": False, "decode_timedelta": False, "cache": False}
    try:
        if is_zarr:
            # Others may leave out chunks that hold no data, but we never do.
            ours = storage.read_label(address) is not None
            store: Any = open_strictly(address) if ours else address
            return xr.open_dataset(store, engine="zarr", consolidated=False, **options)
        return xr.open_dataset(files.open(path) if storage.is_remote(address) else path, **options)
    except (OSError, ValueError, KeyError, ImportError) as error:
        raise InputError(
            f"xarray cannot open {storage.shown(address)} ({str(error).splitlines()[0]}). Export the raster as GeoTIFF."
        ) from error


def from_object(source: Any, origin: str, stem: str) -> list[Layer]:
    import xarray as xr

    if isinstance(source, xr.DataArray):
        return _bands(source, source, str(source.name or ""), origin)
    if not isinstance(source, xr.Dataset):
        raise InputError(f"A raster cannot be a {type(source).__name__}. Give a path, or an xarray object.")
    arrays = {
        str(name): array for name, array in source.data_vars.items() if _axis(array, X_NAMES) and _axis(array, Y_NAMES)
    }
    if not arrays:
        raise InputError(
            f"{origin} has no variable on x and y (or lon and lat). Its dimensions: {listing(source.dims)}."
        )
    unnamed = {"band_data", "__xarray_dataarray_variable__"}
    return [
        layer
        for name, array in arrays.items()
        for layer in _bands(
            array, source, (stem or name) if name in unnamed else array.attrs.get("layer", name), origin
        )
    ]


def _axis(array: Any, names: tuple[str, ...]) -> str | None:
    return next((dim for dim in array.dims if str(dim).lower() in names), None)


def _bands(array: Any, container: Any, name: str, origin: str) -> list[Layer]:
    x_dim, y_dim = _axis(array, X_NAMES), _axis(array, Y_NAMES)
    if x_dim not in array.coords or y_dim not in array.coords or x_dim is None:
        raise InputError(f"{origin} has the dimensions {listing(array.dims)}. A raster needs x and y coordinates.")
    array = array.squeeze([dim for dim in array.dims if dim not in (x_dim, y_dim) and array.sizes[dim] == 1])
    extra = [dim for dim in array.dims if dim not in (x_dim, y_dim)]
    if extra and extra not in (["band"], ["variable"], ["layer"]):
        raise InputError(f"{name!r} of {origin} also varies by {listing(extra)}. Select or average over that first.")
    (left, width), (top, height) = _spacing(array[x_dim], origin), _spacing(array[y_dim], origin)
    crs = _crs(array, container, origin) or (LON_LAT if x_dim.lower().startswith("lon") else None)
    window = Window(0, array.sizes[y_dim], 0, array.sizes[x_dim])
    # An array that xarray has not decoded still has these in its attributes.
    scale, offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)
    no_data = [
        array.attrs[key] for key in ("_FillValue", "missing_value", "nodata") if array.attrs.get(key) is not None
    ]
    dtype = float_type(array.dtype, (scale, offset) != (1, 0))

    def layer(band: Any, band_name: str) -> Layer:
        def read(part: Window) -> np.ndarray:
            stored = band.isel(dict(zip((y_dim, x_dim), part.slices, strict=True))).transpose(y_dim, x_dim).to_numpy()
            missing = np.isin(stored, np.array(no_data, dtype=float).astype(float_type(stored.dtype)))
            return np.where(missing, np.nan, stored.astype(dtype) * scale + offset).astype(dtype)

        place = Affine(width, 0, left, 0, height, top)
        return Layer(band_name, origin, crs, place, window, dtype, read, class_names=partial(_class_names, array.attrs))

    described = array.attrs.get("long_name")
    if not extra:
        return [layer(array, name or (described if isinstance(described, str) else ""))]
    labels = array[extra[0]].to_numpy()
    if isinstance(described, list | tuple) and len(described) == len(labels):
        labels = np.array(described)
    names = [label if isinstance(label, str) else f"{name or 'band'}_{label}" for label in labels.tolist()]
    return [layer(array.isel({extra[0]: place}), each) for place, each in enumerate(names)]


def _class_names(attributes: Mapping[str, Any]) -> ClassNames:
    """As the CF conventions give them."""
    names, values = str(attributes.get("flag_meanings", "")).split(), np.ravel(attributes.get("flag_values", []))
    if len(names) != len(values) or values.dtype.kind not in "iuf":
        return {}
    return {name: [float(value)] for name, value in zip(names, values, strict=True)}


def _spacing(coordinate: Any, origin: str) -> tuple[float, float]:
    """The first cell's outer edge, and the signed step."""
    centres = coordinate.to_numpy().astype(float)
    step = (centres[-1] - centres[0]) / max(1, len(centres) - 1)
    if step == 0 or not np.abs(centres - centres[0] - step * np.arange(len(centres))).max() < 0.05 * abs(step):
        raise InputError(f"{origin}: {coordinate.name} is not evenly spaced. Resample the raster to a regular grid.")
    return float(centres[0] - step / 2), float(step)


def _crs(array: Any, container: Any, origin: str) -> pyproj.CRS | None:
    variables = getattr(container, "variables", container.coords)
    for name in (array.attrs.get("grid_mapping"), array.encoding.get("grid_mapping"), "spatial_ref", "crs"):
        if name in variables:
            attributes = variables[name].attrs
            if wkt := attributes.get("crs_wkt") or attributes.get("spatial_ref"):
                return parse_crs(wkt, origin)
            if "grid_mapping_name" in attributes:
                return pyproj.CRS.from_cf(attributes)
    declared = array.attrs.get("crs") or container.attrs.get("crs")
    return parse_crs(declared, origin) if declared else None
