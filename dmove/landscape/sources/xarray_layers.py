"""Layers from xarray objects, and from the Zarr and NetCDF files that xarray opens.

xarray is slow to import, so each function that needs it imports it.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from affine import Affine

from dmove.common.errors import InputError, RunError, choices_hint, listing
from dmove.geography.crs import LON_LAT, parse_crs
from dmove.geography.geometry import Window
from dmove.landscape.layout import CHUNK
from dmove.landscape.timeline import date_text
from dmove.store import storage

from .date_names import dates_in_names
from .dated import time_varying_layer
from .layers import MAX_OPEN_DATES, ClassNames, Layer, ReadWindow, cached_by_tile, float_type
from .legends import group_by_name

X_NAMES = ("x", "lon", "longitude", "easting")
Y_NAMES = ("y", "lat", "latitude", "northing")
TIME_NAMES = ("time", "date", "year", "t")  # Such an axis may have its dates as text or as years.
BAND_NAMES = ("band", "variable", "layer")
PLACEHOLDER_NAMES = ("band_data", "__xarray_dataarray_variable__")  # What an array without a name is saved as.
NO_DATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")
LAZY_OPTIONS: dict[str, Any] = {"chunks": None, "decode_times": False, "decode_timedelta": False, "cache": False}
MAX_CACHED_BYTES = 1 << 27  # Of each layer's native chunks, once decoded.
MAX_UNEVENNESS = 0.05  # How far a coordinate may be from a regular lattice, in cells.


def open_zarr(address: str, zarr_format: int) -> Any:
    """Return a lazy Dataset. Where the store cannot be listed, its consolidated metadata has to name the variables."""
    import xarray as xr

    from dmove.store.zarr_stores import open_store

    # Other programs may leave out chunks that hold no data, but dmove never does.
    is_ours = zarr_format == 3 and storage.read_label(address) is not None
    store: Any = open_store(address, is_strict=is_ours)
    open_dataset = partial(xr.open_dataset, store, engine="zarr", zarr_format=zarr_format, **LAZY_OPTIONS)
    with _explaining_errors(address):
        dataset = open_dataset(consolidated=False)
        if storage.is_remote(address) and not dataset.variables:
            dataset = open_dataset(consolidated=True)
    # The variables come in the order in which they were fetched.
    return dataset[sorted(dataset.variables, key=str)]


def open_netcdf(file: Any, address: str, variable: str | None) -> Any:
    """Return a lazy Dataset, without the rasters other than `variable` if one is named."""
    import xarray as xr

    with _explaining_errors(address):
        dataset = xr.open_dataset(file, **LAZY_OPTIONS)
    if variable is None:
        return dataset
    rasters = [str(name) for name, array in dataset.data_vars.items() if _dimension(array, X_NAMES)]
    if variable not in rasters:
        dataset.close()
        raise InputError(
            f"{storage.redacted(address)} names no raster in that file. {choices_hint(variable, rasters)}",
            code="unknown-layer",
        )
    chosen = dataset.drop_vars(set(rasters) - {variable})
    chosen.set_close(dataset.close)
    return chosen


@contextmanager
def _explaining_errors(address: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, ImportError) as error:
        first_line = str(error).partition("\n")[0]
        cause = storage.redacted(first_line)
        raise InputError(
            f"xarray cannot open {storage.redacted(address)} ({cause}). Export the raster as GeoTIFF.",
            code="unreadable-raster",
        ) from error


def xarray_layers(source: Any, origin: str, stem: str) -> list[Layer]:
    """Return the layers of a DataArray or Dataset. A variable that was saved without a name is named `stem`."""
    import xarray as xr

    if isinstance(source, xr.DataArray):
        return _layers_of_array(source, source, str(source.name or ""), origin)
    if not isinstance(source, xr.Dataset):
        raise InputError(
            f"A raster cannot be a {type(source).__name__}. Give a path, or an xarray object.",
            code="not-a-raster",
        )
    rasters = {str(name): array for name, array in source.data_vars.items() if _is_raster(array)}
    if not rasters:
        raise InputError(
            f"{origin} has no variable on x and y (or lon and lat). Its dimensions: {listing(source.dims)}.",
            code="raster-without-coordinates",
        )
    layers = []
    for variable, array in rasters.items():
        name = array.attrs.get("layer", variable)
        if variable in PLACEHOLDER_NAMES:
            name = stem or variable
        layers += _layers_of_array(array, source, name, origin)
    return layers


def _dimension(array: Any, names: Sequence[str]) -> str | None:
    """Return the array's first dimension that has one of these names, in any letter case."""
    for dimension in array.dims:
        if str(dimension).lower() in names:
            return dimension
    return None


def _is_raster(array: Any) -> bool:
    return bool(_dimension(array, X_NAMES) and _dimension(array, Y_NAMES))


def _layers_of_array(
    array: Any, container: Any, name: str, origin: str, cache_bytes: int = MAX_CACHED_BYTES
) -> list[Layer]:
    """Return a layer for each band of a DataArray. `container` is its Dataset, which may hold the CRS, or itself."""
    x_dim = _dimension(array, X_NAMES)
    y_dim = _dimension(array, Y_NAMES)
    if x_dim is None or y_dim is None or x_dim not in array.coords or y_dim not in array.coords:
        raise InputError(
            f"{origin} has the dimensions {listing(array.dims)}. A raster needs x and y coordinates.",
            code="raster-without-coordinates",
        )
    time_axis = _time_axis(array, origin)
    if time_axis is not None:
        time_dim, dates = time_axis
        return _time_varying_layers(array, container, name, origin, time_dim, dates, cache_bytes)

    other_dims = [dim for dim in array.dims if dim not in (x_dim, y_dim)]
    array = array.squeeze([dim for dim in other_dims if array.sizes[dim] == 1])
    other_dims = [dim for dim in other_dims if dim in array.dims]
    bands = _named_bands(array, other_dims, name, origin)

    left, width = _edge_and_step(array[x_dim], origin)
    top, height = _edge_and_step(array[y_dim], origin)
    crs = _stated_crs(array, container, origin)
    if crs is None and x_dim.lower().startswith("lon"):
        crs = LON_LAT
    window = Window(0, array.sizes[y_dim], 0, array.sizes[x_dim])

    layers = []
    for band_name, band in bands:
        read, dtype = _band_reader(band, y_dim, x_dim, origin)
        is_loaded = band.variable._in_memory  # noqa: SLF001  (xarray has no public way to ask without loading.)
        if not is_loaded:
            chunks = band.encoding.get("preferred_chunks", {})
            read = _caching_large_chunks(read, chunks.get(y_dim, 0), chunks.get(x_dim, 0), window, dtype, cache_bytes)
        layer = Layer(
            name=band_name,
            origin=origin,
            crs=crs,
            transform=Affine(width, 0, left, 0, height, top),
            window=window,
            dtype=dtype,
            read=read,
            legends=partial(_cf_legends, array.attrs),
            is_loaded=is_loaded,
        )
        layers.append(layer)
    return layers


def _named_bands(array: Any, other_dims: Sequence[Any], name: str, origin: str) -> list[tuple[str, Any]]:
    """Return the name and the two-dimensional array of each band. `other_dims` are those beside x and y."""
    long_name = array.attrs.get("long_name")
    if not other_dims:
        if not name and isinstance(long_name, str):
            name = long_name
        return [(name or "", array)]
    if len(other_dims) > 1 or other_dims[0] not in BAND_NAMES:
        raise InputError(
            f"{name!r} of {origin} also varies by {listing(other_dims)}. Select or average over that first; "
            "or if it is time, give it dates.",
            code="extra-raster-dimension",
        )
    band_dim = other_dims[0]
    labels = array[band_dim].to_numpy()
    if isinstance(long_name, list | tuple) and len(long_name) == len(labels):
        labels = np.array(long_name)
    bands = []
    for index, label in enumerate(labels.tolist()):
        band_name = label if isinstance(label, str) else f"{name or 'band'}_{label}"
        bands.append((band_name, array.isel({band_dim: index})))
    return bands


def _band_reader(band: Any, y_dim: str, x_dim: str, origin: str) -> tuple[ReadWindow, np.dtype]:
    """Return the function that reads a band, and the type of its values."""
    # An array that xarray has not decoded still has these in its attributes.
    scale = band.attrs.get("scale_factor", 1)
    offset = band.attrs.get("add_offset", 0)
    no_data = [band.attrs[key] for key in NO_DATA_ATTRIBUTES if band.attrs.get(key) is not None]
    dtype = float_type(band.dtype, is_scaled=(scale, offset) != (1, 0))

    def read(window: Window) -> np.ndarray:
        rows, columns = window.slices
        selection = band.variable.isel({y_dim: rows, x_dim: columns})
        try:
            stored = selection.compute().transpose(y_dim, x_dim).to_numpy()
        except (InputError, RunError):
            raise
        except (OSError, RuntimeError, ValueError, EOFError, zlib.error) as error:
            raise InputError(
                f"{origin} is damaged or cannot be read ({error}). Copy it again.",
                code="damaged-raster",
            ) from error
        codes = np.array(no_data, dtype=float).astype(float_type(stored.dtype))
        values = stored.astype(dtype) * scale + offset
        return np.where(np.isin(stored, codes), np.nan, values).astype(dtype)

    return read, dtype


def _caching_large_chunks(
    read: ReadWindow, rows: Any, columns: Any, window: Window, dtype: np.dtype, cache_bytes: int
) -> ReadWindow:
    """Return a reader that keeps the file's chunks of `rows` by `columns`, if they are larger than the grid's.

    A chunk is decoded whole for any part of it, so it would otherwise be decoded for each of the grid's chunks.
    """
    are_regular = isinstance(rows, int) and isinstance(columns, int)
    if not are_regular or rows * columns <= CHUNK**2:
        return read
    max_chunks = cache_bytes // (rows * columns * dtype.itemsize)
    if max_chunks == 0:
        return read
    return cached_by_tile(read, window, (rows, columns), max_chunks)


def _time_axis(array: Any, origin: str) -> tuple[str, list[float]] | None:
    """Return the dimension that has dates, and those in seconds since 1970; or None if there is none."""
    for dim in array.dims:
        if dim not in array.coords or str(dim).lower() in X_NAMES + Y_NAMES:
            continue
        try:
            dates = _dates_of_axis(array[dim])
        except (ValueError, OverflowError, ImportError) as error:
            if array.sizes[dim] <= 1:
                continue
            first_sentence = str(error).partition(". ")[0]
            raise InputError(
                f"The times of {origin} cannot be read ({first_sentence}). Give {dim} dates of the standard calendar.",
                code="unreadable-raster-dates",
            ) from error
        if dates is not None:
            return dim, dates
    return None


def _dates_of_axis(axis: Any) -> list[float] | None:
    """Return a coordinate's dates in seconds since 1970, or None if it does not hold dates."""
    import xarray as xr

    values = axis.to_numpy()
    has_cf_units = " since " in str(axis.attrs.get("units", ""))
    has_time_name = str(axis.name).lower() in TIME_NAMES
    if values.dtype.kind in "iuf" and has_cf_units:
        encoded = xr.Dataset({"dates": ("index", values, axis.attrs)})
        values = xr.decode_cf(encoded)["dates"].to_numpy()
    elif values.dtype.kind in "iufUO" and has_time_name and not hasattr(values[0], "year"):
        labels = [str(value).removesuffix(".0") for value in values]
        parsed = dates_in_names(labels)
        return None if parsed is None else parsed.dates

    if values.dtype.kind == "O" and hasattr(values[0], "year"):
        # These are dates with a time zone, or of another calendar.
        texts = [value.isoformat() for value in values]
        values = pd.to_datetime(texts, utc=True).tz_localize(None).to_numpy()
    if values.dtype.kind != "M":
        return None
    if np.isnat(values).any():
        raise ValueError("one is missing")
    seconds = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.round(seconds).tolist()


def _time_varying_layers(
    array: Any, container: Any, name: str, origin: str, time_dim: str, dates: list[float], cache_bytes: int
) -> list[Layer]:
    """Return a time-varying layer for each band of a DataArray that has an axis of time."""

    def layers_on(date_index: int) -> list[Layer]:
        on_date = array.isel({time_dim: date_index}, drop=True)
        return _layers_of_array(on_date, container, name, origin, cache_bytes // MAX_OPEN_DATES)

    def open_band(date_index: int, band: int) -> Layer:
        return layers_on(date_index)[band]

    band_count = len(layers_on(0))
    if len(set(dates)) < len(dates):
        repeated = next(date for date in dates if dates.count(date) > 1)
        raise InputError(f"{origin} has the time {date_text(repeated)} twice. Keep one.", code="repeated-raster-date")
    layers = []
    for band in range(band_count):
        parts = [(date, partial(open_band, index, band)) for index, date in enumerate(dates)]
        layers.append(time_varying_layer(parts, "its axis of time"))
    return layers


def _cf_legends(attributes: Mapping[str, Any]) -> dict[str, ClassNames]:
    """Return the names of classes as the CF conventions give them."""
    names = str(attributes.get("flag_meanings", "")).split()
    values = np.ravel(attributes.get("flag_values", []))
    if len(names) != len(values) or values.dtype.kind not in "iuf":
        return {}
    return {"flag_meanings": group_by_name(values, names)}


def _edge_and_step(coordinate: Any, origin: str) -> tuple[float, float]:
    """Return the first cell's outer edge and the signed step, from a coordinate of cell centres."""
    centres = coordinate.to_numpy().astype(float)
    step = (centres[-1] - centres[0]) / max(1, len(centres) - 1)
    deviations = np.abs(centres - centres[0] - step * np.arange(len(centres)))
    is_regular = deviations.max() < MAX_UNEVENNESS * abs(step)
    if not is_regular:
        raise InputError(
            f"{origin}: {coordinate.name} is not evenly spaced. Resample the raster to a regular grid.",
            code="irregular-raster",
        )
    return float(centres[0] - step / 2), float(step)


def _stated_crs(array: Any, container: Any, origin: str) -> pyproj.CRS | None:
    """Return the CRS from a variable that describes it, as in the CF conventions, or else from an attribute."""
    variables = getattr(container, "variables", container.coords)
    candidates = [array.attrs.get("grid_mapping"), array.encoding.get("grid_mapping"), "spatial_ref", "crs"]
    for name in candidates:
        if name not in variables:
            continue
        attributes = variables[name].attrs
        wkt = attributes.get("crs_wkt") or attributes.get("spatial_ref")
        if wkt:
            return parse_crs(wkt, origin)
        if "grid_mapping_name" in attributes:
            return pyproj.CRS.from_cf(attributes)
    stated = array.attrs.get("crs") or container.attrs.get("crs")
    return parse_crs(stated, origin) if stated else None
